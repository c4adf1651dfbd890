"""The regression proposes equations for a field, and their solutions decide among them."""

import copy
from dataclasses import replace

import numpy as np

from koopdict.equations.diagnosis.verdict import missing
from koopdict.equations.fields.stretches import Stretches
from koopdict.equations.search.library import Estimate, unknowns
from koopdict.equations.selection import select
from koopdict.equations.stages import Finding, Plan, Posed
from koopdict.formulas.calculus import derivative
from koopdict.training.progress_bar import tick

_CAUTIONS = 0.3, 2, 20, 200
_AS_GOOD = 0.015  # a relative difference of misfits that does not pay for more terms
_LONGEST_RIVAL = 4  # terms
_UNTESTED = "Gaps touch every point, so the equations could not be tested against the measurements."


def judge(posed: Posed, finding: Finding) -> Finding:
    """Give a finding the verdict of its solutions."""
    tick("Solutions of the field")
    model, rows = finding.model, finding.rows
    verdict, advanced = Stretches(model, posed.record).judge(model, rows.roughness)
    doubts = verdict.warnings(lambda: missing(model, rows)) if advanced else [_UNTESTED]
    return replace(finding, verdict=verdict, warnings=tuple(doubts), comparison=advanced)


def log_misfit(judged: Finding) -> float:
    assert judged.verdict is not None
    return judged.verdict.log_misfit


def pruned(posed: Posed, plan: Plan, finding: Finding) -> tuple[Plan, Finding]:
    """Select with ever more caution, and give the shortest that solves about as well as any.

    False terms can lower a residual by cancelling other terms' noise, or the differences' error.
    """
    cautions = _CAUTIONS if plan.selects and not plan.by_condition else ()
    plans = [replace(plan, caution=each, rescans=False) for each in cautions[::-1]]
    found = [(each, select(posed, each, finding.table, finding.estimate)) for each in plans]
    if plans:  # a factor of the field can pass for a term by hiding it where noise rules
        plain = _select_among(posed, plans[-1], finding, _is_semilinear(finding))
        found.append((plans[-1], replace(plain, table=finding.table)))
    distinct = {each.estimate.support: (own, each) for own, each in [*found, (plan, finding)]}
    shortest_first = map(distinct.__getitem__, sorted(distinct, key=unknowns))
    judged = [(own, judge(posed, each)) for own, each in shortest_first]
    misfits = np.array([log_misfit(each) for _, each in judged])
    return judged[int(np.argmax(misfits <= misfits.min() + _AS_GOOD))]


def _is_semilinear(finding: Finding) -> list[bool]:
    """Mark the terms in which no derivative has a factor that varies."""
    fields = set(finding.model.columns)
    return [
        not any(derivative(term.formula, x).names for x in set(term.formula.names) - fields)
        for term in finding.table.library.terms
    ]


def _select_among(posed: Posed, plan: Plan, finding: Finding, marks: list[bool]) -> Finding:
    table = copy.copy(finding.table)
    table.library = table.library.among(np.c_[marks])
    return select(posed, replace(plan, rescans=False), table, Estimate({}, {}))


def with_rival(posed: Posed, plan: Plan, finding: Finding) -> Finding:
    """One travelling wave, or one mode, obeys an equation of one term, whatever its law is."""
    support, verdict = finding.estimate.support, finding.verdict
    assert verdict is not None
    if not (plan.selects and verdict.word == "explains" and len(support) == 1) or verdict.rivals:
        return finding
    others = [each != support[0].term for each in finding.table.library.terms]
    other = _select_among(posed, replace(plan, caution=1), finding, others)
    own, theirs = (
        {name for entry in each for name in entry.term.formula.names} - set(posed.model.names)
        for each in (support, other.estimate.support)
    )
    if own == theirs or len(other.estimate.support) > _LONGEST_RIVAL:
        return finding
    if not (judged := judge(posed, other).verdict) or judged.word != "explains":
        return finding
    from koopdict.equations.diagnosis.rivals import rival_warnings  # loads Numba

    return replace(
        finding,
        verdict=replace(verdict, rivals=[other.model.strings()]),
        warnings=(*finding.warnings, *rival_warnings(finding.model, [other.model])),
    )
