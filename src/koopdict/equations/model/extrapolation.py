"""Beyond the range of its data, a sum of Gaussians says nothing about an unknown function."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopdict.equations.model.equations import Equations
from koopdict.errors import KoopdictWarning
from koopdict.formulas.syntax import NUMPY, named

_MARGIN = 0.1  # of an argument's range: so far, noise alone may take a reading


def warn_of_extrapolation(model: Equations, variables: Mapping[str, Any]) -> None:
    """Warn of each argument that these values of the variables take beyond its fitted range."""
    known = model.parameters | dict(variables)
    for function, shape in model.shapes.items():
        for argument, (low, high) in shape.ranges.items():
            formula = model.law.definitions.get(argument, named(argument))
            if any(known.get(name) is None for name in formula.names):
                continue
            values = np.ravel(formula.evaluate(known, NUMPY))
            excesses = np.nan_to_num(np.maximum(low - values, values - high))
            if excesses.max() > _MARGIN * (high - low):
                warnings.warn(
                    f"{function} was learned for {argument} from {low:.4g} to {high:.4g}, and here "
                    f"that reaches {values[excesses.argmax()]:.4g}, where {function} is unknown. "
                    "To go so far, write a formula for it into the law.",
                    KoopdictWarning,
                    stacklevel=3,
                )
