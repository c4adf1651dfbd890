"""Writing torch archives atomically, and reading them without running any code."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from koopdict.errors import InputError
from koopdict.settings import check_file

# Checkpoints of version 1 may hold an optimizer's damping as one.
_NUMPY_FLOAT: list[Any] = [np.float64().__reduce__()[0], np.dtype, np.dtypes.Float64DType]


def write_archive(content: dict[str, Any], path: str | Path) -> None:
    """Replace the file at `path` in one move, so that a failure leaves the old one whole."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if partial.exists():
            partial.unlink()


def read_archive(path: str | Path, kind: str) -> dict[str, Any]:
    """Read an archive of tensors and plain values. `kind` names it in messages."""
    check_file(path, kind)
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not verify its own checksums
            intact = archive.testzip() is None
        with torch.serialization.safe_globals(_NUMPY_FLOAT):
            content = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except Exception:  # a damaged archive fails in too many ways to list
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged, or is no koopdict {kind}. Use another copy of it.")
    return content
