"""How large a law's constants and hidden states may be, by balancing its terms against the data.

Each summand of x′ should be about the size of x over the record's time scale, the parts of a sum
alike, and a function's argument about 1. In logarithms these are linear equations. So the sizes
follow the data's units, as they would in dimensional analysis.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.formulas.syntax import NUMPY, Node

_LIKE_ITS_PARTS = ("+", "-", "min", "max", "neg", "abs")
# The weights of some equations, where the others have 1.
_START_WEIGHT = 0.3  # a small seed, as of an epidemic, says little of the size that a state reaches
_EXPONENT_WEIGHT = 10  # an exponent is about 1, whatever else would balance
_PRIOR_WEIGHT = 1e-3  # a size that nothing settles is 1
_LARGEST_LOGARITHM = 300  # keeps a size's square finite


def natural_sizes(
    model: Equations,
    data: Measurements,
    columns: Mapping[str, np.ndarray] | None = None,
    alike: Sequence[tuple[Node, Node]] = (),
) -> dict[str, float]:
    """Give a size above 0 for each constant and each state.

    A field gives its own `columns`, and further pairs of formulas whose sizes are `alike`.
    """
    if columns is None:
        columns = dict(zip([*data.names, *model.inputs], [*data.values.T, *data.inputs.T]))
    columns = {**columns, model.time_name: data.times}
    known = {name: _size(column) for name, column in columns.items()}
    names = [*model.constants, *model.states, *(name for left, _ in alike for name in left.names)]
    balance = _Balance([name for name in dict.fromkeys(names) if name not in known], known)
    for left, right in alike:
        balance.equate(balance.of(left), balance.of(right))
    # The time scale lies midway, in its logarithm, between the step and the longest run.
    duration = max(np.ptp(data.times[run]) for run in data.runs)
    time = balance.number(math.sqrt(max(duration, data.step) * data.step))
    law = model.law
    for name, driven in zip(model.names, model.driven):
        state = balance.name(driven)
        if driven != name:  # a velocity
            balance.equate(state, balance.name(name) - time)
        for summand in _summands(law.rates[name]):
            balance.equate(balance.of(summand), state - time)
        for factor in law.forces.get(name, {}).values():
            balance.equate(balance.of(factor), state - time / 2)  # dW grows as the root of time
    jumps = [(line.name, amount) for line, amount in law.jumps]
    for name, formula in [*law.starts.items(), *jumps, *model.observed.items()]:
        weight = 1 if name in model.observed else _START_WEIGHT
        balance.equate(balance.of(formula), balance.name(name), weight)
    for _, lag in model.signals.values():
        balance.equate(balance.of(lag), time)
    return known | balance.solve()


def velocity_sizes(model: Equations, data: Measurements) -> dict[str, float]:
    """Give the size of each velocity, from the changes of its position within the runs."""
    run_of_sample = np.repeat(np.arange(len(data.runs)), np.diff(data.edges))
    sizes = {}
    for name in model.second_order:
        if name not in data.names:  # a law's hidden state
            continue
        positions = data.values[:, data.names.index(name)]
        seen = np.isfinite(positions)
        gaps = np.diff(data.times[seen])
        is_step = (np.diff(run_of_sample[seen]) == 0) & (gaps > 0)
        # Over a very short gap, the noise would pass for a great speed.
        rates = np.diff(positions[seen]) / gaps.clip(data.step)
        sizes[f"{name}_t"] = _size(rates[is_step])
    return sizes


def _size(column: np.ndarray) -> float:
    """Give the root mean square of the values that are not 0, as those of a dose mostly are."""
    sizes = np.abs(column[np.nan_to_num(column) != 0])
    return float(np.sqrt(np.mean(sizes**2))) if len(sizes) else 1.0


def _summands(formula: Node) -> Iterator[Node]:
    if formula.operation in ("+", "-", "neg"):
        for operand in formula.operands:
            yield from _summands(operand)
    else:
        yield formula


class _Balance:
    """Gathers equations between the logarithms of sizes, and solves them by least squares.

    Such a logarithm is a (names + 1,) linear form: a factor for the logarithm of each unknown name,
    and last a constant. The number 0 has no size, so its form holds NaN, and settles nothing.
    """

    def __init__(self, names: list[str], known: dict[str, float]) -> None:
        self.names = names
        self.known = known
        self.equations = [_PRIOR_WEIGHT * self.name(name) for name in names]

    def number(self, value: float) -> np.ndarray:
        """Give the form of a number."""
        return np.append(np.zeros(len(self.names)), math.log(abs(value)) if value else math.nan)

    def name(self, name: str) -> np.ndarray:
        """Give the form of a name."""
        if name in self.known:
            return self.number(self.known[name])
        return np.eye(1, len(self.names) + 1, self.names.index(name))[0]

    def of(self, node: Node) -> np.ndarray:
        """Give the form of a formula, and note the equations that hold within it."""
        if not node.names:
            return self.number(float(node.evaluate({}, NUMPY)))
        if node.operation == "name":
            return self.name(node.value)
        parts = [self.of(operand) for operand in node.operands]
        first = parts[0]
        last = parts[-1]
        if node.operation in _LIKE_ITS_PARTS:
            self.equate(first, last)
            sized = [part for part in parts if np.isfinite(part).all()]
            return np.mean(sized or parts, axis=0)
        match node.operation:
            case "*":
                return first + last
            case "/":
                return first - last
            case "sqrt":
                return first / 2
            case "delay":
                return first
            case "^" if not node.operands[1].names:
                return first * float(node.operands[1].evaluate({}, NUMPY))
            case "^":
                self.equate(last, self.number(1), _EXPONENT_WEIGHT)
                return first
            case "sign":
                return self.number(1)
            case _:  # a function such as exp or sin takes and gives numbers near 1
                self.equate(first, self.number(1))
                return self.number(1)

    def equate(self, left: np.ndarray, right: np.ndarray, weight: float = 1.0) -> None:
        """Note that two sizes should be alike."""
        if np.isfinite(left - right).all():
            self.equations.append(weight * (left - right))

    def solve(self) -> dict[str, float]:
        """Give each name's size."""
        table = np.array(self.equations).reshape(-1, len(self.names) + 1)
        logarithms = np.linalg.lstsq(table[:, :-1], -table[:, -1])[0]
        sizes = np.exp(logarithms.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
        return dict(zip(self.names, sizes.tolist()))
