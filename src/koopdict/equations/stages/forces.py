"""Whether a random force that nobody asked for takes the place of a plain solution."""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from koopdict.equations.diagnosis.replicas.comparison import ALARM
from koopdict.equations.diagnosis.replicas.paths import checks_of_innovations, has_white_innovations
from koopdict.equations.diagnosis.replicas.statistics import MEMORY
from koopdict.equations.likelihood.annealing import under_likeliest_gain
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.likelihood.noise import OUTLIER_DEVIANCE
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.model.force import MOST_RANDOM_STATES
from koopdict.equations.plan import Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result
from koopdict.equations.stages.force_start import best_fit, first_search
from koopdict.equations.stages.state import LikelihoodSearch, State

_FEWEST_READINGS = 200  # fewer cannot show that the innovations are white
_STRICT_ALARM = 0.1  # for a force that is accepted before any search for terms without one
_PLAUSIBLE_MEMORY = 0.3  # beyond the expected, under a first drift, if a force is worth a search
_PLAUSIBLE_SHARE = 0.01  # that such a force makes up of their variance
_MANY_STARTS = 0.03  # for each reading: so many take a notable share of the misfit
_LONG = 1000  # readings; in fewer, what a missing term leaves can pass for a white force
_EVIDENT = 400  # readings × the square of that share
_LARGEST_DRIFT = 1 / 3  # of a column's spread; larger errors with a memory are the signal itself
_NOT_RANDOM = "A random force was tried, but does not explain the misfit. stochastic=True shows it."


def may_hide_a_force(solution: Fit) -> bool:
    """Tell whether it wants process noise, or has so many starts that those could absorb one."""
    has_many_starts = solution.starts.size >= _MANY_STARTS * solution.likelihood.n_values
    return has_many_starts or not solution.is_unaided


def if_plausible(posed: Posed, plan: Plan, regression: Result, fit: Fit) -> LikelihoodSearch | None:
    """Begin a search with a force, if the settings allow one and the data may bear it out."""
    model = posed.model
    is_simple = len(model.states) <= MOST_RANDOM_STATES and not model.hidden
    is_long = _n_readings(fit) >= _FEWEST_READINGS
    if not (plan.may_be_random and is_simple and is_long) or model.learns_delays:
        return None
    search = first_search(posed, plan, regression)
    if search.best.deviance == np.inf:
        return None
    first = best_fit(search)
    memories = [check for check in checks_of_innovations(first) if check.name == MEMORY]
    is_white = all(each.observed < each.expected[1] + _PLAUSIBLE_MEMORY for each in memories)
    return search if is_white and first.share_of_the_force > _PLAUSIBLE_SHARE else None


def accept_if_evident(state: State) -> bool:
    """Go on with the force on trial, if it is too large and too white to hide a wrong drift."""
    search = state.force_on_trial
    if search is None:
        return False
    fit = best_fit(search)
    count = _n_readings(fit)
    if _is_coarse(fit) or count < _LONG or count * fit.share_of_the_force**2 < _EVIDENT:
        return False
    return _try_the_force(state, _STRICT_ALARM, None)


def compete(state: State) -> None:
    """Go on with the force on trial, if it makes the data likelier than the best solution does.

    It may use the terms that were grown for that.
    """
    if state.search is None or state.force_on_trial is None:
        return
    solution = state.search.scorer.bind(state.search.best)
    assert isinstance(solution, SolutionFit)
    is_explained = solution.verdict.word == "explains"
    if is_explained and (_is_coarse(solution) or _leaves_no_room_for_a_force(solution)):
        return
    library, best = state.force_on_trial.scorer.library, state.search.best
    library.values = library.values | best.parameters
    for equation, offers in enumerate(library.offers):
        offers += [term for term in best.terms(equation) if term.is_grown]

    # A solution that the readings must correct on its way has conceded that there is a force.
    is_accepted = _try_the_force(state, ALARM, solution if solution.is_unaided else None)
    if not is_accepted and not is_explained:
        state.notes.append(_NOT_RANDOM)


