"""How the loops are compiled: on first use, or ahead of it by another process, and then cached."""

import atexit
import contextlib
import subprocess
import sys
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_SOURCES = zlib.crc32(
    b"".join(each.read_bytes() for each in sorted(Path(__file__).parent.glob("*.py")))
)
# These loops allocate nothing, and counting the references to their arrays would slow them.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PAUSE = 0.05  # seconds between two looks at a cache that another process is filling

_compilers: list[subprocess.Popen] = []


class _Cache(FunctionCache):
    """A cache is only a convenience, so a full disk or a damaged file must not end a fit."""

    def load_overload(self, *arguments: Any) -> Any:
        """Give the cached code or None, once no other process may be about to deliver it."""
        while True:
            may_come = any(compiler.poll() is None for compiler in _compilers)
            code = self._load(*arguments)
            if code is not None or not may_come:
                return code
            time.sleep(_PAUSE)

    def _load(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)

    @property
    def is_empty(self) -> bool:
        with contextlib.suppress(Exception):
            return not self._cache_file._load_index()
        return False  # it is damaged, which the first use mends


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and cache that on disk where there is a place to write."""
    # Numba would not notice a change in the functions of another file that this one calls.
    function.__qualname__ += f"_{_SOURCES:x}"
    dispatcher: Any = numba.njit(function, nogil=True, **_OPTIONS, **options)
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return dispatcher


# For what only compiled code calls. An entry from Python takes longer to compile than most loops.
subroutine = register_jitable(**_OPTIONS)
# For the parts of a hot loop, where a call would have to copy the tape and the work.
inlined = partial(compiled, inline="always")


def compile_elsewhere(loop: Any, module: str) -> None:
    """If a compiled `loop` has an empty cache, run a module that uses it in another process.

    Threads would not help, since most of the compiler is written in Python.
    """
    if _compilers or not (isinstance(loop._cache, _Cache) and loop._cache.is_empty):
        return
    command = [sys.executable, "-P", "-m", module]  # -P: the user's folder must not hide a package
    nowhere = subprocess.DEVNULL
    with contextlib.suppress(OSError):  # the first use then compiles
        _compilers.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))
        atexit.register(_compilers[0].kill)
