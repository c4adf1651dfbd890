"""The Kalman filter of a stochastic equation, written as formulas so that a tape gives its slopes.

Between readings, the state is taken for a Gaussian whose mean m and covariance P obey
m′ = E f and P′ = E J P + P E Jᵀ + E σσᵀ (Särkkä and Solin, 2019), for the drift f with its
Jacobian J. Expectations are taken to second order, which is exact for cubics. At each row, m and P
jump by the usual update. So the filter is an ODE with jumps, whose states are those moments.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.compiling import compiled
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.runge_kutta import Work, advance, jump
from koopdict.equations.integration.signals import START, Timeline
from koopdict.equations.integration.tape import Tape, run
from koopdict.formulas.calculus import ONE, ZERO, combined, derivative, number, product, total
from koopdict.formulas.syntax import Node, named

# What the filter is told of each sensor at each sample.
ROW = "reading", "is seen", "deviation", "last reading", "nearness of the last"
_Symmetric = dict[tuple[int, int], Node]


def told(what: str, sensor: int) -> Node:
    """Name one of the `ROW`."""
    return named(f"{what} at sensor {sensor}")


def start_variance_name(state: str) -> str:
    """Name the unknown that may take the place of a state's variance in the prior."""
    return f"variance of {state} at the start"


class Record(NamedTuple):
    """What the filter reads."""

    edges: np.ndarray  # (runs + 1,): where each run begins
    rows: np.ndarray  # (samples, sensors × `ROW`)
    prior: np.ndarray  # (moments,) before a run's first row


class Filtered(NamedTuple):
    """What the filter leaves. Its outputs are the sensors' predictions, then their variances."""

    moments: np.ndarray  # (samples, moments), each from the readings up to its own
    outputs: np.ndarray  # (samples, 2 × sensors)
    sensitivities: np.ndarray  # (unknowns or none, samples, 2 × sensors)


class _Moments(NamedTuple):
    values: np.ndarray  # (moments,)
    tangent: np.ndarray  # (moments, unknowns or none): their slopes


