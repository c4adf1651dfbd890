"""From trained features to the model of a driven system, and to what result.json says of it."""

from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopdict.koopman.driven import excitation, regression
from koopdict.koopman.driven.model import Driven
from koopdict.koopman.driven.start import DrivenStart
from koopdict.koopman.forecasts import free_runs
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.moments import block_moments
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.samples.stretches import halves
from koopdict.koopman.spectrum.bootstrap import modulus_interval, usual_weights
from koopdict.koopman.spectrum.description import spectrum_keys
from koopdict.koopman.spectrum.evidence import (
    ABOVE_ONE,
    LARGE_RESIDUAL,
    NOISE,
    Subsample,
    rates,
    widen,
)
from koopdict.koopman.spectrum.loadings import loadings
from koopdict.koopman.spectrum.traces import covariances

_GROWS = 1 + 1e-4  # in one step; an integrator's eigenvalue may miss 1 by rounding
_SAMPLES, _RESTING_RUNS, _RESTING_STEPS = 2500, 250, 50
_LARGEST_MISFIT = 0.3  # of an eigenfunction's size
_POOR = 0.5  # the error of free runs, as a share of the states' spread


def solve_driven(
    features: Features, begun: DrivenStart, stride: int, fraction: float, dt: float
) -> tuple[Driven, dict[str, Any]]:
    """Let held-out free runs choose among the models, and solve the best on all the data."""
    layout, pairs = begun.layout, Pairs.of(begun.windows, 1, stride)
    blocks = block_moments(features.evaluator(), pairs)
    training = np.isin(pairs.blocks[:, 0], halves(pairs, fraction)[0].blocks[:, 0])
    used = {plain: regression.in_use(layout, features.size, plain) for plain in (False, True)}
    lifted, plain = (
        Driven.fit(features, layout, blocks[torch.tensor(training)].sum(0), used[key])
        for key in used
    )
    steps = Pairs.of(begun.windows, 1)
    runs = free_runs.compare(lifted, plain, halves(steps, fraction)[1] or steps, not training.all())
    is_plain = runs["stepping"] == free_runs.PLAIN
    model = Driven.fit(features, layout, blocks.sum(0), used[is_plain])
    model = replace(model, relifts=runs["stepping"] == free_runs.RELIFTED)
    subsample = Subsample.of(model, pairs, _SAMPLES)
    eigenpairs = _eigenpairs(model, blocks, used[is_plain], dt)
    for j, loading in loadings(model, pairs, subsample, begun.variables).items():
        eigenpairs[j] |= loading
    score, error = free_runs.score(model, steps), np.array(runs["errors"][runs["stepping"]])
    held_out = 1 - np.square(error).mean() if runs["held_out"] else None
    warnings = excitation.input_warnings(features, layout, begun.windows)
    warnings += excitation.memory_warnings(layout, begun.record)
    warnings += _check_at_rest(model, eigenpairs, subsample.states[0], dt)
    notes = ["The plain linear model runs about as well as the dictionary's, so it was kept."]
    return model, {
        **spectrum_keys(eigenpairs, model.eigenvalues),
        "states": [],
        "passage_times": [],
        "free_run": runs,
        "feedthrough": layout.feedthrough,
        "score": score if held_out is None else held_out,
        "training_score": score,
        "held_out_score": held_out,
        "n_pairs": len(pairs),
        "notes": notes if is_plain and features.size > 1 + len(layout.sources) else [],
        "warnings": warnings + _model_warnings(model, eigenpairs, error),
    }


def _eigenpairs(model: Driven, blocks: Tensor, used: np.ndarray, dt: float) -> list[dict[str, Any]]:
    """Describe each eigenpair, with a bootstrap of what each block adds to it in first order."""
    layout, size, values = model.layout, model.features.size, model.eigenvalues
    grams, crossed = regression.joined(blocks, layout)
    solved = regression.solve(grams.sum(0), crossed.sum(0), layout, used)
    changes = regression.solve(
        grams.sum(0), torch.hstack(list(crossed - grams @ solved)), layout, used
    )
    changes = changes[1:size].unflatten(1, (len(blocks), size)).transpose(0, 1).numpy()
    duals = covariances(model.sums[0]) @ model.left[1:]
    shifts = ((changes @ model.right) * duals).sum(1)
    limits = modulus_interval(
        values, values, values + (usual_weights(len(blocks))[1:] - 1) @ shifts
    )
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


def _check_at_rest(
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


def _model_warnings(
    model: Driven, eigenpairs: list[dict[str, Any]], error: np.ndarray
) -> list[str]:
    warnings = []
    if any(ABOVE_ONE in each["doubts"] for each in eigenpairs):
        modulus = np.abs(model.eigenvalues).max()
        spared = ", which forecasts avoid by lifting the state again" * model.relifts
        warnings.append(
            f"The linear model is unstable: an eigenvalue has modulus {modulus:.5g}{spared}. "
            "If the system itself is stable, give more varied data, or use fewer functions."
        )
    if not (worst := np.sqrt(np.square(error).mean())) < _POOR:
        cure = (
            "Raise delays if an input acts late, and check that every input is named"
            if model.delays
            else 'Set delays="auto", or a number, if an input acts late or a state was not measured'
        )
        warnings.append(
            f"Free runs of {len(error)} steps miss by {worst:.0%} of the states' spread. {cure}. "
            "A chaotic or random system allows no better."
        )
    return warnings
