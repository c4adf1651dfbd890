"""Inputs between their samples, as a polynomial on each interval of one timeline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline
from scipy.ndimage import median_filter

from koopdict.errors import InputError

DEGREES = {"held": 0, "linear": 1, "smooth": 5}
PULSES = "pulses"  # the kind of an input that acts only at its rows, as a dose does
START = "(start)"  # an input that every run has: a pulse at its first row
Signal: TypeAlias = PPoly | np.ndarray  # a curve, or (samples,) pulses
Lags: TypeAlias = tuple[tuple[str, float], ...]  # the input and the lag behind each signal

# A spline would ring across a gap or a step that is so much larger than those around it.
_UNEVEN = 4  # times the shorter of the gaps beside it
_ABRUPT = 20  # times the median step
_NEARBY = 15  # samples, over which that median is taken
_FEWEST_FOR_A_SPLINE = 4  # samples, which determine a cubic
# A quintic on [0, 1] from its rise, its ends' slopes and half their curvatures: s⁵, s⁴ and s³.
_HERMITE = np.array([[6, -3, -3, -1, 1], [-15, 8, 7, 3, -2], [10, -6, -4, -3, 1]])


class Timeline(NamedTuple):
    """The *nodes*: the times at which a sample is due, or a signal changes its polynomial.

    Between two nodes every signal is smooth, so an integrator that stops at each keeps its order.
    """

    times: np.ndarray  # (nodes,)
    samples: np.ndarray  # (nodes,): the number of the sample, or −1
    pieces: np.ndarray  # (nodes, signals, powers), highest first, in the time since the node

    @classmethod
    def of(cls, times: np.ndarray, signals: Sequence[tuple[Signal, float]]) -> Timeline:
        """Lay out one run's (samples,) times and its signals, each with its lag."""
        unsorted = np.r_[times, _changes_between(times, signals)]
        order = np.argsort(unsorted, kind="stable")
        nodes = unsorted[order]
        samples = np.where(order < len(times), order, -1)
        curves = [signal for signal, _ in signals if isinstance(signal, PPoly)]
        n_powers = max((len(curve.c) for curve in curves), default=1)
        pieces = np.zeros((len(nodes), len(signals), n_powers))
        for j, (signal, lag) in enumerate(signals):
            if isinstance(signal, PPoly):
                pieces[:, j, -len(signal.c) :] = _expanded_at(nodes, signal, lag).T
            else:
                pieces[:, j, -1] = _pulses_at(nodes, samples, signal, lag)
        return cls(nodes, samples, pieces)


def _changes_between(times: np.ndarray, signals: Sequence[tuple[Signal, float]]) -> np.ndarray:
    """Give the times, other than the samples', at which a signal has a break or a pulse."""
    changes = [
        (signal.x if isinstance(signal, PPoly) else times[signal != 0]) + lag
        for signal, lag in signals
    ]
    moments = np.unique(np.concatenate([[], *changes]))
    moments = moments[(times[0] < moments) & (moments < times[-1])]
    is_sampled = times[np.searchsorted(times, moments)] == moments
    return moments[~is_sampled]


def _expanded_at(nodes: np.ndarray, curve: PPoly, lag: float) -> np.ndarray:
    """Give a delayed curve's (powers, nodes) polynomials, in the time since each node."""
    breaks = curve.x + lag
    piece = (np.searchsorted(breaks, nodes, "right") - 1).clip(0, len(breaks) - 2)
    polynomials = curve.c[:, piece]
    shifts = nodes - breaks[piece]
    if shifts.any():  # Taylor's shift, by Horner's rule again and again
        for end in range(len(polynomials), 1, -1):
            for power in range(1, end):
                polynomials[power] += shifts * polynomials[power - 1]
    return polynomials


def _pulses_at(
    nodes: np.ndarray, samples: np.ndarray, pulses: np.ndarray, lag: float
) -> np.ndarray:
    """Move (samples,) pulses to the (nodes,) at which they arrive. Those after the end are lost."""
    is_pulse = pulses != 0
    arrivals = np.flatnonzero(samples >= 0)[is_pulse]  # so rows that share a time keep their order
    if lag:
        arrivals = nodes.searchsorted(nodes[arrivals] + lag)
    amounts = np.bincount(arrivals, weights=pulses[is_pulse], minlength=len(nodes))
    return amounts[: len(nodes)]


def start_pulse(n_samples: int) -> np.ndarray:
    """Give the (samples,) signal START of a run."""
    return np.eye(1, n_samples)[0]


