"""A law as it is written on paper: what its lines say, when they are put together."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from koopdict.errors import InputError
from koopdict.formulas.bounds import UNBOUNDED, Bounds, Link
from koopdict.formulas.calculus import ZERO, derivative, simplified
from koopdict.formulas.fields import (
    Condition,
    check_for_fields,
    expanded,
    has_a_fields_rate,
    left_side_of,
    speaks_of_space,
)
from koopdict.formulas.lines import NAME, Line, read_lines, without_primes
from koopdict.formulas.shapes import Shape, function_of, level_name
from koopdict.formulas.syntax import MAX_DEPTH, MAX_LENGTH, NUMPY, Node, shortened, substitute

MAX_OPERATIONS = 20_000  # in all the formulas, once the names for formulas are written out


@dataclass(frozen=True)
class Statements:
    """What a law says. Its formulas are written out, so that they hold no name for a formula."""

    lines: list[Line] = field(default_factory=list)
    # By state: its derivative, or its second one.
    rates: dict[str, Node] = field(default_factory=dict)
    # By state: the factor of each dW, which is not in `rates`.
    forces: dict[str, dict[str, Node]] = field(default_factory=dict)
    second_order: list[str] = field(default_factory=list)
    open: list[str] = field(default_factory=list)  # the states with terms still to be found
    definitions: dict[str, Node] = field(default_factory=dict)
    # By state. Another state in one of these stands for that state's unknown start.
    starts: dict[str, Node] = field(default_factory=dict)
    start_time: float | None = None
    jumps: list[tuple[Line, Node]] = field(default_factory=list)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    orderings: list[tuple[str, str]] = field(default_factory=list)  # (lower, higher) constants
    per_run: list[str] = field(default_factory=list)
    population: list[str] = field(default_factory=list)  # the runs draw these from one
    # Of fields: the rates with each dx(…) as it was written, which `rates` have worked out.
    conservative: dict[str, Node] = field(default_factory=dict)
    conditions: list[Condition] = field(default_factory=list)
    ring: tuple[float, float] | None = None  # the two ends, if the law joins them

    @property
    def states(self) -> list[str]:
        """With the velocities."""
        return [*self.rates, *(f"{name}_t" for name in self.second_order)]

    @property
    def functions(self) -> dict[str, tuple[str, ...]]:
        """The arguments of each unknown function. Its formula is among the `definitions`."""
        return {line.name: line.arguments for line in self.lines if line.arguments}

    def function_of(self, constant: str) -> str | None:
        """Give the unknown function whose number a constant is, if any."""
        return function_of(constant, list(self.functions))

    @property
    def choices(self) -> str:
        """Those of the `undefined` names that the user wrote, for a message."""
        return ", ".join(name for name in self.undefined if not self.function_of(name)) or "none"

    @property
    def dynamics(self) -> list[Node]:
        """All the formulas that the solution rests on."""
        forces = [factor for force in self.forces.values() for factor in force.values()]
        amounts = [amount for _, amount in self.jumps]
        at_edges = [condition.value for condition in self.conditions]
        return [*self.rates.values(), *forces, *self.starts.values(), *amounts, *at_edges]

    @property
    def undefined(self) -> list[str]:
        """The names that are left for the time, the inputs and the constants."""
        formulas = [*self.dynamics, *self.definitions.values()]
        names = dict.fromkeys(name for formula in formulas for name in formula.names)
        states = self.states
        return [name for name in names if name not in states and not _is_random(name)]

    @property
    def constrained(self) -> set[str]:
        """The names that can only be constants, since they are bounded, ordered or vary by run."""
        ordered = {name for pair in self.orderings for name in pair}
        return {*self.bounds, *ordered, *self.per_run, *self.population}

    @property
    def names(self) -> list[str]:
        """All the names that a column of the data may have."""
        return [*self.states, *self.definitions, *self.undefined]

    def bounds_of(self, name: str) -> tuple[float, float]:
        """Give the lowest and the highest value that a constant may take."""
        return self.bounds.get(name, UNBOUNDED)

    def line_with(self, name: str) -> Line:
        """Give the first line that holds a name."""
        return next(line for line in self.lines if name in re.findall(NAME, line.text))

    def line_of(self, name: str, kind: str) -> Line:
        """Give the line of one kind, such as "rate", that has a name on its left."""
        return next(line for line in self.lines if (line.name, line.kind) == (name, kind))

    def written_out(self, term: str) -> str:
        """Put the law's formulas in the place of their names in a term."""
        definitions = [line for line in self.lines if line.kind == "definition"]
        bodies = {line.name: f"({without_primes(line.body)})" for line in definitions}
        text = term
        while len(text) <= MAX_LENGTH:  # each round may double it
            longer = substitute(text, bodies)
            if any(map(self.function_of, re.findall(NAME, longer))):
                raise InputError(
                    f"The term {shortened(term)!r} holds an unknown function. Write it into the "
                    "law itself."
                )
            if longer == text:
                return text
            text = longer
        raise InputError(
            f"With the law's names written out, the term {shortened(term)!r} is longer than "
            f"{MAX_LENGTH} characters. Simplify it, or write it into the law itself."
        )


