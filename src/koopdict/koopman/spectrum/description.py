"""A solved spectrum as result.json has it: its eigenpairs, the checks on them, and its states."""

from typing import Any

import numpy as np

from koopdict.koopman.learning.moments import block_moments
from koopdict.koopman.reduction.start import Start
from koopdict.koopman.samples import checks
from koopdict.koopman.spectrum import noise, states
from koopdict.koopman.spectrum.doubts import doubt_warnings, spectrum_warnings
from koopdict.koopman.spectrum.evidence import Subsample, assess
from koopdict.koopman.spectrum.lags import check_lags
from koopdict.koopman.spectrum.loadings import loadings
from koopdict.koopman.spectrum.model import Solution
from koopdict.koopman.spectrum.plateau import Plateau
from koopdict.koopman.spectrum.visits import check_visits
from koopdict.numerics.shards import held_out_blocks


def describe(
    solution: Solution,
    begun: Start,
    plateau: Plateau | None,
    dt: float,
    n_states: int | None,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Judge each eigenpair, and give the model its states. `begun` is at the solution's lag."""
    model, pairs, windows = solution.model, begun.pairs, begun.window_pairs
    lag_time, subsample = begun.lag * dt, Subsample.of(model, pairs)
    eigenpairs = assess(solution, pairs, subsample, lag_time, begun.searched, rng)
    for j, loading in loadings(model, windows, subsample, begun.variables).items():
        eigenpairs[j] |= loading
    warnings = spectrum_warnings(model, eigenpairs, pairs, subsample)
    warnings += doubt_warnings(model, eigenpairs)
    other_lags: dict[str, Any] = {}
    # Pairs that were cut from one trajectory can be checked along it.
    series, lag = checks.trajectories(begun.series, begun.lag) or (begun.series, begun.lag)
    if series.targets is None:
        other_lags, failures = check_lags(model, series, lag, lag_time / lag, eigenpairs, plateau)
        warnings += failures
    else:
        warnings += noise.in_pairs(model, windows, subsample, lag_time, eigenpairs)
        warnings += begun.left_out  # no other lag can show that it mattered
    weights = states.pair_weights(begun.windows, windows)
    states.find_states(model, eigenpairs, subsample, n_states, weights is not None, rng)
    if series.targets is None:
        warnings += check_visits(model, eigenpairs, subsample, lag / pairs.stride, lag_time)
    return {
        **spectrum_keys(eigenpairs, model.eigenvalues),
        "states": states.describe_states(
            model, subsample, pairs, windows, begun.variables, weights
        ),
        "passage_times": states.passage_times(model, subsample, lag_time),
        **(other_lags if series is begun.series else {}),
        "notes": begun.left_out if series.targets is None else [],
        "warnings": warnings,
    }


def spectrum_keys(eigenpairs: list[dict[str, Any]], values: np.ndarray) -> dict[str, Any]:
    """Give the summary's lists of the eigenpairs. A conjugate shares its partner's verdict."""
    for each, value in zip(eigenpairs, values):
        if value.imag < 0:
            partner = eigenpairs[np.abs(values - value.conj()).argmin()]
            each |= {key: entry for key, entry in partner.items() if key != "eigenvalue"}
        each["doubtful"] = bool(each["doubts"])
    return {
        "eigenvalues": [each["eigenvalue"] for each in eigenpairs],
        "timescales": [each["timescale"] for each in eigenpairs[1:]],
        "doubtful": [each["doubtful"] for each in eigenpairs],
        "eigenpairs": eigenpairs,
    }


def held_out_score(solution: Solution, begun: Start, fraction: float) -> float:
    """Give VAMP-E on a share of the pairs, for the matrix of the others."""
    model, blocks = solution.model, solution.blocks
    if model.encoder or model.features.indicators:
        # Long blocks would hold all of a rare state, or none of it.
        pairs = begun.pairs.interleaved(len(begun.training))
        blocks = block_moments(model.features.evaluator(), pairs)
    held = held_out_blocks(len(blocks), fraction)
    return model.score(blocks[held].sum(0), blocks[~held].sum(0))
