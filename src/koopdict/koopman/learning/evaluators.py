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
        slope = slope * chunk.values[:, :1]  # the constant is 0 on padding
        with torch.enable_grad():
            values = self.evaluate(chunk.source).values
            gradients = torch.autograd.grad(values, self.inputs, slope, materialize_grads=True)
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        return torch.nn.functional.pad(flat[None], (0, 0, 0, len(slope) - 1))


class Exponentials:
    """Evaluates ψ = exp(weights · lift(x)) as one matrix product, with the gradient written out."""

    def __init__(self, lift: Callable[[Tensor], Tensor], weights: Tensor, dtype: torch.dtype):
        self.lift, self.size, self.inputs = lift, len(weights), [weights]
        self.binary_weights = (_LOG2_E * weights.detach()).to(dtype)  # exp2 is the faster

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        lifted = self.lift(points.flatten(0, 1)) if earlier is None else earlier.source
        lifted = lifted.to(self.binary_weights.dtype)
        memory = None if earlier is None else earlier.values.view(len(lifted), self.size, -1)
        exponents = torch.bmm(self.binary_weights.expand(len(lifted), -1, -1), lifted, out=memory)
        values = exponents.clamp_min_(_LOG2_E * LOWEST_EXPONENT).exp2_()
        return Evaluation(values.view(len(points), -1, values.shape[2]), lifted)

    def pull_back(self, slope: Tensor, chunk: Evaluation) -> Tensor:
        """As `Autograd.pull_back`; overwrites the slope."""
        exponent_slope = slope.mul_(chunk.values).view(len(chunk.source), self.size, -1)
        return _by_block(torch.bmm(chunk.source, exponent_slope.mT).mT, len(slope))


class Cells:
    """Evaluates 1, softmax(weights · (z², z, 1)) at z = matrixᵀ x − shift, and the first x."""

    def __init__(self, weights: Tensor, matrix: Tensor, shift: Tensor, coordinates: int) -> None:
        self.size, self.inputs = 1 + len(weights) + coordinates, [weights, matrix]
        self.weights, self.matrix, self.shift = weights.detach(), matrix.detach(), shift[:, None]
        self.padded = torch.nn.functional.pad(_LOG2_E * self.weights, (0, 0, 1, coordinates))
        self.cells = slice(1, 1 + len(weights))

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        x = points.flatten(0, 1)
        z = torch.baddbmm(-self.shift, self.matrix.T.expand(len(x), -1, -1), x)
        lifted = torch.cat([z.square(), z, torch.ones_like(z[:, :1])], dim=1)
        memory = None if earlier is None else earlier.values.view(len(x), self.size, -1)
        values = torch.bmm(self.padded.expand(len(x), -1, -1), lifted, out=memory)
        cells = values[:, self.cells]
        cells.sub_(cells.amax(1, keepdim=True)).clamp_min_(_LOG2_E * LOWEST_EXPONENT).exp2_()
        cells.mul_(cells.sum(1, keepdim=True).reciprocal_())
        values[:, 0], values[:, self.cells.stop :] = 1, x[:, : self.size - self.cells.stop]
        return Evaluation(values.view(len(points), -1, x.shape[2]), lifted, points)

    def pull_back(self, slope: Tensor, chunk: Evaluation) -> Tensor:
        """As `Exponentials.pull_back`."""
        lifted = chunk.source
        cells, inner = (
            x.view(len(lifted), self.size, -1)[:, self.cells] for x in (chunk.values, slope)
        )
        inner.mul_(cells).addcmul_(cells, inner.sum(1, keepdim=True), value=-1)
        even, odd = torch.bmm(self.weights.T[:-1].expand(len(lifted), -1, -1), inner).chunk(
            2, dim=1
        )
        for_z = odd.addcmul(even, lifted[:, len(self.shift) : -1], value=2)
        parts = inner @ lifted.mT, chunk.points.flatten(0, 1) @ for_z.mT
        return torch.cat([_by_block(part, len(slope)) for part in parts], dim=1)


def _by_block(sides: Tensor, blocks: int) -> Tensor:
    """Sum (blocks × sides, ...) gradients to (blocks, numbers)."""
    return sides.reshape(blocks, len(sides) // blocks, -1).sum(1).double()


Differentiable = Autograd | Exponentials | Cells


class Extended:
    """Appends `count` fixed functions of ψ and the points, once training is over."""

    def __init__(
        self, evaluator: Differentiable, more: Callable[[Tensor, Tensor], Tensor], count: int
    ) -> None:
        self.evaluator, self.more, self.size = evaluator, more, evaluator.size + count

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        values = self.evaluator.evaluate(points).values.unflatten(1, (points.shape[1], -1))
        return Evaluation(torch.cat([values, self.more(values, points)], 2).flatten(1, 2), points)


class Weighted:
    """Weighs each pair by max(ψ(x) · emphasis, LEAST_WEIGHT) in the moments."""

    def __init__(self, evaluator: Differentiable | Extended, emphasis: Tensor) -> None:
        self.evaluator, self.size, self.emphasis = evaluator, evaluator.size, emphasis

    def evaluate(self, points: Tensor, earlier: Evaluation | None = None) -> Evaluation:
        """As `Autograd.evaluate`."""
        values, source, _ = self.evaluator.evaluate(points)
        weights = (self.emphasis @ values[:, : self.size]).clamp_min(LEAST_WEIGHT)
        return Evaluation(values.mul_(weights.sqrt()[:, None]), source)