def _leaves_no_room_for_a_force(solution: SolutionFit) -> bool:
    """A first fit may have wanted process noise only for the terms that it still lacked."""
    if may_hide_a_force(solution):
        return False
    return under_likeliest_gain(solution, solution.likelihood.gain).deviance >= solution.deviance


def _try_the_force(state: State, alarm: float, rival: SolutionFit | None) -> bool:
    """Search with the force on trial. It must be kept, beat any rival, and pass the tests."""
    search = state.force_on_trial
    assert search is not None
    try:
        search.run()
    finally:  # after Ctrl-C too
        fit = best_fit(search)
        is_kept = any(entry.term.force for entry in search.best.support)
        has_a_force = is_kept and fit.share_of_the_force > _PLAUSIBLE_SHARE
        is_likeliest = has_a_force and (rival is None or _is_likelier(fit, rival))
        is_accepted = is_likeliest and has_white_innovations(fit, alarm)
        if is_accepted:
            state.go_on_with(search)
            state.force_on_trial = None
    return is_accepted


def _is_likelier(path: ForceFit, solution: SolutionFit) -> bool:
    """Compare the two by their BIC for each reading, since a path is given each run's first row.

    The solution may have drifting sensors, and does not pay for the readings that both set aside.
    """
    count = int(np.isfinite(solution.data.readings).sum())
    price = math.log(count)
    of_the_path = path.full_deviance + price * path.n_fitted

    n_shared = solution.n_fitted - solution.starts.size
    of_the_solution = solution.full_deviance + price * n_shared + _price_of_starts(solution, count)
    of_the_solution -= OUTLIER_DEVIANCE * path.data.outliers.sum()
    for sensor in np.flatnonzero(_may_drift(solution)):
        errors = solution.errors[solution.likelihood.seen[:, sensor], sensor]
        of_the_solution -= max(_gain_from_memory(errors) - 2 * price, 0)
    return bool(of_the_path / path.likelihood.n_values < of_the_solution / count)


def _price_of_starts(solution: SolutionFit, count: int) -> float:
    """A start is told by its own run of n rows, and costs ln n; a velocity, as a slope, ln n³.

    Many starts also absorb their share of the noise, and what that gains is taken back.
    """
    n_runs, n_states = solution.starts.shape
    n_velocities = n_states - len(solution.data.names)
    of_a_run = (n_states + 2 * n_velocities) * math.log(len(solution.data.times) / n_runs)
    share_left = max(count - solution.starts.size, 1) / count
    return n_runs * of_a_run - count * math.log(share_left)


def _may_drift(solution: SolutionFit) -> np.ndarray:
    """Mark the (sensors,) whose misfit is small beside their change within the runs."""
    data = solution.data
    values = np.ma.masked_invalid(data.values)  # a run may lack a sensor
    centred = np.ma.vstack([values[run] - values[run].mean(0) for run in data.runs])
    return solution.verdict.misfit < _LARGEST_DRIFT * centred.std(0).filled()


def _gain_from_memory(errors: np.ndarray) -> float:
    """Give the fall of the deviance if errors are white plus a fading drift, or ARMA(1, 1)."""

    def change(unbounded: np.ndarray) -> float:
        pole, zero = np.tanh(unbounded)
        whitened = lfilter([1, -pole], [1, -zero], errors)
        return len(errors) * np.log(np.sum(whitened**2) / np.sum(errors**2))

    return -float(minimize(change, [1.5, 1.0], method="Nelder-Mead", tol=0.05).fun)


def _is_coarse(fit: Fit) -> bool:
    """A coarse sensor's rare steps look like the kicks of a force, even along a smooth path."""
    return bool(np.any(np.mean(np.diff(fit.data.values, axis=0) == 0, axis=0) > 0.5))


def _n_readings(fit: Fit) -> int:
    return int(fit.likelihood.seen.sum(0).min())
