"""The rows of an equation fit: where the terms are evaluated, and what they must add up to."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from koopdict.numerics.shards import BLOCKS, WHOLE, Shard, held_out_blocks

_STRETCHES = 4  # of time, over which thinned windows are spread


@dataclass(frozen=True)
class Regression:
    """targets ≈ integrate(ψ(points)) · A. The first axis is time, through all trajectories."""

    grid: Tensor  # (times, *space, variables)
    values: Tensor  # the left-hand sides: (times or windows, *space or windows, equations)
    windows: tuple[sparse.csr_array, ...] = ()  # the weak form's, for each axis; none: pointwise
    ordered: bool = True  # whether neighbouring rows may have related errors
    truncation: np.ndarray | None = None  # (equations,) mean square error of estimated targets
    mask: Tensor | None = None  # like `values` of one equation: 0 for windows that touch a gap
    shard: Shard = WHOLE
    whole: int | None = None  # the length of the first axis, over all shards

    def __len__(self) -> int:
        return (self.whole or len(self.values)) * math.prod(self.values.shape[1:-1])

    @property
    def estimated(self) -> bool:
        """Whether the targets are derivatives that were estimated from the data."""
        return self.truncation is not None

    @property
    def roughness(self) -> np.ndarray:
        """(equations,) relative errors of the targets, from the truncation of differences."""
        squares = self.targets.square().mean(0).numpy().clip(1e-300)
        return np.sqrt((0 if self.truncation is None else self.truncation) / squares)

    @cached_property
    def points(self) -> Tensor:
        """(points, variables), each variable contiguous."""
        return self.grid.flatten(0, -2).T.contiguous().T

    @property
    def targets(self) -> Tensor:
        """(rows, equations)."""
        return self.values.flatten(0, -2)

    @cached_property
    def _matrices(self) -> list[Tensor]:
        with warnings.catch_warnings(action="ignore"):  # torch calls its CSR format a beta
            return [
                torch.sparse_csr_tensor(w.indptr, w.indices, w.data, w.shape).to(self.grid.device)
                for w in self.windows
            ]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the sparse tensors, which are made anew where they are needed."""
        return {name: each for name, each in vars(self).items() if name != "_matrices"}

    def integrate(self, columns: Tensor) -> Tensor:
        """Take (points, k) values of functions to (rows, k), by the windows of each axis."""
        if not self.windows:
            return columns
        result = columns.reshape(*self.grid.shape[:-1], columns.shape[1])
        for axis, matrix in enumerate(self._matrices):
            moved = result.movedim(axis, 0)
            product = matrix @ moved.flatten(1).contiguous()
            result = product.unflatten(1, moved.shape[1:]).movedim(0, axis)
        if self.mask is not None:
            result = result * self.mask.to(result.device)
        return result.flatten(0, -2)

    def take(self, places: np.ndarray, axis: int = 0) -> Regression:
        """Keep some places along one axis of the rows, and only the points that they rest on."""
        earlier_axes: Any = (slice(None),) * axis
        values = self.values[*earlier_axes, places]
        if not self.windows:
            return replace(self, values=values, grid=self.grid[*earlier_axes, places])
        kept_windows = self.windows[axis][places]
        needed_points = np.unique(kept_windows.indices)
        windows = list(self.windows)
        windows[axis] = kept_windows[:, needed_points].sorted_indices()
        return replace(
            self,
            values=values,
            grid=self.grid[*earlier_axes, needed_points],
            windows=tuple(windows),
            mask=None if self.mask is None else self.mask[*earlier_axes, places],
        )

    def of_first(self, count: int) -> Regression:
        """Keep the first `count` equations."""
        truncation = None if self.truncation is None else self.truncation[:count]
        return replace(self, values=self.values[..., :count], truncation=truncation)

    def of_variables(self, count: int) -> Regression:
        """Keep the first `count` variables."""
        return self if count == self.grid.shape[-1] else replace(self, grid=self.grid[..., :count])

    def _flat(self) -> Regression:
        """Put pointwise rows on one axis. Windows need their grid."""
        return self if self.windows else replace(self, grid=self.points, values=self.targets)

    def split(self, fraction: float) -> tuple[Regression, Regression | None]:
        """Hold out evenly spaced blocks of time."""
        if not fraction:
            return self, None
        length = len(self.values)
        blocks = min(BLOCKS, length)
        block_of_each_time = np.arange(length) * blocks // length
        is_held_out = held_out_blocks(blocks, fraction)[block_of_each_time]
        return self.take(np.flatnonzero(~is_held_out)), self.take(np.flatnonzero(is_held_out))

    def thinned(self, points: int, rng: np.random.Generator) -> Regression:
        """Keep rows that rest on about this many points."""
        if points >= len(self.points):
            return self
        if self.windows:
            return self._in_a_few_boxes(points)
        flat = self._flat()
        # Rows are drawn by their rank in size, so that the order of the runs does not matter.
        squares = flat.values.numpy() ** 2
        by_size = np.argsort((squares / (squares.mean(0) + 1e-300)).sum(1), kind="stable")
        return flat.take(np.sort(rng.choice(by_size, points, replace=False)))

    def _in_a_few_boxes(self, points: int) -> Regression:
        """Keep a few long stretches of time, in the middle of space.

        Neighbouring windows share their points, so scattered ones would save nothing. Each axis
        in turn takes an equal part of the thinning that remains to be done.
        """
        axes = len(self.windows)
        length = len(self.values)
        share = (points / len(self.points)) ** (1 / axes)
        duration = math.ceil(share * length / _STRETCHES)
        starts = np.linspace(0, length - duration, _STRETCHES).astype(int)
        rows = self.take(np.unique(starts[:, None] + np.arange(duration)))
        for axis, count in enumerate(self.values.shape[1:-1], 1):
            share = min(points / len(rows.points), 1) ** (1 / (axes - axis))
            width = math.ceil(share * count)
            rows = rows.take((count - width) // 2 + np.arange(width), axis)
        return rows

    def sample(self, count: int) -> Tensor:
        """Give up to `count` points in their order: (points, variables)."""
        return self.points[:: math.ceil(len(self.points) / count)]

    def signature(self) -> np.ndarray:
        """Give a few numbers that depend on all the data, to know it again."""
        return torch.cat([self.sample(1000).flatten(), self.targets.cumsum(0).mean(0)]).numpy()

    def placed(self, shard: Shard, device: torch.device) -> Regression:
        """Take a process's share of the rows, on its device."""
        rows = self._flat()
        length = len(rows.values)
        if shard.world > 1:
            rows = rows.take(np.arange(length)[shard.share(length)])
        grid = rows.grid.to(device)
        values = rows.values.to(device)
        return replace(rows, grid=grid, values=values, shard=shard, whole=length)

    def batch(self, size: int, rng: np.random.Generator) -> Regression:
        """Draw about `size` rows of placed data, and keep those that this process holds."""
        assert self.whole is not None
        drawn = rng.integers(self.whole, size=math.ceil(size * self.whole / len(self)))
        share = self.shard.share(self.whole)
        is_held = (share.start <= drawn) & (drawn < share.stop)
        return replace(self.take(drawn[is_held] - share.start), whole=len(drawn))
