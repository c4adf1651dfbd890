"""Folders of results that are built once and then reused."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from koopdict.errors import InputError


def cached_folder(
    name: str, key: object, build: Callable[[Path], None], cache: str | Path | None = None
) -> Path:
    """The folder that `build` fills, built only if none exists for `repr(key)`.

    It appears whole or not at all, so a killed run leaves no half result for the next to read.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "koopdict"
    root = Path(str(cache or os.environ.get("KOOPDICT_CACHE") or user_cache)).expanduser()
    folder = root / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
    try:
        if not folder.is_dir():
            root.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(prefix="unfinished-", dir=root) as scratch:
                draft = Path(scratch) / name
                draft.mkdir()
                build(draft)
                draft.rename(folder)
    except OSError as error:
        if not folder.is_dir():  # otherwise a parallel run finished first, with the same result
            raise InputError(
                f"Cannot write to the cache {root} ({error.strerror}). Set data.cache=<folder>."
            ) from error
    return folder


def fingerprint(file: Path) -> tuple[str, int, int]:
    """What changes when a file is moved or rewritten."""
    status = file.stat()
    return str(file.resolve()), status.st_size, status.st_mtime_ns
