"""The figure of the checks: the data's statistics inside the band of the simulated records."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from koopdict.report.figures import Figures, panels

_MOST_COLUMNS = 4  # those that fail come first
_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.25, "linewidth": 0}
_PASSED: dict[str, Any] = {"color": "k", "marker": "o", "markersize": 4, "linestyle": ""}
_FAILED: dict[str, Any] = {"color": "C3", "marker": "X", "markersize": 8, "linestyle": ""}

Check = dict[str, Any]


def draw(summary: dict[str, Any]) -> Figures:
    """Draw a row for each column. Summaries up to format 3 have no checks."""
    checks = summary.get("checks", [])
    failed_first = sorted(checks, key=lambda check: check["passed"])
    columns = list(dict.fromkeys(check["column"] for check in failed_first))[:_MOST_COLUMNS]
    if not columns:
        return {}
    has_lags = any(_lag(check) for check in checks)
    across = 2 if has_lags else 1
    title = "Could the model have made these data?"
    figure, axes = panels(across * len(columns), title, across=across)
    figure.set_size_inches(9, 0.9 + 2.1 * len(columns))
    for column, row in zip(columns, axes.reshape(-1, across)):
        own = [check for check in checks if check["column"] == column]
        if has_lags:
            _changes(row[0], [check for check in own if _lag(check)], column)
        _residuals(row[-1], [check for check in own if not _lag(check)], column)
    handles = [
        axes[-1].fill_between([], [], label="simulated, or too small to matter", **_BAND),
        *axes[-1].plot([], [], label="measured", **_PASSED),
        *axes[-1].plot([], [], label="measured, and different", **_FAILED),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return {"checks": figure}


def _lag(check: Check) -> int:
    """Give the number in which a name ends, or 0."""
    last_word = check["name"].split()[-1]
    return int(last_word) if last_word.isdigit() else 0


def _limits(checks: list[Check]) -> np.ndarray:
    """Give the (2, checks) ends of the intervals. A summary writes an infinite one as None."""
    ends = [[math.inf if end is None else end for end in each["expected"]] for each in checks]
    return np.reshape(ends, (-1, 2)).T


def _marks(axis: Axes, checks: list[Check], x: np.ndarray, y: np.ndarray) -> None:
    passed = np.array([check["passed"] for check in checks], bool)
    axis.plot(x[passed], y[passed], **_PASSED)
    axis.plot(x[~passed], y[~passed], **_FAILED)


def _changes(axis: Axes, checks: list[Check], column: str) -> None:
    """Draw both relative to the band, which over decades would be too thin to see."""
    lags = np.array([_lag(check) for check in checks])
    observed = np.array([check["observed"] for check in checks])
    lowest, highest = _limits(checks)
    middle = np.sqrt(lowest * highest)
    middle = np.where(np.isfinite(middle) & (middle > 0), middle, observed)
    axis.fill_between(lags, lowest / middle, highest / middle, **_BAND)
    _marks(axis, checks, lags, observed / middle)
    axis.set_xscale("log", base=2)
    axis.set_yscale("log", base=2)
    axis.set_ylim(min(axis.get_ylim()[0], 0.5), max(axis.get_ylim()[1], 2))
    for ticks in axis.xaxis, axis.yaxis:
        ticks.set_major_formatter("{x:.4g}")
    axis.set(xlabel="lag, in readings", ylabel="measured / simulated")
    axis.set(title=f"Mean squared change of {column}")


def _residuals(axis: Axes, checks: list[Check], column: str) -> None:
    places = -np.arange(len(checks))
    shares = np.array([check["observed"] for check in checks]) / _limits(checks)[1]
    axis.axvspan(0, 1, **_BAND)
    _marks(axis, checks, shares, places)
    names = [check["name"].replace(" of the residuals' ", " of ") for check in checks]
    axis.set_yticks(places, [name.replace(" of the residuals", "") for name in names])
    axis.set(xlabel="measured / the most that passes", xlim=(0, 1.15 * max(shares.max(), 1)))
    axis.set(title=f"Residuals of {column}", ylim=(0.5 - len(checks), 0.5))
