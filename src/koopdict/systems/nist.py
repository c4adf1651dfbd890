"""NIST's nonlinear regression problems as terms, and their certified results."""

import re
from pathlib import Path
from typing import Any

import numpy as np

TERMS = {
    "DanWood": ["x^b2"],
    "ENSO": ["1", *(f"{wave}(2*pi*x/{p})" for p in ("12", "b4", "b7") for wave in ("cos", "sin"))],
    "Gauss1": ["exp(-b2*x)", "exp(-(x-b4)^2/b5^2)", "exp(-(x-b7)^2/b8^2)"],
    "Kirby2": [f"{power}/(1+b4*x+b5*x^2)" for power in ("1", "x", "x^2")],
    "Lanczos3": ["exp(-b2*x)", "exp(-b4*x)", "exp(-b6*x)"],
    "MGH17": ["1", "exp(-x*b4)", "exp(-x*b5)"],
    "Misra1a": ["1-exp(-b2*x)"],
    "Rat42": ["1/(1+exp(b2-b3*x))"],
}


def errors_from_certified(summary: dict[str, Any], file: Path) -> tuple[float, float]:
    """Give the relative error of the residual sum of squares, and the worst standard error's."""
    header = file.read_text()
    (squares,) = re.findall(r"Residual Sum of Squares:\s+(\S+)", header)
    certified = sorted(map(float, re.findall(r"^\s+b\d+ =.*\s(\S+)\s*$", header, re.MULTILINE)))
    errors = summary["standard_errors"]
    # Sorted, since twin terms may have swapped their parameters.
    found = sorted([*errors["parameters"].values(), *errors["coefficients"]["y"].values()])
    worst = float(np.abs(np.divide(found, certified) - 1).max())
    return abs(summary["residual_sum_of_squares"] / float(squares) - 1), worst
