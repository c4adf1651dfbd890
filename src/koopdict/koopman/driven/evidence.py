"""How far each eigenpair of a driven model can be trusted."""

from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopdict.koopman.driven import regression
from koopdict.koopman.driven.model import Driven
from koopdict.koopman.spectrum.bootstrap import modulus_interval, usual_weights
from koopdict.koopman.spectrum.evidence import ABOVE_ONE, LARGE_RESIDUAL, NOISE, rates, widen
from koopdict.koopman.spectrum.traces import covariances

_GROWS = 1 + 1e-4  # in one step; an integrator's eigenvalue may miss 1 by rounding
_RESTING_RUNS, _RESTING_STEPS = 250, 50
_LARGEST_MISFIT = 0.3  # of an eigenfunction's size


def assess(model: Driven, blocks: Tensor, used: np.ndarray, dt: float) -> list[dict[str, Any]]:
    """Describe each eigenpair, with a bootstrap of what each block adds to it in first order."""
    layout, size, values = model.layout, model.features.size, model.eigenvalues
    grams, crossed = regression.joined(blocks, layout)
    solved = regression.solve(grams.sum(0), crossed.sum(0), layout, used)
    residual_products = torch.hstack(list(crossed - grams @ solved))
    changes = regression.solve(grams.sum(0), residual_products, layout, used)
    changes = changes[1:size].unflatten(1, (len(blocks), size)).transpose(0, 1).numpy()
    duals = covariances(model.sums[0]) @ model.left[1:]
    shifts = ((changes @ model.right) * duals).sum(1)
    resampled = values + (usual_weights(len(blocks))[1:] - 1) @ shifts
    limits = modulus_interval(values, values, resampled)
    missed = (blocks[:, 2].sum(0) - crossed.sum(0).T @ solved).numpy() / model.sums[0, 0, 0]
    residuals = np.sqrt(np.abs((model.right.conj() * (missed @ model.right)).sum(0)))
    doubts = {
        ABOVE_ONE: limits[0] > _GROWS,
        NOISE: np.abs(values) < 1.5 * (np.abs(values) - limits[0]),
    }
    return [
        {
            "eigenvalue": [value.real, value.imag],
            **rates(value, limits[:, j], dt),
            "residual": residuals[j],
            "residual_from_variance": None,
            "residual_from_model": None,
            "doubts": [doubt for doubt, holds in doubts.items() if holds[j]],
        }
        for j, value in enumerate(values)
    ]


def check_at_rest(
    model: Driven, eigenpairs: list[dict[str, Any]], x: np.ndarray, dt: float
) -> list[str]:
    """Test φ(later) = λᵏ φ(now) along free runs from windows x, with the inputs held still.

    The matrix cannot hold an input's effect on the dictionary's functions, and lends them the
    inputs' own rhythm. The law itself, lifted again at each step, does not share such eigenvalues.
    """
    if not model.relifts:
        return []
    starts, settling = x[:: len(x) // _RESTING_RUNS + 1], model.delays + 1
    resting = np.tile(x[:, model.layout.input_columns].mean(0), (len(starts), 1))
    with np.errstate(all="ignore"):
        path = list(model.run(starts, repeat(resting, settling + _RESTING_STEPS)))[settling - 1 :]
        values = np.array([model.evaluate(each, model.right) for each in path])
        expected = values[0] * model.eigenvalues ** np.arange(len(values))[:, None, None]
        misfits = np.sqrt(np.square(np.abs(values - expected)).mean(1).max(0)) / values[0].std(0)
        moduli = (values[-1].std(0) / values[0].std(0)) ** (1 / _RESTING_STEPS)
    for j in model.processes:
        if not misfits[j] < _LARGEST_MISFIT:
            eigenpairs[j]["doubts"].append(LARGE_RESIDUAL)
    slowest = model.processes[0]
    if not moduli[slowest] < 1:
        return []
    widen(eigenpairs[slowest], moduli[[slowest]], dt)
    measured, predicted = -1 / np.log([moduli[slowest], abs(model.eigenvalues[slowest])])
    if not (measured < _RESTING_STEPS and predicted > 2 * measured):
        return []
    return [
        f"With still inputs, forecasts settle with a timescale near {measured * dt:.3g}, far "
        "sooner than the slowest eigenvalue says. Trust them rather than the spectrum, and use "
        "state_space() for a few steps only."
    ]
