"""The weights that bring the frames of a biased run back to equilibrium."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from koopdict.errors import InputError


def check_weighting(weights: object, bias: object, kT: object) -> None:
    """Refuse options that do not go together."""
    if weights and bias:
        raise InputError("data.weights and data.bias both give the weights. Set only one.")
    if bias and not (isinstance(kT, Real) and 0 < float(kT) < np.inf):
        raise InputError(
            "data.bias needs data.kT, a positive number in the unit of the bias: 2.494 for kJ/mol "
            "at 300 K."
        )
    if kT is not None and not bias:
        raise InputError("data.kT is used only with data.bias. Set that too, or leave it out.")


def frame_weights(runs: Sequence[np.ndarray], kT: float | None) -> list[np.ndarray]:
    """Weights (frames,) from each run's (frames, columns) weights or, with `kT`, biases.

    Biases V add up and give exp(V / kT), on one scale for all runs on which the largest is 1.
    """
    totals = [np.asarray(run).sum(axis=1, dtype=float) for run in runs]
    least, most = min(map(np.min, totals)), max(map(np.max, totals))
    if not np.isfinite(np.concatenate(totals)).all():
        raise InputError("Some frames have no weight or bias. Give a value for every frame.")
    if kT is not None:
        return [np.exp((total - most) / kT) for total in totals]
    if least < 0 or most == 0 or runs[0].shape[1] > 1:
        raise InputError(
            f"data.weights takes one column, not negative and not all zero; it runs from {least:g} "
            f"to {most:g}. For logarithms of weights, use data.bias with data.kT=1."
        )
    return totals
