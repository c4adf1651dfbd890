"""Where a field begins: at the law's formula, or else on a spline with a few unknown heights."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from koopdict.equations.fields.laws.domain import Domain
from koopdict.equations.fields.laws.mesh import Mesh
from koopdict.equations.integration.signals import Inputs
from koopdict.formulas.calculus import derivative
from koopdict.formulas.law import Statements
from koopdict.formulas.syntax import NUMPY, Node, named

FEWEST_SPLINES, MOST_SPLINES = 4, 96  # for one field
_DEGREE = 5
_SAMPLES_PER_SPLINE = 4  # at which a curve is compared with its splines


def splines(domain: Domain, count: int, places: np.ndarray) -> np.ndarray:
    """Give (places, count) B-splines, which are as dense as a mesh's points. They add up to 1."""
    degree = min(_DEGREE, count - 1)
    if domain.is_periodic:
        knots = domain.ends[0] + domain.length / count * np.arange(-degree, count + degree + 1)
    else:
        knots = np.pad(domain.points(count - degree), degree, "edge")
    inside = domain.inside(places).clip(knots[degree], knots[-degree - 1])
    columns = BSpline.design_matrix(inside, knots, degree).toarray()
    columns[:, : columns.shape[1] - count] += columns[:, count:]  # those that go round a ring
    return columns[:, :count]


def heights_of(domain: Domain, count: int, curve: Any) -> np.ndarray:
    """Give the (count, ...) heights of the splines that are nearest to a function of the place."""
    places = domain.points(_SAMPLES_PER_SPLINE * count)
    return np.linalg.lstsq(splines(domain, count, places), curve(places))[0]


def resampled(domain: Domain, heights: np.ndarray, count: int) -> np.ndarray:
    """Take (runs, fields, splines) heights to about the same curves on `count` splines."""
    if heights.shape[2] == count:
        return heights
    change = heights_of(domain, count, lambda places: splines(domain, heights.shape[2], places))
    return heights @ change.T


@lru_cache(maxsize=8)
def _on_the_mesh(mesh: Mesh, count: int) -> np.ndarray:
    return splines(mesh.domain, count, mesh.x)


def first_states(
    mesh: Mesh,
    law: Statements,
    known: Mapping[str, Any],
    heights: np.ndarray,
    columns: list[str | None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (runs, fields, points) starts, and their slopes in the columns and the heights.

    Args:
        known: the constants and the time, and each input's (runs, points) first values.
        heights: (runs, fields, splines), for the fields whose start is unknown.
        columns: the unknown constants, and None for each probe. Without them there are no slopes.
    """
    model = mesh.model
    n_runs, n_fields, count = heights.shape
    basis = _on_the_mesh(mesh, count) if n_fields else np.zeros((len(mesh.x), 0))
    curves = dict(zip(model.unknown_starts, (heights @ basis.T).swapaxes(0, 1)))
    known = {**known, "x": mesh.x, **curves}
    fitted = {x: Node("exp", (named(x),)) if x in model.amounts else named(x) for x in curves}
    formulas = fitted | {name: start.replaced(fitted) for name, start in law.starts.items()}

    def evaluated(formula: Node) -> np.ndarray:
        return np.broadcast_to(formula.evaluate(known, NUMPY), (n_runs, len(mesh.x)))

    def slope(formula: Node, name: str) -> np.ndarray:
        return np.nan_to_num(evaluated(derivative(formula, name)), posinf=0, neginf=0)

    n_columns = 0 if columns is None else len(columns) + n_fields * count
    values = np.zeros((n_runs, len(model.states), len(mesh.x)))
    slopes = np.zeros((*values.shape, n_columns))
    for row, formula in enumerate(formulas[name] for name in model.states):
        values[:, row] = evaluated(formula)
        if columns is None:
            continue
        for column, name in enumerate(columns):
            if name in formula.names:
                slopes[:, row, :, column] = slope(formula, name)
        for number, name in enumerate(curves):
            if name in formula.names:
                first = len(columns) + number * count
                slopes[:, row, :, first : first + count] = slope(formula, name)[..., None] * basis
    return values, slopes


def first_inputs(mesh: Mesh, inputs: Inputs) -> dict[str, np.ndarray]:
    """Give the (runs, 1) time at which each run begins, and its (runs, points) inputs then."""
    firsts = [run.start for run in inputs.runs]
    signals = dict(zip(inputs.kinds, at_samples(inputs)[firsts].T))
    values = {mesh.model.time_name: inputs.times[firsts, None]}
    for name, places in mesh.inputs.items():
        by_run = np.column_stack([signals[signal] for signal in places])
        values[name] = np.array([np.interp(mesh.x, list(places.values()), x) for x in by_run])
    return values


def at_samples(inputs: Inputs) -> np.ndarray:
    """Give the (samples, signals) as the integrator takes them, and so with no gaps."""
    timeline = inputs.timeline(tuple((name, 0.0) for name in inputs.kinds))
    return timeline.pieces[timeline.samples >= 0, :, -1]
