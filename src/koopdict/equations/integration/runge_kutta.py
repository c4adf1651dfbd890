"""Adaptive Runge–Kutta steps of a tape, with the exact derivatives of each step.

Steps are explicit (Dormand and Prince, 1980; order 5) unless the problem is stiff. Then they are
diagonally implicit (Hairer and Wanner, Solving ODEs II, table IV.6.5; order 4, L-stable). In both
methods the last stage is the result.
"""

import math
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import Tape, compiled, run

_EXPLICIT: list[list[float]] = [
    [0],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
]
_IMPLICIT: list[list[float]] = [
    [1 / 4],
    [1 / 2, 1 / 4],
    [17 / 50, -1 / 25, 1 / 4],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    [0],
    [0],
    [-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4],
]
# (method, stage, stage); the last row weighs the stages into the error.
_TABLEAU = np.array([[np.pad(row, (0, 7 - len(row))) for row in m] for m in (_EXPLICIT, _IMPLICIT)])
_NODES = _TABLEAU.sum(2)
_STIFF = 2.0  # step × decay rate; explicit steps are stable up to 3.3
_NEWTON_STEPS = 8
_SEED = 3e-3  # the relative error of a step in a growing state, however small that is
_STEPS_AT_A_SWITCH = 256  # for each usual one; friction that sticks would take no end of them


class Work(NamedTuple):
    """What `advance` needs beside the problem: its tolerances, its counters and its memory."""

    absolute: np.ndarray  # (states,) tolerance of a step
    relative: float
    counters: np.ndarray  # next step, steps left, decay rate, time to a failure, usual step
    stages: np.ndarray  # (9, states): each stage's rate, then a stage's explicit part and its state
    slopes: np.ndarray  # (7, entries) of the tape, at each stage
    tangents: np.ndarray  # (7, states, columns): each stage's rate, then its explicit part
    matrix: np.ndarray  # (states, states)
    vector: np.ndarray  # (states, 1)
    signs: np.ndarray  # (switches,) at the beginning of a step

    @classmethod
    def of(
        cls, tape: Tape, absolute: np.ndarray, relative: float, steps: int, columns: int = 0
    ) -> "Work":
        n = len(tape.rates)
        shapes = (
            (9, n),
            (7, max(len(tape.slopes), len(tape.jump_slopes))),
            (7, n, columns),
            (n, n),
            (n, 1),
        )
        stages, slopes, tangents, matrix, vector = map(np.zeros, shapes)
        return cls(
            absolute,
            relative,
            np.array([np.inf, steps, 0, 0, 0]),
            stages,
            slopes,
            tangents,
            matrix,
            vector,
            np.zeros(len(tape.switches)),
        )


