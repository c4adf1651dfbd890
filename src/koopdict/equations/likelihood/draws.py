"""Starting points for a law's constants, spread over decades around their natural sizes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy.signal import lombscargle

from koopdict.dictionaries.priors import Place, find_places
from koopdict.equations.likelihood.fit import UNBOUNDED, Fit
from koopdict.equations.likelihood.maximiser import LARGEST
from koopdict.equations.likelihood.multistart import free_to_cross_zero
from koopdict.equations.model.equations import Equations
from koopdict.formulas.syntax import NUMPY

_DECADES = 3.0  # on each side of a natural size, at most
_NARROWING = 5  # of that range, for an exponent or a phase, which have no unit to be wrong in
_NEGATIVE = 0.3  # the chance of a negative value, in half of the draws from the third round on
_FROM_A_PERIODOGRAM = 0.7  # the share of a frequency's draws
_MOST_ROWS = 2000  # of a periodogram


class LawDraws:
    """A `Guesser` around the `first` fit of a law, with the natural `sizes` of its names."""

    def __init__(
        self, model: Equations, first: Fit, sizes: dict[str, float], rng: np.random.Generator
    ) -> None:
        self.model, self.first, self.sizes, self.rng = model, first, sizes, rng
        variables = {*first.ode.states, *model.inputs, *model.arguments} - set(model.constants)
        self.places = find_places(model.formulas, list(model.constants), variables)
        self._periodograms: dict[tuple[float, str], tuple[np.ndarray, np.ndarray]] = {}

    def at(self, fit: Fit, values: Mapping[str, float]) -> Fit:
        """Give a fit's point under the first likelihood, with some values by name."""
        point = np.array([values.get(name, old) for name, old in zip(fit.names, fit.point)])
        return replace(self.first, geometric=frozenset(self.model.constants)).moved_to(point)

    def draw(self, round_number: int) -> Fit:
        """Draw all constants, and the starts of the hidden states."""
        radius = self._radius()
        values = self._constants(self.first, self.model.constants, radius, round_number)
        for name in sorted(set(self.model.hidden) & set(self.model.unknown_starts)):
            values[name] = self.sizes[name] * 10 ** self.rng.normal(0, radius / 6)
        return self.at(self.first, values)

    def hop(self, best: Fit, round_number: int) -> Fit:
        """Draw one or two constants again. In half of the hops, signs may then change."""
        shuffled = self.rng.permutation(list(self.model.constants)).tolist()
        names = shuffled[: self.rng.integers(1, 3)]
        hop = self.at(best, self._constants(best, names, self._radius(), round_number))
        return free_to_cross_zero(hop) if self.rng.random() < 0.5 else hop

    def _radius(self) -> float:
        return _DECADES * self.rng.uniform(0.2, 1)

    def _constants(
        self, fit: Fit, names: Collection[str], radius: float, round_number: int
    ) -> dict[str, float]:
        """Draw some constants within so many decades of their sizes, beside a fit's others."""
        rng = self.rng
        values = dict(zip(fit.names, fit.point.tolist()))
        may_be_negative = round_number > 1 and rng.random() < 0.5
        for place in self.places:
            if place.name not in names:
                continue
            decades = rng.uniform(-radius, radius)
            if place.role in ("exponent", "phase"):
                decades /= _NARROWING
            value = self.sizes[place.name] * 10**decades
            clocks = [
                x for x in [self.model.time_name, *self.model.inputs] if x in place.product.names
            ]
            if place.role == "frequency" and clocks and rng.random() < _FROM_A_PERIODOGRAM:
                value = self._from_a_periodogram(fit, place, clocks[0], values)
            if rng.random() < _NEGATIVE and may_be_negative:
                value = -value
            values[place.name] = _within(value, self.model.law.bounds.get(place.name), rng)
        return {name: values[name] for name in names}

    def _from_a_periodogram(
        self, fit: Fit, place: Place, clock: str, values: dict[str, float]
    ) -> float:
        """Draw a frequency of what a fit leaves, since a wave is found only from nearby."""
        key = (0 if fit is self.first else fit.deviance), clock
        if key not in self._periodograms:
            self._periodograms[key] = self._periodogram_of(fit, clock)
        frequencies, odds = self._periodograms[key]
        frequency = float(self.rng.choice(frequencies, p=odds))
        # The constant may stand in a product with others, and under a power.
        known = self.sizes | values | {place.name: 1.0, clock: 1.0}
        power = math.prod(each.evaluate(known, NUMPY) for each in place.powers)
        ratio = np.divide(frequency, place.product.evaluate(known, NUMPY))
        value = float(np.abs(ratio) ** np.divide(1, power))
        # A factor or a power near 0 leaves no value that would give this frequency.
        return value if 0 < value < LARGEST else self.sizes[place.name]

    def _periodogram_of(self, fit: Fit, clock: str) -> tuple[np.ndarray, np.ndarray]:
        data = self.first.data
        longest = max(data.runs, key=lambda run: run.stop - run.start)
        rows = np.arange(longest.start, longest.stop)[:_MOST_ROWS]
        clocks = dict(zip(self.model.inputs, data.inputs.T)) | {self.model.time_name: data.times}
        left = data.values if fit is self.first else data.values - np.nan_to_num(fit.predictions)
        return _periodogram(clocks[clock][rows], left[rows])


def _periodogram(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give angular frequencies and the odds of each, from (samples, sensors) values with gaps."""
    duration = np.nanmax(times) - np.nanmin(times) or 1
    frequencies = np.arange(2, 4 * len(times)) * math.pi / 4 / duration
    powers = [frequencies * 1e-30]
    for column in values.T:
        seen = np.isfinite(column + times)
        t, x = times[seen], column[seen]
        if len(t) > 3 and np.ptp(x) and np.ptp(t):
            trend = np.polynomial.Polynomial.fit(t, x, 1)(t)
            powers.append(lombscargle(t, x - trend, frequencies, normalize=True))
    weights = np.nan_to_num(np.sum(powers, axis=0)) ** 2 * frequencies
    return frequencies, weights / weights.sum()


def _within(value: float, bounds: tuple[float, float] | None, rng: np.random.Generator) -> float:
    """Keep a value, or its mirror image, if it is within the bounds; or else draw one that is."""
    low, high = bounds or UNBOUNDED
    for candidate in (value, -value):
        if low < candidate < high:
            return candidate
    if math.isinf(high):
        return low + abs(value)
    if math.isinf(low):
        return high - abs(value)
    return low * (high / low) ** rng.random() if low > 0 else rng.uniform(low, high)
