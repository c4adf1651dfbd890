"""Checks of whether other terms might do as well as those that were found."""

import math
from functools import cache

import numpy as np

from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.projection import Projection
from koopdict.equations.result import Result
from koopdict.equations.search.table import SEVERAL
from koopdict.equations.search.terms import Term, degree

_UNFINISHED = {
    "search": "The search for terms stopped at its limit of fits, so other equations may fit as "
    "well or better. List fewer terms, or add runs from other starts.",
    "multistart": "The search for the constants stopped at its limit of work, after {count} "
    "starts. Too few independent ones reached its best optimum, so a better one may exist. Give "
    "bounds or init, fix the constants that you know, or compare another seed.",
}
_RIVALS_SHOWN, _TERMS_SHOWN = 3, 8
_UNCERTAIN = 0.05  # the limit of `Evidence.uncertainty`
_SURPRISING = 3.0  # the limit of `Evidence.left_out`
_LONGEST_GROWN = 5  # unknowns in an equation's grown terms; right answers seldom have more
# The sine of the angle from a kept term to the other kept ones, and to the whole library.
_COLLINEAR, _DEPENDENT = 1e-3, 1e-7


def unfinished_search(result: Result) -> list[str]:
    doubtful = [stop for stop in result.stops if stop.is_doubtful]
    return [_UNFINISHED[stop.solver].format(count=stop.steps) for stop in doubtful]


def rivals(result: Result) -> list[str]:
    """Show the closest rivals, if any of them matters."""
    model, warnings = result.model, []
    if not any(rival.matters for rival in result.rivals):
        return []
    others = [rival.model for rival in result.rivals]
    if model.is_written:
        optima = [r.model for r in result.rivals if r.estimate.support == result.estimate.support]
        others = [other for other in others if not any(other is each for each in optima)]
        if optima:
            shown = "; or ".join(_other_constants(model, each) for each in optima[:_RIVALS_SHOWN])
            cure = "The data cannot tell these apart. Rule some out with bounds."
            warnings.append(f"Other constants fit about as well: {shown}. {cure}")
    if others:
        warnings.append(_other_equations(result, others[:_RIVALS_SHOWN]))
    return warnings


def _other_constants(model: Equations, other: Equations) -> str:
    return ", ".join(
        f"{name} = {value:.3g}"
        for name, value in other.constants.items()
        if name in model.written_constants
        if not math.isclose(value, model.constants[name], rel_tol=0.02)
    )


def _other_equations(result: Result, others: list[Equations]) -> str:
    model = result.model

    def terms_by_equation(equations: Equations) -> list[set[str]]:
        names = np.array(equations.dictionary.names())
        return [set(names[column != 0]) for column in equations.coefficients.T]

    def lines_that_differ(other: Equations) -> str:
        lines = {line.split(" = ")[0]: line for line in other.strings()}
        pairs = zip(model.left_sides(), terms_by_equation(other), terms_by_equation(model))
        changed = [side for side, theirs, ours in pairs if theirs != ours]
        return " and ".join(lines[side] for side in changed or model.left_sides())

    start = (result.evidence and result.evidence.next_start) or {}
    place = ", ".join(f"{name} = {value:.3g}" for name, value in start.items())
    what, cure = "terms", f"A run from {place or 'another start'} would tell them apart."
    if model.force:
        cure = "A longer record would tell them apart."
    elif all(terms_by_equation(other) == terms_by_equation(model) for other in others):
        what = "numbers"
        if model.hidden:
            cure = "Measure the hidden states, or bound the rates in a Law."
    return f"Other {what} fit about as well: {'; or '.join(map(lines_that_differ, others))}. {cure}"


def weak_evidence(result: Result) -> list[str]:
    """Doubt found terms that fit, but which the data hardly test."""
    model, evidence, doubts = result.model, result.evidence, []
    if evidence is None or result.judged.is_alarming.any():
        return []
    # The box around a law's hidden states holds many that no run could reach.
    if not (model.is_written and model.hidden):
        if evidence.uncertainty > _UNCERTAIN:
            doubts.append(
                f"the errors of their numbers move them by {evidence.uncertainty:.0%} just outside "
                "the data"
            )
        if evidence.left_out > _SURPRISING:
            doubts.append(
                f"fitted without the outermost rows, they miss those by {evidence.left_out:.2g} "
                "times the usual misfit"
            )
    if model.is_written and _may_imitate(result):
        doubts.append("they hold functions that may only imitate something else")
    if not doubts:
        return []
    what, cure = "these equations", "Add runs that reach further."
    if model.is_written:
        what, cure = "the terms that were found", "Give the terms that you expect."
    return [f"The data do not single out {what}: {'; and '.join(doubts)}. {cure}"]