@compiled
def _solve_implicit(
    entries: np.ndarray, slopes: np.ndarray, step: float, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Replace (states, k) `right` by (I − step ∂f/∂z)⁻¹ right, by elimination with pivoting."""
    n, k = right.shape
    for i in range(n):
        for j in range(n):
            matrix[i, j] = i == j
    for e in range(len(entries)):
        if entries[e, 1] < n:
            matrix[entries[e, 0], entries[e, 1]] -= step * slopes[e]
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            pivot = i if abs(matrix[i, j]) > abs(matrix[pivot, j]) else pivot
        size = matrix[pivot, j]
        for c in range(n):
            matrix[pivot, c], matrix[j, c] = matrix[j, c], matrix[pivot, c] / size
        for c in range(k):
            right[pivot, c], right[j, c] = right[j, c], right[pivot, c] / size
        for i in range(n):
            factor = matrix[i, j] * (i != j)
            for c in range(n):
                matrix[i, c] -= factor * matrix[j, c]
            for c in range(k):
                right[i, c] -= factor * right[j, c]


@compiled
def load_signals(
    registers: np.ndarray, states: int, timeline: Timeline, node: int, offset: float
) -> None:
    """Put the signals and the time into their registers, as they are so long after a node."""
    pieces = timeline.pieces
    for j in range(pieces.shape[1]):
        value = 0.0
        for power in range(pieces.shape[2]):
            value = value * offset + pieces[node, j, power]
        registers[states + j] = value
    registers[states + pieces.shape[1]] = timeline.times[node] + offset


@compiled
def advance(
    tape: Tape, timeline: Timeline, node: int, state: np.ndarray, tangent: np.ndarray, work: Work
) -> bool:
    """Take the (states,) state from a node of the timeline to the next, in place. False: it failed.

    The (states, columns) tangent follows; its first columns are the slopes in the tape's unknowns.
    """
    instructions, for_rates, registers, rates, entries, switches = tape[:6]
    absolute, relative, counters, stages, slopes, tangents, matrix, vector, signs = work
    n, columns = len(state), tangent.shape[1]
    length, done = timeline.times[node + 1] - timeline.times[node], 0.0

    while done < length:
        counters[1] -= 1
        usual = min(counters[4] or length / 100, length, _STEPS_AT_A_SWITCH / max(counters[2], 0.0))
        shortest = usual / _STEPS_AT_A_SWITCH if len(switches) else 0.0
        parts = math.ceil((length - done) / max(min(counters[0], length), shortest) - 1e-9)
        h = (length - done) / max(parts, 1)
        if counters[1] < 0 or not done + h > done or h < 1e-30 * length:
            counters[3] = done
            return False
        method = int(h * counters[2] > _STIFF)
        count, diagonal, settled = 5 if method else 7, h * _TABLEAU[method, 0, 0], True
        for s in range(count):
            load_signals(registers, n, timeline, node, done + h * _NODES[method, s])
            for i in range(n):
                total = 0.0
                for r in range(s):
                    total += _TABLEAU[method, s, r] * stages[r, i]
                stages[7, i] = state[i] + h * total
                registers[i] = stages[8, i] if method and s else stages[7, i]
            with_slopes = method == 1 or s == 0 or (columns > 0 and s < 6)
            change = 0.0
            for _ in range(_NEWTON_STEPS):
                run(instructions, len(instructions) if with_slopes else for_rates, registers)
                for e in range(len(entries) if with_slopes else 0):
                    slope = registers[entries[e, 2]]
                    slopes[s, e] = slope if math.isfinite(slope) else 0.0
                if not method:
                    break
                for i in range(n):
                    vector[i, 0] = stages[7, i] + diagonal * registers[rates[i]] - registers[i]
                _solve_implicit(entries, slopes[s], diagonal, matrix, vector)
                change = 0.0
                for i in range(n):
                    registers[i] += vector[i, 0]
                    change += abs(vector[i, 0]) / (absolute[i] + relative * abs(registers[i]))
                if change < 0.1:
                    break
            settled = settled and change < 0.1
            for j in range(len(switches) if s == 0 else 0):
                signs[j] = registers[switches[j, 1]]
            for i in range(n):
                stages[8, i] = registers[i]
                stages[s, i] = (
                    (registers[i] - stages[7, i]) / diagonal if method else registers[rates[i]]
                )

        for i in range(n):
            total = 0.0
            for s in range(count):
                total += _TABLEAU[method, 7, s] * stages[s, i]
            vector[i, 0] = h * total
        if method:  # stiff components' errors die out (Shampine's correction)
            _solve_implicit(entries, slopes[4], diagonal, matrix, vector)
        error = 0.0 if settled else np.inf
        for i in range(n):
            allowed = absolute[i] + relative * max(abs(state[i]), abs(stages[8, i]))
            if stages[8, i] * state[i] > state[i] ** 2 > 0:  # a tiny seed may grow to rule all
                allowed = min(allowed, _SEED * abs(stages[8, i]))
            error += (vector[i, 0] / allowed) ** 2
        for j in range(len(switches)):
            signs[j] = registers[switches[j, 1]] - signs[j]
            error += 1e4 * abs(signs[j])  # the estimate does not see a jump, so close in on it
        if error <= 1 or (h <= shortest and math.isfinite(error)):
            if columns:
                _carry(entries, method, h, tangent, slopes, tangents, matrix)
                for j in range(len(switches)):
                    if signs[j]:
                        _switch(tape, timeline, node, done, h, j, state, tangent, work)
            for i in range(n):
                state[i] = stages[8, i]
            done = length if parts <= 1 else done + h
        if error <= 1 and h > shortest:
            counters[4] = max(h, 0.999 * usual)
        factor = 0.2 if not error < 1e7 else 5.0 if error < 1e-8 else 0.9 * error**-0.1
        counters[0] = h * factor if factor < 5 or parts > 1 else max(5 * h, counters[0])
        trace, fastest = 0.0, 0.0
        for e in range(len(entries)):
            if entries[e, 0] == entries[e, 1]:
                trace, fastest = trace - slopes[0, e], max(fastest, -slopes[0, e])
        counters[2] = min(trace, 2 * fastest)
    return True


@compiled
def _switch(
    tape: Tape,
    timeline: Timeline,
    node: int,
    done: float,
    h: float,
    j: int,
    state: np.ndarray,
    tangent: np.ndarray,
    work: Work,
) -> None:
    """Add to the tangent what comes from a switch of the j-th sign, a moment sooner or later.

    That is the saltation matrix (Aizerman and Gantmakher, 1958). Sticking friction erases errors.
    """
    n, registers, entries = len(state), tape.registers, tape.slopes
    argument, spike, rise = tape.switches[j, 0], tape.switches[j, 2], 0.0
    for moment in range(3):  # a little later, at the step's beginning, and there with the spike
        nudge = 1e-4 * h * (moment == 0)
        load_signals(registers, n, timeline, node, done + nudge)
        for i in range(n):
            registers[i] = state[i] + nudge * work.stages[0, i]
        registers[spike] = moment == 2
        run(tape.instructions, len(tape.instructions), registers)
        rise += registers[argument] * (1 if moment == 0 else -1 if moment == 1 else 0) / (1e-4 * h)
        for e in range(len(entries) if moment else 0):
            work.slopes[6, e] = registers[entries[e, 2]] - work.slopes[6, e] * (moment == 2)
    registers[spike], after = 0.0, rise
    for e in range(len(entries)):
        after += work.signs[j] * work.slopes[6, e] * (entries[e, 0] == entries[e, 1])
    factor = work.signs[j] / (rise if rise * after > 0 else rise - after)
    for e in range(len(entries)):
        work.slopes[6, e] *= factor
    _add_slopes(entries, work.slopes[6], tangent, work.tangents[0])


@compiled
def _add_slopes(
    entries: np.ndarray, slopes: np.ndarray, tangent: np.ndarray, before: np.ndarray
) -> None:
    """Take the tangent through a sudden change of the state, which has these (entries,) slopes."""
    n, columns = tangent.shape
    for i in range(n):
        for c in range(columns):
            before[i, c] = tangent[i, c]
    for e in range(len(entries)):
        row = entries[e, 0]
        column = entries[e, 1]
        slope = slopes[e] if math.isfinite(slopes[e]) else 0.0
        if column >= n:
            tangent[row, column - n] += slope
        for c in range(columns if column < n else 0):
            tangent[row, c] += slope * before[column, c]


@compiled
def _carry(
    entries: np.ndarray,
    method: int,
    h: float,
    tangent: np.ndarray,
    slopes: np.ndarray,
    tangents: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Take the tangent S through a step, by the same stages for S′ = (∂f/∂z) S + ∂f/∂θ."""
    n, columns = tangent.shape
    count, size = 5 if method else 6, n * columns
    flat, rates = tangent.reshape(size), tangents.reshape(7, size)
    for s in range(count):
        for c in range(size):
            rates[6, c], rates[s, c] = flat[c], 0.0
        for r in range(s):
            weight = h * _TABLEAU[method, s, r]
            for c in range(size):
                rates[6, c] += weight * rates[r, c]
        for e in range(len(entries)):
            row, column, slope = entries[e, 0], entries[e, 1], slopes[s, e]
            if column < n:
                for c in range(columns):
                    tangents[s, row, c] += slope * tangents[6, column, c]
            else:
                tangents[s, row, column - n] += slope
        if method:
            _solve_implicit(entries, slopes[s], h * _TABLEAU[1, 0, 0], matrix, tangents[s])
    for s in range(count):
        weight = h * _TABLEAU[method, 4 if method else 6, s]
        for c in range(size):
            flat[c] += weight * rates[s, c]


@compiled
def jump(
    tape: Tape, timeline: Timeline, node: int, state: np.ndarray, tangent: np.ndarray, work: Work
) -> None:
    """Add the jumps at a node to the (states,) state, and their slopes to its tangent."""
    n, registers = len(state), tape.registers
    if not len(tape.jumps):
        return
    for i in range(n):
        registers[i] = state[i]
    load_signals(registers, n, timeline, node, 0.0)
    run(tape.instructions, len(tape.instructions), registers)
    for i in range(n):
        state[i] += registers[tape.jumps[i]]
    for e in range(len(tape.jump_slopes)):
        work.slopes[6, e] = registers[tape.jump_slopes[e, 2]]
    _add_slopes(tape.jump_slopes, work.slopes[6], tangent, work.tangents[0])


@compiled
def integrate(
    tape: Tape, timeline: Timeline, state: np.ndarray, states: np.ndarray, work: Work
) -> int:
    """Fill (samples, states) from a state at the first node. Gives the node that failed, or −1."""
    tangent = work.tangents[0]
    for node in range(len(timeline.times)):
        if node and not advance(tape, timeline, node - 1, state, tangent, work):
            return node - 1
        jump(tape, timeline, node, state, tangent, work)
        for i in range(len(state) if timeline.samples[node] >= 0 else 0):
            states[timeline.samples[node], i] = state[i]
    return -1
