"""Telling a formula's parameters from misspelt variables."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Sequence

from koopdict.errors import InputError


def respell(variables: Sequence[str], symbols: Collection[str]) -> list[str]:
    """Give variables the letter case that the formulas use, where only one reading exists."""

    twins = Counter(name.casefold() for name in variables)
    spellings: dict[str, list[str]] = {}
    for name in symbols:
        spellings.setdefault(name.casefold(), []).append(name)

    def spelt(variable: str) -> str:
        alike = spellings.get(variable.casefold(), [])
        return alike[0] if len(alike) == twins[variable.casefold()] == 1 else variable

    return [spelt(variable) for variable in variables]


def check_parameters(
    parameters: Sequence[str],
    declared: Collection[str],
    variables: Sequence[str],
    symbols: Collection[str],
) -> None:
    """Refuse settings for names that are no parameters, and parameters that look like slips."""
    for name in sorted(set(declared) - set(parameters)):
        what = "a variable" if name in symbols else "in no term"
        raise InputError(
            f"init or bounds names {name}, which is {what}. "
            f"The parameters are: {', '.join(parameters) or 'none'}."
        )
    for name in parameters:
        if name in declared:
            continue
        if name == "t":
            cause = "The data came with no time."
        elif meant := _likely_meant(name, variables):
            cause = f"Did you mean {meant}?"
        else:
            continue
        raise InputError(
            f"{name} is not among the variables ({', '.join(variables)}). {cause} "
            "If it is a parameter, give it init or bounds."
        )


def _likely_meant(name: str, variables: Sequence[str]) -> str | None:
    if len(name) == 1:
        return None
    for variable in variables:
        # x4 beside x1 and x2, u_xy beside u_x, or letters in the wrong order.
        stems = [re.sub(r"(?<=\D)\d+$|_[xyzt]+$", "#", each) for each in (name, variable)]
        if stems[0] == stems[1] or name.replace("_", "") == variable.replace("_", ""):
            return variable
        if len(name) > 3 and sorted(name) == sorted(variable):
            return variable
    folded = {variable.casefold(): variable for variable in variables if len(variable) > 2}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.75)
    return folded[close[0]] if close and len(name) > 2 else None
