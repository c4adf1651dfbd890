"""Filling in the missing states of a table, each from the rows before it."""

from typing import Any

import numpy as np

from koopdict.data.labels import identifiers
from koopdict.errors import InputError
from koopdict.koopman.samples.delays import windows
from koopdict.koopman.spectrum.model import Spectrum

_MARGIN = 0.15  # of the data's range, beyond which a forecast has left them


def filled(model: Spectrum, table: np.ndarray, lag: int) -> np.ndarray:
    """Give a copy of (samples, columns) with its NaN filled in. Measured values stay."""
    table, history = np.array(table, dtype=float), model.delays + lag
    missing = np.isnan(table)
    if missing[:history].any():
        raise InputError(
            f"A state is missing in row {missing.any(1).argmax() + 1}, but a forecast starts from "
            f"{history} complete row{'s' * (history > 1)}. Give more history, or fit with fewer "
            "delays or a shorter lag."
        )
    blank = missing[:, ~model.is_input].all(1)
    # A free run goes on until something is measured, and starts afresh from that.
    lacking = missing.any(1)
    firsts = np.flatnonzero(lacking & ~np.r_[False, blank[:-1]])
    ends = np.r_[np.flatnonzero(~blank), len(table) - 1]
    for first, end in zip(firsts, ends[np.searchsorted(ends[:-1], firsts)] + 1):
        steps = -(-(end - first) // lag)  # each of the last `lag` windows fills every lag-th row
        inputs = (
            table[first:end, None][..., model.is_input] if lag == 1 else np.empty((steps, lag, 0))
        )
        with np.errstate(all="ignore"):
            path = model.run(windows(table[first - history : first], model.delays), inputs)
            rows = np.vstack([each[:, -table.shape[1] :] for each in path])[: end - first]
        np.copyto(table[first:end], rows, where=missing[first:end])
    return table


def first_history(table: np.ndarray, rows: int) -> int:
    """Find where so many complete rows first follow each other; 0 if they never do."""
    return int(np.argmax(np.convolve(~np.isnan(table).any(1), np.ones(rows), "valid") == rows))


def strays(model: Spectrum, table: np.ndarray, given: np.ndarray, names: list[str]) -> list[str]:
    """Warn if the rows that were filled in, or their inputs, lie beyond the data of the fit."""
    if model.bounds is None:
        return []
    low, high = model.bounds + _MARGIN * np.outer([-1, 1], np.ptp(model.bounds, axis=0))
    outside = ((table < low) | (table > high)) & np.isnan(given).any(1, keepdims=True)
    outside[:, model.angles[-len(names) :]] = False
    return [
        f"The forecast leaves the data at row {row + 1}: {names[column]} is "
        f"{table[row, column]:.4g}, and the fit saw {model.bounds[0, column]:.4g} to "
        f"{model.bounds[1, column]:.4g}. Do not trust it from there on, or fit to wider data."
        for row, column in np.argwhere(outside)[:1]
    ]


def like(source: Any, table: np.ndarray, names: list[str]) -> Any:
    """Give the (samples, variables) table as the `source` was: labelled, and with its shape."""
    if not hasattr(source, "iloc"):
        return table.reshape(np.shape(source)) if np.size(source) == table.size else table
    if source.ndim == 1:
        return type(source)(table.ravel(), source.index, name=source.name)
    own, result = identifiers(list(map(str, source.columns))), source.copy()
    places = map(own.index, names) if set(names) <= set(own) else range(len(names))
    for place, column in zip(places, table.T):
        result.isetitem(place, column)
    return result
