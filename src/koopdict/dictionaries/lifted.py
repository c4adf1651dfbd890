"""The dictionary of a driven system: its state and inputs, and functions of what it remembers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.dictionaries.base import Dictionary, as_dictionary
from koopdict.dictionaries.observables import observables


class Lifted(Dictionary):
    """The observables of all variables, then the functions of `dictionary` at those that it `sees`.

    It must not see the present inputs, or the model would not be linear in them.
    """

    def __init__(self, dictionary: nn.Module | None, sees: list[int]) -> None:
        super().__init__()
        self.dictionary = None if dictionary is None else as_dictionary(dictionary)
        self.sees = sees
        self._parts = [] if self.dictionary is None else [self.dictionary]

    def allocate(self) -> None:
        for part in self._parts:
            part.build([self.variables[i] for i in self.sees], [self.angles[i] for i in self.sees])

    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        for part in self._parts:
            part.start(sample[:, self.sees], rng)

    def forward(self, x: Tensor) -> Tensor:
        return self.prepared()(x)

    def prepared(self) -> Callable[[Tensor], Tensor]:
        parts, sees = [part.prepared() for part in self._parts], torch.tensor(self.sees)

        def values(x: Tensor) -> Tensor:
            functions = [part(x.index_select(1, sees.to(x.device))) for part in parts]
            return torch.cat([observables(x.T, self.angles).T, *functions], dim=1)

        return values

    def _observables(self) -> list[str]:
        named = list(zip(self.variables, self.angles))
        cosines = [f"cos({name})" if is_angle else name for name, is_angle in named]
        return cosines + [f"sin({name})" for name, is_angle in named if is_angle]

    def names(self) -> list[str]:
        return self._observables() + [name for part in self._parts for name in part.names()]

    def bounded(self) -> list[bool]:
        flags = [flag for part in self._parts for flag in part.bounded()]
        return [False] * len(self._observables()) + flags

    def describe(self) -> dict[str, Any]:
        return {key: value for part in self._parts for key, value in part.describe().items()}

    def constrain(self) -> None:
        for part in self._parts:
            part.constrain()

    def revive(self, sample: Tensor) -> int:
        return sum(part.revive(sample[:, self.sees]) for part in self._parts)
