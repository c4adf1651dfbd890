"""The nearest maximum of any fit's likelihood, by Levenberg–Marquardt steps."""

import math
from typing import Generic, TypeVar

import numpy as np

from koopdict.equations.likelihood.budget import charge
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.linearisation import Linearised

AnyFit = TypeVar("AnyFit", bound=Fit)

_LONGEST_STEP = 2.0  # in the logarithm of an unknown that moves by factors
_FIRST_DAMPING = 1e-13  # most fits begin so near their maximum that a plain step is best
_LEAST_DAMPING = 1e-8  # once a plain step has failed
_MOST_DAMPING = 100  # steps that fail beyond this are short, so the sensitivities must be wrong
LARGEST = 1e150  # of an unknown, whose square is then finite


def maximise(
    fit: AnyFit, steps: int = 30, ceiling: float = math.inf, settled: float = 0.02
) -> AnyFit:
    """Take up to so many steps, until the deviance would fall by less than `settled`.

    It gives up early if the deviance is going to stay above the `ceiling`.
    """
    charge(fit)
    if fit.deviance == math.inf:
        return fit
    settled = max(settled, fit.likelihood.resolution)
    stepper = _Stepper(fit)
    for number in range(steps):
        sensitivities = fit.movable_sensitivities()
        charge(fit)
        linear = fit.linearised(sensitivities)
        is_hopeless = number > 0 and fit.deviance - 2 * _most_to_gain(fit, linear) > ceiling
        if linear.promise < settled or is_hopeless:
            break
        # The sensitivities hold the filter's gain fixed, so a small promise may be an empty one.
        is_promising = linear.promise > 100 * settled
        better = stepper.step(fit, linear, sensitivities, persists=is_promising)
        if better is None:
            break
        fall = fit.deviance - better.deviance
        fit = better
        is_undamped = stepper.damping < _LEAST_DAMPING
        if fall < settled / 100 or (is_undamped and (fall < settled or not is_promising)):
            break
    return fit


def _most_to_gain(fit: Fit, linear: Linearised) -> float:
    """Give the fall that the linearisation promises, also if the noise's level falls with it."""
    count = fit.likelihood.n_values
    share_left = max(linear.triangle[-1, -1] ** 2 / count, 1e-300)
    return max(-count * math.log(share_left), linear.promise)


class _Stepper(Generic[AnyFit]):
    """Keeps the damping from one step to the next."""

    def __init__(self, fit: AnyFit) -> None:
        self.damping = _FIRST_DAMPING
        is_free = fit.bounds[0] < fit.bounds[1]
        self.is_geometric = np.array([name in fit.geometric for name in fit.names], bool) & is_free
        self.boldness = np.ones(len(fit.point))  # a factor that lessens one place's damping
        self.last_growth = np.zeros(len(fit.point))

    def step(
        self, fit: AnyFit, linear: Linearised, sensitivities: np.ndarray, persists: bool
    ) -> AnyFit | None:
        """Raise the damping until a step lowers the deviance; only once, unless it `persists`."""
        while self.damping < 1e12:
            trial = self._moved(fit, linear)
            if trial is None:
                self.damping *= 10
                continue
            if fit.geometric and fit.deviance < trial.deviance < math.inf:
                # A step along a curved valley climbs its wall. The same slopes lead back down.
                trial = self._moved(trial, trial.linearised(sensitivities, fit.weights)) or trial
            if trial.deviance < fit.deviance and (trial.is_admissible or not fit.is_admissible):
                self._embolden(fit.point, trial.point)
                self.damping /= 10
                return trial
            self.damping = max(30 * self.damping, _LEAST_DAMPING)
            # A step into a blow-up says nothing against the sensitivities: it was just too long.
            is_misled = self.damping > _MOST_DAMPING and trial.deviance < math.inf
            if is_misled or not persists:
                break
        return None

    def _moved(self, fit: AnyFit, linear: Linearised) -> AnyFit | None:
        """Take a step, unless it is too long."""
        sizes = np.abs(fit.point) * self.is_geometric
        change = linear.step(self.damping, (self.boldness * sizes)[: fit.n_unknowns])
        growth = np.divide(change, fit.point, out=np.zeros(len(sizes)), where=sizes > 0)
        if not np.abs(growth).max() < _LONGEST_STEP:
            return None
        point = np.where(sizes > 0, fit.point * np.exp(growth), fit.point + change)
        # An unknown that no longer matters gets steps of any length, and must not overflow.
        trial = fit.moved_to(np.where(np.abs(point) < LARGEST, point, fit.point))
        charge(trial)
        return trial

    def _embolden(self, before: np.ndarray, after: np.ndarray) -> None:
        """An unknown that creeps one way, while others zigzag, is damped ever less."""
        can_grow = self.is_geometric & (before != 0)
        growth = np.divide(after - before, before, out=np.zeros(len(before)), where=can_grow)
        creeps = (growth * self.last_growth > 0) & (np.abs(growth) < _LONGEST_STEP / 4)
        self.boldness = (self.boldness * np.where(creeps, 2, 0.5)).clip(1, 1e4)
        self.last_growth = growth
