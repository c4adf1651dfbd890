"""A dictionary that sees a few learned directions of its inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.dictionaries.base import Dictionary, as_dictionary


class Projected(Dictionary):
    """The functions of `dictionary` at z = x P, then the first `coordinates` inputs themselves.

    The inputs should be white, and the slowest first: P starts as the first `directions` of them.
    """

    def __init__(
        self, dictionary: nn.Module, directions: int, coordinates: int = 0, trainable: bool = True
    ) -> None:
        super().__init__()
        self.dictionary = as_dictionary(dictionary)
        self.directions, self.coordinates, self.trainable = directions, coordinates, trainable

    def allocate(self) -> None:
        self.dictionary.build([f"z{number + 1}" for number in range(self.directions)])
        start = torch.eye(len(self.variables), self.directions, dtype=torch.float64)
        self.projection = nn.Parameter(start, self.trainable)

    @property
    def matrix(self) -> Tensor:
        """(variables, directions) P. Unit columns keep it from undoing a floor on bandwidths."""
        return self.projection / self.projection.norm(dim=0)

    @torch.no_grad()
    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        self.dictionary.start(sample @ self.matrix, rng)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.dictionary(x @ self.matrix), x[:, : self.coordinates]], dim=1)

    def names(self) -> list[str]:
        return [*self.dictionary.names(), *self.variables[: self.coordinates]]

    def bounded(self) -> list[bool]:
        return self.dictionary.bounded() + [False] * self.coordinates

    def describe(self) -> dict[str, Any]:
        return self.dictionary.describe()

    def constrain(self) -> None:
        self.dictionary.constrain()

    @torch.no_grad()
    def revive(self, sample: Tensor) -> int:
        return self.dictionary.revive(sample @ self.matrix)
