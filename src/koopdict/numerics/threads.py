"""Independent pieces of work, side by side on as many threads as torch is set to use.

The result must not depend on that number. So a piece draws no random numbers, and changes nothing
that another one reads.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def side_by_side(
    work: Callable[[Item], Outcome], items: Sequence[Item], is_heavy: bool = True
) -> list[Outcome]:
    """Do the work for each item, and give the outcomes in their order.

    Only compiled loops run at the same time. Work that is not `is_heavy` with those would just wait
    for the interpreter, so it stays on this thread. So does work within a piece.
    """
    n_threads = min(torch.get_num_threads(), len(items))
    is_within_a_piece = _abandoned.get() is not None
    if n_threads < 2 or not is_heavy or is_within_a_piece:
        return [work(item) for item in items]
    abandoned = threading.Event()

    def piece(item: Item) -> Outcome:
        _abandoned.set(abandoned)
        return work(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        futures = [pool.submit(copy_context().run, piece, item) for item in items]
        return [future.result() for future in futures]
    finally:  # after Ctrl-C or an error, nobody waits for the rest
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a piece whose outcome is no longer wanted. Long work calls this now and then."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise KeyboardInterrupt


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS from spreading small products over the cores, for as long as a block runs."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's has one lock for all instances, behind which the threads would queue."""

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.lock = nullcontext()
