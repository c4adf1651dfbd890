"""Arrays on disk, which pass to another process without a copy of their contents."""

import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_SLAB_NUMBERS, _LARGE_BYTES = 2**21, 2**27


@dataclass(frozen=True)
class _Reference:
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self.arguments


def _reopen(
    path: str, offset: int, dtype: np.dtype, shape: tuple[int, ...], strides: tuple[int, ...]
) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array in a temporary file, which goes when the array does."""
    # Windows would not let another process open a NamedTemporaryFile.
    descriptor, name = tempfile.mkstemp(prefix="koopdict-")
    os.close(descriptor)
    array = np.memmap(name, dtype, "w+", shape=shape)
    weakref.finalize(array.base, _remove, name)
    return array


def _remove(name: str) -> None:
    with suppress(OSError):  # Windows keeps a file that is still mapped
        Path(name).unlink()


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


def slabs(x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows of a (samples, ...) array a few at a time."""
    count = max(1, _SLAB_NUMBERS // max(x[:1].size, 1))
    for start in range(0, len(x), count):
        yield x[start : start + count]
        release(x)


def release(x: Any) -> None:
    """Give back the pages of a mapped file, which else count as this process's memory."""
    while hasattr(getattr(x, "base", None), "base"):
        x = x.base
    pages = getattr(x, "_mmap", None)
    # A copy-on-write map would lose its changes, and a small one is not worth reading again.
    if hasattr(pages, "madvise") and x.mode != "c" and x.nbytes > _LARGE_BYTES:
        x._mmap.madvise(mmap.MADV_DONTNEED)