def read_any_law(text: str) -> Statements:
    """Read a law before its data are known: as an ODE's if that can be, and else as a field's."""
    try:
        return read_law(text)
    except InputError:
        if not speaks_of_space(text):
            if has_a_fields_rate(text):
                with contextlib.suppress(InputError):
                    return read_law(text, fields=())
            raise
    return read_law(text, fields=())


@lru_cache(maxsize=16)
def read_law(text: str, *shapes: Shape, fields: tuple[str, ...] | None = None) -> Statements:
    """Read a law, and refuse one that contradicts itself.

    The order of the lines means nothing. So the names for formulas are resolved first, and put into
    all other formulas. What is then left undefined may be a constant, and the lines about constants
    are read last. An unknown function is one more such name, for its level or for one of `shapes`.
    With the names of the data's `fields`, even if those are none, it is a law of fields.
    """
    lines = _with_shapes(read_lines(text, of_fields=fields is not None), shapes)
    rates = _by_name(lines, "rate")
    named = _by_name(lines, "definition")
    starts = _by_name(lines, "start")
    if not (rates or named):
        raise InputError("The law has no equation. Write one for each state, as in x' = -k*x.")
    second_order = [name for name, line in rates.items() if line.mark == "''"]
    states = [*rates, *(f"{name}_t" for name in second_order)]
    equations = [line for line in lines if line.name and line.kind != "ring"]
    if fields is not None:
        check_for_fields(lines, named)
    for line in equations:
        _check_left_side(line, rates, states)
        _check_primes(line, rates, states)

    definitions = _resolved(_derivatives_in_use(equations, rates) | named, {})
    budget = _Budget()
    formulas = {
        line: budget.spend(line, line.formula().replaced(definitions)) for line in equations
    }
    for line, formula in formulas.items():
        if line.kind in ("start", "jump") and any(map(_is_random, formula.names)):
            raise line.error("a random force belongs in an equation, as in x' = -k*x + s*dW.")
    sides = {name: _drift_and_force(line, formulas[line]) for name, line in rates.items()}
    law = Statements(
        lines=lines,
        rates={name: drift for name, (drift, _) in sides.items()},
        forces={name: force for name, (_, force) in sides.items() if force},
        second_order=second_order,
        open=[name for name, line in rates.items() if line.is_open],
        definitions={name: formulas[line] for name, line in named.items()},
        starts={
            name: budget.spend(starts[name], formula)
            for name, formula in _resolved(starts, definitions).items()
        },
        start_time=_start_time(list(starts.values()), definitions),
        jumps=[(line, formulas[line]) for line in lines if line.kind == "jump"],
    )
    if fields is not None:
        law = _in_space(law, formulas, definitions, fields)
    return _with_constraints(law, definitions)


def _in_space(
    law: Statements, formulas: dict[Line, Node], definitions: dict[str, Node], data: Iterable[str]
) -> Statements:
    """Add the conditions at the edges, and work out each dx(…). `data` are the fields measured."""
    fields = [*law.states, *(name for name in data if name not in law.definitions)]

    def worked_out(by_name: dict[str, Node]) -> dict[str, Node]:
        return {name: expanded(formula, fields) for name, formula in by_name.items()}

    def place_in(line: Line, text: str) -> float:
        place = _number(line, text.partition("=")[2], definitions)
        if place is None:
            raise line.error(f"the place of an edge is a number, as in {line.name}(x=0) = ….")
        return place

    conditions = [
        Condition(
            line, left_side_of(line, law.rates), place_in(line, line.mark), expanded(value, fields)
        )
        for line, value in formulas.items()
        if line.kind == "edge"
    ]
    rings = [line for line in law.lines if line.kind == "ring"]
    ends = [sorted([place_in(line, line.mark), place_in(line, line.body)]) for line in rings]
    for line, own in zip(rings, ends):
        left_side_of(line, law.rates)
        if own != ends[0]:
            raise line.error(f"line {rings[0].number} joins other places. Give both the same.")
    return replace(
        law,
        rates=worked_out(law.rates),
        definitions=worked_out(law.definitions),
        starts=worked_out(law.starts),
        conservative=law.rates,
        conditions=conditions,
        ring=(ends[0][0], ends[0][1]) if rings else None,
    )


