import pytest

from koopdict.data.cache import cached_folder
from koopdict.errors import InputError


def test_a_failed_build_leaves_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError):
        cached_folder("result", 1, lambda draft: (draft / "half").touch() or 1 / 0, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_first_of_two_racing_builds_is_kept(tmp_path):
    def overtaken(draft):
        (draft / "slow").touch()
        cached_folder("result", 1, lambda other: (other / "fast").touch(), tmp_path)

    folder = cached_folder("result", 1, overtaken, tmp_path)
    assert sorted(tmp_path.rglob("*")) == [folder, folder / "fast"]


def test_the_default_folder_follows_xdg(tmp_path, monkeypatch):
    monkeypatch.delenv("KOOPDICT_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cached_folder("result", 1, lambda draft: None).parent == tmp_path / "koopdict"


def test_an_unusable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"data\.cache"):
        cached_folder("result", 1, lambda draft: None, tmp_path / "file")
