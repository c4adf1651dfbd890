"""Failed checks in plain words."""

from collections.abc import Sequence

from koopdict.equations.diagnosis.replicas.statistics import (
    CHANGE,
    MEMORY,
    SIZE,
    SPELLS,
    TAILS,
    TERM,
    WAVE,
)
from koopdict.equations.verdict import Check

_MOST_NAMED = 4  # columns
_SYMPTOMS = {
    TERM: "the residuals of {} follow a pattern that one more term would remove",
    WAVE: "the residuals of {} swing with a regular period",
    MEMORY: "the residuals of {} remember each other",
    SIZE: "the residuals of {} are too large at some levels, and too small at others",
    SPELLS: "the residuals of {} come in quiet and wild spells",
    TAILS: "the residuals of {} have heavy tails",
}
# What each means, with the most telling first. A wrong size alone can make other checks fail.
_FAULTS_OF_A_FORCE = {
    SIZE: "The force probably depends on the state in another way.",
    TERM: "It seems that a term or a delay is missing from the drift.",
    WAVE: "The drift probably lacks a term in the time, such as a season's, or a state.",
    MEMORY: "The drift probably lacks a term, or a state such as a velocity.",
    SPELLS: "The force's size is an average over time and runs, so sampled paths will be too even.",
    TAILS: "The force's size includes its jumps, but sampled paths will have none.",
    CHANGE: "Trust neither sampled paths nor the force's size over such times.",
}
_NO_PULL = "A pull towards a centre, such as k*(m - x), may be missing."
_OTHER_NOISE = 'The noise may be of another kind. Try noise="auto", "log" or "counts".'


def differences(checks: Sequence[Check], has_a_force: bool) -> str:
    """Say how the data differ from the simulated records."""
    failed = [check for check in checks if not check.passed]
    symptoms = []
    for name, symptom in _SYMPTOMS.items():
        columns = [check.column for check in failed if check.name == name]
        if columns:
            symptoms.append(symptom.format(_listed(columns)))
    changes = [check for check in failed if check.name.startswith(CHANGE)]
    if changes:
        symptoms.append(_of_a_change(max(changes, key=_excess)))
    listed = "; and ".join(symptoms)
    if has_a_force:
        return f"The data are not those of a random force with this drift: {listed}."
    return f"These equations and their noise would not make such data: {listed}."


def likely_fault_of_the_noise(checks: Sequence[Check]) -> str | None:
    """Blame the noise if the residuals have no pattern, and only their sizes are wrong."""
    failed = {check.name for check in checks if not check.passed}
    return (
        _OTHER_NOISE
        if failed & {SIZE, SPELLS, TAILS} and not failed & {TERM, WAVE, MEMORY}
        else None
    )


def likely_fault_of_a_force(checks: Sequence[Check]) -> str | None:
    """Say what the gravest of the failed checks means for a stochastic equation."""
    failed = [check for check in checks if not check.passed]
    names = {CHANGE if check.name.startswith(CHANGE) else check.name for check in failed}
    faults = [fault for name, fault in _FAULTS_OF_A_FORCE.items() if name in names]
    changes = [check for check in failed if check.name.startswith(CHANGE)]
    worst = max(changes, key=_excess, default=None)
    if worst and worst.observed < worst.expected[0]:  # the real path strays less
        return f"{faults[0]} {_NO_PULL}"
    return next(iter(faults), None)


def _listed(columns: list[str]) -> str:
    if len(columns) > _MOST_NAMED:
        return f"{len(columns)} columns"
    return " and ".join(columns)


def _excess(check: Check) -> float:
    """Give the factor by which a positive statistic lies outside its interval."""
    lowest, highest = check.expected
    return max(check.observed / highest, lowest / check.observed)


def _of_a_change(check: Check) -> str:
    lag = int(check.name.removeprefix(CHANGE))
    span = "from one reading to the next" if lag == 1 else f"over {lag} readings"
    how = "more" if check.observed > check.expected[1] else "less"
    return f"{check.column} changes {how} {span} than in simulated records"