def _with_shapes(lines: list[Line], shapes: Iterable[Shape]) -> list[Line]:
    by_function = {shape.function: shape for shape in shapes}
    if not by_function:
        return lines
    return [replace(line, shape=by_function.get(line.name), is_vetted=True) for line in lines]


def _by_name(lines: Iterable[Line], kind: str) -> dict[str, Line]:
    """Give the lines of one kind, of which a name may have only one."""
    found: dict[str, Line] = {}
    for line in lines:
        if line.kind != kind:
            continue
        if line.name in found:
            what = "start" if kind == "start" else "equation"
            first = found[line.name].number
            raise line.error(f"{line.name} has its {what} in line {first}. Keep one of the two.")
        found[line.name] = line
    return found


def _check_left_side(line: Line, rates: dict[str, Line], states: list[str]) -> None:
    name = line.name
    if name in ("t", "pi"):
        raise line.error(f"{name} has a meaning already. Choose another name.")
    position = name.removesuffix("_t")
    is_velocity = position != name and position in rates
    defines_a_state = line.kind == "definition" and name in states
    if defines_a_state or (line.kind == "rate" and is_velocity):
        first = rates[position if is_velocity else name].number
        raise line.error(f"{name} has its equation in line {first}. Keep one of the two.")
    if line.kind in ("start", "jump") and name not in states:
        cure = f"Write {position}'' = …" if is_velocity else f"Give it an equation, {name}' = …"
        raise line.error(
            f"{name} is no state, so it has no {line.kind}. {cure}, or remove the line."
        )


def _check_primes(line: Line, rates: dict[str, Line], states: list[str]) -> None:
    """A formula may hold x' if that is a state, or if the equation of x is complete."""
    for name in re.findall(rf"({NAME})'", line.body):
        is_complete = name in rates and not rates[name].is_open
        if not (is_complete or f"{name}_t" in states):
            raise line.error(f"{name}' is not known. Give {name} an equation without a ?.")


def _derivatives_in_use(equations: list[Line], rates: dict[str, Line]) -> dict[str, Line]:
    """Give the lines x' = … that serve as definitions, since another formula holds x'."""
    used = {name for line in equations for name in line.formula().names}
    complete = [line for line in rates.values() if line.mark == "'" and not line.is_open]
    return {f"{line.name}_t": line for line in complete if f"{line.name}_t" in used}


def _resolved(lines: dict[str, Line], known: dict[str, Node]) -> dict[str, Node]:
    """Put formulas that name each other in terms of the other names alone."""
    budget = _Budget()
    formulas = {
        name: budget.spend(line, line.formula().replaced(known)) for name, line in lines.items()
    }
    needs = {
        name: [other for other in formula.names if other in lines]
        for name, formula in formulas.items()
    }
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        first, *others = reversed(error.args[1][1:])
        raise _circular(lines[first], first, others) from None
    done: dict[str, Node] = {}
    for name in order:
        done[name] = _Budget().spend(lines[name], formulas[name].replaced(done))
    return {name: done[name] for name in lines}


def _circular(line: Line, name: str, others: list[str]) -> InputError:
    if others:
        way = " and ".join(others)
        cause = f"{name} depends on itself, through {way}. Give one of them a number or a constant."
    else:
        cause = f"{name} depends on itself. Rename one of the two."
    if line.kind == "definition":
        cause += f" If it changes in time, write {name}' = …."
    return line.error(cause)


