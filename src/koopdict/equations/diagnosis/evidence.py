"""Whether the data single out found equations, beside merely being explained by them.

An imitation fits inside the data and parts from the law outside them. So equations are compared in
a box that is a quarter wider on each side, and are asked to predict the outermost measurements.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.diagnosis.uncertainty import Curvature
from koopdict.equations.diagnosis.verdict import Evidence
from koopdict.equations.integration.ode import ODE
from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.noise import PRECISION
from koopdict.formulas.syntax import NUMPY

_POINTS, _DRAWS, _STARTS = 400, 24, 8
_APART = 0.04  # a relative difference that makes another law
_LEFT_OUT = 0.15  # of the rows


class Box:
    """Points around a fit's variables, at which right-hand sides are compared."""

    def __init__(self, fit: Fit, margin: float = 0.25) -> None:
        rng, self.ranges, self.points = np.random.default_rng(0), {}, {}
        for name, column in fit.variables.items():
            low, high = self.ranges[name] = column.min(), column.max()
            stays_positive = low > -0.05 * (high - low)
            lowest = (
                max(low - margin * (high - low), low / 2, 0)
                if stays_positive
                else low - margin * (high - low)
            )
            self.points[name] = rng.uniform(lowest, high + margin * (high - low), _POINTS)
        self.own = self.sides(fit.ode, fit.constants)
        # Near a pole a few points would rule all others.
        self.counted = np.abs(self.own) <= np.nanquantile(
            np.abs(self.own), 0.95, axis=1, keepdims=True
        )

    def sides(self, ode: ODE, constants: Mapping[str, float]) -> np.ndarray:
        """Give the (states, points) rates."""
        known = {**constants, **self.points}
        return np.array(
            [sum((f.evaluate(known, NUMPY) for f in each), np.zeros(_POINTS)) for each in ode.rates]
        )

    def gaps(self, ode: ODE, constants: Mapping[str, float]) -> np.ndarray:
        """Give the (states, points) differences from the fit's rates, over the sizes of those."""
        sizes = np.sqrt(np.square(self.own).mean(1, where=self.counted, keepdims=True))
        gaps = (self.sides(ode, constants) - self.own) / np.where(sizes > 0, sizes, np.inf)
        return np.where(self.counted, np.nan_to_num(gaps), 0)

    def distance(self, ode: ODE, constants: Mapping[str, float]) -> float:
        """Give the relative difference in the equation where it is largest."""
        return float(np.sqrt(np.square(self.gaps(ode, constants)).mean(1)).max())


def weigh(curvature: Curvature, rivals: Sequence[Fit], is_contested: bool = False) -> Evidence:
    """Gather the evidence on a fit, whose `rivals` fit about as well.

    If it `is_contested` by other terms that the user listed, it is rivalled however near they lie.
    """
    fit, box = curvature.fit, Box(curvature.fit)
    draws = curvature.overall().draw(_DRAWS, np.random.default_rng(0)).tolist()
    drawn = [box.distance(fit.ode, fit.ode.constants(each)) for each in draws]
    apart = [box.distance(each.ode, each.constants) for each in rivals]
    farthest = rivals[int(np.argmax(apart))] if rivals else None
    evidence = Evidence(
        ranges={
            name: list(ends)
            for name, ends in box.ranges.items()
            if name in fit.ode.states or name in fit.ode.driving
        },
        # What the data leave wholly open has a warning of its own.
        uncertainty=math.nan if len(curvature.blind) else float(np.quantile(drawn, 0.68)),
        rivalry=max(apart, default=0.0),
        is_rivalled=is_contested or max(apart, default=0) > _APART,
        left_out=_left_out(fit),
    )
    return (
        replace(evidence, next_start=_next_start(fit, farthest, box))
        if farthest and evidence.is_rivalled
        else evidence
    )


def _left_out(fit: Fit) -> float:
    """Fit again without the outermost rows, and give the misfit on those over what is expected.

    This is Chow's (1960) predictive test, which allows for what the other rows leave uncertain.
    """
    own, data = fit.likelihood, fit.likelihood.data
    outputs = fit.filtered.outputs
    distances = np.abs((outputs - np.median(outputs, axis=0)) / data.spread).max(1)
    is_out = (distances > np.quantile(distances, 1 - _LEFT_OUT))[:, None] & own.seen
    is_out[data.edges[:-1]] = False  # a start is told by its own row
    if not is_out.any():
        return math.nan
    inner = replace(data, outliers=data.outliers | is_out)
    held = fit.under(data=inner, most_steps=10 * fit.steps + 2000)
    expected = (fit.mean_squares + own.floors) * own.variances + (PRECISION * data.spread) ** 2
    squares = np.sum(np.square(fit.residuals) / expected, where=is_out)
    return math.sqrt((squares + held.deviance - maximise(held, 4).deviance) / is_out.sum())


def _next_start(fit: Fit, rival: Fit, box: Box) -> dict[str, float] | None:
    """Give the start from which a run like the first would part the two most, beside the noise."""
    own, order = fit.likelihood, np.argsort(-np.square(box.gaps(rival.ode, rival.constants)).sum(0))
    points = np.column_stack([box.points[name] for name in fit.ode.states])
    starts = points[order[: 4 * _STARTS : 4]]
    rows = [np.arange(own.data.edges[0], min(own.data.edges[1], 500))]
    gaps = []
    for start in starts:
        runs = [each.at(rows, 1, start[None]).under(gain=0.0) for each in (fit, rival)]
        errors = (runs[0].filtered.outputs - runs[1].filtered.outputs) / own.data.spread
        is_solved = all(np.isfinite(each.filtered.innovations).all() for each in runs)
        gaps.append(np.square(errors.clip(-1, 1)).mean() if is_solved else 0.0)
    return dict(zip(fit.ode.states, starts[np.argmax(gaps)].tolist()))
