"""A dictionary as EDMD uses it: after the constant function, and of order one."""

from __future__ import annotations

import copy
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from koopdict.dictionaries.base import Dictionary, Standardiser
from koopdict.dictionaries.gaussians import Gaussians, Partition
from koopdict.dictionaries.observables import observables
from koopdict.dictionaries.projected import Projected
from koopdict.koopman.learning.evaluators import (
    Autograd,
    Cells,
    Differentiable,
    Exponentials,
    Extended,
)
from koopdict.koopman.learning.indicators import Indicators


class Features(nn.Module):
    """Maps (samples, variables) to (samples, 1 + functions), with the constant first.

    The span is the dictionary's own, but for any `indicators`, which come last. The common scale
    lets one ridge and one rank cut-off serve all units.
    """

    indicators: Indicators | None

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.size = 1 + len(dictionary.names())
        self.standardise = Standardiser(self.size - 1)
        self.indicators = None

    def joined(self, indicators: Indicators) -> Features:
        """Give a copy with indicators, which see these functions and then the observables."""
        features = copy.deepcopy(self)
        features.indicators, features.size = indicators, self.size + len(indicators.mixtures)
        return features

    @torch.no_grad()
    def start(self, sample: Tensor) -> None:
        """Measure the functions on a (samples, variables) sample."""
        if not is_partition(self.dictionary):  # whose coordinates are white already
            self.standardise.start(self.dictionary(sample), exempt=self.dictionary.bounded())

    def stored(self) -> list[Any]:
        """Give what a model file holds, which `restored` takes."""
        return [self.dictionary, self.standardise.state_dict(), self.indicators]

    @classmethod
    def restored(
        cls, dictionary: Dictionary, scales: dict[str, Tensor], indicators: Indicators | None = None
    ) -> Features:
        features = cls(dictionary)
        features.standardise.load_state_dict(scales)
        return features.joined(indicators) if indicators else features

    def forward(self, x: Tensor) -> Tensor:
        values = self._own(x)
        return torch.cat([values, self._more(values.T, x.T).T], 1) if self.indicators else values

    def _own(self, x: Tensor) -> Tensor:
        values = self.standardise(self.dictionary(x)).T
        return torch.cat([torch.ones_like(values[:1]), values]).T

    def _more(self, values: Tensor, points: Tensor) -> Tensor:
        """Give the indicators at (..., functions, samples) values of (..., variables, samples)."""
        assert self.indicators
        return self.indicators(torch.cat([values, observables(points, self.dictionary.angles)], -2))

    def evaluator(self) -> Differentiable | Extended:
        """Choose how chunks of pairs are evaluated."""
        if self.indicators is None:
            return self.differentiable()
        return Extended(self.differentiable(), self._more, len(self.indicators.mixtures))

    def differentiable(self, rough: bool = False) -> Differentiable:
        """Choose how the dictionary is evaluated and differentiated at the present w.

        `rough` allows float32, which doubles the speed of Gaussians.
        """
        dictionary = self.dictionary
        if isinstance(dictionary, Gaussians):
            weights = nn.functional.pad(dictionary.exponent_weights(), (0, 0, 1, 0))  # exp(0) = 1
            return Exponentials(dictionary.lift, weights, torch.float32 if rough else torch.float64)
        if not is_partition(dictionary):
            return Autograd(self._own, 1 + len(self.standardise.scale), dictionary.learned())
        cells = dictionary.dictionary
        shift, scale = cells.standardise.shift, cells.standardise.scale
        matrix = dictionary.matrix / scale
        return Cells(cells.exponent_weights(), matrix, shift / scale, dictionary.coordinates)


def is_partition(dictionary: Dictionary) -> TypeGuard[Any]:
    """Tell whether a dictionary is a projected `Partition`, as the default for many inputs is."""
    return isinstance(dictionary, Projected) and isinstance(dictionary.dictionary, Partition)
