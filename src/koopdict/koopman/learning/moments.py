"""The moments Σ ψ(x)ψ(x)ᵀ, Σ ψ(x)ψ(y)ᵀ and Σ ψ(y)ψ(y)ᵀ over chunks of pairs, and their gradient.

One batched product yields every block's share of a chunk, so the threads divide the blocks among
them, and a block's sums do not depend on which process holds it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor

from koopdict.koopman.learning.evaluators import Differentiable, Evaluation, Extended, Weighted
from koopdict.koopman.samples.frames import Frames
from koopdict.koopman.samples.pairs import Pairs

Evaluator = Differentiable | Extended | Weighted
KEPT_NUMBERS = 2**25  # up to this many values of ψ are kept for the gradient; more are recomputed


def _evaluated(
    evaluator: Evaluator, pairs: Pairs | Frames, earlier: Sequence[Evaluation] = ()
) -> Iterator[tuple[Tensor, Evaluation]]:
    for (points, mask), old in zip(pairs.chunks(2 * evaluator.size), chain(earlier, repeat(None))):
        chunk = evaluator.evaluate(points, old)
        if mask is not None:
            chunk.values.mul_(mask)
        yield points, chunk


def _added(total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
    """Add left · rightᵀ to a float64 total, in place."""
    if total is None:
        return (left @ right.mT).double()
    return (
        total.baddbmm_(left, right.mT) if left.dtype == total.dtype else total.add_(left @ right.mT)
    )


@torch.no_grad()
def block_moments(
    evaluator: Evaluator,
    pairs: Pairs,
    visit: Callable[[Tensor, Evaluation], None] | None = None,
    earlier: Sequence[Evaluation] = (),
) -> Tensor:
    """Sum the moments of each block: (blocks, 3, size, size). `visit` sees each chunk's points."""
    xx_xy: Any = None
    yy: Any = None
    for points, chunk in _evaluated(evaluator, pairs, earlier):
        of_x, of_y = chunk.values.chunk(2, dim=1)
        xx_xy, yy = _added(xx_xy, of_x, chunk.values), _added(yy, of_y, of_y)
        if visit:
            visit(points, chunk)
    return pairs.gather(torch.stack([*xx_xy.chunk(2, dim=2), yy], dim=1))


def moments(evaluator: Differentiable, pairs: Pairs | Frames, kept: list[Evaluation]) -> Tensor:
    """Sum the (3, size, size) moments of all pairs on all processes, differentiably in w.

    `kept` carries memory from one call on these pairs to the next, since fresh memory is slow.
    So take the gradient before calling again with the same list.
    """
    sums = _Moments.apply(evaluator, pairs, kept, *evaluator.inputs)
    return sums if isinstance(pairs, Pairs) else _without(sums, moments(evaluator, pairs.ends, []))


@torch.no_grad()
def quick_block_moments(evaluator: Evaluator, pairs: Pairs) -> Tensor:
    """As `block_moments`, with ψ evaluated once for x and y where the pairs allow it."""
    if (frames := Frames.of(pairs)) is None:
        return block_moments(evaluator, pairs)
    return _without(
        _frame_moments(evaluator, frames, None, ()), block_moments(evaluator, frames.ends)
    )


def _without(sums: Tensor, ends: Tensor) -> Tensor:
    """Take (..., 2, size, size) sums over frames to (..., 3, size, size) moments of the pairs."""
    (gram, crossed), (last, _, first) = sums.unbind(-3), ends.unbind(-3)
    return torch.stack([gram - last, crossed, gram - first], dim=-3)


def _frame_moments(
    evaluator: Evaluator,
    frames: Frames,
    visit: Callable[[Tensor, Evaluation], None] | None,
    earlier: Sequence[Evaluation],
) -> Tensor:
    """Sum each block's ψψᵀ over all frames, and ψ(x)ψ(y)ᵀ: (blocks, 2, size, size)."""
    sums: list[Any] = [None, None]
    shift = frames.pairs.shift
    for points, chunk in _evaluated(evaluator, frames, earlier):
        now, later = chunk.values[..., :-shift], chunk.values[..., shift:]
        sums = [_added(total, now, other) for total, other in zip(sums, (now, later))]
        if visit:
            visit(points, chunk)
    return frames.pairs.gather(torch.stack(sums, dim=1))


def _pair_slope(slope: Tensor, values: Tensor, out: Tensor) -> None:
    """Take the gradient for the moments to that for a chunk's values."""
    xx, xy, yy = slope
    joint = torch.cat([torch.cat([xx + xx.T, xy], 1), torch.cat([xy.T, yy + yy.T], 1)])
    torch.bmm(joint.to(values.dtype).expand(len(values), -1, -1), values, out=out)


def _frame_slope(slope: Tensor, values: Tensor, out: Tensor, shift: int) -> None:
    """As `_pair_slope`."""
    gram, crossed = slope.to(values.dtype)[:, None].expand(-1, len(values), -1, -1)
    # Products of whole chunks are the faster, so the frames with no partner are zeroed after.
    torch.bmm(gram + gram.mT, values, out=out)
    out[..., -shift:] = 0
    out[..., :-shift].baddbmm_(crossed, values[..., shift:])
    out[..., shift:].baddbmm_(crossed.mT, values[..., :-shift])


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, evaluator: Evaluator, data: Any, kept: list[Evaluation], *_: Tensor
    ) -> Tensor:
        framed = isinstance(data, Frames)
        ctx.evaluator, ctx.data, ctx.kept = evaluator, data, kept
        ctx.pairs = pairs = data.pairs if framed else data
        ctx.spread = partial(_frame_slope, shift=pairs.shift) if framed else _pair_slope
        fits = 2 * len(pairs) * (evaluator.size + 2 * pairs.variables) <= KEPT_NUMBERS
        earlier = kept.copy()
        kept.clear()
        keep = (lambda _, chunk: kept.append(chunk)) if fits else None
        return (_frame_moments if framed else block_moments)(evaluator, data, keep, earlier).sum(0)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        evaluator, own, memory = ctx.evaluator, 0, torch.empty(0)
        for chunk in ctx.kept or (each for _, each in _evaluated(evaluator, ctx.data)):
            if memory.shape != chunk.values.shape:
                memory = chunk.values.new_empty(chunk.values.shape)
            ctx.spread(slope, chunk.values, memory)
            own = own + evaluator.pull_back(memory, chunk)
        parts = ctx.pairs.gather(own).sum(0).split([each.numel() for each in evaluator.inputs])
        return None, None, None, *(p.view_as(each) for p, each in zip(parts, evaluator.inputs))
