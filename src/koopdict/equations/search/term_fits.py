"""Fitting the numbers of many candidate terms at once, each in its best context.

`best_draws` is the global stage, which tries given values. `polish` is the local one.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from koopdict.equations.search.candidates import SCOPES, Candidate, TermFit
from koopdict.equations.search.contexts import DIFFERENCE_STEP, TINY, Contexts

_BATCH = 256  # columns at a time, which fit in the processor's cache
# These are added to the squared norm that a subset leaves of a unit column. Otherwise rounding
# would let a column that is hardly new pass for a perfect fit. A difference has fewer digits.
_TERM_RIDGE, _SLOPE_RIDGE = 1e-14, 1e-10
# In one step a number may triple, or lose 70% of its size. So it never changes its sign.
_LARGEST_RISE, _LARGEST_FALL = 2, 0.7
_CLEAR_GAIN = 1  # in cost: a step that is predicted to gain so much is taken from any point
# A gain is not worth a step if it is this small, or this share of the lag behind the best term.
_NO_GAIN, _NO_CATCHING_UP = 1e-4, 0.02


def best_draws(
    contexts: Contexts, candidates: Sequence[Candidate], draws: Sequence[np.ndarray]
) -> list[TermFit]:
    """Give each candidate the best of its (draws, names) numbers, if it is defined at any."""
    fits: list[TermFit] = []
    for batch in _batches([len(each) for each in draws]):
        fits += _best_draws(contexts, candidates[batch], draws[batch])
    return fits


def _best_draws(
    contexts: Contexts, candidates: Sequence[Candidate], draws: Sequence[np.ndarray]
) -> Iterator[TermFit]:
    """Try every draw beside every subset.

    Where M projects a subset out, a column f lowers the squared residual of the target y by
    (fᵀ M y)² / fᵀ M f. Those gains are (all draws, subsets), candidate after candidate.
    """
    columns = contexts.columns(candidates, draws)
    norms = np.sqrt(np.vecdot(columns, columns))
    columns *= 1 / (norms[:, None] + TINY)
    split = contexts.split(columns)
    novelties = np.abs(contexts.residual_products(split, split))  # below 0 only by rounding
    novelties += _TERM_RIDGE
    gains = np.square(contexts.overlaps(split))
    gains /= novelties
    gains[norms == 0] = -np.inf  # the term is undefined at these numbers

    offsets = np.cumsum([0, *map(len, draws)])
    squares = contexts.squares - np.maximum.reduceat(gains, offsets[:-1])
    costs = contexts.deviance(squares)[:, None] + contexts.prices(candidates)
    lowest_costs = costs.min(2)  # (candidates, scopes)
    best_subsets = costs.argmin(2)
    for j, candidate in enumerate(candidates):
        if lowest_costs[j, 0] < np.inf:
            winners = gains[offsets[j] : offsets[j + 1], best_subsets[j]].argmax(0)
            values = draws[j][winners]  # (scopes, names)
            yield TermFit(
                cost=lowest_costs[j, 0],
                candidate=candidate,
                companions=contexts.subsets[best_subsets[j, 0]],
                values=values[0],
                iterates=values,
                predicted_costs=lowest_costs[j],
            )


def polish(contexts: Contexts, fits: Sequence[TermFit], steps: int) -> list[TermFit]:
    """Take up to so many Gauss–Newton steps from each fit, in batches with as many numbers."""
    leading_cost = min((fit.cost for fit in fits), default=np.inf)
    polished = []
    by_count: dict[int, list[TermFit]] = {}
    for fit in fits:
        if fit.is_settled or not fit.candidate.names:
            polished.append(fit)
        else:
            by_count.setdefault(len(fit.candidate.names), []).append(fit)
    for count in sorted(by_count):
        alike = by_count[count]
        columns_of_each = SCOPES * (count + 1)  # the term and its slopes
        for batch in _batches([columns_of_each] * len(alike)):
            polished += _polish_together(contexts, alike[batch], steps, leading_cost)
    return polished


def _polish_together(
    contexts: Contexts, fits: list[TermFit], steps: int, leading_cost: float
) -> Iterator[TermFit]:
    """Iterate on (candidates, scopes, names) numbers, and remember the best point of each.

    After a step that failed, the iterate goes halfway back to that point. But the cost may rise on
    the way to a smaller subset, so it goes on while a clear gain is predicted. A candidate drops
    out once it stands at its best point in both scopes, with nothing left to gain.
    """
    candidates = [fit.candidate for fit in fits]
    prices = contexts.prices(candidates)
    values = np.array([fit.iterates for fit in fits])
    is_smooth = np.empty(values.shape, bool)
    for j, candidate in enumerate(candidates):
        is_smooth[j] = candidate.is_smooth

    best_values = values.copy()
    lowest_costs = np.full(values.shape[:2], np.inf)
    predicted_costs = lowest_costs.copy()
    best_subsets = np.zeros(values.shape[:2], int)
    moving = np.arange(len(fits))
    for _ in range(steps):
        now = values[moving]
        step = _gauss_newton_step(
            contexts, [candidates[j] for j in moving], now, is_smooth[moving], prices[moving]
        )
        is_better = step.costs < lowest_costs[moving]
        rows, scopes = np.nonzero(is_better)
        best_values[moving[rows], scopes] = now[is_better]
        lowest_costs[moving[rows], scopes] = step.costs[is_better]
        best_subsets[moving[rows], scopes] = step.subsets[is_better]
        lowest = lowest_costs[moving]
        predicted_costs[moving] = np.fmin(step.predicted_costs, lowest)

        goes_on = is_better | (step.predicted_costs < lowest - _CLEAR_GAIN)
        halfway_back = (now + best_values[moving]) / 2
        values[moving] = np.where(goes_on[..., None], now + step.changes, halfway_back)
        for j in moving.tolist():
            bounds = candidates[j].bounds
            if bounds is not None:
                values[j] = values[j].clip(*bounds)

        negligible = np.maximum(_NO_GAIN, _NO_CATCHING_UP * (lowest - leading_cost))
        is_at_its_best = step.costs < lowest + negligible
        is_settled = is_at_its_best & (step.predicted_costs > lowest - negligible)
        moving = moving[~is_settled.all(1)]
        if not len(moving):
            break

    unsettled = set(moving.tolist())
    for j, scope in enumerate(lowest_costs.argmin(1)):
        yield TermFit(
            cost=lowest_costs[j, scope],
            candidate=candidates[j],
            companions=contexts.subsets[best_subsets[j, scope]],
            values=best_values[j, scope],
            iterates=values[j],
            predicted_costs=predicted_costs[j],
            is_settled=j not in unsettled,
        )


class _Step(NamedTuple):
    costs: np.ndarray  # (candidates, scopes) before the step; infinite where a term is undefined
    subsets: np.ndarray  # (candidates, scopes): the indices of those that give these costs
    changes: np.ndarray  # (candidates, scopes, names)
    predicted_costs: np.ndarray  # (candidates, scopes) after the step


def _gauss_newton_step(
    contexts: Contexts,
    candidates: list[Candidate],
    values: np.ndarray,
    is_smooth: np.ndarray,
    prices: np.ndarray,
) -> _Step:
    """Give the cost of (candidates, scopes, names) numbers θ, and a step that should lower it.

    To first order, a term with the coefficient c and the numbers θ (1 + δ) is

        c f + Σⱼ c δⱼ θⱼ ∂f/∂θⱼ,

    so a linear regression on f and its slopes gives both c and the relative changes δ. It is done
    beside every subset. With f alone it gives the present cost, and with the slopes too the
    predicted cost. The step is that of the subset whose predicted cost is lowest.
    """
    increments = DIFFERENCE_STEP * values * is_smooth
    columns = _with_differences(contexts, candidates, values, increments)
    norms = np.sqrt(np.vecdot(columns, columns)) + TINY
    regression = _Regressions(contexts, columns / norms[..., None])
    costs = contexts.deviance(regression.squares[0]) + prices  # (candidates, scopes, subsets)
    linearised_costs = contexts.deviance(regression.squares[-1]) + prices

    coefficients = regression.coefficients(linearised_costs.argmin(2)) / norms
    relative_changes = np.moveaxis(DIFFERENCE_STEP * coefficients[1:] / coefficients[0], 0, 2)
    relative_changes = np.nan_to_num(relative_changes) * (increments != 0)
    excess = np.maximum(relative_changes / _LARGEST_RISE, -relative_changes / _LARGEST_FALL)
    shortening = excess.max(2).clip(1)
    changes = values * relative_changes / shortening[..., None]

    present_costs = np.where(norms[0] > TINY, costs.min(2), np.inf)
    # A step that had to be shortened is credited with only a part of its predicted gain.
    gains = (present_costs - linearised_costs.min(2)) / np.sqrt(shortening)
    return _Step(present_costs, costs.argmin(2), changes, present_costs - gains)


def _with_differences(
    contexts: Contexts, candidates: list[Candidate], values: np.ndarray, increments: np.ndarray
) -> np.ndarray:
    """Give (1 + names, candidates, scopes, rows): each term, and its change by each increment."""
    count = values.shape[2]
    none_then_each = np.eye(count + 1, count, -1)
    points = values[:, :, None] + none_then_each * increments[:, :, None]
    stacked = contexts.columns(candidates, list(points.reshape(len(candidates), -1, count)))
    columns = np.moveaxis(stacked.reshape(*points.shape[:3], -1), 2, 0)
    columns[1:] -= columns[0]
    return columns


class _Regressions:
    """The target's regressions on (n, candidates, scopes, rows) unit columns, beside each subset.

    Those are many thousands of systems of only n equations. So Gaussian elimination is written out
    over n, and each entry of the normal equations is one (candidates, scopes, subsets) array.

    Attributes:
        upper: the entries [i, j] for i ≤ j, once eliminated. Column n is the right-hand side.
        squares: the squared residuals with the first column, with the first two, and so on.
    """

    def __init__(self, contexts: Contexts, columns: np.ndarray) -> None:
        n = len(columns)
        shape = *columns.shape[1:3], -1
        splits = [contexts.split(each.reshape(-1, columns.shape[3])) for each in columns]
        upper = {}
        for i in range(n):
            upper[i, n] = contexts.overlaps(splits[i]).reshape(shape)
            for j in range(i, n):
                upper[i, j] = contexts.residual_products(splits[i], splits[j]).reshape(shape)
        squares = [contexts.squares]
        for i in range(n):
            upper[i, i] = np.abs(upper[i, i]) + (_SLOPE_RIDGE if i else _TERM_RIDGE)
            for row in range(i + 1, n):
                factor = upper[i, row] / upper[i, i]
                for j in range(row, n + 1):
                    upper[row, j] -= factor * upper[i, j]
            squares.append(squares[-1] - upper[i, n] ** 2 / upper[i, i])
        self.upper = upper
        self.squares = squares[1:]

    def coefficients(self, subsets: np.ndarray) -> np.ndarray:
        """Give (n, candidates, scopes) by back substitution, for (candidates, scopes) subsets."""
        n = len(self.squares)
        chosen = (*np.indices(subsets.shape), subsets)
        upper = {place: entry[chosen] for place, entry in self.upper.items()}
        solution = np.zeros((n, *subsets.shape))
        for i in reversed(range(n)):
            explained = sum(upper[i, j] * solution[j] for j in range(i + 1, n))
            solution[i] = (upper[i, n] - explained) / upper[i, i]
        return solution


def _batches(sizes: list[int]) -> Iterator[slice]:
    """Cut a list into consecutive parts, whose sizes add up to about one batch."""
    start = 0
    for _, members in itertools.groupby(total // _BATCH for total in itertools.accumulate(sizes)):
        stop = start + len(list(members))
        yield slice(start, stop)
        start = stop
