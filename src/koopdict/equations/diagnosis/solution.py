"""What a solution says beside the measurements: the verdict, the notes and the standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.diagnosis.verdict import Verdict
from koopdict.equations.likelihood.annealing import follow
from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import linearise
from koopdict.equations.likelihood.noise import correlation_time
from koopdict.equations.model import Equations

_NULL = 1e-7  # a singular value of the normalised slopes
_MANY_OUTLIERS = 0.05


@dataclass(frozen=True)
class Comparison:
    """The measurements beside the solution, for the report."""

    times: np.ndarray  # (samples,)
    edges: np.ndarray  # (runs + 1,)
    readings: np.ndarray  # (samples, measured states)
    outliers: np.ndarray  # (samples, measured states)
    residuals: np.ndarray  # (samples, measured states)
    solution: np.ndarray  # (samples, all states)
    is_free: bool  # False: the measurements corrected it on the way

    @classmethod
    def of(cls, fit: Fit) -> Comparison:
        data = fit.likelihood.data
        measured = data.times, data.edges, data.readings, data.outliers
        return cls(*measured, fit.residuals, fit.filtered.states, not fit.likelihood.gain)


def verdict_of(fit: Fit, is_followed: bool = False) -> Verdict:
    """Judge a fit by its solution. One that had to be held on track is judged without that help."""
    own, data = fit.likelihood, fit.likelihood.data
    if fit.deviance == np.inf:
        noise, misfit = np.sqrt(own.variances.mean(0)), np.full(len(data.names), np.inf)
        return Verdict(data.names, noise, misfit, data.spread, len(data.times))
    free = fit if fit.is_free or is_followed else follow(fit)
    return Verdict(
        names=data.names,
        noise=np.maximum(fit.noise, free.noise if free.deviance < np.inf else 0),
        misfit=np.maximum(fit.misfit, free.misfit),
        spread=data.spread,
        count=int(own.seen.sum(0).min()),
        outliers={
            name: data.locate(np.flatnonzero(marks))
            for name, marks in zip(data.names, data.outliers.T)
            if marks.any()
        },
    )


def remarks(fit: Fit) -> tuple[list[str], list[str]]:
    """Give the notes on how the measurements were taken, and the warnings."""
    own, data = fit.likelihood, fit.likelihood.data
    notes: list[str] = []
    warnings: list[str] = []
    for name, marks in zip(data.names, data.outliers.T):
        if marks.any():
            text = f"Outliers of {name} were set aside: {data.rows(np.flatnonzero(marks))}."
            (warnings if marks.mean() > _MANY_OUTLIERS else notes).append(text)
        if law := dict(zip(data.names, own.noise_laws)).get(name):
            notes.append(f"The noise of {name} {law}, and was weighted so.")
        if lead := fit.constants.get(f"lead of {name}"):
            notes.append(
                f"There is a delay between the channels: {name} is {abs(lead):.2g} in time "
                f"{'ahead of' if lead > 0 else 'behind'} {data.names[0]}, and was shifted back."
            )
    ways = {"held": "held", "linear": "joined by lines", "smooth": "interpolated smoothly"}
    notes += [f"Between its samples, {u} is {ways[kind]}." for u, kind in own.inputs.kinds.items()]
    return notes, warnings


def standard_errors(fit: Fit) -> tuple[dict[str, float], int]:
    """Give the error of each unknown, and the number of directions that the data leave open.

    The covariance is τ (JᵀJ)⁻¹, for the scaled innovations' slopes J and correlation time τ.
    """
    own, (norms, sizes, directions) = fit.likelihood, _decompose(fit)
    blind, has_hidden = directions[sizes <= _NULL], len(fit.ode.states) > len(own.data.names)
    if own.gain and has_hidden and (exact := fit.under(gain=0.0)).deviance < np.inf:
        # Slopes at a fixed gain see a hidden state's scale, except along an exact solution.
        ideal = fit.under(data=replace(own.data, readings=own.data.readings - exact.residuals))
        _, ideal_sizes, ideal_directions = _decompose(ideal)
        blind = ideal_directions[ideal_sizes <= _NULL]
    count, seen = own.counts.sum(), sizes > _NULL
    inflation = correlation_time(np.where(own.seen, fit.filtered.innovations, np.nan))
    inflation *= count / max(count - len(norms), 1)
    errors = np.sqrt(inflation * np.square(directions[seen] / sizes[seen, None]).sum(0)) / norms
    errors[np.square(blind).sum(0) > 1e-6] = np.inf
    return dict(zip(fit.ode.unknown, errors.tolist())), len(blind)


def _decompose(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the slopes' norms, and the singular values and directions of the normalised slopes."""
    slopes = linearise(fit).triangle[:, :-1]
    norms = np.linalg.norm(slopes, axis=0).clip(1e-300)
    return norms, *np.linalg.svd(slopes / norms, full_matrices=False)[1:]


def hidden_warnings(model: Equations, open_directions: int) -> list[str]:
    """Say how far the measurements determine the hidden states."""
    names = ", ".join(model.hidden)
    if names and (open_directions > len(model.hidden) or not all(map(model.uses, model.hidden))):
        return [
            f"The measurements cannot determine the hidden {names}: other courses and other "
            "coefficients predict them just as well. Give fewer terms, or measure more."
        ]
    scale = (
        f"The measurements cannot determine the scale of the hidden {names}, so the coefficients "
        "without a standard error are one choice of many. Predictions do not depend on it."
    )
    return [scale] if names and open_directions else []
