"""A dictionary whose functions are the right-hand sides of a law, as it is written on paper."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from koopdict.dictionaries.algebra import TORCH
from koopdict.dictionaries.base import Dictionary
from koopdict.dictionaries.terms import Terms
from koopdict.errors import InputError
from koopdict.formulas.law import Statements, read_any_law
from koopdict.settings import law_text


class Law(Dictionary):
    """Equations that hold as they are written. `SINDy` or `PDEFind` learns their constants.

    Args:
        text: a statement on each line, as docs/laws.md lists them. It is never run as code.
        init: guesses for some of the constants. None is needed.

    Example:
        >>> sir = Law('''
        ...     S' = -beta*S*I
        ...     I' = beta*S*I - gamma*I
        ...     S(0) = 762
        ...     I(0) = 1
        ... ''')
        >>> SINDy(sir).fit(outbreak).parameters_  # a table with the columns t and I
    """

    def __init__(self, text: str, init: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self.text = text
        self.init = init
        if not isinstance(text, str):
            raise InputError(f"A Law takes one text, with an equation on each line, not {text!r}.")
        _check_init(self.statements, init or {})

    @property
    def statements(self) -> Statements:
        return read_any_law(self.text)

    @property
    def _sides(self) -> dict[str, Any]:
        return self.statements.rates or self.statements.definitions

    def allocate(self) -> None:
        names = dict.fromkeys(name for side in self._sides.values() for name in side.names)
        self.constants = [name for name in names if name not in self.variables]
        values = [float((self.init or {}).get(name, 1)) for name in self.constants]
        self.values = nn.Parameter(torch.tensor(values, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        known = dict(zip(self.variables, x.T)) | dict(zip(self.constants, self.values))
        sides = (side.evaluate(known, TORCH) for side in self._sides.values())
        return torch.stack([side.expand(len(x)) for side in sides]).T

    def names(self) -> list[str]:
        return [f"the law of {name}" for name in self._sides]

    def describe(self) -> dict[str, Any]:
        return {"parameters": dict(zip(self.constants, self.values.tolist()))}


def _check_init(law: Statements, init: Mapping[str, float]) -> None:
    if not isinstance(init, Mapping):
        raise InputError(f'init holds a number for each name, as in {{"k": 1}}, not {init!r}.')
    for name, value in init.items():
        if name not in law.undefined:
            raise InputError(f"init names {name}, which is no constant. Choose from {law.choices}.")
        low, high = law.bounds_of(name)
        is_number = isinstance(value, Real) and math.isfinite(value)
        if not (is_number and low <= value <= high):
            raise InputError(f"init for {name} must be a number within its bounds, not {value!r}.")
    for lower, higher in law.orderings:
        if init.get(lower, -math.inf) > init.get(higher, math.inf):
            raise InputError(f"The law says {lower} < {higher}, but init does not. Swap the two.")


def from_settings(
    path: str | None = None,
    text: str | None = None,
    init: Mapping[str, float] | None = None,
    terms: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
) -> Dictionary:
    """Make the law of the config group `dictionary=law`, with any terms for its ?."""
    text = law_text(path, text)
    if terms is None:
        return Law(text, init)
    constants = read_any_law(text).undefined
    guesses = (init or {}).items()
    for_law = {name: value for name, value in guesses if name in constants}
    for_terms = {name: value for name, value in guesses if name not in constants}
    return Law(text, for_law) + Terms(terms, for_terms)
