import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat, savemat

from koopdict.data.fields import read_fields
from koopdict.errors import InputError

T, X = np.arange(3) / 10, np.arange(4.0)
U = 100 * T[:, None] + X**2  # (time, space)
SQUARE = U[:, :3]


@pytest.fixture
def read(tmp_path):
    def read(*runs, **options):
        for number, arrays in enumerate(runs, start=1):
            np.savez(tmp_path / f"run-{number}.npz", **arrays)
        return read_fields(tmp_path, **options)

    return read


def assert_is_u(fields):
    assert np.array_equal(fields.runs[0][..., 0], U)
    assert np.array_equal(fields.times[0], T)
    assert np.array_equal(fields.space, [X])
    assert (fields.names, fields.warnings) == (["u"], [])


@pytest.mark.parametrize(
    "arrays",
    [
        {"t": T, "x": X, "usol": U},
        {"time": T[:, None], "z": X[None], "h": U.T + 1e-9j, "viscosity": 0.1},
        {"t": T, "x": X[::-1], "u": U[:, ::-1]},
        dict(zip("TXU", [*np.meshgrid(T, X), U.T])),
    ],
)
def test_the_obvious_arrays_are_picked_and_arranged(read, arrays):
    assert_is_u(read(arrays))


def test_names_of_fields(read):
    arrays = {"t": T, "x": X, "a": U, "b": -U}
    with pytest.raises(InputError, match=r"a \(3, 4\), b \(3, 4\).*data\.field"):
        read(arrays)
    assert "b as u" in read(arrays, field="b").notes[0]
    assert read(arrays, field=["b", "a"]).names == ["b", "a"]
    fields = read(arrays, field={"v": "b", "w": "a"})
    assert fields.names == ["v", "w"]
    assert np.array_equal(fields.runs[0], np.stack([-U, U], axis=-1))


def test_a_square_array_is_settled_by_axes_or_a_meshgrid(read):
    assumed = read({"t": T, "x": X[:3], "u": SQUARE})
    assert "Assumed data.axes=[t,x]" in assumed.warnings[0]
    told = read({"t": T, "x": X[:3], "u": SQUARE.T}, axes=["x", "t"])
    shown = read(dict(zip("txu", [*np.meshgrid(T, X[:3]), SQUARE.T])))
    assert told.warnings == shown.warnings == []
    assert all(np.array_equal(f.runs[0][..., 0], SQUARE) for f in [assumed, told, shown])


def test_two_space_dimensions(read):
    x, y = np.meshgrid(X, 10 * X)  # y varies along the first axis
    fields = read({"t": T, "x": x, "y": y, "u": (x + y)[..., None] + T})
    assert np.array_equal(fields.runs[0][..., 0], X[:, None] + 10 * X + T[:, None, None])
    assert not fields.warnings


def test_both_matlab_formats_agree_on_a_square_array(tmp_path):
    arrays = {"t": T[None], "x": X[None, :3], "u": SQUARE.T + 0j}
    savemat(tmp_path / "v5.mat", arrays)
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as root:
        root["t"], root["x"] = arrays["t"].T, arrays["x"].T
        root["u"] = np.rec.fromarrays([SQUARE, 0 * SQUARE], names="real,imag")
    fields = read_fields(tmp_path)
    assert all(np.array_equal(run[..., 0], SQUARE) for run in fields.runs)
    assert ["Assumed data.axes=[x,t]" in warning for warning in fields.warnings] == [True, True]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"x": X + 1j}, {}, "complex"),
        ({"u": np.where(U == 14, np.inf, U)}, {}, "is infinite at t=0.1, x=2"),
        ({"t": T[::-1]}, {}, "t goes from 0.2 to 0.1"),
        ({"x": X[[0, 1, 1, 3]]}, {}, "index 2"),
        ({"x": X[:2]}, {}, r"shape \(3, 4\), which does not fit"),
        ({}, {"axes": ["x", "t"]}, r"data\.axes"),
        ({}, {"field": "v"}, "nothing called 'v'"),
    ],
)
def test_refusals(read, changes, options, message):
    with pytest.raises(InputError, match=rf"run-1\.npz.*{message}"):
        read({"t": T, "x": X, "u": U} | changes, **options)


