"""The part of the search that gives a law's unknown functions their shapes."""

import math
from dataclasses import replace

from koopdict.equations.fields.laws.calibration import may_have_offsets
from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.functions.choice import GaussianSearch
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood import annealing
from koopdict.equations.likelihood.draws import LawDraws
from koopdict.equations.likelihood.fit import CHANCE, Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.multistart import Multistart
from koopdict.equations.likelihood.population import PopulationFit
from koopdict.equations.likelihood.reweighting import in_logarithms
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.stages.state import State

_MOST_ROUNDS = 6  # of choosing the shapes anew
_ROUNDS_OF_DRAWS = 3
_TO_REGAIN = 1.0  # in the deviance, for each reading: the most that new shapes win back for a noise


def shape_functions(state: State) -> None:
    """Choose each function's Gaussians, and learn the noise anew, in turn.

    A constant in a function's place may lead the solution far astray. So the first round has the
    process noise that the data prefer, which the later ones lower.
    """
    assert state.search is not None
    scorer, best = state.search.scorer, state.search.best
    if not scorer.library.model.functions:
        return
    fit = scorer.bind(best)
    if fit.likelihood.can_anneal and not scorer.library.model.shapes:
        fit = annealing.likeliest(annealing.anneal(fit)) or fit
    shaped = _with_best_shapes(ShapedFit(scorer.library, best.support, fit))
    shaped = _with_its_noise(shaped, state)
    if rival := _under_a_logarithmic_noise(shaped) or _with_offsets(shaped):
        _with_its_noise(rival, state)


def _with_offsets(shaped: ShapedFit) -> ShapedFit | None:
    """Give the best shapes beside offsets of a field's sensors, if they end a misfit.

    Where both are lacking, neither may pay by itself, since the other's misfit remains.
    """
    fit = shaped.fit
    if not (isinstance(fit, FieldLawFit) and may_have_offsets(fit) and fit.verdict.is_improvable):
        return None
    offset = maximise(fit.moved_under(replace(fit.likelihood, has_offsets=True)))
    rival = _with_best_shapes(replace(shaped, fit=offset))
    return rival if rival.fit.verdict.is_better(fit.verdict, is_shorter=False) else None


def _under_a_logarithmic_noise(shaped: ShapedFit) -> ShapedFit | None:
    """Give the best shapes under that noise, if they are better.

    Small readings that were missed pass for a constant noise, which then lets them be missed.
    """
    fit = shaped.fit
    if shaped.model.space or not isinstance(fit, SolutionFit):
        return None
    logarithmic = in_logarithms(fit)
    if not logarithmic or _bic(logarithmic) > _bic(fit) + _TO_REGAIN * fit.likelihood.n_values:
        return None
    rival = _with_best_shapes(replace(shaped, fit=logarithmic))
    return rival if _bic(rival.fit) < _bic(fit) else None


def _with_its_noise(shaped: ShapedFit, state: State) -> ShapedFit:
    """Go round until the likelihood stays. The state always holds the last answer, for Ctrl-C."""
    _go_on_from(shaped, state)
    for _ in range(_MOST_ROUNDS):
        changed = _under_the_next_likelihood(shaped.fit)
        if changed is None:
            break
        reshaped = _with_best_shapes(replace(shaped, fit=changed))
        if reshaped.fit.has_strayed and not shaped.fit.is_unaided:  # it cannot do without that help
            break
        shaped = reshaped
        _go_on_from(shaped, state)
    return shaped


def _bic(fit: Fit) -> float:
    return fit.full_deviance + fit.n_fitted * math.log(fit.likelihood.n_values)


def alternate_with_terms(state: State) -> None:
    """Choose among the listed terms and shape the functions in turn, until the terms stay.

    Gaussians that stood in for a term are slow to give way in its fit. A grown term would then be
    chosen for what they still get wrong.
    """
    for _ in range(_MOST_ROUNDS if state.posed.model.functions else 0):
        assert state.search is not None
        before = state.search.best
        state.search.descend(before)
        if state.search.best.support == before.support:
            return
        shape_functions(state)


def reconsider_constants(state: State) -> None:
    """If a misfit is left, draw the law's constants again, now beside the functions' shapes.

    The first multistart had a constant in each function's place, under which the right values of
    the others may fit badly, or not matter at all. Only if its optimum led nowhere does that count.
    """
    assert state.search is not None
    scorer, best = state.search.scorer, state.search.best
    model = scorer.library.model
    if not model.functions or state.multistart is None:
        return
    fit = scorer.bind(best)
    if fit.verdict.word == "explains":
        state.multistart = replace(state.multistart, status="converged", is_doubtful=False)
        return
    written = {name: model.constants[name] for name in model.written_constants}
    if not (written and state.plan.rescans) or model.population:
        return
    multistart = Multistart(written, model.per_run)
    draws = LawDraws(replace(model, constants=written), fit, state.sizes, state.posed.rng)
    multistart.run(draws, [fit.likelihood.gain], _ROUNDS_OF_DRAWS)
    if multistart.optima and multistart.optima[0].deviance < fit.deviance - CHANCE:
        _go_on_from(ShapedFit(scorer.library, best.support, multistart.optima[0]), state)
        shape_functions(state)


def _under_the_next_likelihood(fit: Fit) -> Fit | None:
    """Learn the noise. If that changes nothing, lower any process noise; and else give None."""
    calibrated = fit.calibrated()
    if not calibrated.is_like(fit.likelihood) or _has_other_levels(calibrated, fit):
        return calibrated
    if fit.is_unaided:
        return None
    lower = maximise(fit.under(gain=annealing.lower_gain(fit, fit.least_gain), most_steps=None))
    return lower if lower.deviance < math.inf else None


def _has_other_levels(one: Fit, other: Fit) -> bool:
    """Other fits find their levels of noise as they go, but a population holds them."""
    return isinstance(one, PopulationFit) and abs(one.full_deviance - other.full_deviance) > CHANCE


def _with_best_shapes(shaped: ShapedFit) -> ShapedFit:
    """Search for each function in turn. One may have made up for another, so all get two turns."""
    functions = list(shaped.model.functions)
    for function in functions if len(functions) == 1 else [*functions, *functions]:
        shaped = GaussianSearch(shaped, function).run()
    return shaped


def _go_on_from(shaped: ShapedFit, state: State) -> None:
    """Let the search for any terms go on beside these shapes."""
    assert state.search is not None
    scorer, fit = state.search.scorer, shaped.fit
    # The multistart's other optima lack the numbers of these shapes, and take the library's.
    numbers = {name: fit.constants.get(name, x) for name, x in shaped.model.constants.items()}
    library = shaped.library.of(replace(shaped.model, constants=numbers))
    scorer = replace(scorer, table=Table(library, scorer.table.rows))
    state.go_on_with(Search(scorer, scorer.adopt(fit, shaped.support)))
