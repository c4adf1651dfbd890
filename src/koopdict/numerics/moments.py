"""The moments Σ ψ(x)ψ(x)ᵀ, Σ ψ(x)ψ(y)ᵀ and Σ ψ(y)ψ(y)ᵀ over chunks of pairs, and their gradient.

A chunk holds a piece of every block of the data: (blocks, 2, variables, samples). One batched
product then yields each block's moments, and the threads share the blocks among them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

LOWEST_EXPONENT = -40.0  # exp is slow where it underflows, and this is 0 to working precision
LEAST_WEIGHT = 0.2
KEPT_NUMBERS = 2**25  # the gradient reuses up to this many values of ψ, and recomputes the rest


class Chunks(Protocol):
    """Pairs that can be read chunk by chunk."""

    def chunks(self, numbers_per_pair: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield this process's points, with a (blocks, 1, samples) mask if some are padding."""

    def gather(self, own: Tensor) -> Tensor:
        """Join each process's results for its blocks."""


class Lifted:
    """Evaluates any module on chunks, and leaves its gradient to autograd."""

    def __init__(self, module: Callable[[Tensor], Tensor], size: int, inputs: Sequence[Tensor]):
        self.module, self.size, self.inputs = module, size, inputs

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Give (blocks, 2 size, samples) values, ψ(x) above ψ(y), and what `pull_back` needs."""
        blocks, _, variables, samples = points.shape
        values = self.module(points.movedim(2, 0).reshape(variables, -1).T).T
        return values.reshape(-1, blocks, 2, samples).movedim(0, 2).flatten(1, 2), points

    def pull_back(self, slope: Tensor, values: Tensor, points: Tensor) -> Tensor:
        """Take the gradient for the values to each block's for the inputs: (blocks, numbers)."""
        with torch.enable_grad():
            gradients = torch.autograd.grad(
                self.evaluate(points)[0], self.inputs, slope, materialize_grads=True
            )
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        return torch.cat([flat[None], flat.new_zeros(len(points) - 1, len(flat))])


class Exponentials:
    """Evaluates ψ = exp(weights · lift(x)) on chunks, with the gradient written out."""

    def __init__(self, lift: Callable[[Tensor], Tensor], weights: Tensor) -> None:
        self.lift, self.size, self.inputs = lift, len(weights), [weights]

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `Lifted.evaluate`."""
        lifted = self.lift(points.flatten(0, 1))
        exponents = torch.bmm(self.inputs[0].detach().expand(len(lifted), -1, -1), lifted)
        values = exponents.clamp_min_(LOWEST_EXPONENT).exp_()
        return values.view(len(points), 2 * self.size, -1), lifted

    def pull_back(self, slope: Tensor, values: Tensor, lifted: Tensor) -> Tensor:
        """As `Lifted.pull_back`."""
        exponent_slope = slope.mul_(values).view(len(lifted), self.size, -1)
        return torch.bmm(exponent_slope, lifted.mT).view(len(values), 2, -1).sum(1)


class Weighted:
    """Weighs each pair by max(ψ(x) · emphasis, LEAST_WEIGHT) in the moments."""

    def __init__(self, evaluator: Lifted | Exponentials, emphasis: Tensor) -> None:
        self.evaluator, self.size, self.emphasis = evaluator, evaluator.size, emphasis

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `Lifted.evaluate`."""
        values, saved = self.evaluator.evaluate(points)
        weights = (self.emphasis @ values[:, : self.size]).clamp_min(LEAST_WEIGHT)
        return values * weights.sqrt()[:, None], saved


Evaluator = Lifted | Exponentials | Weighted


def evaluated(evaluator: Evaluator, pairs: Chunks) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each chunk's points, its values with padding at zero, and what its gradient needs."""
    for points, mask in pairs.chunks(2 * evaluator.size):
        values, saved = evaluator.evaluate(points)
        yield points, values if mask is None else values.mul_(mask), saved


@torch.no_grad()
def block_moments(
    evaluator: Evaluator,
    pairs: Chunks,
    visit: Callable[[Tensor, Tensor, Tensor], None] | None = None,
) -> Tensor:
    """Sum the moments of each block: (blocks, 3, size, size). `visit` sees each chunk."""
    for number, (points, values, saved) in enumerate(evaluated(evaluator, pairs)):
        of_x, of_y = values.chunk(2, dim=1)
        if number == 0:
            xx_xy, yy = of_x @ values.mT, of_y @ of_y.mT
        else:
            xx_xy.baddbmm_(of_x, values.mT)
            yy.baddbmm_(of_y, of_y.mT)
        if visit:
            visit(points, values, saved)
    return pairs.gather(torch.stack([*xx_xy.chunk(2, dim=2), yy], dim=1))


def moments(evaluator: Lifted | Exponentials, pairs: Chunks) -> Tensor:
    """Sum the (3, size, size) moments of all pairs on all processes, differentiably in w."""
    return _Moments.apply(evaluator, pairs, *evaluator.inputs)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, evaluator: Lifted | Exponentials, pairs: Chunks, *_: Tensor) -> Tensor:
        kept: list[tuple[Tensor, Tensor]] | None = [] if any(ctx.needs_input_grad) else None
        room = KEPT_NUMBERS

        def keep(points: Tensor, values: Tensor, saved: Tensor) -> None:
            nonlocal kept, room
            room -= values.numel() + saved.numel()
            if kept is None or room < 0:
                kept = None
            else:
                kept.append((values, saved))

        total = block_moments(evaluator, pairs, keep).sum(0)
        ctx.evaluator, ctx.pairs, ctx.kept = evaluator, pairs, kept
        return total

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        evaluator, (xx, xy, yy) = ctx.evaluator, slope
        joint = torch.cat([torch.cat([xx + xx.T, xy], 1), torch.cat([xy.T, yy + yy.T], 1)])
        chunks = ctx.kept or (chunk[1:] for chunk in evaluated(evaluator, ctx.pairs))
        ctx.kept = None
        own = sum(
            evaluator.pull_back(torch.bmm(joint.expand(len(values), -1, -1), values), values, saved)
            for values, saved in chunks
        )
        parts = ctx.pairs.gather(own).sum(0).split([each.numel() for each in evaluator.inputs])
        return None, None, *(part.view_as(each) for part, each in zip(parts, evaluator.inputs))
