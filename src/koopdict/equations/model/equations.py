"""The record of a model: a written part, which may be empty, found terms and an optional force."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from koopdict.data.records import Fields
from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import PULSES, START
from koopdict.equations.model import printing
from koopdict.equations.model.force import Force, Pair, written_covariance
from koopdict.equations.model.jumps import jumps_of
from koopdict.equations.model.uncertainty import Uncertainty
from koopdict.equations.regression.derivatives import along, differences
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import Variables
from koopdict.errors import InputError
from koopdict.formulas.calculus import ZERO
from koopdict.formulas.fields import derivatives_in
from koopdict.formulas.law import Statements, read_law
from koopdict.formulas.shapes import Shape
from koopdict.formulas.syntax import NUMPY, Node, named, parse, times

_LEAST_RELATIVE_VARIANCE = 1e-6  # so that a constant target, met exactly, has an R² of 1


def coefficient_name(term: str, equation: int) -> str:
    """Name a coefficient among an ODE's constants."""
    return f"{term} in equation {equation}"


def deviation_name(constant: str) -> str:
    """Name, among an ODE's states, how far a run's constant lies from its population's median."""
    return f"deviation of {constant}"


@dataclass(frozen=True)
class Equations:
    """left-hand sides = the written law + ψ(variables, w) · coefficients + a random force."""

    dictionary: Dictionary
    coefficients: np.ndarray  # (terms, equations); a dropped term's is 0
    names: list[str]  # of each equation's state, field or target
    kind: str  # "ode", "pde", or "target" where the left-hand sides are no derivatives
    columns: list[str]  # of the data: states and inputs, or fields
    time_name: str
    space: list[np.ndarray] = field(default_factory=list)  # the grid of a PDE
    periodic: bool = False  # whether a PDE's field joined up across its ends
    second_order: list[str] = field(default_factory=list)  # the names whose equation gives y″
    hidden: list[str] = field(default_factory=list)  # the last of the names: not measured
    interpolation: dict[str, str] = field(default_factory=dict)  # by input; linear where absent
    usual_hidden: list[float] = field(default_factory=list)  # where a search for their start begins
    uncertainty: Uncertainty | None = None  # of the numbers in `ode`
    edges: str = ""  # of a field: "fixed", "moving", "periodic", or that with the end "repeated"
    force: Force | None = None  # a random one, beside these right-hand sides
    text: str = ""  # of the law, if one was written
    constants: dict[str, float] = field(default_factory=dict)  # the law's; if per run, their mean
    start: dict[str, float] = field(default_factory=dict)  # the law's fitted starts, likewise
    start_time: float = 0.0  # of the law
    # By constant of a population, whose median is among the `constants`: the standard deviation of
    # its logarithm if it is `log_normal`, and else of itself. Empty while the runs are pooled.
    scatter: dict[str, float] = field(default_factory=dict)
    log_normal: list[str] = field(default_factory=list)
    # By sensor of a population, [a, b] in its variance a + b·x², which one new run cannot tell.
    noise_variances: dict[str, list[float]] = field(default_factory=dict)
    # By unknown function: what was found for it. Its numbers are among the `constants`.
    shapes: dict[str, Shape] = field(default_factory=dict)
    # Of a written field on a line. By field: the sides, 0 or 1, at which it follows its readings.
    followed: dict[str, list[int]] = field(default_factory=dict)
    n_intervals: int = 0  # of the mesh that its constants needed
    start_heights: dict[str, list[float]] = field(default_factory=dict)  # of fitted splines
    amounts: list[str] = field(default_factory=list)  # whose splines are those of the logarithm
    state_sizes: dict[str, float] = field(default_factory=dict)  # by which each varied

    # The written part

    @property
    def is_written(self) -> bool:
        """Whether the user wrote a law."""
        return bool(self.text)

    @property
    def is_solved_on_a_mesh(self) -> bool:
        """Whether that is a law of fields on a line."""
        return self.is_written and len(self.space) == 1

    @property
    def law(self) -> Statements:
        """What the law says, which is nothing if none was written."""
        if not self.is_written:
            return Statements()
        fields = tuple(self.columns) if self.space else None
        return read_law(self.text, *self.shapes.values(), fields=fields)

    @property
    def functions(self) -> dict[str, tuple[str, ...]]:
        """The arguments of each unknown function that bears on the measurements."""
        in_use = set(map(self.law.function_of, self.constants))
        return {name: each for name, each in self.law.functions.items() if name in in_use}

    @property
    def written_constants(self) -> list[str]:
        """The constants that the user has named, and so not the numbers of unknown functions."""
        return [name for name in self.constants if not self.law.function_of(name)]

    @cached_property
    def observed(self) -> dict[str, Node]:
        """The law's formula for each column that was measured, and has no equation."""
        formulas = self.law.definitions | {name: named(name) for name in self.law.states}
        columns = [name for name in self.columns if name not in self.names]
        return {name: formulas[name] for name in columns if name in formulas}

    @property
    def formulas(self) -> list[Node]:
        """All of the law that bears on the measurements."""
        return [*self.law.dynamics, *self.observed.values()]

    @property
    def written_sides(self) -> dict[str, Node]:
        """The law's part of what `predict` gives: the rates, or with no state what was measured."""
        if not self.is_written:
            return {}
        return {name: self.law.rates[name] for name in self.names} or self.observed

    @property
    def per_run(self) -> list[str]:
        """The constants that have another value in each run."""
        return [name for name in self.law.per_run if name in self.constants]

    @property
    def population(self) -> list[str]:
        """The constants whose values the runs draw from one population."""
        return [name for name in self.law.population if name in self.constants]

    @property
    def varying(self) -> list[str]:
        """The constants that differ by run, in either way."""
        return [*self.per_run, *self.population]

    @cached_property
    def individuals(self) -> dict[str, Node]:
        """A run's value of each scattered constant, from the median and the run's deviation."""
        formulas = {}
        for name in self.scatter:
            median, deviation = named(name), named(deviation_name(name))
            if name in self.log_normal:
                formulas[name] = times(median, Node("exp", (deviation,)))
            else:
                formulas[name] = Node("+", (median, deviation))
        return formulas

    @property
    def orderings(self) -> list[tuple[str, str]]:
        """The law's (lower, higher) pairs of constants. Either may be one per run."""
        return [pair for pair in self.law.orderings if self.constants.keys() >= set(pair)]

    @property
    def unknown_starts(self) -> list[str]:
        """The states whose start is fitted, since no law gives it."""
        return [name for name in self.states if name not in self.law.starts]

    @property
    def may_break(self) -> bool:
        """Whether a record may be cut into runs that each have a separate start."""
        law = self.law
        return bool(self.names) and not (law.starts or law.jumps or law.per_run or law.population)

    # The variables

    @property
    def measured(self) -> list[str]:
        """The states that are columns of the data."""
        return [name for name in self.names if name not in self.hidden]

    @property
    def sensors(self) -> list[str]:
        """The columns that a solution is compared with."""
        return [*self.measured, *self.observed]

    @property
    def states(self) -> list[str]:
        """All states of an ODE: the measured ones, then velocities, then hidden ones."""
        velocities = [f"{name}_t" for name in self.second_order]
        return [*self.measured, *velocities, *self.hidden]

    @property
    def fields(self) -> list[str]:
        """A PDE's fields, and then their rates where the equation is of second order."""
        return [*self.columns, *(f"{name}_t" for name in self.second_order)]

    @property
    def driven(self) -> list[str]:
        """The state whose first derivative each equation gives."""
        return [f"{name}_t" if name in self.second_order else name for name in self.names]

    @property
    def inputs(self) -> list[str]:
        """The columns that have no equation."""
        sensors = self.sensors
        return [name for name in self.columns if name not in sensors]

    @property
    def arguments(self) -> list[str]:
        """The dictionary's variables, and then its delayed inputs."""
        return [*self.dictionary.variables, *self._term_delays]

    @property
    def _term_delays(self) -> dict[str, tuple[Node, ...]]:
        """The input and the lag of each delayed input among the terms."""
        return getattr(self.dictionary, "delays", {})

    @property
    def learns_delays(self) -> bool:
        """Whether a term's lag is a parameter."""
        return any(lag.names for _, lag in self._term_delays.values())

    @cached_property
    def signals(self) -> dict[str, tuple[str, Node]]:
        """The input and the lag behind each input and each delayed one."""
        nodes = (node for formula in self.formulas for node in formula.walk())
        law_delays = {node.value: node.operands for node in nodes if node.operation == "delay"}
        signals = {name: (name, ZERO) for name in self.inputs}
        for key, (signal, lag) in (self._term_delays | law_delays).items():
            signals[key] = (signal.value, lag)
        return signals

    @property
    def needs_whole_runs(self) -> bool:
        """Whether a row alone does not give the right-hand sides: a state is unseen, or lags."""
        has_delays = len(self.signals) > len(self.inputs)
        return self.kind == "ode" and (self.states != self.measured or has_delays)

    def uses(self, name: str) -> bool:
        """Tell whether the equations may depend on a variable."""
        if not isinstance(self.dictionary, Terms):
            return name in self.dictionary.variables
        terms = [self.dictionary.formulas[j] for j in self.kept]
        return any(name in formula.names for formula in [*terms, *self.formulas])

    # The numbers

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The values of all named parameters, used or not, and of the law's constants."""
        return self.dictionary.describe().get("parameters", {}) | self.constants

    @cached_property
    def kept(self) -> np.ndarray:
        """The indices of the terms that some equation uses."""
        return np.flatnonzero(self.coefficients.any(1))

    @cached_property
    def places(self) -> dict[str, tuple[int, int]]:
        """The term and the equation of each coefficient that is not 0, by its name."""
        terms = self.dictionary.names()
        used = np.argwhere(self.coefficients).tolist()
        return {coefficient_name(terms[j], equation): (j, equation) for j, equation in used}

    def by_term(self, numbers: Mapping[str, float]) -> dict[str, dict[str, float]]:
        """Lay out a number for each of the `places` by equation, and then by term."""
        terms = self.dictionary.names()
        table: dict[str, dict[str, float]] = {name: {} for name in self.names}
        for key, (term, equation) in self.places.items():
            table[self.names[equation]][terms[term]] = numbers[key]
        return table

    # As a system of first order

    @cached_property
    def ode(self) -> ODE:
        """The equations as a system of first order."""
        assert isinstance(self.dictionary, Terms)
        sides: list[list[Node]] = [[] for _ in self.names]
        for name, (term, equation) in self.places.items():
            sides[equation].append(times(named(name), self.dictionary.formulas[term]))
        ode = self.ode_with(sides)
        numbers = {name: float(self.coefficients[place]) for name, place in self.places.items()}
        return replace(ode, known=ode.known | numbers)

    def ode_with(self, sides: Iterable[list[Node]]) -> ODE:
        """Give that system with other summands in the place of each equation's found terms."""
        rates = {name: [named(f"{name}_t")] for name in self.second_order}
        rates |= dict(zip(self.driven, sides))
        ode = ODE(
            states=self.states,
            rates=[rates[name] for name in self.states],
            outputs=[[named(name)] for name in self.measured],
            signals=self.signals,
            time=self.time_name,
            known=self.parameters,
        )
        return self._with_law(ode) if self.is_written else ode

    def _with_law(self, ode: ODE) -> ODE:
        """Add the written part to the system of the found terms.

        A constant per run becomes a further state whose rate is zero, so that it is fitted as each
        run's start is. So does a deviation from a population's median. The law's other constants
        are the system's unknowns.
        """
        law = self.law
        per_run = self.per_run
        shared = [name for name in self.constants if name not in per_run]
        deviations = list(map(deviation_name, self.scatter))
        states = [*ode.states, *per_run, *deviations] or [
            "(nothing)"
        ]  # the filter needs some state
        rates = dict(zip(ode.states, ode.rates))
        for name, state in zip(self.names, self.driven):
            rates[state] = [law.rates[name], *rates[state]]
        doses = [
            key for key, (name, _) in self.signals.items() if self.interpolation.get(name) == PULSES
        ]
        has_jumps = law.starts or law.jumps
        jumps = [jumps_of(name, law, doses) for name in states] if has_jumps else []
        outputs = [*ode.outputs, *([formula] for formula in self.observed.values())]
        bounds = {name: law.bounds_of(name) for name in shared}
        bounds |= {name: (max(bounds[name][0], 0), bounds[name][1]) for name in self.log_normal}

        def of_a_run(sums: Iterable[Sequence[Node]]) -> list[list[Node]]:
            return [[formula.replaced(self.individuals) for formula in each] for each in sums]

        return replace(
            ode,
            states=states,
            rates=of_a_run(rates.get(name, []) for name in states),
            outputs=of_a_run(outputs),
            signals=ode.signals | {START: (START, ZERO)},
            known={name: value for name, value in ode.known.items() if name not in per_run},
            unknown=bounds,
            jumps=of_a_run(jumps),
            limits={name: law.bounds_of(name) for name in per_run},
            orderings=self.orderings,
            law=law,
        )

    # The random force

    @property
    def covariance(self) -> dict[Pair, Node]:
        """The random force's σσᵀ by pairs of equations; the names of `force.numbers` are in it."""
        found = self.force.covariance if self.force else {}
        forces = self.law.forces
        return found or written_covariance([forces.get(name, {}) for name in self.names])

    def by_states(self, covariance: Mapping[Pair, Node]) -> dict[Pair, Node]:
        """Give such entries by the pairs of states on which they act, in both orders."""
        places = [self.states.index(name) for name in self.driven]
        entries = {(places[i], places[j]): entry for (i, j), entry in covariance.items()}
        return entries | {(j, i): entry for (i, j), entry in entries.items()}

    def diffusion(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Give (..., states, states) σσᵀ from variables of one shape (...)."""
        factors = self.force.numbers if self.force else {}
        known = {**self.parameters, **factors, **variables}
        n_states = len(self.states)
        matrix = np.zeros((*_shape_of(variables), n_states, n_states))
        for (i, j), formula in self.by_states(self.covariance).items():
            entry = formula.evaluate(known, NUMPY)
            matrix[..., i, j] = np.maximum(entry, 0) if i == j else entry
        return matrix

    def diffusion_terms(self, errors: Mapping[str, float]) -> dict[str, Any]:
        """Give the found terms of σσᵀ and their standard errors, by state or by "x, y"."""
        coefficients: dict[str, dict[str, float]] = {}
        standard_errors: dict[str, dict[str, float]] = {}
        force = self.force or Force(math.inf)
        for pair, term, (name, factor) in zip(force.pairs, force.terms, force.numbers.items()):
            key = ", ".join(dict.fromkeys(self.names[i] for i in pair))
            coefficients.setdefault(key, {})[term] = factor
            standard_errors.setdefault(key, {})[term] = errors[name]
        return {"coefficients": coefficients, "standard_errors": standard_errors}

    def loadings(self, digits: int) -> dict[str, dict[str, Node]]:
        """Give the factor of each dW, by the name of its equation."""
        found = self.force.loadings(digits) if self.force else {}
        parsed = {
            self.names[equation]: {noise: parse(text) for noise, text in factors.items()}
            for equation, factors in found.items()
        }
        return parsed or self.law.forces

    # Values

    def evaluate(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Give (..., equations) right-hand sides from variables of one shape (...)."""
        if not self.is_written:
            return self._found_sides(variables)
        known = {**self.parameters, **variables}  # the variables may hold a run's constants
        known |= self.of_a_run(known)
        shape = _shape_of(variables)
        sides = [side.evaluate(known, NUMPY) for side in self.written_sides.values()]
        written = np.stack([np.broadcast_to(side, shape) for side in sides], -1)
        return written + (self._found_sides(variables) if len(self.kept) else 0.0)

    def of_a_run(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give the scattered constants at the deviations among these values; else, the medians."""
        known = {
            **dict.fromkeys(map(deviation_name, self.scatter), 0.0),
            **self.constants,
            **values,
        }
        return {name: formula.evaluate(known, NUMPY) for name, formula in self.individuals.items()}

    def _found_sides(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Give the (..., equations) sums of the found terms."""
        shape = _shape_of(variables)
        terms = np.empty((*shape, len(self.kept)))
        if isinstance(self.dictionary, Terms):  # NumPy is many times quicker for an integrator
            known = {**variables, **self.parameters}
            for column, term in enumerate(self.kept):
                terms[..., column] = self.dictionary.formulas[term].evaluate(known, NUMPY)
        else:
            names = self.dictionary.variables
            points = np.stack([np.broadcast_to(variables[name], shape) for name in names], -1)
            features = self.dictionary(torch.from_numpy(points.reshape(-1, len(names)))).detach()
            terms[:] = features[:, self.kept].reshape(terms.shape).numpy()
        return terms @ self.coefficients[self.kept]

    def fitted(self, rows: Regression) -> np.ndarray:
        """Give the (rows, equations) values that stand against the rows' targets."""
        variables = dict(zip(self.arguments, rows.points.numpy().T))
        return rows.integrate(torch.from_numpy(self.evaluate(variables))).numpy()

    def r_squared(self, rows: Regression) -> np.ndarray:
        """Give the (equations,) share of the targets' variance that the model explains."""
        targets = rows.targets.numpy()
        least_variance = _LEAST_RELATIVE_VARIANCE * np.square(targets).mean(0) + 1e-300
        variance = np.maximum(targets.var(0), least_variance)
        return 1 - np.square(targets - self.fitted(rows)).mean(0) / variance

    def rates(self, fields: Fields) -> list[np.ndarray]:
        """Give a PDE's (times, *space, equations) right-hand sides for each run."""
        if self.hidden:
            raise InputError(f"The rates need the hidden {self.hidden[0]}. Use simulate or score.")
        # The slope of an unknown function may bring in a derivative that a constant did not need.
        derivatives = [each.name for each in derivatives_in(self.formulas, self.fields)]
        names = list(dict.fromkeys([*self.dictionary.variables, *derivatives]))
        variables = Variables(self.fields, fields.space, self.time_name, names)
        second_order = [self.columns.index(name) for name in self.second_order]
        sides = []
        for run, times_of_run in zip(fields.runs, fields.times):
            if second_order:
                velocities = along(differences(times_of_run, 1), run[..., second_order], 0)
                run = np.concatenate([run, velocities], -1)
            values = np.moveaxis(variables.evaluate(run, times_of_run), -1, 0)
            sides.append(self.evaluate(dict(zip(variables.names, values))))
        return sides

    # Printing

    def left_sides(self) -> list[str]:
        """Write each equation's left-hand side."""
        return printing.left_sides(self)

    def strings(self, digits: int = 5) -> list[str]:
        """Write each equation, or each line of the law, with `digits` significant digits."""
        return printing.strings(self, digits)

    def sympy(self, digits: int = 17) -> dict[str, Any]:
        """Give each right-hand side as a SymPy expression, by the name of its left-hand side."""
        from koopdict.equations.model import symbolic  # loads SymPy

        return symbolic.right_sides(self, digits)

    def latex(self, digits: int = 5) -> list[str]:
        """Write each equation in LaTeX."""
        from koopdict.equations.model import symbolic  # loads SymPy

        return symbolic.latex(self, digits)


def _shape_of(variables: Mapping[str, Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, variables.values()))
