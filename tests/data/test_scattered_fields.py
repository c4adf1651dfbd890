"""Readings that fill no grid, and the further columns that a field's law names."""

import numpy as np
import pandas as pd
import pytest

from koopdict.data.fields import read_fields
from koopdict.data.fields.reader import read_field_frames
from koopdict.errors import InputError


def scattered(first_time=0.0, seed=0):
    t = first_time + np.arange(5.0).repeat(60)
    x = np.random.default_rng(seed).uniform(0, 3, len(t))
    return pd.DataFrame({"t": t, "x": x, "heat": np.sin(x + t)})


def test_scattered_files_share_a_grid_and_keep_their_readings(tmp_path):
    tables = [scattered(), scattered(5, seed=1)]
    for number, table in enumerate(tables):
        table.sample(frac=1, random_state=0).to_csv(tmp_path / f"{number}.csv", index=False)
    fields = read_fields(tmp_path, join=True)
    (x,), (t,), (readings,) = fields.space, fields.times, fields.scattered
    assert t.tolist() == list(range(10))
    assert fields.runs[0][..., 0] == pytest.approx(np.sin(x + t[:, None]), abs=1e-4)
    assert len(readings.times) == 600
    assert readings.values[:, 0] == pytest.approx(np.sin(readings.places + readings.times))


def test_wide_hole_among_scattered_readings_is_a_gap():
    table = scattered().query("t != 2 or x < 1 or x > 2.5")
    fields = read_field_frames(table)
    is_gap = np.isnan(fields.runs[0][..., 0])
    assert is_gap[2, np.abs(fields.space[0] - 1.75) < 0.1].all()
    assert not is_gap[[0, 1, 3, 4]].any()


def test_sensors_on_clocks_of_their_own_keep_their_places():
    table = pd.DataFrame(
        {"t": np.arange(12.0), "x": [0.1, 0.2, 0.5] * 4, "u": np.arange(12.0) ** 2}
    )
    fields = read_field_frames(table)
    assert fields.space[0].tolist() == [0.1, 0.2, 0.5]
    assert not fields.scattered
    assert np.nansum(fields.runs[0], axis=1).ravel().tolist() == table["u"].tolist()


def test_a_few_readings_that_fill_no_grid_are_refused():
    with pytest.raises(InputError, match="fill no grid"):
        read_field_frames(scattered().iloc[::30])


def test_law_picks_its_arrays_and_an_input_that_has_only_the_time(tmp_path):
    t, x = np.arange(6.0), np.array([5.0, 10, 20])
    field, air = np.outer(t, x), np.cos(t)
    np.savez(tmp_path / "soil.npz", t=t, x=x, T=field, moisture=-field, air=air)
    logger = pd.DataFrame(field, columns=["T5cm", "T10cm", "T20cm"]).assign(t=t, air=air, wind=-air)
    logger.to_csv(tmp_path / "soil.csv", index=False)
    used = ["T", "air", "D", "x", "t"]
    files = [read_fields(tmp_path / name, used=used) for name in ("soil.npz", "soil.csv")]
    for fields in *files, read_field_frames(logger, used=used):
        assert fields.names == ["T", "air"]
        assert fields.runs[0][..., 0] == pytest.approx(field)
        assert fields.runs[0][..., 1] == pytest.approx(np.tile(air[:, None], 3))
