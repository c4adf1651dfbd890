"""The warnings about a spectrum as a whole, and about those of its eigenpairs that matter."""

from typing import Any

import numpy as np
import torch

from koopdict.koopman.learning.eigenvalues import LASTING
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.evidence import NOISE, UNRESOLVED, Subsample
from koopdict.koopman.spectrum.model import Spectrum, is_drifting
from koopdict.numerics.least_squares import whitener

_LEAST_SHARE = 0.01  # of the variance, for a mode of an oscillating signal to be more than noise


def matters(spectrum: Spectrum, described: list[dict[str, Any]]) -> list[int]:
    """Give the processes whose faults the user should hear of.

    A slow process matters however little variance it has. But the spectrum of a signal that
    mainly oscillates, or of a delayed one, is full of modes that only describe its noise.
    """
    shares = {j: described[j].get("variance_share", 0) for j in spectrum.processes}
    if not (spectrum.delays or spectrum.oscillating[max(shares, key=shares.__getitem__)]):
        return spectrum.processes
    return [j for j in shares if shares[j] >= _LEAST_SHARE or j == spectrum.processes[0]]


def doubt_warnings(spectrum: Spectrum, described: list[dict[str, Any]]) -> list[str]:
    """Name the doubtful eigenpairs that last, or come before all trusted ones."""
    trusted = [j for j in spectrum.processes if not described[j]["doubts"]]
    prominent = [
        f"{j + 1} ({', '.join(doubts)})"
        for j in matters(spectrum, described)
        if set(doubts := described[j]["doubts"]) - {UNRESOLVED}  # both are normal further down
        and NOISE not in doubts
        and (j < min(trusted, default=j + 1) or abs(spectrum.eigenvalues[j]) > LASTING)
    ]
    more = f"; and {len(prominent) - 4} more" if len(prominent) > 4 else ""
    return [f"Doubtful eigenpairs: {'; '.join(prominent[:4])}{more}."] if prominent else []


def spectrum_warnings(
    spectrum: Spectrum, described: list[dict[str, Any]], pairs: Pairs, subsample: Subsample
) -> list[str]:
    """Say what the user should know about the spectrum as a whole."""
    others = [each for j, each in enumerate(described) if j != spectrum.constant]
    warnings = []
    validated = spectrum.encoder and not any(spectrum.features.dictionary.bounded())
    if len(pairs) < 10 * spectrum.features.size and not validated:
        warnings.append(
            f"{len(pairs)} pairs are few for {spectrum.features.size - 1} functions, so the "
            "spectrum is mostly noise. Give more data, or use a smaller dictionary."
        )
    if all(NOISE in each["doubts"] for each in others):
        warnings.append(
            "No slow process was found: every eigenvalue after the first is within the noise. "
            "Try a shorter lag, or more data."
        )
    if spectrum.reversible and _is_irreversible(Covariances.of(torch.from_numpy(spectrum.sums))):
        warnings.append(
            "The data are not at equilibrium: they drift or circulate, which biases the "
            "reversible estimate. Turn it off."
        )
    if _is_disconnected(spectrum, subsample):
        warnings.append(
            "The trajectories do not connect: some stay in a region that the others never visit. "
            "The time to cross, and the weights of the regions, cannot be learned from them."
        )
    return warnings


def _is_irreversible(c: Covariances) -> bool:
    basis = whitener(c.xx, 20 / c.count)
    circulation = (basis.T @ (c.xy - c.xy.T) @ basis).square().sum()
    return is_drifting(c) or bool(circulation > 0.01 + 6 * basis.shape[1] ** 2 / c.count)


def _is_disconnected(spectrum: Spectrum, subsample: Subsample) -> bool:
    """Look for a gap between the trajectories' ranges in an eigenfunction that never decays."""
    starts = np.flatnonzero(np.diff(subsample.trajectory, prepend=-1))
    for j in np.flatnonzero(np.abs(spectrum.eigenvalues - 1) < 0.05):
        function = subsample.functions[:, j].real
        lows, highs = np.minimum.reduceat(function, starts), np.maximum.reduceat(function, starts)
        order = lows.argsort()
        if (lows[order][1:] > np.maximum.accumulate(highs[order])[:-1] + 0.2).any():
            return True
    return False