@dataclass(frozen=True)
class Inputs:
    """The measured inputs of all runs, and how each moves between its samples."""

    times: np.ndarray  # (samples,)
    values: np.ndarray  # (samples, inputs)
    runs: list[slice]
    kinds: dict[str, str]  # by input, in the order of the columns: keys of `DEGREES`, or `PULSES`
    # Most fits ask for the same lags again and again, and those that learn one never do.
    _latest: dict[Lags, Timeline] = field(default_factory=dict, init=False, repr=False)

    def timeline(self, lags: Lags) -> Timeline:
        """Lay out all runs, for signals that are each an input with a lag."""
        timeline = self._latest.get(lags)  # another thread may clear it at any moment
        if timeline is None:
            timeline = self._laid_out(lags)
            self._latest.clear()
            self._latest[lags] = timeline
        return timeline

    @cached_property
    def _signals(self) -> list[dict[str, Signal]]:
        """By run, and then by input."""
        by_run = []
        for run in self.runs:
            signals: dict[str, Signal] = {START: start_pulse(run.stop - run.start)}
            for (name, kind), column in zip(self.kinds.items(), self.values.T):
                signals[name] = interpolate(self.times[run], column[run], kind)
            by_run.append(signals)
        return by_run

    def _laid_out(self, lags: Lags) -> Timeline:
        parts = []
        for run, signals in zip(self.runs, self._signals):
            part = Timeline.of(self.times[run], [(signals[name], lag) for name, lag in lags])
            samples = np.where(part.samples < 0, -1, part.samples + run.start)
            parts.append(part._replace(samples=samples))
        whole = Timeline(*(np.concatenate(arrays) for arrays in zip(*parts)))
        # A curve has one value at a time, but rows that share a time may each have another.
        sampled = np.flatnonzero(whole.samples >= 0)
        columns = dict(zip(self.kinds, self.values.T))
        for j, (name, lag) in enumerate(lags):
            if name in columns and lag == 0:
                seen = np.isfinite(columns[name])
                whole.pieces[sampled[seen], j, -1] = columns[name][seen]
        return whole


def interpolate(times: np.ndarray, values: np.ndarray, kind: str) -> Any:
    """Join (samples,) values, skipping NaN. A repeated time is a step, and the ends are held."""
    if kind == PULSES:
        return np.nan_to_num(values)
    seen = np.isfinite(values)
    if not seen.any():
        raise InputError("An input has no value in one of the runs. Give it at least one.")
    times = times[seen]
    values = values[seen]
    gaps = np.diff(times)
    steps = np.diff(values)
    polynomials = np.zeros((DEGREES[kind] + 1, len(times)))  # from each sample on, highest first
    polynomials[-1] = values
    if kind != "held":
        np.divide(steps, gaps, out=polynomials[-2, :-1], where=gaps > 0)
    if kind == "smooth":
        for first, end in _smooth_stretches(gaps, steps):
            polynomials[:-1, first : end - 1] = _spline(times[first:end], values[first:end])
    before = np.r_[np.zeros(DEGREES[kind]), values[0]]
    margin = np.ptp(times) or 1.0
    breaks = np.r_[times[0] - margin, times, times[-1] + margin]
    return PPoly.construct_fast(np.c_[before, polynomials], breaks)


def _spline(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give an interpolating spline's (5, samples − 1) coefficients of the powers 5 down to 1.

    Each piece follows from its ends' values, slopes and curvatures, by Hermite's formula. That is
    quicker than converting the spline's basis.
    """
    h = np.diff(times)
    t = times - times[0]
    degree = 5 if len(t) > 5 else 3
    spline = make_interp_spline(t, values, degree, check_finite=False)
    slope = spline(t, 1)
    bend = spline(t, 2) / 2
    ends = [np.diff(values), h * slope[:-1], h * slope[1:], h * h * bend[:-1], h * h * bend[1:]]
    highest = _HERMITE @ ends / (h * h * h * np.array([h * h, h, np.ones_like(h)]))
    return np.vstack([highest, bend[:-1], slope[:-1]])


def _smooth_stretches(gaps: np.ndarray, steps: np.ndarray) -> list[tuple[int, int]]:
    """Give the ranges of samples between the steps and long gaps, where a spline would ring."""
    n_samples = len(gaps) + 1
    if n_samples < _FEWEST_FOR_A_SPLINE:
        return []
    padded = np.pad(np.where(gaps > 0, gaps, np.inf), 1, mode="edge")
    shorter_beside = np.minimum(padded[:-2], padded[2:])
    is_gap = (gaps == 0) | (gaps > _UNEVEN * shorter_beside)
    is_step = np.abs(steps) > _ABRUPT * median_filter(np.abs(steps), _NEARBY, mode="mirror")
    ends = [0, *(np.flatnonzero(is_gap | is_step) + 1), n_samples]
    return [(first, end) for first, end in pairwise(ends) if end - first >= _FEWEST_FOR_A_SPLINE]


def likely_kind(values: np.ndarray) -> str:
    """Guess from (samples,) values how an input moves between them: one that often rests, steps."""
    share_at_rest = np.mean(np.diff(values[np.isfinite(values)]) == 0)
    return "held" if share_at_rest > 0.5 else "smooth"