class _Budget:
    """Names for formulas can double a law's size with each line, so its growth is watched."""

    def __init__(self) -> None:
        self.operations_left = MAX_OPERATIONS

    def spend(self, line: Line, formula: Node) -> Node:
        """Count a formula's operations, level by level, so that a huge one is soon refused."""
        level = [] if line.is_vetted else [formula]
        depth = 0
        while level:
            self.operations_left -= len(level)
            if self.operations_left < 0 or depth > MAX_DEPTH:
                raise line.error(
                    f"with its names written out, a law may hold {MAX_OPERATIONS:,} operations, "
                    f"nested {MAX_DEPTH} deep. Simplify it."
                )
            level = [operand for node in level for operand in node.operands]
            depth += 1
        return formula


def _is_random(name: str) -> bool:
    return bool(re.fullmatch(r"dW\d*", name))


def _drift_and_force(line: Line, formula: Node) -> tuple[Node, dict[str, Node]]:
    """Part a right-hand side into its drift and the factor of each dW."""
    force = {name: derivative(formula, name) for name in formula.names if _is_random(name)}
    if not force:
        return formula, {}
    if any(_is_random(name) for factor in force.values() for name in factor.names):
        raise line.error("dW can only be a factor of a summand, as in x' = -k*x + s*dW.")
    return simplified(formula, dict.fromkeys(force, ZERO)), force


def _number(line: Line, text: str, definitions: dict[str, Node]) -> float | None:
    """Give the value of a part of a line, or None if it holds an undefined name."""
    formula = _Budget().spend(line, line.formula(text).replaced(definitions))
    return None if formula.names else float(formula.evaluate({}, NUMPY))


def _start_time(starts: list[Line], definitions: dict[str, Node]) -> float | None:
    times = [_number(line, line.mark, definitions) for line in starts]
    for line, time in zip(starts, times):
        if time is None:
            raise line.error(f"the time of a start is a number, as in {line.name}(0) = 1.")
        if time != times[0]:
            raise line.error(
                f"all starts need the same time, and line {starts[0].number} has another."
            )
    return times[0] if times else None


def _with_constraints(law: Statements, definitions: dict[str, Node]) -> Statements:
    """Add what the law says of its constants: their bounds, their order, and which vary by run."""
    bounds = Bounds()
    per_run: list[str] = []
    population: list[str] = []
    for line in law.lines:
        if line.kind == "bounds":
            bounds.add(line, _chain(law, line, definitions))
        elif line.kind == "per run":
            per_run += _constants(law, line, line.body)
        elif line.kind == "population":
            population += _constants(law, line, line.body)
        if both := set(per_run) & set(population):
            raise line.error(
                f"{min(both)} is per run, and of a population too. Keep one of the two."
            )
    bounds.propagate()
    shapes = [line.shape for line in law.lines if line.shape]
    of_shapes = {name: (low, high) for each in shapes for name, (low, high) in each.bounds.items()}
    return replace(
        law,
        bounds=bounds.intervals | of_shapes,
        orderings=list(bounds.orderings),
        per_run=list(dict.fromkeys(per_run)),
        population=list(dict.fromkeys(population)),
    )


def _chain(law: Statements, line: Line, definitions: dict[str, Node]) -> list[Link]:
    """Read inequalities such as 1 > a, b > 0 as a rising chain of numbers and constants."""
    if "<" in line.body and ">" in line.body:
        raise line.error("write a chain in one direction, as in 0 < ke < ka.")
    chain: list[Link] = []
    for part in re.split(" ?[<>]=? ?", line.body):
        number = None if "," in part else _number(line, part, definitions)
        chain.append(_constants(law, line, part) if number is None else number)
    named = [link for link in chain if isinstance(link, list)]
    if len(named) > 1 and any(law.function_of(name) for link in named for name in link):
        raise line.error("an unknown function can only be bounded by numbers, as in f > 0.")
    return chain[::-1] if ">" in line.body else chain


def _constants(law: Statements, line: Line, text: str) -> list[str]:
    """Read a list of names, each of which must be able to be a constant."""
    names = re.findall(r"[^ ,]+", text)
    undefined = law.undefined
    for name in names or [text]:
        if name in law.functions and line.kind != "bounds":
            raise line.error(
                f"{name} is an unknown function, which all runs share. Multiply it by a constant, "
                "and let that differ by run."
            )
        if name in law.states:
            raise line.error(
                f"{name} is a state, whose start is fitted for each run anyway. To bound that, "
                f"write {name}(0) = {name}0, and bound {name}0."
            )
        if name not in [*undefined, *law.functions] or name == "t":
            raise line.error(f"{name!r} is no constant. Choose from {law.choices}.")
    return [level_name(name) if name in law.functions else name for name in names]
