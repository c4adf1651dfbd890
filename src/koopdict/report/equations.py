"""The figures of found equations: their fit, their simulation and their loss landscape."""

from __future__ import annotations

import copy
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure

from koopdict.dictionaries import Terms
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.projection import Projection
from koopdict.equations.regression.rows import Regression
from koopdict.report import checks, fields, forces, functions, laws
from koopdict.report.figures import Figures, panels
from koopdict.report.run import Run

if TYPE_CHECKING:
    from koopdict.equations.comparisons import SolutionComparison

_MOST_PANELS = 6
_MOST_RUNS = _MOST_NUMBERS = 30
_MOST_POINTS = 3000


def draw(run: Run) -> Figures:
    """Draw all that applies to this model and its data."""
    figures = _on_the_data(run) if run.record else {}
    figures |= functions.draw(run)
    figures |= checks.draw(run.summary)
    profiles = getattr(run.estimator, "_profiles", [])
    if run.record and profiles:
        figures["profiles"] = laws.draw_profiles(profiles)
    is_all_functions = "functions" in figures and not run.summary["parameters"]
    if is_all_functions and not run.summary["terms"]:
        return figures
    return figures | {"coefficients": _coefficients(run.summary)}


def _coefficients(summary: dict[str, Any]) -> Figure:
    """Draw each number's size with its 95% interval."""
    errors = summary["standard_errors"]
    numbers = {name: (x, errors["parameters"][name]) for name, x in summary["parameters"].items()}
    numbers |= {
        f"{term} for {name}": (value, errors["coefficients"][name][term])
        for name, terms in summary["coefficients"].items()
        for term, value in terms.items()
    }
    figure, (axis,) = panels(title="The sizes of the numbers, with 95% intervals")
    figure.set_figheight(1.4 + 0.25 * min(len(numbers), _MOST_NUMBERS))
    for name, (value, error) in list(numbers.items())[:_MOST_NUMBERS][::-1]:
        look = {"fmt": "o", "color": "C0" if value > 0 else "C3"}
        label = f"{name}: {value:.3g}" + " (open)" * (error is None)
        axis.errorbar([abs(value)], [label], xerr=1.96 * (error or 0), **look)
    axis.set(xscale="log" if any(value for value, _ in numbers.values()) else "linear")
    axis.margins(0.15)
    return figure


def _on_the_data(run: Run) -> Figures:
    if run.estimator.model_.force:
        return forces.draw(run)
    if run.estimator.model_.is_written and run.estimator.model_.space:
        return fields.draw(run)
    if run.estimator.model_.is_written:
        return laws.draw(run)
    model, rows = run.estimator.model_, run.estimator.rows_
    figures = {"fit": _fit(model, rows)}
    comparison = getattr(run.estimator, "comparison_", None)
    if model.kind == "pde":
        figures, comparison = fields.draw(run) | figures, None
    elif comparison:
        figures = _solution(run, comparison) | figures
    if not comparison:
        figures["residuals"] = _row_residuals(model, rows)
    if isinstance(model.dictionary, Terms) and not model.hidden:
        lags = {place.name for place in model.dictionary.places if place.role == "delay"}
        if names := [name for name in run.summary["parameters"] if name not in lags]:
            figures["loss_landscape"] = _landscape(model, rows, names)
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


def _solution(run: Run, comparison: SolutionComparison) -> Figures:
    """Draw the solution on the measurements, and the residuals beside the noise."""
    model = run.estimator.model_
    states, names = model.states[:_MOST_PANELS], model.measured[:_MOST_PANELS]
    how = "from its fitted start" if comparison.is_free else "held on track by the measurements"
    above, courses = panels(len(states), f"The solution, {how}", across=1, sharex=True)
    below, errors = panels(len(names), "The measurements minus the solution", across=1, sharex=True)
    runs = [slice(*ends) for ends in pairwise(comparison.edges)]
    overlaid = bool((np.diff(comparison.times) < 0).any())
    for number, whole in enumerate(runs[:_MOST_RUNS]):
        own = slice(whole.start, whole.stop, (whole.stop - whole.start) // 20_000 + 1)
        times, colour = comparison.times[own], f"C{number * overlaid}"
        dots = {
            "color": colour,
            "marker": ".",
            "linestyle": "",
            "markersize": 2 if len(comparison.times) > 300 else 6,
        }
        counted = np.where(comparison.outliers[own], np.nan, 1)
        for axis, readings in zip(courses, (comparison.readings[own] * counted).T):
            axis.plot(times, readings, alpha=0.6, label="measured", **dots)
        for axis, solution in zip(courses, comparison.solution[own].T):
            axis.plot(times, solution, "k", linewidth=0.8, label="solution")
        for axis, residuals in zip(errors, (comparison.residuals[own] * counted).T):
            axis.plot(times, residuals, label="residual", **dots)
    for axis, noise, outliers in zip(errors, comparison.noise, comparison.outliers.T):
        axis.axhspan(-2 * noise, 2 * noise, color="0.85", zorder=0, label="twice the noise")
        if outliers.any():
            times, height = comparison.times[outliers], np.full(outliers.sum(), 0.97)
            axis.plot(times, height, "rx", transform=axis.get_xaxis_transform(), label="set aside")
    for figure, axes, labels in (above, courses, states), (below, errors, names):
        legend = {
            label: handle
            for axis in axes
            for handle, label in zip(*axis.get_legend_handles_labels())
        }
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=3)
        axes[-1].set(xlabel=run.record.time_name)
        for axis, label in zip(axes, labels):
            axis.set(ylabel=label + " (hidden)" * (label in model.hidden))
    return {"simulation": above, "residuals": below}


def _row_residuals(model: Equations, rows: Regression) -> Figure:
    """Draw the residual of each left-hand side row by row; for a field, its size over time."""
    names = model.left_sides()[:_MOST_PANELS]
    figure, axes = panels(len(names), "The data minus the model", across=1, sharex=True)
    residuals = (rows.targets.numpy() - model.fitted(rows)).reshape(
        len(rows.values), -1, len(model.names)
    )
    for axis, name, own in zip(axes, names, np.moveaxis(residuals, -1, 0)):
        is_field = model.kind == "pde"
        axis.plot(np.sqrt(np.square(own).mean(1)) if is_field else own[:, 0], ".", markersize=3)
        axis.axhline(0, color="k", linewidth=0.7)
        axis.set(ylabel=name + ", rms over space" * is_field)
    axes[-1].set(
        xlabel="window in time" if rows.windows else "time step" if model.kind == "pde" else "row"
    )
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
