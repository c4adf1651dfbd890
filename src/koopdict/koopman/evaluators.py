"""Ways to evaluate ψ on a chunk of pairs, and to take a gradient back through it.

A chunk holds a piece of every block of the data: (blocks, 2, variables, samples). Where there
is no y, it has one side in place of two.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopdict.dictionaries.gaussians import LOWEST_EXPONENT

LEAST_WEIGHT = 0.3
_LOG2_E = math.log2(math.e)


class Evaluation(NamedTuple):
    """ψ on a chunk."""

    values: Tensor  # (blocks, 2 size, samples): ψ(x) above ψ(y)
    source: Tensor  # what the gradient needs beside them
    points: Any = None  # the chunk itself, where a projection's gradient needs it


class Autograd:
    """Evaluates any module, and leaves its gradient to autograd."""

    def __init__(self, module: Callable[[Tensor], Tensor], size: int, inputs: Sequence[Tensor]):
        self.module, self.size, self.inputs = module, size, inputs

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """Evaluate a chunk. An `earlier` evaluation of the same chunk may be overwritten."""
        blocks, sides, variables, samples = points.shape
        values = self.module(points.movedim(2, 0).reshape(variables, -1).T).T
        return Evaluation(
            values.reshape(-1, blocks, sides, samples).movedim(0, 2).flatten(1, 2), points
        )

    def pull_back(self, slope: Tensor, chunk: Evaluation) -> Tensor:
        """Take the gradient for the values to the inputs': (blocks, numbers), to be summed."""
        with torch.enable_grad():
            values = self.evaluate(chunk.source).values
            gradients = torch.autograd.grad(values, self.inputs, slope, materialize_grads=True)
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        return torch.nn.functional.pad(flat[None], (0, 0, 0, len(slope) - 1))


class Exponentials:
    """Evaluates ψ = exp(weights · lift(x)) as one matrix product, with the gradient written out."""

    def __init__(self, lift: Callable[[Tensor], Tensor], weights: Tensor) -> None:
        self.lift, self.size, self.inputs = lift, len(weights), [weights]
        self.binary_weights = _LOG2_E * weights.detach()  # exp2 is the faster

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        lifted = self.lift(points.flatten(0, 1)) if earlier is None else earlier.source
        memory = None if earlier is None else earlier.values.view(len(lifted), self.size, -1)
        exponents = torch.bmm(self.binary_weights.expand(len(lifted), -1, -1), lifted, out=memory)
        values = exponents.clamp_min_(_LOG2_E * LOWEST_EXPONENT).exp2_()
        return Evaluation(values.view(len(points), -1, values.shape[2]), lifted)

    def pull_back(self, slope: Tensor, chunk: Evaluation) -> Tensor:
        """As `Autograd.pull_back`; overwrites the slope."""
        exponent_slope = slope.mul_(chunk.values).view(len(chunk.source), self.size, -1)
        return torch.bmm(chunk.source, exponent_slope.mT).mT.reshape(len(slope), 2, -1).sum(1)


class Projections(Exponentials):
    """Evaluates Gaussians of z = matrixᵀ x, and puts the first inputs in the last rows.

    Those rows of the weights are zero. `lift` is (z², z, 1) for z of order one.
    """

    def __init__(self, weights: Tensor, matrix: Tensor, shift: Tensor, coordinates: int) -> None:
        super().__init__(self._lift, weights)
        self.matrix, self.shift, self.coordinates = matrix.detach(), shift[:, None], coordinates
        self.inputs = [weights, matrix]

    def _lift(self, x: Tensor) -> Tensor:
        z = self.matrix.T @ x - self.shift
        return torch.cat([z.square(), z, torch.ones_like(z[:, :1])], dim=1)

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        values, lifted, _ = super().evaluate(points)
        last = values.unflatten(1, (-1, self.size))[:, :, self.size - self.coordinates :]
        last.copy_(points[:, :, : self.coordinates])
        return Evaluation(values, lifted, points)

    def pull_back(self, slope: Tensor, chunk: Evaluation) -> Tensor:
        """As `Exponentials.pull_back`."""
        for_weights, count = super().pull_back(slope, chunk), len(self.shift)
        exponent_slope = slope.view(len(chunk.source), self.size, -1)
        even, odd = (self.inputs[0].detach().T[:-1] @ exponent_slope).chunk(2, dim=1)
        for_z = odd.addcmul(even, chunk.source[:, count:-1], value=2)
        for_matrix = chunk.points @ for_z.unflatten(0, (-1, 2)).mT
        return torch.cat([for_weights, for_matrix.sum(1).flatten(1)], dim=1)


class Weighted:
    """Weighs each pair by max(ψ(x) · emphasis, LEAST_WEIGHT) in the moments."""

    def __init__(self, evaluator: Autograd | Exponentials, emphasis: Tensor) -> None:
        self.evaluator, self.size, self.emphasis = evaluator, evaluator.size, emphasis

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        values, source, _ = self.evaluator.evaluate(points)
        weights = (self.emphasis @ values[:, : self.size]).clamp_min(LEAST_WEIGHT)
        return Evaluation(values.mul_(weights.sqrt()[:, None]), source)
