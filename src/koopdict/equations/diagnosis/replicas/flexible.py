"""Terms that could take up whatever a model has left: bumps in its variables, and transients."""

import numpy as np

_CENTRES = 0.0, 0.25, 0.5, 0.75, 1.0  # in the ranks of a variable's values
_WIDTH = 0.2  # likewise
_LIFETIMES = 3.0 ** np.arange(-4, 2)  # of a transient, in the duration of the longest run
_MOST_VARIABLES = 6


def bumps(variables: np.ndarray) -> np.ndarray:
    """Give (terms, rows) Gaussians along each of the (variables, rows), spaced by its quantiles."""
    terms = []
    for values in variables[:_MOST_VARIABLES]:
        ordered = np.sort(values)
        ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2
        distances = ranks / len(values) - np.array(_CENTRES)[:, None]
        terms.append(np.exp(-0.5 * np.square(distances / _WIDTH)))
    return np.concatenate(terms)


def transients(ages: np.ndarray) -> np.ndarray:
    """Give (terms, rows) decays over the (rows,) times since each run began."""
    return np.exp(-ages / (ages.max() or 1) / _LIFETIMES[:, None])


def recent_changes(inputs: np.ndarray) -> np.ndarray:
    """Give (terms, rows) changes of the (inputs, rows), which an input that acts late leaves."""
    filled = np.nan_to_num(inputs)
    changes = [filled - np.roll(filled, lag, axis=1) for lag in (1, 2, 4, 8, 16)]
    return np.concatenate(changes)
