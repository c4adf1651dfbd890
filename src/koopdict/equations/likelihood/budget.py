"""Limits on a search's work. They count the integrator's steps, not time, so results repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from koopdict.equations.likelihood.fit import Fit

_FULL_WORK = 1e8  # steps × (unknowns + states), as a step's cost grows with both: about 25 s
_STEPS_FOR_A_ROW = 10_000  # at the least, so that a long record is solved as often as a short one


class Budget:
    """The steps that one search may take: a `share` of a multistart's, for laws of a fit's size."""

    def __init__(self, fit: Fit, share: float = 1.0) -> None:
        size = fit.work_of_a_step
        self.steps_left = share * max(_FULL_WORK / size, _STEPS_FOR_A_ROW * len(fit.data.times))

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
    budget = _charged.get()
    if budget is not None:
        budget.steps_left -= fit.steps
