"""The figures of a field's equation: the data, the solution and their difference."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from koopdict.equations.fields.stretches import Advanced
from koopdict.report.figures import Figures, panels
from koopdict.report.run import Run

_MOST_FIELDS = 3
_MOST_SENSORS = 12  # that each get a curve


def draw(run: Run) -> Figures:
    """Draw all that applies."""
    figures, solved = {}, getattr(run.estimator, "comparison_", None)
    if solved:
        model = run.estimator.model_
        names = model.sensors[:_MOST_FIELDS]
        if (
            model.is_solved_on_a_mesh
            and len(solved[0].space[0]) <= _MOST_SENSORS
            and not run.record.scattered
        ):
            return {"simulation": _sensors(names, solved)}
        figures["error_contour"] = _comparison(names, solved)
    return figures | ({"field": _surface(run)} if len(run.record.space) == 1 else {})


def _sensors(names: list[str], solved: list[Advanced]) -> Figure:
    """Draw each sensor's readings with the law's solution, and their difference below."""
    title = "The law's solution at the sensors"
    figure, axes = panels(2 * len(names), title, across=1, sharex=True)
    (places,) = solved[0].space
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(places)))
    for field, (name, (above, below)) in enumerate(zip(names, axes.reshape(-1, 2))):
        for each in _of_the_first_run(solved):
            dots = {"marker": ".", "linestyle": "", "markersize": 1 if len(each.times) > 300 else 4}
            for place, colour in enumerate(colours):
                measured, solution = each.measured[:, place, field], each.solution[:, place, field]
                above.plot(each.times, measured, color=colour, **dots)
                above.plot(each.times, solution, color=colour, linewidth=0.8)
                below.plot(each.times, measured - solution, color=colour, **dots)
        above.set(ylabel=name)
        below.set(ylabel=f"{name} minus the solution")
        below.axhline(0, color="k", linewidth=0.7)
    axes[-1].set(xlabel="t")
    keys = [
        Line2D([], [], color=colour, label=f"x = {x:.3g}") for x, colour in zip(places, colours)
    ]
    figure.legend(handles=keys, loc="outside right center")
    return figure


def _of_the_first_run(solved: list[Advanced]) -> list[Advanced]:
    rises = np.diff([each.times[0] for each in solved]) > 0
    return solved[: 1 + int(rises.cumprod().sum())]


def _comparison(names: list[str], solved: list[Advanced]) -> Figure:
    """Draw a line's stretches over time, and else the last snapshot of the first stretch."""
    first, is_line = solved[0], len(solved[0].space) == 1
    when = f"from t = {first.times[0]:.4g}, at t = {first.times[-1]:.4g}"
    title = (
        f"The solution {'from measured snapshots' if is_line else when}. Grey was not solved for"
    )
    figure, axes = panels(3 * len(names), title, sharex=True, sharey=True)
    for j, (name, row) in enumerate(zip(names, axes.reshape(-1, 3))):
        planes = _over_time(solved, j) if is_line else [_last(first, j)]
        values = np.concatenate([measured for _, _, measured, _ in planes])
        limit = max(np.abs(np.nan_to_num(own - data)).max() for *_, data, own in planes) or 1
        sizes, errors = Normalize(np.nanmin(values), np.nanmax(values)), Normalize(-limit, limit)
        for x, y, measured, solution in planes:
            meshes = [
                row[0].pcolormesh(x, y, measured, norm=sizes),
                row[1].pcolormesh(x, y, solution, norm=sizes),
                row[2].pcolormesh(x, y, solution - measured, norm=errors, cmap="RdBu_r"),
            ]
        for axis, mesh, label in zip(
            row, meshes, [f"measured {name}", "solution", "solution minus data"]
        ):
            figure.colorbar(mesh, ax=axis)
            axis.set(title=label, xlabel="x", ylabel="t" if is_line else "y", facecolor="0.85")
    return figure


def _over_time(solved: list[Advanced], field: int) -> list[tuple[np.ndarray, ...]]:
    """Give x, t and the (t, x) data and solution, for each stretch of the first run."""
    return [
        (each.space[0], each.times, each.measured[..., field], each.solution[..., field])
        for each in _of_the_first_run(solved)
    ]


def _last(solved: Advanced, field: int) -> tuple[np.ndarray, ...]:
    """Give x, y and the (y, x) data and solution at the end, and at the middle of any z."""
    solids = (np.atleast_3d(each[-1, ..., field]) for each in (solved.measured, solved.solution))
    return *solved.space[:2], *(each[..., each.shape[2] // 2].T for each in solids)


def _surface(run: Run) -> Figure:
    fields = run.record
    figure, (axis,) = panels(title="The data", subplot_kw={"projection": "3d"})
    x, t = np.meshgrid(fields.space[0], fields.times[0])
    axis.plot_surface(x, t, fields.runs[0][..., 0], cmap="viridis", rcount=70, ccount=70)
    axis.set(xlabel="x", ylabel="t", zlabel=fields.names[0])
    return figure
