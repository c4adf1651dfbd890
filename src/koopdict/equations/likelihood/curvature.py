"""How far a fit's unknowns may lie from the truth, by the curvature of the likelihood."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import stats

from koopdict.equations.likelihood.fit import UNBOUNDED, Fit
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.model.uncertainty import Uncertainty
from koopdict.numerics.threads import cached_property

Sums = Mapping[str, Mapping[str, int]]  # new names, each for a weighted sum of some unknowns
_NULL = 1e-7  # a singular value of the normalised sensitivities that is mere rounding
_LONG_STEP = 0.2  # of an unknown's value: so far, the likelihood need not be a Gaussian


class Curvature:
    """The covariance of a fit's unknowns. For independent errors it is (JᵀJ)⁻¹.

    The singular vectors of the sensitivities J part the unknowns into directions that the data
    see, and `blind` ones. Along each that is seen, one of the `steps` raises the deviance by 1.
    Errors that are correlated, or have heavy tails, widen those by the fit's own `dispersion`.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.linear = fit.linearised(fit.movable_sensitivities())
        self.steps, self.blind = _directions(self.linear)
        ideal = fit.idealised()
        if ideal is not fit:
            self.blind = _directions(ideal.linearised())[1]
        self.freedom = fit.freedom(len(self.steps))
        self.dispersion = fit.dispersion(self.steps, self.linear)
        # A fitted level of the noise is too low by the share of the values that the unknowns took.
        self.correction = math.sqrt(max(fit.likelihood.n_values / self.freedom, 1))

    def errors(self, sums: Sums | None = None) -> dict[str, float]:
        """Give the standard error of each unknown and each sum; infinite where it is left open."""
        names, weights = _weights(list(self.fit.ode.unknown), sums or {})
        root = weights @ self.steps.T @ self.dispersion
        errors = self.correction * np.linalg.norm(root, axis=1)
        is_open = np.square(self.blind).sum(0) > 1e-6
        errors[np.abs(weights) @ is_open > 0] = np.inf
        return dict(zip(names, errors.tolist()))

    def errors_by_place(self) -> np.ndarray:
        """Give the (point,) standard errors; infinite where a place is left open or cannot move."""
        of_starts = [np.linalg.norm(run.root[self.fit.n_unknowns :], axis=1) for run in self.by_run]
        errors = np.concatenate([list(self.errors().values()), *of_starts])
        return np.where(errors == 0, np.inf, errors)

    def limit(self, place: int | None = None) -> float:
        """Give the rise of the deviance that ends a 95% interval (Bates and Watts, 1988).

        It is that of one place in the point; by default, that of a typical direction.
        """
        widening = self._typical_widening
        if place is not None and place < self.fit.n_unknowns and self.steps[:, place].any():
            steps = self.steps[:, place]
            widening = np.square(steps @ self.dispersion).sum() / np.square(steps).sum()
        square = widening * self.quantile**2
        if self.freedom == math.inf:
            return square
        return self.fit.likelihood.n_values * math.log1p(square / self.freedom)

    @property
    def _typical_widening(self) -> float:
        return float(np.square(self.dispersion).sum(1).mean()) if len(self.steps) else 1.0

    @cached_property
    def quantile(self) -> float:
        """How many standard errors a 95% interval reaches, by Student's t."""
        return float(stats.t.ppf(0.975, self.freedom))

    @property
    def _width(self) -> float:
        """The factor with which a Gaussian's interval reaches as far."""
        return self.correction * self.quantile / 1.96

    def shifted(self, change: np.ndarray, widening: float) -> "Curvature":
        """Give the same curvature around a corrected point, at the price of wider errors."""
        other = copy.copy(self)
        other.fit = replace(self.fit, point=self.fit.point + change)
        other.dispersion = widening * self.dispersion
        return other

    @cached_property
    def _shared_root(self) -> np.ndarray:
        """(point, directions): how all places move with the unknowns that the runs share."""
        changes = [self._whole_change(step) for step in self.steps]
        changes_by_place = np.reshape(changes, (len(self.steps), len(self.fit.point))).T
        return self._width * changes_by_place @ self.dispersion

    @cached_property
    def by_run(self) -> list[Uncertainty]:
        """The uncertainty of the unknowns with each run's start; none if no start is fitted.

        The first directions of each are shared, and the last ones are the run's own.
        """
        fit, n_unknowns = self.fit, self.fit.n_unknowns
        n_starts = fit.starts.shape[1]
        if not n_starts:
            return []
        inverses = np.linalg.pinv(self.linear.factors[..., :n_starts], rcond=_NULL)
        roots = inverses * self.linear.scales[:, None]
        roots *= self._width * math.sqrt(self._typical_widening)
        names = fit.names[: n_unknowns + n_starts]
        uncertainties = []
        for run, of_the_start in enumerate(roots):
            first = n_unknowns + run * n_starts
            places = np.r_[:n_unknowns, first : first + n_starts]
            of_the_run = np.vstack([np.zeros((n_unknowns, n_starts)), of_the_start])
            root = np.hstack([self._shared_root[places], of_the_run])
            uncertainties.append(Uncertainty(names, fit.point[places], root, fit.bounds[:, places]))
        return uncertainties

    def overall(self, sums: Sums | None = None) -> Uncertainty:
        """Give the uncertainty of the unknowns, of the runs' mean start, and of some sums."""
        mean = self._mean_over_runs()
        names, weights = _weights(mean.names, sums or {})
        by_name = dict(zip(mean.names, mean.bounds.T))
        bounds = np.reshape([by_name.get(name, UNBOUNDED) for name in names], (-1, 2)).T
        return Uncertainty(names, weights @ mean.centre, weights @ mean.root, bounds)

    def _mean_over_runs(self) -> Uncertainty:
        fit, runs = self.fit, self.by_run
        if not runs:
            return Uncertainty(fit.names, fit.point, self._shared_root, fit.bounds)
        shared, separate = np.split(np.array([run.root for run in runs]), [len(self.steps)], axis=2)
        # The runs' own directions are independent, and a triangular factor compresses them all.
        pooled = np.asarray(np.linalg.qr(np.hstack([*separate]).T / len(runs), mode="r"))
        centre = np.mean([run.centre for run in runs], axis=0)
        return replace(runs[0], centre=centre, root=np.hstack([shared.mean(0), pooled.T]))

    def _whole_change(self, step: np.ndarray) -> np.ndarray:
        """Let the starts follow a step, and shorten it where the likelihood is no Gaussian."""
        fit, linear = self.fit, self.linear
        change = linear.with_starts(step)
        short = _LONG_STEP * np.abs(fit.point[: len(step)]) + 1e-6 * np.abs(step)
        whole = Uncertainty(fit.names, fit.point, change[:, None], fit.bounds)
        while np.any(np.abs(change[: len(step)]) > short):
            # Two steps raise a Gaussian's deviance by 4. Four times that is tolerated.
            ends = (replace(fit, point=whole.moved(side * change)) for side in (-2, 2))
            if all(end.deviance < fit.deviance + 16 for end in ends):
                break
            change = change / 2
        return change


def _directions(linear: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Give (directions, unknowns) steps that raise the deviance by 1, and the blind directions."""
    columns = linear.triangle[:, :-1]
    norms = np.linalg.norm(columns, axis=0).clip(1e-300)
    _, sizes, directions = np.linalg.svd(columns / norms, full_matrices=False)
    is_seen = sizes > _NULL
    return directions[is_seen] / sizes[is_seen, None] / norms, directions[~is_seen]


def _weights(unknowns: list[str], sums: Sums) -> tuple[list[str], np.ndarray]:
    """Give the names of the unknowns and the sums, and their (names, unknowns) weights."""
    every = {name: {name: 1} for name in unknowns} | dict(sums)
    rows = [[ratios.get(name, 0) for name in unknowns] for ratios in every.values()]
    return list(every), np.reshape(rows, (len(every), len(unknowns)))
