"""Profile likelihoods: one unknown is moved, and all the others are fitted again at each value.

An interval ends where the deviance has risen by a limit. Where it never does, the data leave that
end open (Raue et al., 2009). An end that a profile could not reach is taken from the curvature.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.likelihood.brink import with_a_solution
from koopdict.equations.likelihood.budget import Budget, charge
from koopdict.equations.likelihood.curvature import Curvature
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.maximiser import LARGEST, maximise
from koopdict.training.progress_bar import tick

_DECADES = 3  # beyond an unknown's value and its natural size, where an end counts as open
_MOST_STEPS = 40  # towards one end
_MOST_RESTARTS = 3  # from a better optimum that a profile has met
_BETTER = 0.1  # in the deviance: a fall that shows such an optimum
_FAR = 0.3  # a step so long that the other constants may have to move by factors
_WORK = 1.5  # in units of a multistart's, for all the profiles together
_AT_ONCE = 6  # profiles that are followed side by side, and share what is left of that
_STUCK = 1.0  # in the deviance: a fit that is promised so much from nearby has not settled
_MOST_DETOURS = 2  # other optima, from which a fit that is stuck is tried again

# A walk measures its height as √(rise / limit). That is linear in the value for a Gaussian.
_STRIDE = 0.55  # in height: two steps reach the limit
_AIM = 1.04  # the height of the last step: just past the limit
_OVERSHOOT = 1.12  # a height too far past it to interpolate from
_LEAP = 0.7  # in height: a step too long to interpolate along
_LONGEST_STEP = 5  # two decades, where the value is anywhere near its natural size


@dataclass(frozen=True)
class Profile:
    """The best fits along one place of the point, by rising value."""

    name: str
    place: int
    points: np.ndarray  # (steps, point)
    rises: np.ndarray  # (steps,) of the deviance over that of the fit
    limit: float
    # The lower and the upper end by the curvature; None for each that the profile did reach.
    rough_ends: tuple[float | None, float | None] = (None, None)

    @property
    def is_finished(self) -> bool:
        return self.rough_ends == (None, None)

    @property
    def values(self) -> np.ndarray:
        return self.points[:, self.place]

    @property
    def interval(self) -> list[float]:
        """The lowest and the highest value; infinite where open."""
        low, high = self.rough_ends
        return [
            self._end([1, 0], -math.inf) if low is None else low,
            self._end([-2, -1], math.inf) if high is None else high,
        ]

    def _end(self, inner_and_outer: list[int], if_open: float) -> float:
        if self.rises[inner_and_outer[1]] < self.limit:
            return if_open
        heights = np.sqrt(self.rises[inner_and_outer].clip(0))
        return float(np.interp(math.sqrt(self.limit), heights, self.values[inner_and_outer]))

    @property
    def open_ends(self) -> list[np.ndarray]:
        """The last (2, point) points towards each open end."""
        sides = zip([self.points[:2], self.points[-2:]], self.interval, self.rough_ends)
        reached = [(pair, end) for pair, end, rough in sides if rough is None]
        return [pair for pair, end in reached if math.isinf(end) and len(pair) == 2]


def profiled(
    curvature: Curvature, sizes: Mapping[str, float], optima: Sequence[Fit] = ()
) -> tuple[Curvature, dict[int, Profile]]:
    """Follow the profile of each place whose name has a natural size. They come by place.

    If one leads to a better optimum, all begin again from there, whose curvature is then given.
    Other `optima`, with the best first, are fresh starts for a fit that gets stuck.
    """
    budget = Budget(curvature.fit, _WORK)
    detours = [each.point for each in optima[:_MOST_DETOURS]]
    with budget.charged():
        profiles = _all_profiles(curvature, sizes, detours, budget)
        for _ in range(_MOST_RESTARTS - 1):
            lowest = min(profiles.values(), key=lambda each: each.rises.min(), default=None)
            if lowest is None or lowest.rises.min() > -_BETTER:
                break
            if budget.is_spent and lowest.rises.min() > -lowest.limit:
                break  # an insignificant fall is not worth the profiles, which would all be lost
            better = replace(curvature.fit, point=lowest.points[lowest.rises.argmin()])
            if not better.is_admissible:
                break
            curvature = Curvature(maximise(better, 100, settled=1e-7))
            profiles = _all_profiles(curvature, sizes, detours, budget)
    return curvature, profiles


def _all_profiles(
    curvature: Curvature, sizes: Mapping[str, float], detours: list[np.ndarray], budget: Budget
) -> dict[int, Profile]:
    """One profile may pass values that another did not reach. That one then walks on from them."""
    fit = curvature.fit
    places = [place for place, name in enumerate(fit.names) if name in sizes]
    errors = curvature.errors_by_place() if places else np.zeros(0)
    profiles: dict[int, Profile] = {}

    def walk(place: int, allowance: Budget) -> Profile:
        tick("Profiles")
        known = _reached_by_others(profiles, place)
        return _Walk(curvature, place, sizes, detours, allowance).profile(errors[place], known)

    groups = [places[first : first + _AT_ONCE] for first in range(0, len(places), _AT_ONCE)]
    for group in [*groups, *groups]:
        due = [x for x in group if x not in profiles or _reached_by_others(profiles, x)]
        profiles |= dict(zip(due, budget.shared(walk, due, fit.is_heavy)))
    return profiles


def _reached_by_others(profiles: Mapping[int, Profile], place: int) -> list[np.ndarray]:
    """Give the two outermost points that fit well enough, and lie outside one place's interval."""
    if place not in profiles:
        return []
    low, high = profiles[place].interval
    within = [x for each in profiles.values() for x in each.points[each.rises < 0.9 * each.limit]]
    outside = sorted((x for x in within if not low <= x[place] <= high), key=lambda x: x[place])
    return outside if len(outside) <= 2 else [outside[0], outside[-1]]


