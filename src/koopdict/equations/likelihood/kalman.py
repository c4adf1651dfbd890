"""The extended Kalman filter along the measurements, with the sensitivities of its predictions.

Without process noise the filter just integrates from each run's start. With some, the measurements
correct the solution, which keeps a chaotic or a wrong model on track. The sensitivities hold the
gain fixed, as in Ljung's prediction-error method (System Identification, 1999).

There are n states and m sensors. The compiled loops may not allocate, so `run` does that.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration import tape as tapes
from koopdict.equations.integration.compiling import compiled, inlined
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.runge_kutta import STEP_SIZE, Work, advance, jump, load_signals
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import Tape


class Record(NamedTuple):
    """What the filter reads."""

    edges: np.ndarray  # (runs + 1,): where each run begins
    values: np.ndarray  # (samples, m); NaN where nothing was measured
    noise: np.ndarray  # (samples, m) variances
    process: np.ndarray  # (samples, n) variances that are added before each sample; or empty
    scales: np.ndarray  # (n,)


class _Belief(NamedTuple):
    """What the filter carries from one sample to the next."""

    state: np.ndarray  # (n,)
    tangent: np.ndarray  # (n, columns + n): the state's sensitivities, and then the transition Φ
    covariance: np.ndarray  # (n, n)
    perturbation: np.ndarray  # (n,) of length one, which turns to the most unstable direction
    scratch: np.ndarray  # (n + 2, n)


class Filtered(NamedTuple):
    """What the filter leaves. The last three are for the smoother, and may be empty."""

    states: np.ndarray  # (samples, n), predicted from the samples before
    outputs: np.ndarray  # (samples, m), likewise
    innovations: np.ndarray  # (samples, m), over their deviations; 0 where nothing was measured
    variances: np.ndarray  # (samples, m) of the innovations
    sensitivities: np.ndarray  # (columns, samples, m), likewise scaled; the last n, in the start
    growth: np.ndarray  # (runs,): the logarithm of the most that a small error grew
    transitions: np.ndarray  # (samples, n, n)
    covariances: np.ndarray  # (samples, n, n)
    updates: np.ndarray  # (samples, m, 2, n): each output's slope in the state, and its gain

    @classmethod
    def of_predictions(
        cls, values: np.ndarray, noise: np.ndarray, outputs: np.ndarray, slopes: np.ndarray
    ) -> "Filtered":
        """Give what a filter without process noise would, from outputs that were had otherwise.

        The (columns, samples, m) `slopes` are those of the outputs. A NaN among those is a failure.
        """
        weights = np.isfinite(values) / np.sqrt(noise)
        innovations = np.nan_to_num(values - outputs) * weights
        if not np.isfinite(outputs).all():
            innovations.fill(np.inf)
        none = np.zeros(0)
        no_states = np.zeros((len(values), 0))
        return cls(no_states, outputs, innovations, noise, slopes * weights, none, none, none, none)


class Pass(NamedTuple):
    filtered: Filtered
    steps: int  # that the integrator took


def run(
    ode: ODE,
    constants: Mapping[str, float],
    timeline: Timeline,
    record: Record,
    starts: np.ndarray,
    tolerance: np.ndarray,
    budget: int,
    with_sensitivities: bool = False,
    with_history: bool = False,
) -> Pass:
    """Filter all runs from their (runs, n) starts, with a `budget` of the integrator's steps.

    If the integration fails, the innovations are infinite. The history is for `smoothed`.
    """
    n_samples, m = record.values.shape
    n = len(ode.states)
    n_columns = len(ode.unknown) + len(ode.probes) + n if with_sensitivities else 0
    n_tangents = n_columns + n if len(record.process) else n_columns
    n_stored = n_samples if with_history else 0
    tape = ode.tape.loaded(constants, with_sensitivities)
    work = Work.of(tape, tolerance, 1e-12, budget, n_tangents)
    belief = _Belief(*map(np.zeros, [(n,), (n, n_tangents), (n, n), (n,), (n + 2, n)]))
    filtered = Filtered(
        states=np.zeros((n_samples, n)),
        outputs=np.zeros((n_samples, m)),
        innovations=np.zeros((n_samples, m)),
        variances=np.ones((n_samples, m)),
        sensitivities=np.zeros((n_columns, n_samples, m)),
        growth=np.zeros(len(starts)),
        transitions=np.zeros((n_stored, n, n)),
        covariances=np.zeros((n_stored, n, n)),
        updates=np.zeros((n_stored, m, 2, n)),
    )
    if not _filter(tape, timeline, record, starts, belief, work, filtered):
        filtered.innovations.fill(np.inf)
    return Pass(filtered, budget - work.steps_left)


def smoothed(filtered: Filtered, edges: np.ndarray) -> np.ndarray:
    """Give the (samples, n) states of a pass with its history, corrected by later samples too."""
    _smooth(filtered, edges, np.zeros((2, filtered.states.shape[1])))
    return filtered.states


@compiled
def _filter(
    tape: Tape,
    timeline: Timeline,
    record: Record,
    starts: np.ndarray,
    belief: _Belief,
    work: Work,
    out: Filtered,
) -> bool:
    """Fill `out`, node by node of the timeline. False: the integration failed."""
    state, tangent, covariance, perturbation, _ = belief
    n = len(state)
    n_columns = len(out.sensitivities)
    is_corrected = len(record.process) > 0
    run_number = -1
    growth = 0.0
    for node in range(len(timeline.times)):
        sample = timeline.samples[node]
        is_first = sample == record.edges[run_number + 1]
        if is_first:
            run_number += 1
            growth = 0.0
            tangent.fill(0.0)
            covariance.fill(0.0)
            work.counters[STEP_SIZE] = np.inf
            for i in range(n):
                state[i] = starts[run_number, i]
                perturbation[i] = record.scales[i] * math.cos(i) / math.sqrt(n)
                if n_columns:
                    tangent[i, n_columns - n + i] = 1
        elif not advance(tape, timeline, node - 1, state, tangent, work):
            return False
        if len(tape.jumps):  # most tapes have none, and a call is not free
            jump(tape, timeline, node, state, tangent, work)
        if sample < 0:
            continue

        if is_corrected and not is_first:
            growth += _propagate(record, sample, belief, n_columns)
            out.growth[run_number] = max(out.growth[run_number], growth)
        for i in range(n):
            out.states[sample, i] = tape.registers[i] = state[i]
            if not is_corrected:
                continue
            for j in range(n):
                if len(out.transitions):
                    out.transitions[sample, i, j] = tangent[i, n_columns + j]
                    out.covariances[sample, i, j] = covariance[i, j]
                tangent[i, n_columns + j] = i == j  # Φ begins anew
        if tape.computes_outputs:
            load_signals(tape.registers, n, timeline, node, 0.0)
            tapes.run(tape.instructions, len(tape.instructions), tape.registers)
        for sensor in range(len(tape.outputs)):
            _update(tape, record, sample, sensor, belief, out)
    return True


@inlined
def _propagate(record: Record, sample: int, belief: _Belief, n_columns: int) -> float:
    """Set P ← Φ P Φᵀ + Q, and give the logarithm of how much Φ stretches the perturbation."""
    _, tangent, covariance, perturbation, scratch = belief
    n = len(covariance)
    stretch = 1e-300
    for i in range(n):
        scratch[n, i] = 0
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += tangent[i, n_columns + k] * covariance[k, j]
            scratch[i, j] = total
            scratch[n, i] += tangent[i, n_columns + j] * perturbation[j]
        stretch += (scratch[n, i] / record.scales[i]) ** 2
    for i in range(n):
        perturbation[i] = scratch[n, i] / math.sqrt(stretch)
        for j in range(i + 1):
            total = record.process[sample, i] if i == j else 0.0
            for k in range(n):
                total += scratch[i, k] * tangent[j, n_columns + k]
            covariance[i, j] = covariance[j, i] = total
    return math.log(stretch) / 2


@inlined
def _update(
    tape: Tape, record: Record, sample: int, sensor: int, belief: _Belief, out: Filtered
) -> None:
    """Compare one sensor's reading with its prediction, and correct the belief by it.

    With the output's slope H in the state, the innovation has the variance S = H P Hᵀ + R, and the
    gain is K = P Hᵀ / S.
    """
    state, tangent, covariance, _, scratch = belief
    n = len(state)
    n_columns = len(out.sensitivities)
    sensitivities = out.sensitivities[:, sample, sensor]
    slopes = scratch[n]  # H
    shared = scratch[n + 1]  # P Hᵀ
    slopes.fill(0.0)
    shared.fill(0.0)
    predicted = out.outputs[sample, sensor] = tape.registers[tape.outputs[sensor]]
    for entry in range(len(tape.output_slopes)):
        if tape.output_slopes[entry, 0] != sensor:
            continue
        column = tape.output_slopes[entry, 1]
        slope = tape.registers[tape.output_slopes[entry, 2]]
        if not math.isfinite(slope):
            continue
        if column < n:
            slopes[column] = slope
            # The sensors before this one have already corrected the state.
            predicted += slope * (state[column] - out.states[sample, column])
            for i in range(n):
                shared[i] += covariance[i, column] * slope
            for k in range(n_columns):
                sensitivities[k] += slope * tangent[column, k]
        elif n_columns:
            sensitivities[column - n] += slope

    uncertainty = 0.0
    for i in range(n):
        uncertainty += slopes[i] * shared[i]
    variance = out.variances[sample, sensor] = record.noise[sample, sensor] + max(uncertainty, 0.0)
    if math.isnan(record.values[sample, sensor]):
        sensitivities.fill(0.0)
        return

    innovation = record.values[sample, sensor] - predicted
    if len(record.process):
        for i in range(n):
            gain = shared[i] / variance
            state[i] += gain * innovation
            for k in range(n_columns):
                tangent[i, k] -= gain * sensitivities[k]
            for k in range(n):
                covariance[i, k] -= gain * shared[k]
            if len(out.updates):
                out.updates[sample, sensor, 0, i] = slopes[i]
                out.updates[sample, sensor, 1, i] = gain
    weight = 1 / math.sqrt(variance)
    out.innovations[sample, sensor] = innovation * weight
    for k in range(n_columns):
        sensitivities[k] *= weight


@compiled
def _smooth(filtered: Filtered, edges: np.ndarray, scratch: np.ndarray) -> None:
    """Carry the innovations backwards through each run, sensor by sensor (Durbin and Koopman)."""
    states, _, innovations, variances, _, _, transitions, covariances, updates = filtered
    n = states.shape[1]
    adjoint = scratch[0]
    earlier = scratch[1]
    for run_number in range(len(edges) - 1):
        adjoint.fill(0.0)
        for sample in range(edges[run_number + 1] - 1, edges[run_number] - 1, -1):
            for sensor in range(innovations.shape[1] - 1, -1, -1):
                change = innovations[sample, sensor] / math.sqrt(variances[sample, sensor])
                for i in range(n):
                    change -= updates[sample, sensor, 1, i] * adjoint[i]
                for i in range(n):
                    adjoint[i] += updates[sample, sensor, 0, i] * change
            for i in range(n):
                earlier[i] = 0
                for j in range(n):
                    states[sample, i] += covariances[sample, i, j] * adjoint[j]
                    earlier[i] += transitions[sample, j, i] * adjoint[j]
            adjoint, earlier = earlier, adjoint