def test_several_files(read):
    early, late = {"t": T, "x": X, "u": U}, {"t": T + 1, "x": X, "u": -U}
    assert len(read(early, late).runs) == 2
    assert np.array_equal(read(early, late, join=True).runs[0][..., 0], np.vstack([U, -U]))
    with pytest.raises(InputError, match=r"run-2\.npz.*data\.join"):
        read(late, early, join=True)
    with pytest.raises(InputError, match=r"run-2\.npz has another spatial grid"):
        read(early, late | {"x": 2 * X})


def test_a_table_with_a_row_for_each_point(tmp_path):
    file = tmp_path / "long.csv"
    rows = [f"{X[j]},{T[i]},{U[i, j]}" for j in (2, 0, 3, 1) for i in range(3)]
    file.write_text("\n".join(["x (m),Time,height", *rows]))
    assert_is_u(read_fields(file))
    file.write_text("\n".join(["site,x,t,u", *(f"A,{row}" for row in rows)]))
    assert_is_u(read_fields(file))
    file.write_text("\n".join(["x,t,u", *rows[1:]]))
    assert np.argwhere(np.isnan(read_fields(file).runs[0])).tolist() == [[0, 2, 0]]
    file.write_text("\n".join(["x,t,u", *rows, rows[0]]))
    with pytest.raises(InputError, match="row 14 repeats"):
        read_fields(file)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("x,0,0.1,0.2", np.c_[X, U.T]),
        ("x\\t,0,0.1,0.2", np.c_[X, U.T]),
        ("x (m),t=0 s,t=0.1 s,t=0.2 s", np.c_[X, U.T]),
        ("% X,h (m) @ t=0,h (m) @ t=0.1,h (m) @ t=0.2", np.c_[X, U.T]),
        ("Time,3,2,1,0", np.c_[T, U[:, ::-1]]),
    ],
)
def test_a_table_with_a_column_for_each_time_or_place(tmp_path, header, rows):
    np.savetxt(tmp_path / "wide.csv", rows, delimiter=",", header=header, comments="")
    assert_is_u(read_fields(tmp_path))


def test_a_wide_table_with_a_blank_corner_leaves_its_axes_open(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[X, U.T], delimiter=",", header=",0,0.1,0.2", comments="")
    assert "Assumed data.axes=[x,t]" in read_fields(tmp_path).warnings[0]
    assert_is_u(read_fields(tmp_path, axes=["x", "t"]))
    assert np.array_equal(read_fields(tmp_path, axes=["t", "x"]).runs[0][..., 0], U.T)
    np.savetxt(tmp_path / "a.csv", np.c_[X, U.T], delimiter=",", header="x,,0.1,0.2", comments="")
    with pytest.raises(InputError, match="column 2 has no header"):
        read_fields(tmp_path)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_named_dimensions_settle_a_square_array(tmp_path, engine):
    dataset = xr.Dataset(
        {"h": (["depth", "time"], SQUARE.T), "forcing": ("time", T), "edges": (["time", "n"], U)},
        {"time": ("time", T, {"bounds": "edges"}), "depth": X[:3]},
    )
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    fields = read_fields(tmp_path)
    assert np.array_equal(fields.runs[0][..., 0], SQUARE) and not fields.warnings


@pytest.mark.parametrize("name", ["burgers.mat", "kdv.mat"])
def test_public_fields(public_data, name):
    file = public_data / "pde" / name
    fields = read_fields(file, field="usol", space="x", time="t")
    assert np.array_equal(fields.runs[0][..., 0], loadmat(file)["usol"].real.T)
    assert (fields.names, fields.warnings) == (["u"], [])


def test_gaps_pass_and_a_field_may_lack_the_time_axis(tmp_path):
    u, x = np.arange(15.0).reshape(3, 5), np.arange(5.0)
    u[1, 2] = np.nan
    np.savez(tmp_path / "run.npz", u=u, K=x**2, x=x, t=[0, 1, 2])
    (run,) = read_fields(tmp_path / "run.npz", ["u", "K"]).runs
    np.testing.assert_array_equal(run, np.stack([u, np.tile(x**2, (3, 1))], axis=-1))
