"""A dictionary as EDMD uses it: after the constant function, and of order one."""

from __future__ import annotations

from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from koopdict.dictionaries.base import Dictionary, Standardiser
from koopdict.dictionaries.gaussians import Gaussians
from koopdict.dictionaries.projected import Projected
from koopdict.koopman.evaluators import Autograd, Exponentials, Projections


class Features(nn.Module):
    """Maps (samples, variables) to (samples, 1 + functions), with the constant first.

    The span is the dictionary's own. The common scale lets one ridge and one rank cut-off serve
    all units.
    """

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.size = 1 + len(dictionary.names())
        self.standardise = Standardiser(self.size - 1)

    @torch.no_grad()
    def start(self, sample: Tensor) -> None:
        """Measure the functions on a (samples, variables) sample."""
        if not _projected_gaussians(self.dictionary):  # whose coordinates are white already
            self.standardise.start(self.dictionary(sample), exempt=self.dictionary.bounded())

    def stored(self) -> list[Any]:
        """Give what a model file holds, which `restored` takes."""
        return [self.dictionary, self.standardise.state_dict()]

    @classmethod
    def restored(cls, dictionary: Dictionary, scales: dict[str, Tensor]) -> Features:
        features = cls(dictionary)
        features.standardise.load_state_dict(scales)
        return features

    def forward(self, x: Tensor) -> Tensor:
        values = self.standardise(self.dictionary(x)).T
        return torch.cat([torch.ones_like(values[:1]), values]).T

    def evaluator(self) -> Autograd | Exponentials:
        """Choose how chunks of pairs are evaluated and differentiated at the present w."""
        dictionary = self.dictionary
        if isinstance(dictionary, Gaussians):
            weights = nn.functional.pad(dictionary.exponent_weights(), (0, 0, 1, 0))  # exp(0) = 1
            return Exponentials(dictionary.lift, weights)
        if not _projected_gaussians(dictionary):
            return Autograd(self, self.size, dictionary.learned())
        inner, coordinates = dictionary.dictionary, dictionary.coordinates
        weights = nn.functional.pad(inner.exponent_weights(), (0, 0, 1, coordinates))
        shift, scale = inner.standardise.shift, inner.standardise.scale
        return Projections(weights, dictionary.matrix / scale, shift / scale, coordinates)


def _projected_gaussians(dictionary: Dictionary) -> TypeGuard[Any]:
    inner = dictionary.dictionary if isinstance(dictionary, Projected) else None
    return isinstance(inner, Gaussians) and not any(inner.angles)
