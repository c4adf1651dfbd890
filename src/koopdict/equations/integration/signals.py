"""Inputs between their samples, as a polynomial on each interval of one timeline."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline
from scipy.ndimage import median_filter

from koopdict.errors import InputError

DEGREES = {"held": 0, "linear": 1, "smooth": 5}
PULSES = "pulses"  # the kind of an input that acts only at its own rows, as a dose does
START = "(start)"  # an input that every run has: a pulse at its first row
Signal: TypeAlias = PPoly | np.ndarray  # a curve, or (samples,) pulses
_UNEVEN, _ABRUPT = 4, 20  # times the next gap, and the usual step
_HERMITE = np.array([[6, -3, -3, -1, 1], [-15, 8, 7, 3, -2], [10, -6, -4, -3, 1]])  # of s⁵, s⁴, s³
_FUNCTION_TOLERANCE = 1e-10
_MOST_HALVINGS, _MOST_PIECES = 40, 2_000_000


class Timeline(NamedTuple):
    """The times at which a sample is due, or a signal changes its polynomial."""

    times: np.ndarray  # (nodes,)
    samples: np.ndarray  # (nodes,): the number of the sample, or −1
    pieces: np.ndarray  # (nodes, signals, powers), highest first, in the time since the node

    @classmethod
    def of(cls, times: np.ndarray, signals: Sequence[tuple[Signal, float]]) -> Timeline:
        """Lay out one run's (samples,) times and its signals, each with its lag."""
        changes = [(s.x if isinstance(s, PPoly) else times[s != 0]) + lag for s, lag in signals]
        breaks = np.unique(np.concatenate([[], *changes]))
        breaks = breaks[(times[0] < breaks) & (breaks < times[-1])]
        extra = breaks[times[np.searchsorted(times, breaks)] != breaks]
        order = np.argsort(nodes := np.r_[times, extra], kind="stable")
        nodes = nodes[order]
        powers = max([1, *(len(s.c) for s, _ in signals if isinstance(s, PPoly))])
        pieces = np.zeros((len(nodes), len(signals), powers))
        for own, (signal, lag), moments in zip(pieces.swapaxes(0, 1), signals, changes):
            if not isinstance(signal, PPoly):  # rows that share a time keep their order
                places = (
                    nodes.searchsorted(moments)
                    if lag
                    else np.flatnonzero(order < len(times))[signal != 0]
                )
                np.add.at(
                    own[:, -1],
                    places[places < len(nodes)],
                    signal[signal != 0][places < len(nodes)],
                )
                continue
            piece = (np.searchsorted(signal.x + lag, nodes, "right") - 1).clip(0, len(signal.x) - 2)
            polynomial, since = signal.c[:, piece], nodes - (signal.x + lag)[piece]
            for last in range(len(polynomial) if since.any() else 0, 1, -1):  # Taylor's shift
                for power in range(1, last):
                    polynomial[power] += since * polynomial[power - 1]
            own[:, powers - len(polynomial) :] = polynomial.T
        return cls(nodes, np.where(order < len(times), order, -1), pieces)


@dataclass(frozen=True)
class Inputs:
    """The measured inputs of all runs, and how each moves between its samples."""

    times: np.ndarray  # (samples,)
    values: np.ndarray  # (samples, inputs)
    runs: list[slice]
    kinds: dict[str, str]  # by input, in the order of the columns: keys of `DEGREES`, or `PULSES`

    @cached_property
    def _curves(self) -> list[dict[str, Signal]]:
        return [
            {START: np.eye(1, run.stop - run.start)[0]}
            | {
                name: interpolate(self.times[run], column[run], kind)
                for (name, kind), column in zip(self.kinds.items(), self.values.T)
            }
            for run in self.runs
        ]

    @cached_property
    def _latest(self) -> dict[tuple[tuple[str, float], ...], Timeline]:
        return {}

    def timeline(self, lags: tuple[tuple[str, float], ...]) -> Timeline:
        """Lay out all runs, for signals that are each an input with a lag."""
        if lags not in self._latest:
            parts = []
            for run, curves in zip(self.runs, self._curves):
                own = Timeline.of(self.times[run], [(curves[name], lag) for name, lag in lags])
                samples = np.where(own.samples < 0, -1, own.samples + run.start)
                parts.append(own._replace(samples=samples))
            self._latest.clear()
            self._latest[lags] = whole = Timeline(*map(np.concatenate, zip(*parts)))
            # Rows may share a time, but not a value.
            for name, column in zip(self.kinds, self.values.T):
                rows = np.flatnonzero(whole.samples >= 0)[np.isfinite(column)]
                for signal in (j for j, each in enumerate(lags) if each == (name, 0)):
                    whole.pieces[rows, signal, -1] = column[np.isfinite(column)]
        return self._latest[lags]


