"""The figures of found equations: their fit, their simulation and their loss landscape."""

import contextlib
import copy

import numpy as np
import torch
from matplotlib.figure import Figure

from koopdict.dictionaries import Terms
from koopdict.equations.model import Equations
from koopdict.equations.projection import Projection
from koopdict.equations.regression import Regression
from koopdict.equations.simulation import simulate_ode, simulate_pde
from koopdict.errors import InputError
from koopdict.report.figures import Figures, panels
from koopdict.report.run import Run

_MOST_PANELS = 6
_MOST_POINTS = 3000


def draw(run: Run) -> Figures:
    """Draw all that applies to this model and its data."""
    model, rows = run.estimator.model_, run.estimator.rows_
    figures = {"fit": _fit(model, rows)}
    if model.kind == "pde" and len(model.space) == 1:
        figures["field"] = _surface(run)
    with contextlib.suppress(InputError):  # a model that blows up just gets no such picture
        if model.kind == "pde":
            figures["error_contour"] = _error_contour(run)
        elif model.names == model.columns and run.record.times:
            figures["simulation"] = _orbit(run)
    if isinstance(model.dictionary, Terms) and run.summary["parameters"]:
        figures["loss_landscape"] = _landscape(model, rows, list(run.summary["parameters"]))
    return figures


def _fit(model: Equations, rows: Regression) -> Figure:
    names = model.left_sides()[:_MOST_PANELS]
    figure, axes = panels(len(names), "The fit" + ", averaged over windows" * bool(rows.windows))
    thin = slice(None, None, len(rows) // _MOST_POINTS + 1)
    data, fitted = rows.targets.numpy()[thin], model.fitted(rows)[thin]
    lone = len(model.dictionary.variables) == 1 and not rows.windows
    for axis, name, measured, modelled in zip(axes, names, data.T, fitted.T):
        if lone:
            x = rows.points.numpy()[thin, 0]
            axis.plot(x, measured, ".", markersize=4, label="data")
            axis.plot(np.sort(x), modelled[x.argsort()], "k", linewidth=1, label="model")
            axis.set(xlabel=model.dictionary.variables[0], ylabel=name)
            axis.legend()
        else:
            axis.plot(measured, modelled, ".", markersize=3)
            axis.axline((measured[0],) * 2, slope=1, color="k", linewidth=0.7)
            axis.set(xlabel=f"{name} from the data", ylabel=f"{name} from the model")
    return figure


def _orbit(run: Run) -> Figure:
    model, series = run.estimator.model_, run.record
    times, states = series.times[0][:20_000], np.array(series.trajectories[0][:20_000], dtype=float)
    orbit = simulate_ode(model, states[0], times, None, budget=200_000)
    names = model.names[:_MOST_PANELS]
    figure, axes = panels(len(names), "Simulated from the first sample", across=1, sharex=True)
    for axis, name, measured, modelled in zip(axes, names, states.T, orbit.T):
        axis.plot(times, measured, linewidth=2.5, alpha=0.5, label="data")
        axis.plot(times, modelled, linewidth=1, label="model")
        axis.set(ylabel=name)
    axes[-1].set(xlabel=series.time_name)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _surface(run: Run) -> Figure:
    fields = run.record
    figure, (axis,) = panels(title="The data", subplot_kw={"projection": "3d"})
    x, t = np.meshgrid(fields.space[0], fields.times[0])
    axis.plot_surface(x, t, fields.runs[0][..., 0], cmap="viridis", rcount=70, ccount=70)
    axis.set(xlabel="x", ylabel="t", zlabel=fields.names[0])
    return figure


def _error_contour(run: Run) -> Figure:
    model, data, times = run.estimator.model_, run.record.runs[0], run.record.times[0]
    error = (simulate_pde(model, data[0], times, model.periodic, budget=30_000) - data)[..., 0]
    figure, (axis,) = panels(title=f"Simulated {model.names[0]} minus the data")
    limit = np.abs(error).max() or 1
    levels = np.linspace(-limit, limit, 22)
    contours = axis.contourf(model.space[0], times, error, levels, cmap="RdBu_r")
    figure.colorbar(contours, ticks=[-limit, 0, limit], format="%.1e")
    axis.set(xlabel="x", ylabel="t")
    return figure


def _landscape(model: Equations, rows: Regression, names: list[str]) -> Figure:
    """Vary one parameter at a time, with all coefficients solved anew for each value."""
    terms = copy.deepcopy(model.dictionary)
    assert isinstance(terms, Terms)
    support = terms.allowed(model.names)
    projection = Projection(terms, rows.thinned(10_000, np.random.default_rng(0)))
    found, names = terms.values.detach(), names[:_MOST_PANELS]
    figure, axes = panels(len(names), "The loss over each parameter")
    for axis, name in zip(axes, names):
        index = terms.parameter_names.index(name)
        value, losses = float(found[index]), []
        reach = max(abs(value), float(terms.units[index]))
        waves = any(p.name == name and p.role == "frequency" for p in terms.places)
        span = (
            (0.03 * reach, 5 * reach)
            if waves and value > 0
            else (value - 2 * reach, value + 2 * reach)
        )
        grid = np.unique(
            np.r_[np.linspace(*span, 200), value].clip(*terms.limits[:, index].tolist())
        )
        for trial in grid:
            terms.assign(found.where(torch.arange(len(found)) != index, trial))
            losses.append(np.square(projection.linearise(support, 1 / projection.energy)[0]).sum())
        axis.plot(grid, np.sqrt(losses))
        axis.axvline(value, color="C1", linestyle="--", label=f"found: {value:.5g}")
        axis.set(xlabel=name, ylabel="relative residual", ylim=(0, None))
        axis.legend()
    return figure
