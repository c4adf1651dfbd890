"""Time-lagged pairs, in blocks of time that are read chunk by chunk."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopdict.data.mapped import by_reference, release
from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.numerics.shards import BLOCKS, WHOLE, Shard, held_out_blocks
from koopdict.settings import check_settings

CHUNK_NUMBERS = 2**19  # values of ψ in a chunk: about what the cache holds
ACCELERATOR_CHUNK_NUMBERS = 2**25
RESIDENT_NUMBERS = 2**24  # larger data stays where it is, and streams through in slabs
SLAB_NUMBERS = 2**21
_SLAB_PAIRS = 2**13
FOLDS = 5  # of a cross-validation; it divides the number of blocks
_LAGS_PER_STRETCH = 10  # so that few of a fold's pairs overlap another fold's
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Pairs:
    """Pairs (x, y), numbered through all trajectories; none spans two of them, or lacks a value."""

    sources: list[tuple[np.ndarray, np.ndarray]]  # views of unbroken runs: (pairs, variables)
    blocks: np.ndarray  # (blocks, 2): each block's first pair and its end
    overlap: int = 0  # how many pairs apart two must be to share no stretch of time
    shift: int = 0  # each y is the x of so many pairs later, if it is one at all
    stride: int = 1
    origins: np.ndarray | None = None  # (sources, 2): each one's trajectory, and its first row
    shard: Shard = WHOLE
    device: torch.device = _CPU
    resident: Tensor | None = None  # this shard's (blocks, 2, variables, longest block)

    @classmethod
    def of(cls, series: Series, lag: int, stride: int = 1, also: Sequence[int] = ()) -> Pairs:
        """Pair every `stride`-th sample with the one `lag` samples later, or with its target.

        Only samples that have a partner at the lags in `also` too are taken.
        """
        check_settings({"stride": stride})
        check_lag(lag, max(map(len, series.trajectories)) if series.targets is None else math.inf)
        if series.targets and series.targets[0].shape[1] != len(series.names):
            raise InputError(
                "For a Koopman model, the targets are the states one lag later: one each."
            )
        shift, later = (lag, series.trajectories) if series.targets is None else (0, series.targets)
        runs = _runs(series, [shift, *also], stride)
        if not len(runs):
            raise InputError(
                f"No two complete samples lie {lag} apart. Fill in the missing values, leave out "
                "the columns that have most of them, or lower the lag or the delays."
            )
        sources = [
            (
                series.trajectories[k][first:end:stride],
                later[k][first + shift : end + shift : stride],
            )
            for k, first, end in runs.tolist()
        ]
        offsets = np.cumsum([0, *(len(x) for x, _ in sources)])
        edges = np.linspace(0, offsets[-1], BLOCKS + 1).round().astype(int)
        nearest = offsets[np.abs(offsets[:, None] - edges).argmin(0)]
        # Where a trajectory ends close by, a block ends with it.
        edges = np.unique(np.where(np.abs(nearest - edges) < edges[1] / 2, nearest, edges))
        overlap = 0 if series.targets is not None else math.ceil(lag / stride)
        blocks = np.column_stack([edges[:-1], edges[1:]])
        return cls(sources, blocks, overlap, 0 if lag % stride else overlap, stride, runs[:, :2])

    def __len__(self) -> int:
        return int(self.sizes.sum())

    @property
    def sizes(self) -> np.ndarray:
        """(blocks,) numbers of pairs."""
        return self.blocks[:, 1] - self.blocks[:, 0]

    @property
    def variables(self) -> int:
        """The dimension of the state."""
        return self.sources[0][0].shape[1]

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.cumsum([0, *(len(x) for x, _ in self.sources)])

    def split(self, fraction: float) -> tuple[Pairs, Pairs | None]:
        """Hold out evenly spaced blocks, less their ends that overlap the training blocks."""
        if not fraction:
            return self, None
        held = held_out_blocks(len(self.blocks), fraction)
        blocks = self.blocks[held]
        margin = np.minimum(self.overlap, self.sizes[held, None] // 4)
        blocks = blocks + margin * [1, -1] * ~np.isin(blocks, self._offsets)
        return replace(self, blocks=self.blocks[~held]), replace(self, blocks=blocks)

    def spread(self, count: int) -> np.ndarray:
        """Number up to `count` pairs, evenly spread but out of step with any period."""
        count = min(count, len(self))
        edges = np.linspace(0, len(self), count + 1).astype(int)
        positions = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        ends = self.sizes.cumsum()
        block = np.searchsorted(ends, positions, side="right")
        return self.blocks[block, 1] - (ends[block] - positions)

    def _locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the source of each numbered pair, and its place among that one's pairs."""
        source = np.searchsorted(self._offsets, numbers, side="right") - 1
        return source, numbers - self._offsets[source]

    def rows(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the trajectory of each numbered pair, and the row of its x there."""
        source, place = self._locate(numbers)
        trajectory, first = (source, 0) if self.origins is None else self.origins[source].T
        return trajectory, first + place * self.stride

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """Read the numbered pairs: (2, pairs, variables)."""
        source, place = self._locate(numbers)
        points = np.empty((2, len(numbers), self.variables))
        edges = np.flatnonzero(np.diff(source, prepend=-1, append=-1))
        for first, end in pairwise(edges):
            for lane, side in zip(points, self.sources[source[first]]):
                lane[first:end] = side[place[first:end]]
        return points

    def stream(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers a few at a time, with their (2, pairs, variables) points."""
        count = max(1, SLAB_NUMBERS // (2 * self.variables))
        for start in range(0, len(numbers), count):
            part = numbers[start : start + count]
            yield part, self.take(part)
            for index in np.unique(self._locate(part)[0]):
                release(self.sources[index][0])

    @property
    def stretch(self) -> int:
        """How many consecutive pairs go to one fold, if the folds take turns."""
        return max(1, min(_LAGS_PER_STRETCH * self.overlap, len(self) // (2 * BLOCKS)))

    def interleaved(self, count: int) -> Pairs:
        """Give up to `count` pairs, in blocks that each take short stretches from all the data.

        Every block then holds its share of a rare state, so a held-out score is steady.
        """
        numbers = self.spread(count)
        block = np.unique(numbers // self.stretch, return_inverse=True)[1] % BLOCKS
        x, y = self.take(numbers)[:, block.argsort(kind="stable")]
        edges = np.r_[0, np.bincount(block).cumsum()]
        return Pairs([(x, y)], np.column_stack([edges[:-1], edges[1:]]))

    def leading(self, count: int) -> Pairs:
        """Keep the first variables only."""
        sources = [(x[:, :count], y[:, :count]) for x, y in self.sources]
        return Pairs(sources, self.blocks, self.overlap)

    def sample(self, count: int) -> Tensor:
        """Give up to `count` states that stand for the data: (states, variables)."""
        return torch.from_numpy(self.take(self.spread(count))[0])

    def signature(self) -> np.ndarray:
        """Give a few numbers from all over the data, to know it again."""
        return self.take(self.spread(1000))

    def batch(self, size: int, rng: np.random.Generator) -> Pairs:
        """Draw about `size` pairs, from each block its share."""
        counts = np.ceil(size * self.sizes / len(self)).astype(int)
        places = rng.integers(self.sizes[:, None], size=(len(counts), counts.max()))[self.own]
        if self.resident is None:
            numbers = self.blocks[self.own, :1] + np.sort(places)  # in order, they read faster
            points = self.take(numbers.ravel()).reshape(2, *numbers.shape, self.variables)
            drawn = torch.from_numpy(points).permute(1, 0, 3, 2).to(self.device)
        else:
            index = torch.from_numpy(places).to(self.device)
            drawn = self.resident.take_along_dim(index[:, None, None], dim=3)
        return replace(self, blocks=np.column_stack([0 * counts, counts]), shift=0, resident=drawn)

    def placed(self, shard: Shard, device: torch.device) -> Pairs:
        """Take a process's share of the blocks, and keep it on the device if it fits."""
        pairs = replace(self, shard=shard, device=device)
        if device.type == "cpu" and 2 * len(self) * self.variables > RESIDENT_NUMBERS:
            return pairs
        return replace(pairs, resident=pairs._read(0, self.sizes.max()))

    @property
    def own(self) -> slice:
        """This process's blocks."""
        share = self.shard.share(len(self.blocks))
        # A process with no block repeats the first, which `gather` then leaves out.
        return share if share.stop > share.start else slice(0, 1)

    def stretches(self, first: Any, end: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield views of x and y for a range of pairs, one for each source in it."""
        while first < end:
            source, place = self._locate(first)
            x, y = (side[place : place + end - first] for side in self.sources[source])
            yield x, y
            first = first + len(x)

    def unbroken(self) -> np.ndarray:
        """Give the (ranges, 2) first pairs and ends of what follows on, across the blocks."""
        inner = np.intersect1d(self.blocks[:, 0], self.blocks[:, 1])
        edges = np.union1d(np.setdiff1d(self.blocks, inner), self._offsets)
        block = np.searchsorted(self.blocks[:, 0], edges[:-1], side="right") - 1
        inside = (block >= 0) & (edges[:-1] < self.blocks[block, 1])
        return np.column_stack([edges[:-1], edges[1:]])[inside]

    def slabs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield x and y of all pairs, a few thousand at a time: (pairs, variables) each."""
        for first, end in self.blocks:
            for start in range(first, end, _SLAB_PAIRS):
                x, y = zip(*self.stretches(start, min(start + _SLAB_PAIRS, end)))
                yield np.concatenate(x), np.concatenate(y)

    def chunk_width(self, numbers_per_pair: int, longest: int) -> int:
        """Cut blocks of up to `longest` pairs into equal, aligned chunks that suit the device."""
        budget = CHUNK_NUMBERS if self.device.type == "cpu" else ACCELERATOR_CHUNK_NUMBERS
        width = max(256, budget // (numbers_per_pair * len(self.blocks)))
        return 8 * math.ceil(longest / math.ceil(longest / width) / 8)

    def _read(self, start: int, stop: int) -> Tensor:
        """Read a stretch of each own block: (blocks, 2, variables, stop − start)."""
        blocks = self.blocks[self.own]
        points = np.empty((len(blocks), 2, self.variables, stop - start))
        for lane, (first, end) in zip(points, blocks):
            filled = 0
            for x, y in self.stretches(first + start, min(first + stop, end)):
                lane[0, :, filled : filled + len(x)] = np.transpose(x)
                lane[1, :, filled : filled + len(x)] = np.transpose(y)
                filled += len(x)
            if filled < stop - start:  # a real pair as padding keeps every function finite
                lane[..., filled:] = self.take(np.array([first])).swapaxes(1, 2)
        return torch.from_numpy(points).to(self.device)

    def chunks(self, numbers_per_pair: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield (blocks, 2, variables, samples) points, with a mask where some are padding."""
        longest, own_sizes = int(self.sizes.max()), self.sizes[self.own]
        width = self.chunk_width(numbers_per_pair, longest)
        slab_width = width * max(1, SLAB_NUMBERS // (2 * self.variables * len(self.blocks) * width))
        for start in range(0, longest, width):
            stop = min(start + width, longest)
            if self.resident is not None:
                points = self.resident[..., start:stop]
            else:
                if start % slab_width == 0:
                    slab = self._read(start, min(start + slab_width, longest))
                points = slab[..., start % slab_width : start % slab_width + stop - start]
            if stop <= own_sizes.min():
                yield points, None
            else:
                places = torch.arange(start, stop, device=self.device)
                yield points, places < self._own_sizes[:, None, None]

    @cached_property
    def _own_sizes(self) -> Tensor:
        return torch.from_numpy(self.sizes[self.own]).to(self.device)

    def gather(self, own: Tensor) -> Tensor:
        """Join each process's (own blocks, ...) results into (blocks, ...)."""
        share = self.shard.share(len(self.blocks))
        return self.shard.gather(own[: share.stop - share.start], len(self.blocks))

    def __getstate__(self) -> dict[str, Any]:
        """Hand other processes the place of memory-mapped data, not a copy of it."""
        return vars(self) | {"sources": [tuple(map(by_reference, pair)) for pair in self.sources]}


def _runs(series: Series, lags: Sequence[int], stride: int) -> np.ndarray:
    """Find the unbroken runs of rows with a partner at each lag: (runs, 3) trajectory, from, to."""
    runs = [np.zeros((0, 3), dtype=int)]
    for number, x in enumerate(series.trajectories):
        if (count := len(x) - max(lags)) <= 0:
            continue
        edges = np.array([[0, count]])
        if series.complete:
            flags = [series.complete[number][lag : lag + count : stride] for lag in (0, *lags)]
            changes = np.diff(np.all(flags, axis=0), prepend=False, append=False)
            edges = np.minimum(stride * np.flatnonzero(changes).reshape(-1, 2), count)
        runs.append(np.column_stack([np.full(len(edges), number), edges]))
    return np.vstack(runs)


def count_pairs(series: Series, lags: Sequence[int]) -> int:
    """Count the samples of trajectories that have a partner at each of these lags."""
    _, first, end = _runs(series, lags, 1).T
    return int((end - first).sum())


def check_lag(lag: int, longest: float) -> None:
    """Refuse a lag that leaves no pair in trajectories of up to `longest` samples."""
    if not isinstance(lag, Integral) or lag < 1:
        raise InputError(f"A lag must be a whole number of samples ≥ 1, not {lag!r}.")
    if lag >= longest:
        raise InputError(
            f"A lag of {lag} samples leaves no pair: the longest trajectory has {longest}. "
            "Lower the lag, and check that samples are rows."
        )
