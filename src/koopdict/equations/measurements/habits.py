"""Recognising what rigs do to a channel: holding a value, codes, spikes, jumps and wrapped angles.

Each test looks at one channel by itself, and knows no model. The thresholds are wide, since a
habit that is missed shows later as misfit, while a signal that is taken for one is lost.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d, median_filter

_FEWEST = 12  # samples that show what is usual
_NEARBY = 9  # samples in a running window: its median withstands four bad ones in a row
_OUTLYING = 8.0  # in usual steps; white noise stays within 6
_ABRUPT = 4.0  # in the largest step nearby, which a resolved signal does not reach
_LEAST_JUMP = 0.05  # of a channel's standard deviation; a smaller one is not worth a new start
_CODE_DISTANCE = 2  # in the range of all other values
_LEAST_REPEATS = 0.25  # the share of the rows in a held channel; fewer do little harm
_FINEST_STEPS = 0.05  # the quantile of the steps that is taken as the sensor's resolution
_RESOLVED = 3  # in that resolution: a step that is more than a converter's flicker
_FEWEST_KICKS = 6  # jumps; fewer are accidents, whose variance no record could tell
_TURNS = (math.tau, 360.0)
_LEAST_WRAP = 0.8  # of a turn: what a wrap leaps, less the motion in that step
_WIDEST_ANGLE = 1.05  # of a turn: the range of a wrapped angle with its noise


def after_kicks(inputs: np.ndarray) -> np.ndarray:
    """Mark the samples soon after an abrupt change of an input, where a state may well leap."""
    steps = np.nan_to_num(np.abs(np.diff(inputs, axis=0, prepend=inputs[:1])))
    is_kick = (steps > _OUTLYING * np.median(steps, axis=0)).any(1)
    recent_kicks = np.convolve(is_kick, np.ones(_FEWEST))[: len(is_kick)]
    return recent_kicks > 0


def in_input_gaps(inputs: np.ndarray) -> np.ndarray:
    """Mark the samples within a gap of an input that is far longer than its usual spacing."""
    marked = np.zeros(len(inputs), bool)
    for column in inputs.T:
        seen = np.flatnonzero(np.isfinite(column))
        gaps = np.diff(seen)
        if len(gaps) <= _FEWEST:
            continue
        for k in np.flatnonzero(gaps > _OUTLYING * np.median(gaps)):
            marked[seen[k] + 1 : seen[k + 1]] = True
    return marked


def is_held(column: np.ndarray) -> bool:
    """Tell whether a channel repeats its last reading until it has a new one.

    A coarse sensor and a system at rest give plateaus too, and those are true readings. They arise
    where the signal slows down, so the step into them or out of them is about the finest that the
    sensor makes. A hold interrupts the signal at full speed, so both of its steps are large.
    """
    steps = np.abs(np.diff(column[np.isfinite(column)]))
    changes = np.flatnonzero(steps)
    sizes = steps[changes]
    has_plateau = np.diff(changes) > 1  # between a change and the next
    if has_plateau.sum() < _FEWEST or np.mean(steps == 0) < _LEAST_REPEATS:
        return False
    lesser_steps = np.minimum(sizes[:-1], sizes[1:])[has_plateau]
    resolution = np.quantile(sizes, _FINEST_STEPS)
    return bool(np.median(lesser_steps) > _RESOLVED * resolution)


def codes(column: np.ndarray) -> np.ndarray:
    """Mark a repeated extreme value, such as −999, that lies far from all the others."""
    marked = np.zeros(len(column), bool)
    distinct = np.unique(column[np.isfinite(column)])
    if len(distinct) <= _FEWEST:
        return marked
    for end, others in ((0, distinct[1:]), (-1, distinct[:-1])):
        is_extreme = column == distinct[end]
        distance = abs(distinct[end] - others[end])
        if is_extreme.sum() > 1 and distance > _CODE_DISTANCE * np.ptp(others):
            marked |= is_extreme
    return marked


def wrapping_period(column: np.ndarray, is_angle: bool) -> float | None:
    """Give the period of an angle that wraps around, in radians or in degrees.

    A channel that is not said to be an angle must span just one turn, and each of its leaps must be
    a whole turn, give or take what it moves in a usual step.
    """
    values = column[np.isfinite(column)]
    steps = np.abs(np.diff(values))
    for turn in _TURNS:
        is_leap = steps > turn / 2
        if not is_leap.any():
            continue
        if is_angle:
            return turn
        leaps = steps[is_leap]
        spans_one_turn = leaps.min() > _LEAST_WRAP * turn and np.ptp(values) < _WIDEST_ANGLE * turn
        if spans_one_turn and not is_leap.all():
            largest_motion = _ABRUPT * np.quantile(steps[~is_leap], 0.95)
            if np.abs(leaps - turn).max() < largest_motion < turn:
                return turn
    return None


def spikes(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark values far from their running median (Hampel, 1974), unless the signal rises to them.

    Far means many usual steps, and also several times the largest step among the sound values
    nearby, which spares the peak of a pulse. Repeats count as one value, since a logger's code may
    stand for many rows.
    """
    is_new = np.diff(values, prepend=np.nan) != 0
    distinct = values[is_new]
    if len(distinct) < _FEWEST:
        return np.zeros(len(values), bool)
    distance = np.abs(distinct - median_filter(distinct, _NEARBY, mode="mirror"))
    gaps = np.pad(_relative_gaps(times[is_new]), 1, mode="edge")
    distance /= np.minimum(gaps[:-1], gaps[1:])  # a lone sample may well be far from the others
    is_far = distance > _OUTLYING * np.median(np.abs(np.diff(distinct)))
    if is_far.any() and (~is_far).sum() > 1:
        largest_steps = maximum_filter1d(np.abs(np.diff(distinct[~is_far])), _NEARBY)
        last_sound = (np.cumsum(~is_far) - 1).clip(0, len(largest_steps) - 1)
        is_far &= distance > _ABRUPT * largest_steps[last_sound]
    # A run may begin with a transient that is over at once, so only a code is suspect there.
    is_leading = np.logical_and.accumulate(is_far)
    recurs_later = np.isin(distinct, distinct[is_far & ~is_leading])
    is_far &= ~is_leading | recurs_later
    return is_far[np.cumsum(is_new) - 1]