def _promise_nearby(fit: Fit) -> float:
    """Give the fall of the deviance that the linearisation promises for a short step.

    A whole step would also count unknowns that have run off, whose promise is an empty one. So
    each direction counts by s² / (1 + s²), where s² is the curvature for a change of the
    unknowns by their own sizes.
    """
    charge(fit)
    triangle = fit.linearised(fit.movable_sensitivities()).triangle
    columns = triangle[:, :-1] * np.abs(fit.point[: fit.n_unknowns])
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    shares = np.square(sizes / np.hypot(1, sizes))
    return float(shares @ np.square(triangle[:, -1] @ directions))


class _Walk:
    """Steps in asinh(value / tiny), which are factors far from zero, and yet can cross it."""

    def __init__(
        self,
        curvature: Curvature,
        place: int,
        sizes: Mapping[str, float],
        detours: list[np.ndarray],
        budget: Budget,
    ) -> None:
        self.fit = curvature.fit
        self.place = place
        self.limit = curvature.limit(place)
        self.quantile = curvature.quantile
        self.constants = frozenset(sizes)
        self.detours = detours
        self.budget = budget
        self.natural = sizes[self.fit.names[place]]
        present = abs(self.fit.point[place]) or self.natural
        self.tiny = max(min(present, self.natural) / 10**_DECADES, 1 / LARGEST)
        self.huge = min(max(present, self.natural) * 10**_DECADES, LARGEST)

    def profile(self, error: float, known: Sequence[np.ndarray]) -> Profile:
        """Walk both ways, from the outermost of the fit and the points `known` to fit as well."""
        fit, place = self.fit, self.place
        inner = [fit, *(replace(fit, point=point) for point in known)]
        inner.sort(key=lambda each: each.point[place])
        halfway = _AIM / 2 * math.sqrt(self.limit) * error
        step = min(halfway / math.hypot(fit.point[place], self.tiny), 1)
        below, has_low_end = self._towards(inner[0], -step)
        above, has_high_end = self._towards(inner[-1], step)
        fits = [*reversed(below), *inner, *above]
        rises = np.array([each.deviance for each in fits]) - fit.deviance
        points = np.array([each.point for each in fits])

        # An end by the curvature lies at least as far out as the walk has come.
        reach = self.quantile * error
        low = min(fit.point[place] - reach, points[0, place])
        high = max(fit.point[place] + reach, points[-1, place])
        low, high = np.clip([low, high], *fit.bounds[:, place]).tolist()
        return Profile(
            name=fit.names[place],
            place=place,
            points=points,
            rises=rises.clip(max=100 * self.limit),
            limit=self.limit,
            rough_ends=(None if has_low_end else low, None if has_high_end else high),
        )

    def _towards(self, start: Fit, step: float) -> tuple[list[Fit], bool]:
        """Give fits until one is just past the limit, or the value has reached a bound.

        Also tells whether that end was reached. It was not if the steps or the budget ran out, or
        if the last fit is only past the limit because it is stuck.
        """
        low, high = self.fit.bounds[:, self.place].clip(-self.huge, self.huge)
        end = (high or -self.tiny) if step > 0 else (low or self.tiny)  # 0 itself may be a pole
        shortest = 1e-3 * abs(step)
        fits: list[Fit] = []
        previous, last = None, start
        for steps_left in reversed(range(_MOST_STEPS)):
            here, height = last.point[self.place], self._height(last)
            if (end - here) * step <= 0:
                return fits, True
            if self.budget.is_spent:
                break
            value = self.tiny * np.sinh(self._position(here) + step)
            value = min(value, end) if step > 0 else max(value, end)
            trial = self._refit(previous, last, value, is_far=abs(step) > _FAR)
            reached = self._height(trial)

            is_leap = reached > 1 and reached - height > _LEAP
            if is_leap and previous and abs(here) < self.tiny:
                return fits, True  # a pole at zero is no bound from the data
            if (reached > _OVERSHOOT or is_leap) and abs(step) > shortest and steps_left:
                step *= min(max((_AIM - height) / (reached - height), 0.2), 0.9)
                continue
            if reached >= 1 and self._may_fall_within(trial):
                trial = self._refit_thoroughly(trial)
                reached = self._height(trial)
                if reached >= 1 and self._may_fall_within(trial, at_least=_STUCK):
                    return [*fits, trial], False
            fits.append(trial)
            if reached >= 1:
                return fits, True
            wanted = min(_STRIDE, _AIM - reached)
            factor = min(wanted / max(reached - height, 1e-9), 3)
            step = math.copysign(min(abs(step) * factor, self._longest_step(value)), step)
            previous, last = last, trial
        return fits, False

    def _position(self, value: float) -> float:
        return math.asinh(np.clip(value, -LARGEST, LARGEST) / self.tiny)

    def _longest_step(self, value: float) -> float:
        """A value that has run off by many decades may come back by half of them at once."""
        distance = abs(self._position(abs(value)) - self._position(self.natural))
        return max(_LONGEST_STEP, distance / 2)

    def _may_fall_within(self, fit: Fit, at_least: float = 0.0) -> bool:
        """Tell whether a fit past the limit is promised a fall that would bring it back."""
        excess = fit.deviance - self.fit.deviance - self.limit
        return excess < math.inf and _promise_nearby(fit) > max(excess, at_least, _BETTER)

    def _refit_thoroughly(self, stuck: Fit) -> Fit:
        """Go on with a fit, and then try the detours, until one comes within the limit."""
        ceiling = self.fit.deviance + self.limit
        best = stuck
        for point in [stuck.point, *self.detours]:
            guess = replace(stuck, geometric=self.constants).moved_to(point)
            trial = maximise(with_a_solution(guess, stuck), 40, ceiling, settled=1e-3)
            best = min(best, replace(trial, geometric=frozenset()), key=lambda each: each.deviance)
            if best.deviance < ceiling:
                break
        return best

    def _height(self, fit: Fit) -> float:
        return math.sqrt(max(fit.deviance - self.fit.deviance, 0) / self.limit)

    def _refit(self, previous: Fit | None, last: Fit, value: float, is_far: bool) -> Fit:
        """Fit the others at one value, from where they are or from where they were heading."""
        guesses = [last.point.copy()]
        if previous:
            ratios = last.point / previous.point
            share = np.log(value / last.point[self.place]) / np.log(ratios[self.place])
            ahead = np.where(ratios > 0, last.point * ratios ** min(share, 3), last.point)
            if np.isfinite(ahead.clip(*self.fit.bounds)).all():
                guesses.append(ahead)
        budgeted = self.fit.under(most_steps=10 * last.steps + 1000)
        starts = []
        for guess in guesses:
            guess[self.place] = value
            starts.append(replace(budgeted, point=guess, pinned=self.place).moved_to(guess))
        for start in starts:
            charge(start)
        trial = with_a_solution(min(starts, key=lambda each: each.deviance), last)
        if is_far:
            trial = maximise(replace(trial, geometric=self.constants), 20)
        return maximise(replace(trial, geometric=frozenset()), 20)  # so that a constant can leave 0
