"""Running the stages for an estimator, and putting what they find in the user's terms."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from koopdict.dictionaries import Terms
from koopdict.equations.candidate import Candidate
from koopdict.equations.model import Equations
from koopdict.equations.projection import Projection
from koopdict.equations.refinement import stages
from koopdict.equations.refinement.causes import likely_cause, standard_errors
from koopdict.equations.refinement.guesses import guess_states
from koopdict.equations.refinement.likelihood import Fit
from koopdict.equations.refinement.proposals import Proposals
from koopdict.equations.refinement.weighing import levels
from koopdict.equations.regression import Regression
from koopdict.equations.rows import estimated_rows
from koopdict.equations.verdict import Verdict, rival_warnings
from koopdict.numerics.shards import BLOCKS, held_out_blocks

_LARGE = 1e8
_MANY_OUTLIERS = 0.05


@np.errstate(all="ignore")  # many a trial overflows, and is dropped for it
def against_measurements(
    candidate: Candidate, refine: bool | None, chooses: bool, derivative: str
) -> Candidate:
    """Judge an ODE by its solutions. With `refine`, fit those first; with None, if that helps."""
    model, data = candidate.model, candidate.measurements
    assert data is not None
    fit, refined = None, None
    with _progress_bar() as tick:
        # A pass costs states² × unknowns for each sample, and a fit makes about a hundred.
        is_large = (
            len(data.times) * len(model.states) ** 2 * np.count_nonzero(model.coefficients) > _LARGE
            and len(model.states) > 6
        )
        # Grown terms that are exact may yet be a series, and no regression has chosen among them.
        may_suffice = candidate.remarks["derivative"] != "weak" and not candidate.earlier
        if refine is False or (refine is None and (is_large or may_suffice)):
            fit = stages.follow(model, data)
        suffices = fit and (
            (data.is_plain and stages.is_exact(fit))
            or (is_large and _verdict(fit, []).word == "explains")
        )
        if refine or (refine is None and not suffices):
            allowed, count = candidate.objective.allowed, int(np.isfinite(data.values).sum())
            proposals = Proposals(
                candidate.projection,
                candidate.search,
                allowed,
                chooses,
                count,
                candidate.rng,
                candidate.screened,
                candidate.grown,
            )
            # The search goes on moving the dictionary's parameters, so the model gets a copy.
            candidate = replace(
                candidate, model=replace(model, dictionary=copy.deepcopy(model.dictionary))
            )
            refined = stages.refine(candidate.model, data, proposals, tick, candidate.earlier)
    candidate = _adopt(candidate, refined, derivative) if refined else candidate
    fit = refined.fit if refined else fit or stages.follow(candidate.model, data)
    rivals = [each.equations for each in refined.rivals] if refined else []
    verdict, (notes, doubts) = _verdict(fit, rivals), _remarks(fit)
    doubts += rival_warnings(candidate.model, verdict.rivals, rivals)
    candidate = replace(candidate.noting(*notes), warnings=(*candidate.warnings, *doubts))
    return replace(
        candidate.judged(verdict, lambda: likely_cause(fit)), comparison=Comparison.of(fit)
    )


def _adopt(candidate: Candidate, refined: stages.Refined, derivative: str) -> Candidate:
    """Take a refined fit as the model, with its errors, and with rows that agree with it."""
    fit, model, rows = refined.fit, refined.fit.equations, candidate.rows
    *errors, open_directions = standard_errors(fit)
    if model.hidden or model.learns_delays:
        states, known = (
            guess_states(model, fit.likelihood.data),
            len(model.states) - len(model.hidden),
        )
        states[:, known:] = stages.smoothed(fit)[:, known:]
        rows = estimated_rows(model, fit.likelihood.data, states, derivative)[0]
    return replace(
        candidate.noting("The equations were then fitted to the measurements themselves."),
        model=model,
        rows=rows,
        projection=Projection(model.dictionary, rows),
        errors=(errors[0], errors[1]),
        held_out_score=_held_out_score(fit, rows, candidate.held_out_share),
        earlier=refined.fit.without_slopes(),
        warnings=tuple(_hidden_warnings(model, open_directions)),
    )


def _held_out_score(fit: Fit, rows: Regression, share: float) -> float | None:
    """Fit the same terms without the held-out blocks of time, and give their R² on those."""
    if (held_out := rows.split(share)[1]) is None:
        return None
    data = fit.likelihood.data
    count = min(BLOCKS, len(data.times))
    held = held_out_blocks(count, share)[np.arange(len(data.times)) * count // len(data.times)]
    blind = replace(fit.likelihood, data=replace(data, outliers=data.outliers | held[:, None]))
    return float(blind.maximise(fit.estimate).equations.r_squared(held_out).mean())


@dataclass(frozen=True)
class Comparison:
    """The measurements beside the solution, for the report."""

    times: np.ndarray  # (samples,)
    edges: np.ndarray  # (runs + 1,)
    readings: np.ndarray  # (samples, measured states)
    outliers: np.ndarray  # (samples, measured states)
    residuals: np.ndarray  # (samples, measured states)
    solution: np.ndarray  # (samples, all states)
    is_free: bool  # False: the measurements pulled it along

    @classmethod
    def of(cls, fit: Fit) -> Comparison:
        data = fit.likelihood.data
        return cls(
            data.times,
            data.edges,
            data.readings,
            data.outliers,
            fit.residuals,
            fit.filtered.states,
            not fit.likelihood.pull,
        )


def _verdict(fit: Fit, rivals: list[Equations]) -> Verdict:
    """Judge a fit by its solution. One that had to be held on track is judged without that help."""
    own, data, free = fit.likelihood, fit.likelihood.data, fit
    if fit.deviance == np.inf:
        unknown = np.full(len(data.names), np.inf)
        return Verdict(
            data.names, np.sqrt(own.variances.mean(0)), unknown, data.spread, len(data.times)
        )
    if not own.fixed and not fit.is_released:
        free = stages.follow(fit.equations, data)
    aside = {
        name: data.locate(np.flatnonzero(marks))
        for name, marks in zip(data.names, data.outliers.T)
        if marks.any()
    }
    misfit, lines = np.maximum(fit.misfit, free.misfit), [each.strings() for each in rivals]
    return Verdict(
        data.names,
        np.maximum(levels(fit), levels(free) if free.deviance < np.inf else 0),
        misfit,
        data.spread,
        int(own.counts.min()),
        lines,
        aside,
    )


def _remarks(fit: Fit) -> tuple[list[str], list[str]]:
    """Give the notes on how the measurements were taken, and the warnings."""
    own, data = fit.likelihood, fit.likelihood.data
    notes: list[str] = []
    warnings: list[str] = []
    for name, marks, variances in zip(data.names, data.outliers.T, own.variances.T):
        if marks.any():
            text = f"Outliers of {name} were set aside: {data.rows(np.flatnonzero(marks))}."
            (warnings if marks.mean() > _MANY_OUTLIERS else notes).append(text)
        if np.ptp(variances):
            notes.append(f"The noise of {name} grows with its size, and was weighted so.")
    for name, lead in zip(data.names[1:], [] if data.leads is None else data.leads[1:]):
        notes.append(
            f"There is a delay between the channels: {name} is {abs(lead):.2g} in time "
            f"{'ahead of' if lead > 0 else 'behind'} {data.names[0]}, and was shifted back."
        )
    ways = {"held": "held", "linear": "joined by lines", "smooth": "interpolated smoothly"}
    notes += [
        f"Between its samples, {name} is {ways[kind]}."
        for name, kind in own.model.interpolation.items()
    ]
    return notes, warnings


def _hidden_warnings(model: Equations, open_directions: int) -> list[str]:
    """Say how far the measurements determine the hidden states."""
    terms = model.dictionary
    assert isinstance(terms, Terms)
    names, used = ", ".join(model.hidden), {n for j in model.kept for n in terms.formulas[j].names}
    if not model.hidden:
        return []
    if open_directions > len(model.hidden) or not used >= set(model.hidden):
        return [
            f"The measurements cannot determine the hidden {names}: other courses and other "
            "coefficients predict them just as well. Give fewer terms, or measure more."
        ]
    scale = (
        f"The measurements cannot determine the scale of the hidden {names}, so the coefficients "
        "without a standard error are one choice of many. Predictions do not depend on it."
    )
    return [scale] if open_directions else []


@contextmanager
def _progress_bar() -> Iterator[Callable[[], None]]:
    """Give a function to call for each fit. A terminal shows their count, and keeps no trace."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda: None
        return
    columns = "{task.description}", BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Solving the equations (the first run ever compiles)", total=None)
        counts = itertools.count(1)
        yield lambda: bar.update(task, description=f"Fitting the measurements, fit {next(counts)}")
