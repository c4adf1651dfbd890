"""Checks of whether the data fix a law's unknown functions."""

import numpy as np

from koopdict.equations.functions.bands import size_of
from koopdict.equations.functions.gaussians import MOST_GAUSSIANS
from koopdict.equations.result import Result

_LOOSE = 0.5  # of a function's size: half of its band's width
_SPIKE = 10  # times the size that nine tenths of a function stay below


def undetermined_functions(result: Result) -> list[str]:
    """Name a function whose argument stood still, that trades off, or whose band is mostly wide."""
    warnings = []
    for name, curve in result.curves.items():
        for argument in curve.grid.axes.keys() - curve.grid.moving.keys():
            warnings.append(
                f"{argument} has only one value, so the data cannot show how {name} depends on it. "
                "Measure at others."
            )
        if curve.partners:
            others = " and ".join(curve.partners)
            warnings.append(
                f"The function {name} is not determined: it can be traded against {others}, and "
                f"what is shown is one choice of many. Fix {others}, or measure more."
            )
        elif np.median(curve.high - curve.low) / 2 > _LOOSE * size_of(curve.value):
            warnings.append(
                f"The data hardly determine the function {name}: over most of its range, the band "
                "is wider than the function is large. Fix some constants or starts, or measure "
                "where it matters."
            )
    return warnings


def too_fine_a_function(result: Result) -> list[str]:
    return [
        f"{name} took all the {MOST_GAUSSIANS} Gaussians that it may have, and may have finer "
        "detail still. Write what you know of it into the law, or fit a shorter range."
        for name, curve in result.curves.items()
        if curve.n_gaussians == MOST_GAUSSIANS
    ]


def spike_in_a_function(result: Result) -> list[str]:
    """A brief kick can bring a lost solution back to the readings, and so hide a wrong optimum."""
    sizes = {name: np.abs(curve.value) for name, curve in result.curves.items()}
    return [
        f"{name} has a narrow spike, far above its other values. Unless you expect one, it only "
        "makes up for a wrong optimum. Give the function bounds, or fit a shorter range."
        for name, size in sizes.items()
        if size.max() > _SPIKE * np.quantile(size, 0.9)
    ]
