"""Notes on how a result was had: what its names were taken as, and how the data were weighed."""

import json

import numpy as np

from koopdict.equations.diagnosis.replicas.statistics import TERM
from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.fields.line_fit import LineFit
from koopdict.equations.integration.signals import PULSES
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.plan import Kind
from koopdict.equations.result import Result
from koopdict.equations.search.likelihood_scorer import delay_name
from koopdict.formulas.syntax import parse
from koopdict.training.estimator import parameter_notes

MANY_OUTLIERS = 0.05  # of a column's rows: so many draw a warning
_BLIND = 0.8  # of the residuals' variance: a check that allows such a gain can hardly fail
_FEW_READINGS = 20
_FITTED = {
    Kind.TERMS: "The equations were then fitted to the measurements themselves.",
    Kind.SPARSE_FIELD: "The solution was then fitted to the measurements themselves.",
    Kind.FORCE: "The drift and the random force were fitted to the measurements themselves.",
}
_COURSES = {"held": "held", "linear": "joined by lines", "smooth": "interpolated smoothly"}


def notes_on(result: Result) -> list[str]:
    """Give all that apply."""
    notes = [_FITTED[result.kind]] if result.kind in _FITTED else []
    for write in (
        _roles,
        _functions,
        _outliers,
        _noise,
        _offsets,
        _mesh,
        _inputs,
        _weak_checks,
        _terms,
    ):
        notes += write(result)
    return notes


def _roles(result: Result) -> list[str]:
    model = result.model
    if not model.is_written:
        return []
    doses = [name for name in model.inputs if model.interpolation[name] == PULSES]
    roles = {
        "constants": model.written_constants,
        "unknown functions": list(model.functions),
        "inputs": [name for name in model.inputs if name not in doses],
        "doses": doses,
        "hidden states": model.hidden,
        "fitted starts": [] if result.kind == Kind.WEAK_LAW else model.unknown_starts,
    }
    return [f"Taken as {role}: {', '.join(names)}." for role, names in roles.items() if names]


def _functions(result: Result) -> list[str]:
    notes = []
    for name, curve in result.curves.items():
        if not curve.n_gaussians:
            notes.append(f"{name} was left a constant: no Gaussian would pay for its numbers.")
        if curve.formula and parse(curve.formula).names:
            notes.append(
                f"A short formula fits as well as the Gaussians: {name} = {curve.formula}. For "
                "intervals of its numbers, write it into the law with names for them."
            )
    return notes


def set_aside(data: Measurements | None) -> list[tuple[str, float]]:
    """Say which readings of each column were outliers, with their share of its rows."""
    if data is None:
        return []
    return [
        (f"Outliers of {name} were set aside: {data.rows(np.flatnonzero(marks))}.", marks.mean())
        for name, marks in zip(data.names, data.outliers.T)
        if marks.any()
    ]


def _outliers(result: Result) -> list[str]:
    return [text for text, share in set_aside(result.data) if share <= MANY_OUTLIERS]


def _noise(result: Result) -> list[str]:
    fit, notes = result.fit, []
    if isinstance(fit, SolutionFit):
        names = fit.data.names
        for name, word, kind in zip(names, fit.data.noise_words, fit.likelihood.kinds):
            if kind.note and word == "auto":
                notes.append(f"The noise of {name} {kind.note}, and was weighted so.")
        for sensor in fit.drifts if result.curvature else ():
            notes.append(
                f"The errors of {names[sensor]} drift smoothly, which widens the intervals."
            )
        for name in names:
            delay = fit.constants.get(delay_name(name))
            if delay:
                notes.append(
                    f"There is a delay between the channels: {name} is {abs(delay):.2g} in time "
                    f"{'ahead of' if delay > 0 else 'behind'} {names[0]}, and was shifted back."
                )
    if isinstance(fit, ForceFit):
        if fit.data.longest <= 2:
            notes.append(
                "In pairs, a sensor's noise cannot be told from the force. It was taken for none."
            )
        blurred = [name for name, variance in zip(fit.data.names, fit.mean_noise) if variance < 0]
        if blurred:
            notes.append(
                f"The readings of {', '.join(blurred)} are smoother than the path, as a camera's "
                "exposure makes them. That blur was allowed for."
            )
        notes += [
            f"Each reading of {name} keeps {memory:.0%} of the last one, as a slow sensor's does. "
            "That was taken for noise, so the equations and their samples are of the path itself."
            for name, memory in zip(fit.data.names, fit.memories)
            if memory >= 0.01
        ]
    return notes


def _offsets(result: Result) -> list[str]:
    if not (isinstance(result.fit, LineFit) and result.fit.offsets.size):
        return []
    return [
        f"The sensors seem offset, by up to {np.abs(result.fit.offsets).max():.2g}, and that was "
        "allowed for. A steady source would look the same, and so cannot be found."
    ]


def _mesh(result: Result) -> list[str]:
    if not isinstance(result.fit, FieldLawFit):
        return []
    likelihood = result.fit.likelihood
    note = f"The mesh has {len(likelihood.mesh.x)} points"
    if likelihood.n_splines:
        note += f", and each fitted start {likelihood.n_splines} splines"
    outliers = int(likelihood.data.outliers.sum())
    of_outliers = [f"Outliers that were set aside: {outliers}."] if outliers else []
    return [f"{note}.", *likelihood.noise_notes, *of_outliers]


def _inputs(result: Result) -> list[str]:
    fit = result.fit
    if fit is None or result.model.space:
        return []
    kinds = fit.likelihood.inputs.kinds
    driving = [name for name in kinds if name in fit.ode.driving]
    return [f"Between its samples, {name} is {_COURSES[kinds[name]]}." for name in driving]


def _weak_checks(result: Result) -> list[str]:
    """Say so where chance alone would let one more term remove most of the residuals."""
    gains = [check for check in result.checks if check.name == TERM and check.passed]
    # A misfit that is too small to matter may be removed whole, however long the record is.
    columns = ", ".join(check.column for check in gains if _BLIND < check.expected[1] < 1)
    if not columns or result.judged.count > _FEW_READINGS:
        return []
    return [f"The readings of {columns} are so few that only a gross fault of the law would show."]


def _terms(result: Result) -> list[str]:
    model = result.model
    if not any(entry.term.is_grown for entry in result.estimate.support):
        return [] if model.is_written else parameter_notes(model.dictionary)
    kept = [model.dictionary.names()[j] for j in model.kept]
    listed = json.dumps(kept, separators=(",", ":"), ensure_ascii=False)
    return [f"To fit just these terms again: 'dictionary.terms={listed}'"]
