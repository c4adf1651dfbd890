"""Comparing found equations with known ones."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from koopdict.formulas.syntax import substitute


@dataclass(frozen=True)
class Comparison:
    """Whether exactly the true terms were found, and if so the largest relative errors."""

    found: bool
    coefficient_error: float = math.inf
    parameter_error: float = math.inf


def compare(
    summary: Mapping[str, Any],
    coefficients: Mapping[str, Mapping[str, float]],
    parameters: Mapping[str, float],
) -> Comparison:
    """Compare a fit's summary with the truth. Twin terms may have swapped their parameters."""
    if len(summary["parameters"]) == len(parameters):
        for order in itertools.permutations(summary["parameters"]):
            renamed = dict(zip(order, parameters))
            found = {
                (name, substitute(term, renamed)): value
                for name, terms in summary["coefficients"].items()
                for term, value in terms.items()
            }
            true = {(name, t): x for name, terms in coefficients.items() for t, x in terms.items()}
            if found.keys() == true.keys():
                ratios = [summary["parameters"][p] / parameters[q] for p, q in renamed.items()]
                return Comparison(
                    True,
                    max(abs(found[key] / value - 1) for key, value in true.items()),
                    max((abs(ratio - 1) for ratio in ratios), default=0.0),
                )
    return Comparison(False)