class MomentFilter:
    """The filter for an ODE with a `covariance`.

    Args:
        readings: what the sensors are expected to read.
        noises: their variances.
        given: the states that begin each run without doubt.
    """

    def __init__(
        self, ode: ODE, readings: Sequence[Node], noises: Sequence[Node], given: Sequence[str]
    ) -> None:
        self._ode = ode
        self._pairs = list(itertools.combinations_with_replacement(range(len(ode.states)), 2))
        covariances = [f"covariance {pair}" for pair in self._pairs]
        self._moments = [*ode.states, *covariances]
        self._covariance = self._symmetric(list(map(named, covariances)))
        self._flow = self._between_rows()
        self._update = self._at_a_row(readings, noises, given)

    def run(
        self,
        values: Sequence[float],
        timeline: Timeline,
        record: Record,
        tolerance: np.ndarray,
        budget: int,
        with_sensitivities: bool,
    ) -> tuple[Filtered, int]:
        """Filter all runs at these values of the unknowns. Also gives the integrator's steps.

        If the integration fails, the outputs are NaN.
        """
        n_samples = len(record.rows)
        n_outputs = len(self._update.outputs)
        n_columns = len(values) if with_sensitivities else 0
        flow, update = (
            ode.tape.loaded(ode.constants(values), with_sensitivities)
            for ode in (self._flow, self._update)
        )
        flowing = Work.of(flow, tolerance, 1e-4, budget, n_columns)
        updating = Work.of(update, tolerance, 1e-4, budget, n_columns)
        prior, prior_tangent = self._fitted_prior(record.prior, values)
        start = _Moments(prior, prior_tangent[:, :n_columns].copy())
        filtered = Filtered(
            moments=np.tile(record.prior, (n_samples, 1)),
            outputs=np.zeros((n_samples, n_outputs)),
            sensitivities=np.zeros((n_columns, n_samples, n_outputs)),
        )
        now = _Moments(start.values.copy(), start.tangent.copy())
        if not _filter(flow, update, flowing, updating, timeline, record, start, now, filtered):
            filtered.outputs.fill(np.nan)
        return filtered, budget - flowing.steps_left

    def _fitted_prior(self, prior: np.ndarray, values: Sequence[float]) -> _Moments:
        """Put the unknown variances of the start into the prior."""
        fitted = _Moments(prior.copy(), np.zeros((len(prior), len(values))))
        unknowns = list(self._ode.unknown)
        for i, state in enumerate(self._ode.states):
            if start_variance_name(state) in unknowns:
                moment = self._moments.index(self._covariance[i, i].value)
                column = unknowns.index(start_variance_name(state))
                fitted.values[moment] = values[column]
                fitted.tangent[moment, column] = 1
        return fitted

    def _symmetric(self, entries: Sequence[Node]) -> _Symmetric:
        upper = dict(zip(self._pairs, entries))
        return upper | {(j, i): entry for (i, j), entry in upper.items()}

    def _expected(self, formula: Node) -> Node:
        """Give E f = f(m) + ½ Σ f_ij P_ij."""
        states, summands = self._ode.states, [formula]
        for i, j in self._pairs:
            curvature = derivative(derivative(formula, states[i]), states[j])
            summands.append(
                product(number(0.5 if i == j else 1), curvature, self._covariance[i, j])
            )
        return total(summands)

    def _between_rows(self) -> ODE:
        ode = self._ode
        drift = list(map(total, ode.rates))
        jacobian = [[self._expected(derivative(f, x)) for x in ode.states] for f in drift]
        rates = [[self._expected(f)] for f in drift]
        for i, j in self._pairs:
            stretching = [_dot(jacobian[a], self._covariance, b) for a, b in ((i, j), (j, i))]
            rates.append([*stretching, self._expected(ode.covariance.get((i, j), ZERO))])
        return replace(ode, states=self._moments, rates=rates, outputs=[], jumps=[])

    def _at_a_row(
        self, readings: Sequence[Node], noises: Sequence[Node], given: Sequence[str]
    ) -> ODE:
        """Give the jump at a row: a law's starts and doses, and then one sensor after another."""
        ode = self._ode
        before = list(map(named, self._moments))
        jumps = ode.jumps or [[] for _ in ode.states]
        mean = [total([state, *added]) for state, added in zip(before, jumps)]
        after_the_start = combined("-", ONE, named(START))
        entries = []
        for pair in self._pairs:
            is_given = any(ode.states[i] in given for i in pair)
            entries.append(product(self._covariance[pair], after_the_start if is_given else ONE))

        predictions, variances = [], []
        for sensor, (output, noise) in enumerate(zip(readings, noises)):
            at_the_mean = dict(zip(ode.states, mean))
            slopes = [derivative(output, x).replaced(at_the_mean) for x in ode.states]  # H
            shared = [_dot(slopes, self._symmetric(entries), i) for i in range(len(mean))]  # P Hᵀ
            predictions.append(output.replaced(at_the_mean))
            variances.append(total([*map(product, slopes, shared), noise.replaced(at_the_mean)]))

            weight = combined("/", told("is seen", sensor), variances[-1])
            surprise = product(weight, combined("-", told("reading", sensor), predictions[-1]))
            mean = [total([x, product(part, surprise)]) for x, part in zip(mean, shared)]
            entries = [
                combined("-", entry, product(weight, shared[i], shared[j]))
                for (i, j), entry in zip(self._pairs, entries)
            ]

        # The row's values are the first constants, where the compiled loop puts them.
        row = {told(what, sensor).value: 0.0 for sensor in range(len(noises)) for what in ROW}
        return replace(
            ode,
            states=self._moments,
            rates=[[] for _ in before],
            outputs=[[each] for each in [*predictions, *variances]],
            jumps=[[combined("-", new, old)] for new, old in zip([*mean, *entries], before)],
            known=row | ode.known,
        )


def _dot(vector: Sequence[Node], matrix: Mapping[tuple[int, int], Node], column: int) -> Node:
    return total(product(entry, matrix[row, column]) for row, entry in enumerate(vector))


@compiled
def _filter(
    flow: Tape,
    update: Tape,
    flowing: Work,
    updating: Work,
    timeline: Timeline,
    record: Record,
    start: _Moments,
    now: _Moments,
    out: Filtered,
) -> bool:
    """Fill `out`, node by node of the timeline. False: the integration failed."""
    state, tangent = now
    n, n_columns = tangent.shape
    registers = update.registers
    runs_begun = 0
    for node in range(len(timeline.times)):
        sample = timeline.samples[node]
        if sample == record.edges[runs_begun]:
            runs_begun += 1
            for i in range(n):
                state[i] = start.values[i]
                for k in range(n_columns):
                    tangent[i, k] = start.tangent[i, k]
        elif not advance(flow, timeline, node - 1, state, tangent, flowing):
            return False
        for j in range(record.rows.shape[1]):
            registers[update.first_constant + j] = record.rows[sample, j] if sample >= 0 else 0.0
        run(update.preamble, len(update.preamble), registers)  # the row is among the constants
        jump(update, timeline, node, state, tangent, updating)
        if sample < 0:
            continue

        for i in range(n):
            out.moments[sample, i] = state[i]
        for j in range(len(update.outputs)):
            out.outputs[sample, j] = registers[update.outputs[j]]
        if not n_columns:
            continue
        before = updating.tangents[0]  # the jump leaves its registers, and the tangent before it
        for entry in range(len(update.output_slopes)):
            output = update.output_slopes[entry, 0]
            column = update.output_slopes[entry, 1]
            slope = registers[update.output_slopes[entry, 2]]
            if column >= n:
                out.sensitivities[column - n, sample, output] += slope
                continue
            for k in range(n_columns):
                out.sensitivities[k, sample, output] += slope * before[column, k]
    return True
