"""The arguments of a law's unknown functions, once the data have shown what each name is."""

from collections.abc import Sequence

from koopdict.data.labels import listing
from koopdict.equations.model.equations import Equations
from koopdict.formulas.syntax import named


def check_arguments(model: Equations, columns: Sequence[str]) -> None:
    """Refuse an argument that holds no variable, and so would be taken for a constant."""
    law = model.law
    for line in law.lines:
        if line.name not in model.functions:
            continue
        for argument in line.arguments:
            formula = law.definitions.get(argument, named(argument))
            if model.constants.keys() >= set(formula.names):
                inputs = [name for name in columns if name not in law.definitions]
                choices = dict.fromkeys([*model.states, *inputs, "t"])
                raise line.error(
                    f"{argument} is no state, no column and not the time. Choose the argument from "
                    f"{listing(list(choices))}."
                )
