"""Series from npy, npz, MATLAB, HDF5 and NetCDF files."""

import gc
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from koopdict.data.tables import read_table
from koopdict.errors import InputError

T = np.arange(5) / 2
X = np.arange(10.0).reshape(5, 2) ** 2


def save_hdf5(file, arrays):
    with h5py.File(file, "w") as root:
        root.update(arrays)


def save_mat73(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as root:
        root.update({name: np.atleast_2d(array).T for name, array in arrays.items()})


WRITERS = {
    "a.npz": lambda file, arrays: np.savez(file, **arrays),
    "a.h5": save_hdf5,
    "v5.mat": savemat,
    "v73.mat": save_mat73,
}


@pytest.fixture(params=WRITERS)
def read(request, tmp_path):
    def read(arrays, **options):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return read_table(tmp_path / request.param, **options)

    return read


@pytest.mark.parametrize(
    ("arrays", "options", "names"),
    [
        ({"t": T, "a": X[:, 0], "b": X[:, 1], "rate": 2.0, "rates": T[:2]}, {}, ["a", "b"]),
        ({"t": T, "states": X}, {}, ["x1", "x2"]),
        ({"t": T, "y": X.T}, {}, ["x1", "x2"]),
        ({"t": T, "clean": -X, "noisy": X, "weight": T}, {"key": "noisy"}, ["x1", "x2"]),
    ],
)
def test_named_arrays_form_a_table(read, arrays, options, names):
    series = read(arrays, **options)
    assert series.names == names
    assert np.array_equal(series.trajectories[0], X)
    assert np.array_equal(series.times[0], T)


def test_several_matrices_need_a_key(read):
    with pytest.raises(InputError, match=r"a \(5, 2\), b \(5, 2\).*data\.key"):
        read({"a": X, "b": -X})
    assert np.array_equal(read({"a": X, "b": -X}, key=["b", "a"]).trajectories, [-X, X])


def test_three_axes_are_several_trajectories(read):
    assert np.array_equal(read({"runs": np.stack([X, -X, X])}).trajectories, [X, -X, X])


def test_groups_and_structs(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"one/t": T, "one/x": T + 1, "two/t": T, "two/x": T + 2})
    savemat(tmp_path / "a.mat", {"one": {"t": T, "x": T + 1}, "two": {"t": T, "x": T + 2}})
    for file in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"data\.key"):
            read_table(file)
        series = read_table(file, key="two")
        assert (series.names, series.trajectories[0][0, 0]) == (["x"], 2)


def test_a_matlab_object_does_not_hide_the_arrays_beside_it(tmp_path):
    def element(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    flags = element(6, struct.pack("<2I", 17, 0))  # the class of strings, tables and dates
    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    savemat(tmp_path / "a.mat", {"t": T, "x": X})
    with (tmp_path / "a.mat").open("ab") as stream:
        stream.write(element(14, flags + names + element(14, b"")))
    assert np.array_equal(read_table(tmp_path).trajectories[0], X)


def test_small_npy_files_become_float64(tmp_path):
    np.save(tmp_path / "t.npy", np.arange(4, dtype=np.int16))
    series = read_table(tmp_path)
    assert (series.names, series.trajectories[0].dtype) == (["x1"], np.float64)
    np.save(tmp_path / "t.npy", np.rec.fromarrays([T, T + 1], names="t,angle"))
    assert read_table(tmp_path).names == ["angle"]
    np.save(tmp_path / "t.npy", X.T)
    assert "transposed" in read_table(tmp_path).warnings[0]


def test_large_files_stay_on_disk(tmp_path):
    large = np.random.default_rng(0).random((800_000, 3), dtype=np.float32)
    np.save(tmp_path / "part-1.npy", large)
    save_hdf5(tmp_path / "part-2.h5", {"x": large})
    tracemalloc.start()
    apart = read_table(tmp_path, columns=["x2", "x3"]).trajectories
    (joined,) = read_table(tmp_path, columns=["x3", "x1"], join=True).trajectories
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 2
    assert all(isinstance(run, np.memmap) and run.dtype == np.float32 for run in [*apart, joined])
    assert [run.filename.name for run in apart] == ["part-1.npy", "part-2.h5"]
    assert np.array_equal(apart[1], large[:, 1:])
    assert np.array_equal(joined, np.vstack([large, large])[:, [2, 0]])
    scratch = Path(joined.filename)
    assert scratch.exists()
    del joined
    gc.collect()
    assert not scratch.exists()

    large[700_000, 1] = np.inf
    np.save(tmp_path / "gap.npy", large)
    with pytest.raises(InputError, match=r"gap\.npy, row 700001 \(index 700000\), column x2"):
        read_table(tmp_path / "gap.npy")


def test_only_the_named_array_is_read(read, tmp_path):
    other = np.zeros((1000, 500))
    read({"t": T, "x": X, "other": other}, key="x")
    tracemalloc.start()
    series = read_table(tmp_path, key="x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(series.trajectories[0], X) and peak < other.nbytes / 4


def test_packed_integers_are_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["x"] = np.array([0, 100, -999, 7, -5], "i2")
        root["x"].attrs.update(scale_factor=0.5, add_offset=[1e9], _FillValue=-999, missing_value=7)
    (run,) = read_table(tmp_path).trajectories
    np.testing.assert_array_equal(run[:, 0] - 1e9, [0, 50, np.nan, np.nan, -2.5])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_names_its_axes_and_units(tmp_path, engine):
    square = np.add.outer(np.arange(5), T)
    square[1, 2] = np.nan
    dataset = xr.Dataset(
        {"level": (["gauge", "time"], square.T, {"units": "m"})},
        {"time": ("time", T, {"units": "days since 2000-01-01"}), "gauge": 10 + np.arange(5)},
    )
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 3, "_FillValue": -99}
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"level": packing})
    series = read_table(tmp_path)
    np.testing.assert_array_equal(series.trajectories[0], square)
    assert (series.times[0].tolist(), series.time_unit) == (T.tolist(), "days")
    assert (series.units["x5"], series.warnings) == ("m", [])


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([X, X[:2]], dtype=object))
    with pytest.raises(InputError, match="Python objects"):
        read_table(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", x=X, settings={"seed": 1})
    assert np.array_equal(read_table(tmp_path / "a.npz").trajectories[0], X)


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04cut", b"\x93NUMPY\x01\x00cut"])
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".xlsx", ".nc", ".parquet"])
def test_damaged_files_are_named(tmp_path, suffix, content):
    (tmp_path / f"cut{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"cut\{suffix}"):
        read_table(tmp_path)
