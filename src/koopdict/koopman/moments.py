"""The moments Σ ψ(x)ψ(x)ᵀ, Σ ψ(x)ψ(y)ᵀ and Σ ψ(y)ψ(y)ᵀ over chunks of pairs, and their gradient.

One batched product yields every block's share of a chunk, so the threads divide the blocks among
them, and a block's sums do not depend on which process holds it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, repeat
from typing import Any, Protocol

import torch
from torch import Tensor

from koopdict.koopman.evaluators import Differentiable, Evaluation, Weighted

Evaluator = Differentiable | Weighted
KEPT_NUMBERS = 2**25  # up to this many values of ψ are kept for the gradient; more are recomputed


class Chunks(Protocol):
    """Pairs that can be read chunk by chunk."""

    def chunks(self, numbers_per_pair: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield this process's points, with a (blocks, 1, samples) mask if some are padding."""

    def gather(self, own: Tensor) -> Tensor:
        """Join each process's results for its blocks."""

    def __len__(self) -> int: ...

    @property
    def variables(self) -> int:
        """The dimension of the state."""


def _evaluated(
    evaluator: Evaluator, pairs: Chunks, earlier: Sequence[Evaluation] = ()
) -> Iterator[tuple[Tensor, Evaluation]]:
    for (points, mask), old in zip(pairs.chunks(2 * evaluator.size), chain(earlier, repeat(None))):
        chunk = evaluator.evaluate(points, old)
        if mask is not None:
            chunk.values.mul_(mask)
        yield points, chunk


@torch.no_grad()
def block_moments(
    evaluator: Evaluator,
    pairs: Chunks,
    visit: Callable[[Tensor, Evaluation], None] | None = None,
    earlier: Sequence[Evaluation] = (),
) -> Tensor:
    """Sum the moments of each block: (blocks, 3, size, size). `visit` sees each chunk's points."""
    for number, (points, chunk) in enumerate(_evaluated(evaluator, pairs, earlier)):
        of_x, of_y = chunk.values.chunk(2, dim=1)
        if number == 0:
            xx_xy, yy = of_x @ chunk.values.mT, of_y @ of_y.mT
        else:
            xx_xy.baddbmm_(of_x, chunk.values.mT)
            yy.baddbmm_(of_y, of_y.mT)
        if visit:
            visit(points, chunk)
    return pairs.gather(torch.stack([*xx_xy.chunk(2, dim=2), yy], dim=1))


def moments(evaluator: Differentiable, pairs: Chunks, kept: list[Evaluation]) -> Tensor:
    """Sum the (3, size, size) moments of all pairs on all processes, differentiably in w.

    `kept` carries memory from one call on these pairs to the next, since fresh memory is slow.
    So take the gradient before calling again with the same list.
    """
    return _Moments.apply(evaluator, pairs, kept, *evaluator.inputs)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, evaluator: Evaluator, pairs: Chunks, kept: list[Evaluation], *_: Tensor
    ) -> Tensor:
        ctx.evaluator, ctx.pairs, ctx.kept = evaluator, pairs, kept
        fits = 2 * len(pairs) * (evaluator.size + 2 * pairs.variables) <= KEPT_NUMBERS
        earlier = kept.copy()
        kept.clear()
        keep = (lambda _, chunk: kept.append(chunk)) if fits else None
        return block_moments(evaluator, pairs, keep, earlier).sum(0)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        evaluator, (xx, xy, yy) = ctx.evaluator, slope
        joint = torch.cat([torch.cat([xx + xx.T, xy], 1), torch.cat([xy.T, yy + yy.T], 1)])
        own, memory = 0, None
        for chunk in ctx.kept or (each for _, each in _evaluated(evaluator, ctx.pairs)):
            memory = memory if memory is not None and memory.shape == chunk.values.shape else None
            memory = torch.bmm(joint.expand(len(chunk.values), -1, -1), chunk.values, out=memory)
            own = own + evaluator.pull_back(memory, chunk)
        parts = ctx.pairs.gather(own).sum(0).split([each.numel() for each in evaluator.inputs])
        return None, None, None, *(p.view_as(each) for p, each in zip(parts, evaluator.inputs))
