"""Failed checks in plain words."""

from collections.abc import Sequence

from koopdict.equations.diagnosis.replicas.statistics import (
    CHANGE,
    MEMORY,
    SIZE,
    SPELLS,
    TAILS,
    TERM,
)
from koopdict.equations.verdict import Check

_MOST_NAMED = 4  # columns
_SYMPTOMS = {
    TERM: "the residuals of {} can be predicted by one more term",
    MEMORY: "the residuals of {} remember each other",
    SIZE: "the size of the residuals of {} depends on the level in another way",
    SPELLS: "the residuals of {} come in quiet and wild spells",
    TAILS: "the residuals of {} have heavy tails",
}
_FAULTS_OF_A_FORCE = {
    TERM: "It seems that a term or a delay is missing.",
    MEMORY: "A term or a state is probably missing. For a position, set order=2.",
    SIZE: "The force probably depends on the state in another way.",
    SPELLS: "The force's size is an average, and sampled paths will be too even.",
    TAILS: "The force's size includes its jumps, but sampled paths will have none.",
    CHANGE: "Trust neither sampled paths nor the force's size over such times.",
}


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
    maker = "a random force with this drift" if has_a_force else "these equations with their noise"
    return f"The data are not those of {maker}: {'; and '.join(symptoms)}."


def likely_fault_of_a_force(checks: Sequence[Check]) -> str | None:
    """Say what the gravest of the failed checks means for a stochastic equation."""
    failed = [check.name for check in checks if not check.passed]
    for name, fault in _FAULTS_OF_A_FORCE.items():
        if any(each.startswith(name) for each in failed):
            return fault
    return None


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
