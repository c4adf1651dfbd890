"""The figure of a law's unknown functions, with their bands and any formulas."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from koopdict.formulas.syntax import NUMPY, parse
from koopdict.report.figures import Figures, panels
from koopdict.report.run import Run

_MOST_FUNCTIONS = 6


def draw(run: Run) -> Figures:
    """Draw a panel for each function of one argument, and two for each function of two."""
    functions = list(run.summary.get("functions", {}).items())[:_MOST_FUNCTIONS]
    if not functions:
        return {}
    count = sum(len(_moving(found)) or 1 for _, found in functions)
    figure, axes = panels(count, "The unknown function" + "s" * (len(functions) > 1), across=2)
    figure.set_figheight(1.25 * figure.get_figheight())  # for the legends below
    unused = iter(axes)
    for name, found in functions:
        if len(_moving(found)) == 2:
            _surfaces(next(unused), next(unused), name, found)
        else:
            _curve(next(unused), name, found)
    return {"functions": figure}


def _moving(found: dict[str, Any]) -> list[str]:
    return [argument for argument, knots in found["grid"].items() if len(knots) > 1]


def _curve(axis: Axes, name: str, found: dict[str, Any]) -> None:
    argument = (_moving(found) or list(found["grid"]))[0]
    knots = np.array(found["grid"][argument])
    value, low, high = (np.array(found[key], float).ravel() for key in ("value", "low", "high"))
    count = found["gaussians"]
    label = f"a constant and {count} Gaussian{'s' * (count > 1)}" if count else "a constant"
    axis.plot(knots, value, "C0-" if len(knots) > 1 else "C0o", label=label)
    if np.isfinite([low, high]).all():
        axis.fill_between(knots, low, high, alpha=0.3, linewidth=0, label="95% band")
    else:
        axis.set(title="not determined: one choice of many")
    if found["formula"]:
        by_formula = parse(found["formula"]).evaluate({argument: knots}, NUMPY)
        axis.plot(knots, by_formula + 0 * knots, "C1--", label=found["formula"])
    axis.set(xlabel=argument, ylabel=name)
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18))


def _surfaces(of_values: Axes, of_the_band: Axes, name: str, found: dict[str, Any]) -> None:
    (first, rows), (second, columns) = found["grid"].items()
    value, low, high = (np.array(found[key], float) for key in ("value", "low", "high"))
    title = f"{name} ≈ {found['formula']}" if found["formula"] else name
    is_determined = np.isfinite([low, high]).all()
    of_the_width = (
        f"half the width of the 95% band of {name}" if is_determined else "not determined"
    )
    for axis, table, label in (
        (of_values, value, title),
        (of_the_band, (high - low) / 2, of_the_width),
    ):
        axis.set(title=label, xlabel=first, ylabel=second)
        if np.isfinite(table).all():
            axis.figure.colorbar(axis.contourf(rows, columns, table.T, levels=12), ax=axis)
