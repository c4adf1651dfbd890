"""The free-energy surface of a Koopman model, and the inputs that its slow processes rest on."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from koopdict.koopman.spectrum.evidence import Subsample
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.report import answer
from koopdict.report.figures import panels

_BINS = 70
_DEEPEST = 14  # kT


def free_energy(
    model: Spectrum, subsample: Subsample, weights: np.ndarray | None, summary: dict[str, Any]
) -> Figure:
    """Draw −ln of the equilibrium density of the two slowest eigenfunctions, with the states.

    `weights` is (pairs,), for a biased run.
    """
    chosen = model.processes[:2]
    points = subsample.functions[:, chosen].real
    own = model.equilibrium_weights(subsample.features).clip(0)
    own = own if weights is None else weights[subsample.numbers]
    low, high = np.quantile(points, [0.0005, 0.9995], axis=0)
    box = np.column_stack([low, high]) + np.outer(high - low + 1e-9, [-0.08, 0.08])
    density, edges = np.histogramdd(points, _BINS, box.tolist(), weights=own)
    seen = gaussian_filter(np.histogramdd(points, edges)[0], 1) > 0.15  # of one sample
    density = gaussian_filter(density, 1).clip(1e-300)
    energy = np.ma.masked_where(~seen, np.log(density.max() / density).clip(max=_DEEPEST))
    middles = [(each[1:] + each[:-1]) / 2 for each in edges]
    figure, (axis,) = panels(title="Free energy" + ", reweighted" * (weights is not None))
    if len(chosen) == 2:
        figure.colorbar(axis.contourf(*middles, energy.T, 14, cmap="YlGnBu_r"), label="F (kT)")
    else:
        axis.plot(middles[0], energy)
    names = [f"φ{j + 1}{' (doubtful)' * summary['doubtful'][j]}" for j in chosen]
    axis.set(xlabel=names[0], ylabel=[*names, "F (kT)"][1])
    bins = tuple(np.digitize(column, edge[1:-1]) for column, edge in zip(points.T, edges))
    for number, state in enumerate(summary["states"]):
        inside = (subsample.features @ model.memberships).argmax(1) == number
        if inside.any():  # mark its lowest point
            lowest = np.where(inside, density[bins], 0).argmax()
            place = [*points[lowest], energy.data[bins][lowest]][:2]
            name = f"{state['name']}: {answer.percent(state['population'])}"
            axis.plot(
                *place, "o", color=f"C{number}", markeredgecolor="w", markersize=8, label=name
            )
    if summary["states"]:
        figure.legend(loc="outside lower center", ncols=3)
    return figure


def inputs(summary: dict[str, Any], chosen: list[int]) -> Figure:
    """Draw the inputs that correlate best with each of the chosen eigenfunctions."""
    figure, axes = panels(len(chosen), "The inputs that the slow processes rest on")
    for axis, j in zip(axes, chosen):
        leading = summary["eigenpairs"][j]["inputs"]
        axis.barh(list(leading)[::-1], list(leading.values())[::-1])
        axis.set(xlabel=f"correlation with φ{j + 1}", xlim=(0, 1))
    return figure