def _may_imitate(result: Result) -> bool:
    """Tell whether the terms for a ? hold several functions, or one of a hidden state."""
    formulas = {entry.term.formula for entry in result.estimate.support}
    functions = [formula for formula in formulas if degree(formula) is None]
    hidden = set(result.model.hidden)
    return len(functions) > 2 or any(hidden.intersection(each.names) for each in functions)


def collinear_terms(result: Result) -> list[str]:
    """Name the kept terms that the other kept or fixed terms can imitate."""
    model = result.model
    # The likelihood names its own rivals, and what it cannot tell of hidden states.
    is_determined = np.isfinite([result.numbers.errors[name] for name in model.places]).all()
    if result.curvature and (model.hidden or is_determined):
        return []
    is_kept, names = model.coefficients != 0, model.dictionary.names()
    projection = Projection(model.dictionary, result.rows)
    columns = projection.columns(is_kept).terms
    norms = np.linalg.norm(columns, axis=0)

    @cache
    def sines(chosen: tuple[int, ...]) -> np.ndarray:
        """Give the sine of each term's angle to the span of the others."""
        _, sizes, directions = np.linalg.svd(columns[:, chosen] / norms[list(chosen)], False)
        return np.square(directions.T / sizes.clip(1e-16)).sum(1) ** -0.5

    imitated: dict[str, None] = {}
    for kept, allowed in zip(is_kept.T, model.dictionary.allowed(model.names).T):
        with_fixed = kept | (allowed & ~projection.varying)
        for among, limit in (kept, _COLLINEAR), (with_fixed, _DEPENDENT):
            chosen = np.flatnonzero(among & (norms > 0))
            angles = sines(tuple(chosen))
            if (kept[chosen] & (angles < limit)).any():
                imitated |= dict.fromkeys(names[j] for j in chosen[angles < 10 * limit])
    if not imitated:
        return []
    listed = ", ".join(list(imitated)[:_TERMS_SHOWN])
    if len(imitated) > _TERMS_SHOWN:
        listed += ", ..."
    return [
        f"The terms {listed} are nearly collinear on this data, so other equations fit as well. "
        "Remove some, or add trajectories from other starts."
    ]


def cancelling_terms(result: Result) -> list[str]:
    if result.curvature is None:
        return []
    return [
        f"The terms for {name} nearly cancel each other, so they probably imitate a missing one "
        "and fail away from the data. Give other terms, or add runs from other starts."
        for name, cancels in zip(result.model.names, result.table.cancelling(result.estimate))
        if cancels
    ]


def series_of_grown_terms(result: Result) -> list[str]:
    equations = enumerate(result.model.names)
    falls_short = result.judged.word != "explains"
    names = [name for e, name in equations if _is_a_series(result.estimate.terms(e), falls_short)]
    if not names:
        return []
    return [
        f"The terms for {' and '.join(names)} look like a series for a function that could not "
        "be found, and hold only close to the data. List the terms that you expect."
    ]


def _is_a_series(terms: list[Term], falls_short: bool) -> bool:
    """Several grown terms are one if the equation is long, or still `falls_short` of the noise.

    So are very long ones, and a product of several functions that falls short.
    """
    grown = [term for term in terms if term.is_grown]
    length = sum(term.length + len(term.parameters) for term in grown)
    functions = [factor for term in grown for factor in term.product or () if factor.argument]
    if len(grown) > 1 and len(terms) >= SEVERAL:
        return True
    return (max(len(grown), len(functions)) > 1 and falls_short) or length > _LONGEST_GROWN


def wave_in_time(result: Result) -> list[str]:
    """Doubt a grown wave that forces a lone state. Further runs would not share its phase."""
    model = result.model
    if len(model.states) != 1 or model.inputs or model.space or len(result.numbers.runs) > 1:
        return []
    grown = [term.formula for term in result.estimate.terms(0) if term.is_grown]
    waves = [node for each in grown for node in each.walk() if node.operation in ("sin", "cos")]
    if not any(model.time_name in wave.names for wave in waves):
        return []
    return [
        "The wave in time may stand for a state that was not measured. "
        "If this is a position that swings by itself, set order=2."
    ]
