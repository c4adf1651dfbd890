"""Read the named arrays of npy, npz, MATLAB and HDF5 files. Nothing is unpickled."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from koopdict.data.labels import listing
from koopdict.data.paths import unreadable
from koopdict.errors import InputError

SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf"}
MAPPED_BYTES = 2**23  # from this size on, an array stays on disk where its format allows
ROUNDING = 1e-4  # the share of an imaginary part that a spectral solver's errors explain

Arrays = dict[str, np.ndarray]


def read_arrays(file: Path) -> Arrays:
    """The arrays of numbers or dates by name, or as `/group/name`. Scalars are left out."""
    with unreadable(file):
        if file.suffix.lower() in (".npy", ".npz"):
            stored = _read_numpy(file)
        else:
            stored = _read_hdf5_or_mat(file)
    arrays = {f"/{name}" if "/" in name else name: array for name, array in _flatten(stored, "")}
    if not arrays:
        raise InputError(
            f"{file} holds no array of numbers. Save plain numeric arrays: Python objects and "
            "MATLAB's tables and cells are not read."
        )
    return arrays


def real(array: np.ndarray, where: str) -> np.ndarray:
    """The array, without an imaginary part that is only rounding error."""
    if array.dtype.kind != "c":
        return array
    known = array[np.isfinite(array)]
    if (imaginary := abs(known.imag).max(initial=0)) > ROUNDING * abs(known.real).max(initial=0):
        raise InputError(
            f"{where} is complex, with imaginary parts up to {imaginary:.3g}. "
            "Save the real and the imaginary part as separate variables."
        )
    return np.where(np.isfinite(array.imag), array.real, array.imag)


def contents(arrays: Arrays) -> str:
    return listing([f"{name} {array.shape}" for name, array in arrays.items()])


def _flatten(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key, member in value.items():
            yield from _flatten(member, f"{name}/{key}" if name else key)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcM" and value.size > 1:
        yield name, value


def _read_numpy(file: Path) -> Arrays:
    with file.open("rb") as stream:
        opening = stream.read(256)
    if not opening.startswith((b"\x93NUMPY", b"PK")) or b"'|O'" in opening.partition(b"PK")[0]:
        return {}  # a pickle, or not NumPy's at all
    stored = np.load(file, mmap_mode="r" if file.stat().st_size >= MAPPED_BYTES else None)
    if isinstance(stored, np.ndarray):
        return {"" if stored.dtype.names else file.stem: stored}
    arrays = {}
    with stored:
        for name in stored:
            try:
                arrays[name] = stored[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):  # pickled settings often lie beside data
                    raise
    return arrays


def _read_hdf5_or_mat(file: Path) -> dict[str, Any]:
    import h5py

    from_matlab = file.suffix.lower() == ".mat"
    if from_matlab and not h5py.is_hdf5(file):
        from scipy.io import loadmat

        stored = loadmat(file, simplify_cells=True)
        return {name: value for name, value in stored.items() if not name.startswith("__")}

    arrays = {}

    def collect(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or not node.shape or name.startswith("#"):
            return
        # MATLAB stores text, objects and empty arrays as integers too.
        kind = node.attrs.get("MATLAB_class")
        if kind == b"char" or "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return
        offset = node.id.get_offset()  # None unless the data is contiguous
        array: np.ndarray
        if node.nbytes >= MAPPED_BYTES and node.dtype.kind in "iuf" and offset is not None:
            array = np.memmap(file, node.dtype, "r", offset, node.shape)
        else:
            array = node[()]
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        arrays[name] = array.T if from_matlab else array  # version 7.3 reverses the axes

    with h5py.File(file, "r") as root:
        if "pandas_type" in {key for node in root.values() if node for key in node.attrs}:
            raise InputError(f"{file} is in pandas' own HDF5 layout. Save it with to_csv instead.")
        root.visititems(collect)
    return arrays
