"""Turn what a user gives as `data.path` into files, and report those that will not open."""

import codecs
import glob
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from koopdict.errors import InputError

_NUMERAL = re.compile(r"-?(0|[1-9](_?\d)*)(\.\d*)?([eE][-+]?\d+)?")


def find_files(path: str | Path | Sequence[str] | None, suffixes: Collection[str]) -> list[Path]:
    """The files that a name, a glob, a folder or a list of them stands for.

    A folder stands for its files with one of `suffixes` (such as ".csv"). A folder or a glob is
    sorted naturally, 2 before 10; a list keeps its own order.
    """
    if not path and path != 0:
        raise InputError("No data file was given. Set data.path=<file, folder or 'glob'>.")
    entries = [path] if isinstance(path, str | PathLike | int | float | None) else path
    return [file for entry in entries for file in _expand(_as_typed(entry), suffixes)]


def marked_encoding(opening: bytes) -> str | None:
    """The encoding that a file's first bytes declare with a byte-order mark."""
    if opening.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


@contextmanager
def unreadable(file: Path) -> Iterator[None]:
    """Report a damaged file by name. Parsers raise errors of every type for one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{file} cannot be read ({type(error).__name__}: {error}). Check that it is complete, "
            "and in the format that its name says."
        ) from error


def _as_typed(entry: object) -> str:
    """Undo the command line's reading of a name such as 300 or 0.10 as a number."""
    if not isinstance(entry, int | float):
        return str(entry)
    names = (path.name for path in Path().iterdir() if _NUMERAL.fullmatch(path.name))
    alike = sorted(name for name in names if float(name) == entry)
    if len(alike) > 1:
        raise InputError(
            f"data.path={entry} was read as a number, and could mean {' or '.join(alike)}. "
            f"Write it as ./{alike[-1]}."
        )
    return alike[0] if alike else str(entry)


def _expand(entry: str, suffixes: Collection[str]) -> list[Path]:
    path = Path(entry).expanduser()
    if path.is_file():  # before globbing, so that "run[1].csv" means itself
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if _kinds(file) & set(suffixes)]
        problem = f"The folder {path} holds no file ending in {', '.join(sorted(suffixes))}"
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        problem = f"No file matches {path.absolute()}"
    # Hidden files and Excel's lock files lie beside data without being data.
    files = [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]
    if not files:
        raise InputError(f"{problem}. Check data.path.")
    return sorted(files, key=_natural_order)


def _kinds(file: Path) -> set[str]:
    """The suffix, and the first part of the name, which marks PLUMED's COLVAR and COLVAR.0."""
    return {file.suffix.lower(), "." + file.name.lower().split(".")[0]}


def _natural_order(path: Path) -> tuple[list[str | int], Path]:
    pieces = re.split(r"(\d+)", str(path).casefold())
    return [int(piece) if piece.isdecimal() else piece for piece in pieces], path
