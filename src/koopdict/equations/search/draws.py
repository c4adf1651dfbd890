"""Plausible values for the new numbers of a grown term, from the range of the data."""

import math
from collections.abc import Collection, Mapping
from functools import cache

import numpy as np
import torch
from scipy.stats import qmc

from koopdict.dictionaries.priors import Place, find_places, resolved_cycles
from koopdict.equations.search import grammar
from koopdict.equations.search.grammar import Factor, Product
from koopdict.equations.search.order import in_order_of_the_data

_CYCLES = 3  # of a wave over the range of a state; a law with more is unlikely
_DRAWS_PER_CYCLE = 8  # of a wave in time or space, whose optimum in the frequency is narrow
_MOST_DRAWS = 512
_POINTS = 100  # of the data, which are enough to show their range


class Draws:
    """Spreads values over the numbers that a product has not learned yet.

    Args:
        variables: the (points,) values of each.
        coordinates: those of them that are the time or space.
    """

    def __init__(self, variables: Mapping[str, np.ndarray], coordinates: Collection[str]) -> None:
        self.sample = {
            name: torch.from_numpy(np.ascontiguousarray(values))
            for name, values in variables.items()
        }
        first = variables[in_order_of_the_data(variables)[0]]
        rows = np.argsort(first)[:: len(first) // _POINTS + 1]
        self.few_points = {name: values[rows] for name, values in self.sample.items()}
        self.coordinates = set(coordinates)
        self._known: dict[tuple[Factor, bytes], np.ndarray] = {}

    def of_product(self, product: Product) -> np.ndarray:
        """Give (draws, numbers). A factor with fewer draws than the others repeats them."""
        by_factor = [self._of_factor(factor) for factor in product]
        count = max(map(len, by_factor), default=1)
        rows = np.arange(count)
        repeated = [draws.take(rows, 0, mode="wrap") for draws in by_factor if draws.size]
        return np.hstack([np.zeros((count, 0)), *repeated])

    def _of_factor(self, factor: Factor) -> np.ndarray:
        numbers = list(grammar.numbers((factor,)))
        values = np.array(numbers)
        if not any(map(math.isnan, numbers)):
            return values[None]
        key = factor, values.tobytes()  # factors that differ only in their numbers are equal
        if key not in self._known:
            self._known[key] = self._plausible(factor, values)
        return self._known[key]

    def _plausible(self, factor: Factor, values: np.ndarray) -> np.ndarray:
        """Give (draws, numbers), in which the NaN among the (numbers,) values are drawn.

        The role of each number, such as a rate or a shift, tells its plausible range. A Sobol
        sequence gives the quantiles in those ranges, so the draws are even and need no seed.
        """
        spelling = grammar.spelling((factor,))
        new = [name for name, value in zip(spelling.names, values) if math.isnan(value)]
        places = find_places([spelling.formula], new, self.sample.keys())
        wanted: float = 4 ** (1 + len(new))
        cycles: float = _CYCLES
        if any(map(self._is_frequency_of_a_wave, places)):
            cycles = max(resolved_cycles(place, self.sample) for place in places) / 2
            wanted = max(_DRAWS_PER_CYCLE * cycles, wanted)
        count = 2 ** math.ceil(math.log2(min(wanted, _MOST_DRAWS)))
        *quantiles, for_the_sign = _sobol(count, len(new) + 1).T[..., None]

        known = dict(self.few_points)
        for name, value in zip(spelling.names, values):
            if name not in new:
                known[name] = torch.full((count, 1), value, dtype=torch.float64)
        for place, quantile in zip(places, quantiles):
            drawn = place.draw(quantile, known, cycles)[0].nan_to_num(1, 1, 1)
            if _sign_is_redundant(factor, place):
                drawn = drawn.abs()
            elif place.role == "frequency" and place is places[-1]:
                drawn = drawn.where(for_the_sign < 0.5, -drawn)  # against the rest of the phase
            known[place.name] = drawn
        return torch.cat([known[name] for name in spelling.names], dim=1).numpy()

    def _is_frequency_of_a_wave(self, place: Place) -> bool:
        return place.role == "frequency" and not self.coordinates.isdisjoint(place.product.names)


@cache
def _sobol(count: int, dimensions: int) -> torch.Tensor:
    """Give (count, dimensions) quantiles. Setting a sequence up takes longer than all its uses."""
    return torch.from_numpy(qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)


def _sign_is_redundant(factor: Factor, place: Place) -> bool:
    """Tell whether a number's other sign gives the same term, or one that the grammar also has."""
    is_odd_or_even = factor.name in ("tanh", "sin", "cos") and len(factor.argument) == 1
    is_hill_exponent = place.role == "exponent" and bool(factor.argument) and factor.power == -1
    return is_odd_or_even or is_hill_exponent
