"""The fixed map from a record's columns to the coordinates that a projected dictionary sees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.data.containers import numbered
from koopdict.data.mapped import by_reference, slabs
from koopdict.data.records import Series
from koopdict.dictionaries.observables import observables

HELD_NUMBERS = 2**25  # of an SVD's sample, and of encoded data; more are encoded as they are read


class Encoder(nn.Module):
    """A fixed affine map from (samples, inputs) to (samples, coordinates).

    It sees an angle as a cosine and a sine.
    """

    mean: Tensor  # (observables,)
    basis: Tensor  # (observables, coordinates)

    def __init__(self, angles: list[bool], mean: Tensor, basis: Tensor) -> None:
        super().__init__()
        self.angles = angles
        self.register_buffer("mean", mean)
        self.register_buffer("basis", basis.contiguous())

    def stored(self) -> list[Any]:
        """Give what a model file holds, which `restored` takes."""
        return [self.angles, self.mean, self.basis]

    @classmethod
    def restored(cls, *stored: Any) -> Encoder:
        return cls(*stored)

    def forward(self, x: Tensor) -> Tensor:
        return (observables(x.T, self.angles).T - self.mean) @ self.basis

    def encode(self, x: np.ndarray) -> np.ndarray:
        """As a call, for an array of any size."""
        # Small results that were kept between the slabs would stop their memory from being reused.
        encoded, done = np.empty((len(x), self.basis.shape[1])), 0
        for part in slabs(x):
            values = torch.from_numpy(np.array(part, dtype=float))
            encoded[done : done + len(part)] = self(values).numpy()
            done += len(part)
        return encoded

    def series(self, series: Series) -> Series:
        """Encode a series: at once if the result is small, and else as its rows are read."""
        size = self.basis.shape[1]
        small = size * sum(map(len, series.trajectories)) <= HELD_NUMBERS
        encode: Any = self.encode if small else lambda x: Encoded(x, self)
        return replace(
            series,
            trajectories=list(map(encode, series.trajectories)),
            targets=series.targets and list(map(encode, series.targets)),
            names=numbered("u", size),
            periodic=False,
        )


@dataclass
class Encoded:
    """Stands in for the encoded rows, wherever `Pairs` reads a trajectory."""

    rows: np.ndarray
    encoder: Encoder
    base = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.encoder.basis.shape[1]

    def __getitem__(self, index: Any) -> Encoded:
        return Encoded(self.rows[index], self.encoder)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.encoder.encode(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"rows": by_reference(self.rows)}
