"""Limits on a search's work. They count the integrator's steps, not time, so results repeat."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from koopdict.equations.likelihood.fit import Fit
from koopdict.numerics.threads import Item, Outcome, side_by_side, stop_if_abandoned

_FULL_WORK = 1e8  # steps × (unknowns + states), as a step's cost grows with both: about 25 s
_STEPS_FOR_A_ROW = 10_000  # at the least, so that a long record is solved as often as a short one


class Budget:
    """The steps that one search may take: a `share` of a multistart's, for laws of a fit's size."""

    def __init__(self, fit: Fit, share: float = 1.0) -> None:
        size = fit.work_of_a_step
        self.steps_left = share * max(_FULL_WORK / size, _STEPS_FOR_A_ROW * len(fit.data.times))

    def shared(
        self, work: Callable[[Item, Budget], Outcome], items: Sequence[Item], is_heavy: bool
    ) -> list[Outcome]:
        """Do pieces of work side by side, and pay for them all.

        Each is charged to an equal part of what is left. With one purse for all, the piece that had
        to stop would depend on which thread was quicker.
        """
        allowance = self.steps_left / max(len(items), 1)

        def piece(item: Item) -> tuple[Outcome, float]:
            part = copy.copy(self)
            part.steps_left = allowance
            with part.charged():
                outcome = work(item, part)
            return outcome, allowance - part.steps_left

        done = side_by_side(piece, items, is_heavy)
        self.steps_left -= sum(steps for _, steps in done)
        return [outcome for outcome, _ in done]

    @property
    def is_spent(self) -> bool:
        return self.steps_left <= 0

    @contextmanager
    def charged(self) -> Iterator[None]:
        """Pay for what `charge` reports, for as long as a block runs."""
        token = _charged.set(self)
        try:
            yield
        finally:
            _charged.reset(token)


_charged: ContextVar[Budget | None] = ContextVar("budget", default=None)


def charge(fit: Fit) -> None:
    """Count one pass along the measurements against the search that is running, if any."""
    stop_if_abandoned()
    budget = _charged.get()
    if budget is not None:
        budget.steps_left -= fit.steps
