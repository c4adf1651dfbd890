"""What is measured on every record. Each statistic says how large a difference would matter."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from koopdict.equations.diagnosis.replicas.records import Records

CHANGE = "mean squared change at lag"
MEMORY = "memory of the residuals"
SIZE = "size of the residuals by level"
SPELLS = "memory of the residuals' size"
TAILS = "tails of the residuals"
TERM = "gain from one more term"
WAVE = "gain from a wave"

_MEMORY_LAGS = 20
_ROWS_FOR_A_WAVE = 50  # in one run
_PARTS = 5  # of a variable's range, in which the errors' size is compared
_ROWS_IN_A_PART = 4  # at least

# So much is tolerated however long the record is, since no real noise or force is ideal.
_CHANGE_FACTOR = 1.15  # a diffusion constant is then off by as much
_MEMORY = 0.1  # a single autocorrelation of this size moves a standard error by a tenth
_SIZE_FACTOR = 2.25  # between the largest part and the smallest: 1.5 each way
# Errors that are large for a while and then small come in *spells*. Up to this memory of
# the size, which is a correlation of 0.09 at each lag, they hardly show in a path.
_SPELLS = 0.4
_TAIL_FACTOR = 1.25  # over a Gaussian's; Student's t with 3 degrees of freedom has that
_TERM_SHARE = 0.03  # of the errors' variance; taking that away shrinks them by just 1.5%

_TERM_EMPHASIS = 16  # in a short table, no other statistic has any power


class Scale(NamedTuple):
    """The way to a scale on which a statistic is nearly Gaussian, and back."""

    to: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


_PLAIN = Scale(np.asarray, np.asarray)
_LOGARITHMIC = Scale(np.log, np.exp)
# −ln(1 − share) is a fall of the deviance, whose root is about a z score.
_OF_A_SHARE = Scale(lambda share: np.sqrt(-np.log1p(-share)), lambda z: -np.expm1(-np.square(z)))


@dataclass(frozen=True)
class Statistic:
    """The values of one statistic. The first is the real record's."""

    name: str
    values: np.ndarray  # (records,)
    scale: Scale
    tolerated: tuple[float, float]  # the lowest and the highest value that would not matter
    emphasis: float = 1.0  # a factor on the chance of a false alarm that it may take


def of_readings(records: Records) -> Iterator[Statistic]:
    """Give the mean squared changes at lags 1, 2, 4 and so on, up to half the longest run.

    They show how a record moves over long times, which a fit one step ahead never sees.
    """
    readings, lag = records.readings, 1
    of_the_harmless = 2 * records.harmless**2 + 1e-300
    while len(readings) > 1 and 2 * lag <= records.longest:
        pairs = records.pairs(lag)
        values = np.square(readings[:, lag:] - readings[:, :-lag]) @ pairs / pairs.sum() + 1e-300
        usual = np.median(values[1:])
        lowest = max(usual / _CHANGE_FACTOR - of_the_harmless, 0)
        highest = usual * _CHANGE_FACTOR + of_the_harmless
        yield Statistic(f"{CHANGE} {lag}", values, _LOGARITHMIC, (lowest, highest))
        lag *= 2


def of_errors(records: Records) -> Iterator[Statistic]:
    """Give those that ask whether the errors of prediction are nothing but noise."""
    errors = records.errors / np.sqrt(np.square(records.errors).mean(1, keepdims=True) + 1e-300)
    harmless = records.harmless_share
    yield _gain_from_a_term(errors, records)
    if records.longest >= _ROWS_FOR_A_WAVE:
        yield _gain_from_a_wave(errors, records)
    if n_lags := min(_MEMORY_LAGS, records.longest // 3):
        # A smooth misfit adds its share of the variance to every autocorrelation. That share
        # is itself only estimated, so it counts twice.
        of_the_harmless = 2 * min(harmless, 1) * np.sqrt(n_lags)
        memories = _memory(errors, records, n_lags)
        yield Statistic(MEMORY, memories, _PLAIN, (0, _MEMORY + of_the_harmless))
        sizes = np.abs(errors) - np.abs(errors).mean(1, keepdims=True)
        spells = _memory(sizes, records, n_lags)
        yield Statistic(SPELLS, spells, _PLAIN, (0, _SPELLS + of_the_harmless))
    # Errors that are harmless may have any size and shape, so that much is added to each.
    squares = np.square(errors) + harmless
    if len(records.levels) and errors.shape[1] >= _PARTS * _ROWS_IN_A_PART:
        yield _size_by_level(squares, records.levels)
    tails = np.sqrt(squares.mean(1)) / np.sqrt(squares).mean(1).clip(1e-300) + 1e-300
    yield Statistic(TAILS, tails, _LOGARITHMIC, (0, _TAIL_FACTOR * np.median(tails[1:])))


def _gain_from_a_term(errors: np.ndarray, records: Records) -> Statistic:
    """Give the share of the errors' variance that the best of the flexible terms takes away."""
    terms = records.terms / (np.linalg.norm(records.terms, axis=1, keepdims=True) + 1e-300)
    shares = np.square(errors @ terms.T).max(1, initial=0) / errors.shape[1]
    tolerated = min(_TERM_SHARE + records.harmless_share, 1)
    return Statistic(TERM, shares.clip(max=1 - 1e-12), _OF_A_SHARE, (0, tolerated), _TERM_EMPHASIS)


def _gain_from_a_wave(errors: np.ndarray, records: Records) -> Statistic:
    """Give the same for a sine of any frequency in the longest run, such as a season's (Fisher)."""
    longest = errors[:, records.series == np.bincount(records.series).argmax()]
    n_rows = longest.shape[1]
    powers = np.square(np.abs(fft.rfft(longest, fft.next_fast_len(2 * n_rows, real=True))))
    # The first cycle is an offset or a transient, as much as a wave.
    shares = 2 * powers[:, 2:].max(1) / n_rows / (np.square(longest).sum(1) + 1e-300)
    tolerated = min(_TERM_SHARE + records.harmless_share * errors.shape[1] / n_rows, 1)
    return Statistic(WAVE, shares.clip(max=1 - 1e-12), _OF_A_SHARE, (0, tolerated))


def _memory(values: np.ndarray, records: Records, n_lags: int) -> np.ndarray:
    """Give the root of the summed squared autocorrelations, after Box and Pierce (1970).

    Each is measured against the size of its own products, so that wild spells do not inflate it.
    """
    squares = np.zeros(len(values))
    for lag in range(1, n_lags + 1):
        products = values[:, lag:] * values[:, :-lag]
        pairs = records.pairs(lag)
        squares += np.square(products @ pairs) / (np.square(products) @ pairs + 1e-300)
    return np.sqrt(squares / values.shape[1])


def _size_by_level(squares: np.ndarray, levels: np.ndarray) -> Statistic:
    """Give the ratio of the largest errors to the smallest, among the fifths of some variable."""
    ratios = np.ones(len(squares))
    for level in levels:
        parts = np.array_split(level.argsort(kind="stable"), _PARTS)
        sizes = np.sqrt([squares[:, rows].mean(1) for rows in parts]) + 1e-300
        ratios = np.maximum(ratios, sizes.max(0) / sizes.min(0))
    return Statistic(SIZE, ratios, _LOGARITHMIC, (0, _SIZE_FACTOR))
