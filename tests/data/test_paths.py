import pytest

from koopdict.data.paths import find_files
from koopdict.errors import InputError


@pytest.fixture
def folder(tmp_path):
    for name in ["run-10.csv", "run-2.csv", "Run-1.CSV", "notes.md", "._run-2.csv", "~$run.csv"]:
        (tmp_path / name).touch()
    return tmp_path


def names(path):
    return [file.name for file in find_files(path, {".csv"})]


def test_a_folder_gives_its_data_files_in_natural_order(folder):
    assert names(folder) == ["Run-1.CSV", "run-2.csv", "run-10.csv"]


def test_a_glob_is_sorted_and_starts_at_home(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    assert names("~/run-*.csv") == ["run-2.csv", "run-10.csv"]


@pytest.mark.parametrize("number", [300, 0, 0.5])
def test_a_folder_whose_name_is_a_number(tmp_path, monkeypatch, number):
    monkeypatch.chdir(tmp_path)
    (tmp_path / str(number)).mkdir()
    (tmp_path / str(number) / "run.csv").touch()
    assert names(number) == ["run.csv"]


def test_a_list_keeps_its_order(folder):
    assert names([f"{folder}/run-10.csv", f"{folder}/notes.md"]) == ["run-10.csv", "notes.md"]


def test_brackets_in_a_name_are_literal(folder):
    (folder / "run-[2].csv").touch()
    assert names(folder / "run-[2].csv") == ["run-[2].csv"]


@pytest.mark.parametrize("path", [None, "", [], "absent.csv", "*.npy", "."])
def test_finding_nothing_names_the_option(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"data\.path"):
        names(path)


def test_a_folder_of_plumed_files_is_found_by_their_names(tmp_path):
    for name in ("COLVAR.10", "COLVAR.2", "HILLS"):
        (tmp_path / name).touch()
    assert [file.name for file in find_files(tmp_path, {".colvar"})] == ["COLVAR.2", "COLVAR.10"]


def test_a_name_that_was_read_as_a_number_is_found_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("1.50", "2024_03", "0.1", "0.10"):
        (tmp_path / name).touch()
    assert [file.name for file in find_files([1.5, 202403], [])] == ["1.50", "2024_03"]
    with pytest.raises(InputError, match=r"could mean 0\.1 or 0\.10"):
        find_files(0.1, [])
