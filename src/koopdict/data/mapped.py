"""Passing a view of a memory-mapped file to another process without copying its contents."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class _Reference:
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self.arguments


def _reopen(
    path: str, offset: int, dtype: np.dtype, shape: tuple[int, ...], strides: tuple[int, ...]
) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


def by_reference(array: np.ndarray) -> object:
    """Give something that unpickles as `array`: the place in its file, if it has one."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or root.mode == "c" or not array.size:
        return array
    if not (root.filename and Path(root.filename).exists()):
        return array
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return _Reference((str(root.filename), offset, array.dtype, array.shape, array.strides))