def jumps(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the (samples − 1,) steps that dwarf all those around them."""
    steps = np.abs(np.diff(values))
    if np.count_nonzero(steps) < _FEWEST:
        return np.zeros(len(steps), bool)
    neighbours = np.arange(_NEARBY) != _NEARBY // 2
    largest_around = maximum_filter(steps, footprint=neighbours, mode="constant")
    usual = np.median(steps[steps > 0])
    least = np.maximum(_ABRUPT * largest_around, _OUTLYING * usual)
    least = np.maximum(least, _LEAST_JUMP * values.std())
    least[0] = np.inf  # that is a fast transient
    return steps > least * _relative_gaps(times)


def are_kicks(before: np.ndarray, after: np.ndarray) -> bool:
    """Tell, from the values on both sides, whether jumps are many and each adds to the last value.

    A new run forgets that value, so its jumps have at least twice the variance of its starts. A
    kick's have less than the values that they lead to. The threshold lies midway, in the logarithm.
    """
    return len(after) >= _FEWEST_KICKS and np.var(after - before) < math.sqrt(2) * np.var(after)


def _relative_gaps(times: np.ndarray) -> np.ndarray:
    """Give each (samples − 1,) gap in time as a multiple ≥ 1 of the usual gap around it."""
    gaps = np.diff(times)
    return np.maximum(1, gaps / median_filter(gaps, _NEARBY, mode="mirror").clip(1e-300))
