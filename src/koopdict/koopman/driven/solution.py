"""From trained features to the model of a driven system, and to what result.json says of it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koopdict.koopman.driven import evidence, excitation, regression
from koopdict.koopman.driven.model import Driven
from koopdict.koopman.driven.start import DrivenStart
from koopdict.koopman.forecasts import free_runs
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.moments import block_moments
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.samples.stretches import halves
from koopdict.koopman.spectrum.description import spectrum_keys
from koopdict.koopman.spectrum.evidence import ABOVE_ONE, Subsample
from koopdict.koopman.spectrum.loadings import loadings

_SAMPLES = 2500
_POOR = 0.5  # the error of free runs, as a share of the states' spread


def solve_driven(
    features: Features, begun: DrivenStart, stride: int, fraction: float, dt: float
) -> tuple[Driven, dict[str, Any]]:
    """Let held-out free runs choose among the models, and solve the best on all the data."""
    layout, pairs = begun.layout, Pairs.of(begun.windows, 1, stride)
    blocks = block_moments(features.evaluator(), pairs)
    is_trained = torch.tensor(np.isin(pairs.blocks[:, 0], halves(pairs, fraction)[0].blocks[:, 0]))
    used = {plain: regression.in_use(layout, features.size, plain) for plain in (False, True)}
    sums, steps = blocks[is_trained].sum(0), Pairs.of(begun.windows, 1)
    lifted, plain = (Driven.fit(features, layout, sums, each) for each in used.values())
    tested = halves(steps, fraction)[1]
    runs = free_runs.compare(lifted, plain, tested or steps, held_out=tested is not None)
    is_plain = runs["stepping"] == free_runs.PLAIN
    model = Driven.fit(features, layout, blocks.sum(0), used[is_plain])
    model = replace(model, relifts=runs["stepping"] == free_runs.RELIFTED)
    subsample = Subsample.of(model, pairs, _SAMPLES)
    eigenpairs = evidence.assess(model, blocks, used[is_plain], dt)
    for j, loading in loadings(model, pairs, subsample, begun.variables).items():
        eigenpairs[j] |= loading
    score, error = free_runs.score(model, steps), np.array(runs["errors"][runs["stepping"]])
    held_out = 1 - np.square(error).mean() if runs["held_out"] else None
    warnings = excitation.input_warnings(features, layout, begun.windows)
    warnings += excitation.memory_warnings(layout, begun.record)
    warnings += evidence.check_at_rest(model, eigenpairs, subsample.states[0], dt)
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
