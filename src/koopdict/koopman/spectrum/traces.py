"""The slowest eigenfunctions along trajectories, in whose span any other lag is cheap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.koopman.learning.evaluators import LEAST_WEIGHT
from koopdict.koopman.samples.pairs import RESIDENT_NUMBERS, check_lag
from koopdict.koopman.spectrum.bootstrap import correlations
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.numerics.least_squares import whitener
from koopdict.numerics.shards import BLOCKS

_SPANNED = 6  # processes, so that the tested ones may change places with others
_MOST_FRAMES = 500_000
_MOST_VALUES = 2**25  # of traces over all the frames


@dataclass(frozen=True)
class Traces:
    """Eigenfunctions frame by frame. A frame with a missing value is 0 in all of them."""

    spectrum: Spectrum
    processes: list[int]
    mixtures: np.ndarray  # (N, p − 1): the functions that are followed
    values: np.ndarray  # (p, frames): the constant, then those
    weights: np.ndarray  # (frames,), as the pairs were weighted for K
    piece: np.ndarray  # (frames,): the number of each frame's stretch of one trajectory
    _known: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, spectrum: Spectrum, series: Series, lag: int, wanted: Sequence[int] = ()) -> Traces:
        """Follow the slowest processes, and the `wanted`, along a series that the features see."""
        if series.targets is not None:
            raise InputError(
                "Other lags need whole trajectories, and these data are separate pairs."
            )
        processes = sorted({*spectrum.processes[:_SPANNED], *wanted})
        return cls._along(spectrum, processes, _parts(spectrum, processes), _stretches(series, lag))

    @classmethod
    def white(cls, spectrum: Spectrum, series: Series) -> Traces:
        """Follow a white basis of as many eigenfunctions as fit in memory, over all frames."""
        affordable = _MOST_VALUES // sum(map(len, series.trajectories))
        parts = _parts(spectrum, spectrum.processes[: max(affordable, _SPANNED)])
        covariance = parts[1:].T @ covariances(spectrum.sums[0]) @ parts[1:]
        mixtures = parts @ whitener(torch.from_numpy(covariance)).numpy()
        traces = cls._along(spectrum, [], mixtures, series.trajectories)
        return replace(traces, weights=np.ones_like(traces.weights))

    @classmethod
    def _along(
        cls,
        spectrum: Spectrum,
        processes: list[int],
        mixtures: np.ndarray,
        pieces: list[np.ndarray],
    ) -> Traces:
        columns = np.hstack([np.eye(len(mixtures), 1), mixtures, spectrum.emphasis[:, None]])
        piece = np.repeat(np.arange(len(pieces)), [len(x) for x in pieces])
        if len(piece) * pieces[0].shape[1] <= RESIDENT_NUMBERS:  # they may be many and short
            pieces = [np.concatenate(pieces)]
        values, done = np.empty((columns.shape[1], len(piece))), 0
        for x in pieces:
            values[:, done : done + len(x)], done = spectrum.evaluate(x, columns).T, done + len(x)
        values[:, np.isnan(values.sum(0))] = 0
        return cls(spectrum, processes, mixtures, values[:-1], values[-1].clip(LEAST_WEIGHT), piece)

    def binned(self, width: int) -> Traces:
        """Average over bins of so many frames. A piece's last few frames fill none."""
        if width == 1:
            return self
        place = np.arange(len(self.piece)) - np.searchsorted(self.piece, self.piece)
        firsts = np.flatnonzero(place % width == 0)
        is_full = np.diff(firsts, append=len(place)) == width
        sums = np.add.reduceat(self.values, firsts, axis=1) * is_full
        means = sums / sums[0].clip(0.5)
        return replace(
            self, values=means, weights=self.weights[firsts], piece=self.piece[firsts], _known={}
        )

    def starts(self, *offsets: int) -> np.ndarray:
        """Flag the frames that have a partner at each of these rising offsets."""
        count = max(len(self.piece) - offsets[-1], 0)
        flags = self.piece[:count] == self.piece[offsets[-1] :]
        for offset in 0, *offsets:
            flags &= self.values[0, offset : offset + count] != 0
        return flags

    def reaches(self, lag: int, gap: int = 0) -> bool:
        """Tell whether the data hold enough pairs so far apart."""
        return bool(
            self.starts(gap, gap + lag).sum() >= max(10 * lag, 5 * len(self.processes) + BLOCKS)
        )

    def moments(self, lag: int, gap: int = 0) -> np.ndarray:
        """Sum each block's products with the frames `gap` and `gap + lag` on: (blocks, 2, p, p)."""
        if (lag, gap) not in self._known:
            flags, p = self.starts(gap, gap + lag), len(self.values)
            check_lag(lag, np.inf if flags.any() else int(np.bincount(self.piece).max()) - gap)
            starts, sums = np.flatnonzero(flags), []
            for block in np.array_split(starts, min(BLOCKS, len(starts))):
                first, end = block[0], block[-1] + 1
                sides = (self.values[:, first + k : end + k] for k in (gap, gap + lag))
                weighted = self.values[:, first:end] * (self.weights[first:end] * flags[first:end])
                now, later = (weighted @ side.T for side in sides)
                if self.spectrum.reversible:
                    ends = self.values[:, first + lag : end + lag] * flags[first:end]
                    now = now if gap else (now + ends @ ends.T) / 2
                    now, later = (now + now.T) / 2, (later + later.T) / 2
                sums.append([now, later])
            self._known[lag, gap] = np.reshape(sums, (-1, 2, p, p))
        return self._known[lag, gap]

    def squares(self, lag: int, gap: int) -> np.ndarray:
        """Sum the same blocks' products of their first frames with themselves: (blocks, p, p)."""
        starts = np.flatnonzero(self.starts(gap, gap + lag))
        blocks = (self.values[:, block] for block in np.array_split(starts, BLOCKS))
        return np.array([each @ each.T for each in blocks])

    def persistence(self, lag: int, own_lag: int, gap: int = 0) -> np.ndarray:
        """Give each process's correlation over `lag`: (1 + resamples, processes).

        The whole data's come first, and the resamples are the same at every lag. With a `gap`,
        it is the ratio of the correlations over `gap + lag` and `gap`, in which noise cancels.
        """
        count, size = len(self.processes), len(self.values) - 1
        turning = np.flatnonzero(self.spectrum.eigenvalues[self.processes].imag > 0)
        right = np.eye(size, count, dtype=complex)
        right[count + np.arange(len(turning)), turning] = 1j
        covariance = covariances(self.moments(own_lag, self.spectrum.gap)[:, 0].sum(0))
        both = np.hstack([right, right[:, turning].conj()])
        left = np.linalg.pinv(covariance @ both)[:count].T
        right, left = (np.pad(each, ((1, 0), (0, 0))) for each in (right, left))
        return np.vstack(correlations(self.moments(lag, gap), right, left))


