"""The regression proposes equations for a field, and their solutions decide among them."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopdict.dictionaries import Terms
from koopdict.equations.diagnosis.rivals import Contender
from koopdict.equations.plan import Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.regression.forms import Form
from koopdict.equations.result import Result
from koopdict.equations.search.estimates import Estimate, Support, unknowns
from koopdict.equations.stages.regression import judged, select
from koopdict.formulas.calculus import derivative

_CAUTIONS = 200, 20, 2, 0.3
_AS_GOOD = 0.015  # a relative difference of misfits that does not pay for more terms
_LONGEST_CONTENDER = 4  # terms


def pruned(posed: Posed, plan: Plan, result: Result) -> tuple[Plan, Result]:
    """Select with several cautions, and give the shortest that solves about as well as any.

    False terms can lower a residual by cancelling other terms' noise, or the differences' error.
    The plan that led to the winner comes with it.
    """
    choices: list[tuple[Plan, Result]] = []
    if plan.selects and not plan.by_condition:
        for caution in _CAUTIONS:
            cautious = replace(plan, caution=caution, rescans=False)
            choices.append((cautious, select(posed, cautious, result.table, result.estimate)))
        # A factor of the field can pass for a term, by hiding it where noise rules.
        choices.append((cautious, _selected_among(posed, cautious, result, _is_semilinear(result))))
    choices.append((plan, result))

    distinct = {choice[1].estimate.support: choice for choice in choices}
    shortest_first = [distinct[support] for support in sorted(distinct, key=unknowns)]
    tested = [(its_plan, judged(posed, each)) for its_plan, each in shortest_first]
    misfits = np.array([each.judged.log_misfit for _, each in tested])
    return tested[int(np.argmax(misfits <= misfits.min() + _AS_GOOD))]


def _is_semilinear(result: Result) -> list[bool]:
    """Mark the terms in which no derivative has a factor that varies."""
    fields = set(result.model.columns)
    return [
        not any(derivative(term.formula, x).names for x in set(term.formula.names) - fields)
        for term in result.table.library.terms
    ]


def _selected_among(posed: Posed, plan: Plan, result: Result, marks: list[bool]) -> Result:
    table = copy.copy(result.table)  # which shares the columns that are already computed
    table.library = table.library.among(np.c_[marks])
    selected = select(posed, replace(plan, rescans=False), table, Estimate({}, {}))
    return replace(selected, table=result.table)


def contenders_of_one_term(posed: Posed, plan: Plan, result: Result) -> list[Contender]:
    """Look for other derivatives that explain the data too, if the answer has a single term.

    One travelling wave, or one mode, obeys an equation of one term, whatever its law is.
    """
    support = result.estimate.support
    if not (plan.selects and result.judged.word == "explains" and len(support) == 1):
        return []
    is_other = [term != support[0].term for term in result.table.library.terms]
    other = _selected_among(posed, replace(plan, caution=1), result, is_other)

    def derivatives(entries: Support) -> set[str]:
        return {x for entry in entries for x in entry.term.formula.names} - set(posed.model.names)

    is_short = len(other.estimate.support) <= _LONGEST_CONTENDER
    if not is_short or derivatives(other.estimate.support) == derivatives(support):
        return []
    verdict = judged(posed, other).judged
    leaves_more = verdict.is_improvable and not result.judged.is_improvable
    explains = verdict.word == "explains" and not leaves_more
    return [Contender(other.estimate, is_tied=True, fits_as_well=True)] if explains else []


def spelled_out(result: Result, forms: Sequence[Form]) -> Result:
    """Give the same equations with each form, such as a Laplacian, as its plain terms."""
    model = result.model
    assert isinstance(model.dictionary, Terms)
    parts_of_forms = {form.text: form.terms for form in forms}
    sums = [parts_of_forms.get(text, {text: 1}) for text in model.dictionary.names()]
    # The parts of a form that is not in use are no alternative, since they were not offered alone.
    offered = [parts for j, parts in enumerate(sums) if j in model.kept or len(parts) == 1]
    texts = list(dict.fromkeys(text for parts in offered for text in parts))
    factors = np.array([[parts.get(text, 0) for parts in sums] for text in texts])
    terms = Terms(texts, init=model.parameters).build(model.dictionary.variables)
    terms.units.copy_(model.dictionary.units)
    terms.assign(model.dictionary.values.detach())
    plain = replace(model, dictionary=terms, coefficients=factors @ model.coefficients)
    if not result.numbers.errors:
        return replace(result, model=plain)

    errors = dict(result.numbers.errors)
    variances = np.zeros(model.coefficients.shape)
    for name, place in model.places.items():
        variances[place] = errors.pop(name) ** 2
    for name, (term, equation) in plain.places.items():
        is_part = factors[term] != 0
        errors[name] = np.sqrt(factors[term, is_part] ** 2 @ variances[is_part, equation])
    return replace(result, model=plain, numbers=replace(result.numbers, errors=errors))
