"""An ODE as the integrator and the likelihood see it: formulas, and named constants in them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from koopdict.formulas.calculus import ZERO, derivative, product, total
from koopdict.formulas.law import Statements
from koopdict.formulas.syntax import NUMPY, Node, named

if TYPE_CHECKING:
    from koopdict.equations.integration.tape import Tape


class Probe(NamedTuple):
    """A term that is absent, and whose sensitivity is wanted: that in its factor, which is zero.

    With a `constant`, the term's slope in that constant stands in its place.
    """

    rates: Mapping[int, Node]  # by state: what it would add to the rate
    constant: str | None = None
    covariance: Mapping[tuple[int, int], Node] = {}  # likewise, to the random force's σσᵀ


@dataclass(frozen=True)
class ODE:
    """Each state's rate and each sensor's output is a sum of formulas.

    The formulas hold the states, the signals, the time and the constants. A solution comes with its
    slope in each unknown constant, and then in the factor of each probe, which is zero.

    Whatever a run has of its own is a state: a constant is one whose rate is zero. A start that is
    given by a formula is a jump, at the pulse `signals.START`.
    """

    states: list[str]
    rates: list[list[Node]]
    outputs: list[list[Node]]
    signals: dict[str, tuple[str, Node]]  # the input behind each, and its lag
    time: str
    known: dict[str, float]
    unknown: dict[str, tuple[float, float]] = field(default_factory=dict)  # with their bounds
    probes: Sequence[Probe] = ()
    jumps: list[list[Node]] = field(default_factory=list)  # by state: added at each pulse
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the states' starts
    covariance: Mapping[tuple[int, int], Node] = field(default_factory=dict)  # σσᵀ, by states
    orderings: Sequence[tuple[str, str]] = ()  # pairs of unknowns, of which the first is the lower
    law: Statements = field(default_factory=Statements)  # for what a field does at its edges

    @cached_property
    def tape(self) -> Tape:
        from koopdict.equations.integration.tape import Tape  # loads Numba

        return Tape.of(self)

    def constants(self, values: Sequence[float] = ()) -> dict[str, float]:
        """Give every constant by name, for these values of the unknown ones."""
        return self.known | dict(zip(self.unknown, values))

    def lags(self, constants: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
        """Give the input and the lag behind each signal."""
        return tuple(
            (name, float(lag.evaluate(constants, NUMPY))) for name, lag in self.signals.values()
        )

    def with_probes_as_unknowns(self) -> ODE:
        """Write each probe into the equations, with an unknown factor, which follows the others."""
        rates = [list(summands) for summands in self.rates]
        covariance, unknown = dict(self.covariance), dict(self.unknown)
        for number, probe in enumerate(self.probes):
            factor = named(f"probe {number}")
            unknown[factor.value] = -math.inf, math.inf
            for state, formula in probe.rates.items():
                term = derivative(formula, probe.constant) if probe.constant else formula
                rates[state].append(product(factor, term))
            for pair, formula in probe.covariance.items():
                covariance[pair] = total([covariance.get(pair, ZERO), product(factor, formula)])
        return replace(self, rates=rates, covariance=covariance, unknown=unknown, probes=())

    @cached_property
    def driving(self) -> set[str]:
        """The inputs that the rates depend on."""
        names = {name for summands in self.rates for each in summands for name in each.names}
        return {name for name, _ in self.signals.values() if name in names}

    @cached_property
    def fragile(self) -> list[Node]:
        """The quotients, powers and roots whose domain depends on an unknown."""
        nodes = (node for summands in self.rates for each in summands for node in each.walk())
        return [
            node
            for node in nodes
            if node.operation in ("/", "^", "sqrt") and self.unknown.keys() & set(node.names)
        ]

    def is_singular(self, values: Mapping[str, Any]) -> bool:
        """Tell whether the unknowns put a pole or an undefined value among (samples,) values.

        The integrator may well step over a pole, and it takes a root below zero as zero.
        """
        for node in self.fragile:
            below = node.operands[-1].evaluate(values, NUMPY) if node.operation == "/" else 1
            if np.min(below) < 0 < np.max(below) or np.isnan(node.evaluate(values, NUMPY)).any():
                return True
        return False
