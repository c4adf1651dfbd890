"""The pairs of trajectories as runs of frames, so that ψ is evaluated once for x and for y."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from koopdict.koopman.samples.pairs import RESIDENT_NUMBERS, Pairs

FEWEST_PAIRS = 20_000  # with fewer, the second pass over the ends costs what is saved
_LONGEST_SHIFT = 100  # a chunk evaluates so many frames beyond its own, of 256 at least
_MOST_ENDS = 0.1  # as a share of the pairs


@dataclass(frozen=True)
class Frames:
    """Each block's stretches of frames, with `shift` masked ones after each.

    Frames `shift` apart are then exactly the pairs. Every frame is an x but for the last `shift` of
    a stretch, and a y but for the first.
    """

    pairs: Pairs
    points: Tensor  # this shard's (blocks, 1, variables, frames)
    mask: Tensor  # (blocks, 1, frames)
    unmasked: int  # how many frames all of them begin with
    ends: Pairs  # with the last frames as x, and the first as y

    @classmethod
    def of(cls, pairs: Pairs) -> Frames | None:
        """Lay out pairs on their device, where that is possible and pays."""
        shift = pairs.shift
        fits = 2 * len(pairs) * pairs.variables <= RESIDENT_NUMBERS
        if not (fits and len(pairs) >= FEWEST_PAIRS and 0 < shift <= _LONGEST_SHIFT):
            return None
        blocks = [list(pairs.stretches(first, end)) for first, end in pairs.blocks]
        lengths = [len(x) for block in blocks for x, _ in block]
        if min(lengths) < shift or len(lengths) * shift > _MOST_ENDS * len(pairs):
            return None
        counts = shift * np.array([len(block) for block in blocks])
        own, longest = blocks[pairs.own], (pairs.sizes + 2 * counts).max()
        points = np.empty((len(own), 1, pairs.variables, longest))
        mask = np.zeros((len(own), 1, longest), dtype=bool)
        for lane, flags, block in zip(points[:, 0], mask[:, 0], own):
            lane[:], start = np.transpose(block[0][0][:1]), 0  # real padding keeps ψ finite
            for x, y in block:
                stop = start + len(x) + shift
                lane[:, start:stop], flags[start:stop] = np.vstack([x, y[-shift:]]).T, True
                start = stop + shift
        last = np.vstack([y[-shift:] for block in blocks for _, y in block])
        first = np.vstack([x[:shift] for block in blocks for x, _ in block])
        ends = Pairs([(last, first)], np.column_stack([counts.cumsum() - counts, counts.cumsum()]))
        unmasked, device = int(mask.all((0, 1)).argmin()), pairs.device
        lanes, masks = (torch.from_numpy(each).to(device) for each in (points, mask))
        return cls(pairs, lanes, masks, unmasked, ends.placed(pairs.shard, device))

    def chunks(self, numbers_per_pair: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """As `Pairs.chunks`, with one side. A chunk's last `shift` frames begin the next."""
        shift = self.pairs.shift
        length = self.points.shape[3] - shift
        width = self.pairs.chunk_width(numbers_per_pair // 2, length)
        for start in range(0, length, width):
            part = slice(start, start + width + shift)
            yield (
                self.points[..., part],
                self.mask[..., part] if part.stop > self.unmasked else None,
            )