def covariances(sums: np.ndarray) -> np.ndarray:
    """Take (..., p, p) products, with the constant first, to (..., p − 1, p − 1) covariances."""
    means = sums / sums[..., :1, :1]
    return means[..., 1:, 1:] - means[..., 1:, :1] * means[..., :1, 1:]


def solve_moments(
    blocks: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Solve (blocks, 2, p, p) moments on a (p − 1, r) basis.

    Gives the (r, r) K, its (r,) eigenvalues by falling modulus, and their `correlations`.
    """
    now, later = basis.T @ covariances(blocks.sum(0)) @ basis
    operator = np.linalg.pinv(now) @ later
    values, vectors = np.linalg.eig(operator)
    order = np.argsort(-np.abs(values), kind="stable")
    functions = vectors[:, order], np.linalg.pinv(now @ vectors[:, order]).T
    right, left = (np.pad(basis @ each, ((1, 0), (0, 0))) for each in functions)
    return operator, values[order], correlations(blocks, right, left)


def _parts(spectrum: Spectrum, processes: list[int]) -> np.ndarray:
    """Give the real parts of these eigenfunctions, then the imaginary ones that are not 0."""
    right, turning = spectrum.right[:, processes], spectrum.eigenvalues[processes].imag > 0
    return np.hstack([right.real, right.imag[:, turning]])


def _stretches(series: Series, lag: int) -> list[np.ndarray]:
    """Give the trajectories, or evenly spaced stretches of them if they are very long."""
    budget = max(_MOST_FRAMES, 2000 * lag)
    length = budget // BLOCKS
    if (total := sum(map(len, series.trajectories))) <= budget:
        return [x for x in series.trajectories if len(x)]
    parts = [x[i : i + length] for x in series.trajectories for i in range(0, len(x), length)]
    return parts[:: -(-total // budget)]
