"""Undoing a rig's habits in a record, and telling the user what was done."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.measurements import habits
from koopdict.equations.measurements.measurements import Measurements
from koopdict.errors import InputError

FEW_ROWS = 5  # leaving out more than these draws a warning, and not just a note
_MOST_SHARED_TIMES = 0.25  # of the rows; with more, neighbours are replicates and not a course


def cleaned(
    data: Measurements, angles: Sequence[bool], may_drop: bool, may_break: bool
) -> Measurements:
    """Give the record with its habits undone. `angles` says which sensors are known to be angles.

    With `may_drop`, held values, codes, spikes and the rows in a long gap of an input are left out.
    With `may_break`, a new run begins at a jump and after such a gap. Angles are always unwrapped.
    The order matters: a code would hide an angle's wraps, a wrap would pass for a jump, and a spike
    for two.
    """
    data = copy.deepcopy(data)  # the steps below change it in place
    after_gaps = _skip_input_gaps(data, may_drop) if may_break else []
    is_jump = np.zeros(len(data.times), bool)
    is_restart = np.zeros(len(data.times), bool)
    may_leap = habits.after_kicks(data.inputs)
    n_repeated = np.count_nonzero(np.diff(data.times) == 0)
    is_a_course = n_repeated < _MOST_SHARED_TIMES * (len(data.times) - 1)
    for sensor, name in enumerate(data.names):
        if not np.isfinite(data.readings[:, sensor]).any():
            raise InputError(f"{name} has no measured value. Leave it out, or list it as hidden.")
        _drop_held_values(data, sensor, may_drop)
        if may_drop:
            _set_codes_aside(data, sensor)
        _unwrap(data, sensor, angles[sensor])
        if is_a_course:
            is_spike, jumps = _spikes_and_jumps(data, sensor, may_leap)
            is_jump |= jumps
            if not _are_kicks(data, sensor, is_spike, jumps):
                is_restart |= jumps
            if may_drop:
                data.outliers[:, sensor] |= is_spike
    breaks = np.flatnonzero(is_jump & may_break)
    kicks = np.setdiff1d(breaks[~is_restart[breaks]], after_gaps)
    if len(breaks):
        unless = ", unless a random force is found" if len(kicks) else ""
        data.notes.append(
            f"The data jump at {data.rows(breaks)}, so a new run begins there{unless}."
        )
    return replace(data.cut_at(np.array([*after_gaps, *breaks], dtype=int)), kicks=kicks.tolist())


def _are_kicks(data: Measurements, sensor: int, is_spike: np.ndarray, is_jump: np.ndarray) -> bool:
    samples = _sound_samples(data, sensor, slice(0, len(data.times)))
    samples = samples[~is_spike[samples]]
    values = data.readings[samples, sensor]
    landings = np.flatnonzero(is_jump[samples])
    return habits.are_kicks(values[landings - 1], values[landings])


def _tell_of_dropped(data: Measurements, n_rows: int, message: str) -> None:
    remarks = data.warnings if n_rows > FEW_ROWS else data.notes
    remarks.append(f'{message} To keep every row, state the noise, as in noise="absolute".')


def _skip_input_gaps(data: Measurements, may_drop: bool) -> list[int]:
    """Blank the readings in long gaps of an input. Gives the first sample after each gap."""
    in_gap = habits.in_input_gaps(data.inputs)
    n_rows = int(in_gap.sum())
    if not n_rows:
        return []
    if not may_drop:
        data.warnings.append(
            f"An input has long gaps, at {data.rows(np.flatnonzero(in_gap))}. The noise was "
            "stated, so those rows count, with the input interpolated. If it did something else "
            'there, fill it in, or use noise="auto".'
        )
        return []
    data.readings[in_gap] = np.nan
    _tell_of_dropped(
        data, n_rows, f"{n_rows} rows lie in long gaps of an input, and were left out."
    )
    return (np.flatnonzero(in_gap[:-1] & ~in_gap[1:]) + 1).tolist()


def _drop_held_values(data: Measurements, sensor: int, may_drop: bool) -> None:
    name = data.names[sensor]
    column = data.readings[:, sensor]
    if not habits.is_held(column):
        return
    repeats = np.flatnonzero(np.diff(column) == 0) + 1
    if may_drop:
        column[repeats] = np.nan
        message = f"{name} is held between its readings, so {len(repeats)} repeats were left out."
        _tell_of_dropped(data, len(repeats), message)
    else:
        data.warnings.append(
            f"{name} seems to be held between its readings. The noise was stated, so its repeats "
            'count as measurements. If they are none, leave them blank, or use noise="auto".'
        )


def _set_codes_aside(data: Measurements, sensor: int) -> None:
    column = data.readings[:, sensor]
    is_code = habits.codes(column)
    for run in data.runs:
        # Zeros that lead a run are no code, but a product of which none has been made yet.
        has_begun = np.logical_or.accumulate(np.nan_to_num(column[run]) != 0)
        data.outliers[run, sensor] = is_code[run] & has_begun


def _sound_samples(data: Measurements, sensor: int, run: slice) -> np.ndarray:
    """Give a run's samples at which a sensor has a reading that is not set aside."""
    is_sound = np.isfinite(data.readings[run, sensor]) & ~data.outliers[run, sensor]
    return run.start + np.flatnonzero(is_sound)


def _unwrap(data: Measurements, sensor: int, is_angle: bool) -> None:
    column = data.readings[:, sensor]
    period = habits.wrapping_period(np.where(data.outliers[:, sensor], np.nan, column), is_angle)
    if period is None:
        return
    data.notes.append(f"{data.names[sensor]} is an angle that wraps around, and was unwrapped.")
    for run in data.runs:
        samples = _sound_samples(data, sensor, run)
        column[samples] = np.unwrap(column[samples], period=period)


def _spikes_and_jumps(
    data: Measurements, sensor: int, may_leap: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the (samples,) spikes of a sensor, and the first samples after its jumps."""
    column = data.readings[:, sensor]
    is_spike = np.zeros(len(column), bool)
    is_jump = np.zeros(len(column), bool)
    for run in data.runs:
        samples = _sound_samples(data, sensor, run)
        is_spike[samples] = habits.spikes(data.times[samples], column[samples]) & ~may_leap[samples]
        samples = samples[~is_spike[samples]]
        is_jump[samples[1:]] = habits.jumps(data.times[samples], column[samples])
    return is_spike, is_jump & ~may_leap