def interpolate(times: np.ndarray, values: np.ndarray, kind: str) -> Any:
    """Join (samples,) values, skipping NaN. A repeated time is a step, and the ends are held."""
    if kind == PULSES:
        return np.nan_to_num(values)
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        raise InputError("An input has no value in one of the runs. Give it at least one.")
    polynomials = np.zeros((DEGREES[kind] + 1, len(times)))
    polynomials[-1] = values
    gaps, steps = np.diff(times), np.diff(values)
    if DEGREES[kind]:
        np.divide(steps, gaps, out=polynomials[-2, :-1], where=gaps > 0)
    for first, end in _smooth_stretches(gaps, steps) if kind == "smooth" else ():
        t, y, h = times[first:end] - times[first], values[first:end], gaps[first : end - 1]
        spline = make_interp_spline(t, y, 5 if len(t) > 5 else 3, check_finite=False)
        # Each piece follows from its ends' values, slopes and curvatures, which is quickest.
        slope, bend = spline(t, 1), spline(t, 2) / 2
        known = [np.diff(y), h * slope[:-1], h * slope[1:], h * h * bend[:-1], h * h * bend[1:]]
        highest = _HERMITE @ known / (h * h * h * np.array([h * h, h, np.ones_like(h)]))
        polynomials[:-1, first : end - 1] = np.vstack([highest, bend[:-1], slope[:-1]])
    before = np.r_[np.zeros(DEGREES[kind]), values[0]]
    margin = np.ptp(times) or 1.0
    return PPoly.construct_fast(
        np.c_[before, polynomials], np.r_[times[0] - margin, times, times[-1] + margin]
    )


def _smooth_stretches(gaps: np.ndarray, steps: np.ndarray) -> list[tuple[int, int]]:
    """Give the ranges of samples between the steps and long gaps, where a spline would ring."""
    if len(gaps) < 3:
        return []
    beside = np.pad(gaps, 1, mode="edge")
    is_gap = (gaps == 0) | (
        gaps
        > _UNEVEN * np.minimum(*(np.where(g > 0, g, np.inf) for g in (beside[:-2], beside[2:])))
    )
    is_step = np.abs(steps) > _ABRUPT * median_filter(np.abs(steps), 15, mode="mirror")
    ends = [0, *(np.flatnonzero(is_gap | is_step) + 1), len(gaps) + 1]
    return [(first, end) for first, end in pairwise(ends) if end - first > 3]


def likely_kind(values: np.ndarray) -> str:
    """Guess from (samples,) values how an input moves between them: one that often rests, steps."""
    return "held" if np.mean(np.diff(values[np.isfinite(values)]) == 0) > 0.5 else "smooth"


def approximate(function: Callable[[float], Any], times: np.ndarray, count: int) -> list[PPoly]:
    """Follow a function of time with `count` values by quintics, on ever halved intervals."""
    inner = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2  # Chebyshev's nodes
    places = np.r_[inner, 1e-9, 1 - 1e-9]  # the last two check the fit
    to_powers = np.linalg.inv(np.vander(inner))
    to_checks = np.vander(places[6:], 6) @ to_powers
    starts, widths, found, size = times[:-1], np.diff(times), [], np.zeros(count)
    for halvings in range(_MOST_HALVINGS + 1):
        values = _evaluate(function, (starts + widths * places[:, None]).ravel(), count)
        size = np.maximum(size, np.abs(values).max(0))
        values = values.reshape(len(places), len(starts), count)
        errors = np.abs(np.tensordot(to_checks, values[:6], 1) - values[6:]).max(0)
        # What counts is the error's integral, so a jump need only be narrowed down.
        rough = (errors > _FUNCTION_TOLERANCE * size * 2.0**halvings).any(1) & (
            len(starts) < _MOST_PIECES
        )
        scales = widths[~rough, None] ** np.arange(5, -1, -1)[:, None, None]
        found.append((starts[~rough], np.tensordot(to_powers, values[:6, ~rough], 1) / scales))
        if not rough.any():
            break
        starts = np.r_[starts[rough], starts[rough] + widths[rough] / 2]
        widths = np.tile(widths[rough] / 2, 2)
    breaks = np.concatenate([each for each, _ in found])
    polynomials = np.concatenate([each for _, each in found], axis=1)[:, breaks.argsort()]
    return [
        PPoly.construct_fast(polynomials[..., j], np.r_[np.sort(breaks), times[-1]])
        for j in range(count)
    ]


def _evaluate(function: Callable[[Any], Any], times: np.ndarray, count: int) -> np.ndarray:
    """Give (times, count) values: in one call, if the function is seen to take arrays."""

    def one_by_one(chosen: np.ndarray) -> np.ndarray:
        values = np.array([function(t) for t in chosen.tolist()], dtype=float).reshape(
            len(chosen), -1
        )
        if values.shape[1] != count or not np.isfinite(values).all():
            raise InputError(
                f"inputs must give {count} finite value{'s' * (count > 1)} at each time."
            )
        return values

    few = slice(None, None, len(times) // 23 + 1)
    expected = one_by_one(times[few])
    with contextlib.suppress(Exception):  # whatever a function of one number makes of an array
        values = np.asarray(function(times.copy()), dtype=float)
        values = values if values.shape == (len(times), count) else np.atleast_2d(values).T
        if (
            values.shape == (len(times), count)
            and count != len(times)
            and np.allclose(values[few], expected, rtol=1e-12, atol=0)
            and np.isfinite(values).all()
        ):
            return values
    return one_by_one(times)
