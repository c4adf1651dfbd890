"""Checks of what the equations leave unexplained."""

import numpy as np

from koopdict.equations.diagnosis import causes
from koopdict.equations.diagnosis.checks.numbers import pulled_constants
from koopdict.equations.diagnosis.notes import MANY_OUTLIERS, set_aside
from koopdict.equations.diagnosis.replicas.wording import (
    differences,
    likely_fault_of_a_force,
    likely_fault_of_the_noise,
)
from koopdict.equations.diagnosis.row_verdicts import UNCLEAR, likely_gap
from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.plan import Kind
from koopdict.equations.result import Result

_LACKING = (
    "The law may lack a term, or a state such as a second phase; or a sensor may drift. The "
    "report's residuals show where."
)
_POOR_FIT = 0.9  # R²
_WORSE_THAN_THE_MEAN = -0.3  # R²; a flat signal in a few readings may fall a little below 0
_ROUGH_DERIVATIVE = 1e-3  # its error's share of its energy


def misfit_and_its_cause(result: Result) -> list[str]:
    """Voice a misfit with its cause. Short runs can differ without any misfit being plain."""
    verdict, model = result.judged, result.model
    if result.kind == Kind.FIELD and not result.stretches and np.isinf(verdict.misfit).any():
        return [
            "The equations could not be tested against the measurements: gaps touch every point."
        ]
    unlike_runs = None
    if result.fit and verdict.may_matter and not (model.space or model.force):
        unlike_runs = causes.unlike_runs(result.fit, model.written_constants)

    if not np.isfinite(verdict.misfit).all():
        warning = "The equations' solutions blow up or leave a term's domain."
    elif verdict.is_alarming.any():
        columns = zip(verdict.names, verdict.misfit, verdict.noise, verdict.is_alarming)
        sizes = "; ".join(
            f"{name} by {misfit:.2g}, where its noise is {noise:.2g}"
            for name, misfit, noise, is_alarming in columns
            if is_alarming
        )
        warning = f"The misfit is far above the noise: the equations miss {sizes}."
    elif verdict.is_refuted:
        warning = differences(result.checks, bool(model.force))
    else:
        return [unlike_runs] if unlike_runs else []
    late_input = result.fit and causes.late_input(result.fit)
    return [f"{warning} {late_input or unlike_runs or _likely_fault(result)}"]


def _likely_fault(result: Result) -> str:
    """Say what the equations themselves probably lack."""
    if result.kind == Kind.SPARSE_FIELD:
        return "Terms may be missing, or the sensors may differ."
    if result.model.force:
        return likely_fault_of_a_force(result.checks) or UNCLEAR
    if fault := likely_fault_of_the_noise(result.checks):
        return fault
    if not result.model.is_written:
        return likely_gap(result.model, result.rows)
    if pulled_constants(result):
        return "A bound may be wrong."
    assert result.fit is not None
    return causes.missing_term(result.fit, result.model) or _LACKING


def solution_needs_help(result: Result) -> list[str]:
    if result.kind != Kind.LAW or result.fit is None or result.fit.is_unaided:
        return []
    return [
        "The law's solution strays from the data, so its constants were fitted to short stretches. "
        'For plain least squares, set noise="equal"; for a random force, add + s*dW.'
    ]


def unresolved_solution(result: Result) -> list[str]:
    fit = result.fit
    return [fit.likelihood.doubt] if isinstance(fit, FieldLawFit) and fit.likelihood.doubt else []


def worse_than_the_mean(result: Result) -> list[str]:
    """Between sparse samples any misfit looks like noise. But no right law loses to a constant."""
    if result.kind not in (Kind.LAW, Kind.FIELD_LAW) or result.judged.is_alarming.any():
        return []
    return [
        f"The law fits {name} worse than its mean does: R² is {r_squared:.2f}. Check its starts, "
        "its doses and its units."
        for name, r_squared in result.scores.r_squared.items()
        if r_squared < _WORSE_THAN_THE_MEAN
    ]


def many_outliers(result: Result) -> list[str]:
    return [text for text, share in set_aside(result.data) if share > MANY_OUTLIERS]


def unheeded_noise(result: Result) -> list[str]:
    """Only the fit of a solution knows limits and counts. Any other must say so."""
    data = result.data
    if data is None or (isinstance(result.fit, SolutionFit) and result.curvature):
        return []
    warnings = [
        f"{count} readings of {name} are only limits, and were left out, which biases the fit. "
        "Only the fit of a solution, with no random force, can use them."
        for name, count in zip(data.names, np.count_nonzero(data.limit_sides, axis=0))
        if count
    ]
    if result.model.force and {"counts", "totals"} & set(data.noise_words):
        warnings.append("Under a random force, the noise of counts was taken for a constant one.")
    return warnings


def _is_judged_by_solutions(result: Result) -> bool:
    """Tell whether solutions have had the last word, so that poor derivatives do no harm."""
    if result.kind == Kind.FIELD:
        return bool(result.stretches) and result.judged.word == "explains"
    return result.fit is not None


def poor_regression(result: Result) -> list[str]:
    model, warnings = result.model, []
    if model.is_written or model.force:
        return []
    has_rates = result.rows.targets.any(0)
    for equation, (name, r_squared) in enumerate(result.scores.r_squared.items()):
        if has_rates[equation] and not model.coefficients[:, equation].any():
            warnings.append(f"No term explains {name} better than noise would. Try other terms.")
        elif r_squared < _POOR_FIT and not _is_judged_by_solutions(result):
            warnings.append(
                f"Poor fit for {name}: R² is {r_squared:.2f}. Terms may be missing, a parameter "
                "may sit in a local minimum, or the data are very noisy."
            )
    return warnings


def rough_derivatives(result: Result) -> list[str]:
    if result.curvature or (result.model.space and _is_judged_by_solutions(result)):
        return []
    return [
        f"The derivative of {name} is uncertain by about {error:.0%}: the samples are too far "
        "apart or too noisy for differences. Small terms may be wrong or missing."
        for name, error in zip(result.model.names, result.rows.roughness)
        if error**2 > _ROUGH_DERIVATIVE
    ]
