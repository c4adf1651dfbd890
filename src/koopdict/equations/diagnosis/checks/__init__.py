"""The one list of checks. Each takes any result, and gives its warnings, which are often none.

They ask whether the equations leave a `misfit`, whether the data fix their `numbers`, and whether
their `terms` are the only ones that would do.
"""

from collections.abc import Callable

from koopdict.equations.diagnosis.checks import functions, misfit, numbers, terms
from koopdict.equations.result import Result

# The gravest come first.
CHECKS: list[Callable[[Result], list[str]]] = [
    misfit.misfit_and_its_cause,
    misfit.solution_needs_help,
    misfit.unresolved_solution,
    misfit.worse_than_the_mean,
    numbers.hidden_states,
    terms.unfinished_search,
    misfit.many_outliers,
    misfit.unheeded_noise,
    numbers.too_few_values,
    numbers.constants_pulled_beyond_bounds,
    numbers.unfinished_profiles,
    functions.undetermined_functions,
    functions.too_fine_a_function,
    functions.spike_in_a_function,
    numbers.open_constants,
    numbers.loose_constants_per_run,
    numbers.undetermined_drift,
    terms.rivals,
    terms.weak_evidence,
    numbers.loose_coefficients_of_a_field,
    misfit.poor_regression,
    misfit.rough_derivatives,
    terms.collinear_terms,
    numbers.undetermined_parameters,
    terms.cancelling_terms,
    terms.series_of_grown_terms,
    terms.wave_in_time,
]


def warnings_on(result: Result) -> list[str]:
    """Run all the checks."""
    return [warning for check in CHECKS for warning in check(result)]
