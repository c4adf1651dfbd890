"""Adaptive Runge–Kutta steps of a tape, with the exact derivatives of each step.

Steps are explicit unless the problem is stiff there. A *switch* is a sign(…) in the rates, as in
dry friction: the rates jump where it flips, so the steps close in on that moment.
"""

import math
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.compiling import compiled, inlined, subroutine
from koopdict.equations.integration.methods import (
    DIAGONAL,
    ERROR_WEIGHTS,
    EXPLICIT,
    IMPLICIT,
    MOST_STAGES,
    NODES,
    STAGES,
    WEIGHTS,
    solve_implicit,
)
from koopdict.equations.integration.sensitivities import SPARE, through_jump, through_step
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import (
    ARGUMENT,
    COLUMN,
    REGISTER,
    ROW,
    SIGN,
    SPIKE,
    Tape,
    run,
)

# The entries of `Work.counters`. They share an array, since compiled code cannot change a tuple.
STEP_SIZE = 0  # proposed for the next step; infinite where none is known yet
STEPS_LEFT = 1  # of the budget
_DECAY_RATE = 2  # the fastest one, as estimated in the last step
_TIME_REACHED = 3  # since the node, when `advance` failed
_USUAL_STEP = 4  # away from switches; 0 where none is known yet
_N_COUNTERS = 5

_STIFF = 2.0  # step × decay rate; explicit steps are stable up to 3.3
_LEAST_STEP = 1e-30  # of the interval; a solution that needs less has blown up
_NEWTON_STEPS = 8  # if these do not converge, a shorter step is cheaper than more
_NEWTON_TOLERANCE = 0.1  # of the step's tolerance, so that the error estimate is not disturbed
_GROWTH_TOLERANCE = 3e-3  # the relative error of a step in a growing state, however small that is

_STEPS_AT_A_SWITCH = 256  # for each usual one; friction that sticks would take no end of them
_FIRST_USUAL_STEPS = 100  # in an interval, until a usual step is known
_FORGETTING = 0.999  # the usual step shrinks only slowly, so that a switch does not drag it down
_ERROR_OF_A_FLIP = 1e4  # the estimate does not see a jump of the rates, so this rejects the step
_NUDGE = 1e-4  # of a step, for the rate of a switch's argument by a difference

# A step's error goes with h⁵, and its square with h¹⁰. The usual limits keep the change moderate.
_SAFETY = 0.9
_MOST_SHRINKAGE = 0.2
_MOST_GROWTH = 5.0
_HUGE_ERROR = 1e7  # squared; beyond these two the limits hold
_TINY_ERROR = 1e-8


class Work(NamedTuple):
    """What `advance` needs beside the problem: its tolerances, its counters and its memory."""

    absolute: np.ndarray  # (states,) tolerance of a step
    relative: float
    growth_tolerance: float  # relative, for a state that grows
    counters: np.ndarray  # by STEP_SIZE, STEPS_LEFT and the other indices above
    stages: np.ndarray  # (stages, states): the rates at each stage
    explicit_part: np.ndarray  # (states,): what the earlier stages give for a stage's state
    stage_state: np.ndarray  # (states,) at the latest stage, and so the step's result in the end
    slopes: np.ndarray  # (stages, entries) of the tape
    tangents: np.ndarray  # (stages, states, columns): the tangent's rate at each stage
    matrix: np.ndarray  # (states, states) scratch for linear solves
    vector: np.ndarray  # (states, 1) likewise
    signs: np.ndarray  # (switches,) at the beginning of a step
    flips: np.ndarray  # (switches,): how each sign changed over the step

    @classmethod
    def of(
        cls, tape: Tape, absolute: np.ndarray, relative: float, steps: int, columns: int = 0
    ) -> "Work":
        """Make room for a tangent of so many `columns`, with a budget of so many `steps`."""
        n = len(tape.rates)
        counters = np.zeros(_N_COUNTERS)
        counters[STEP_SIZE] = np.inf
        counters[STEPS_LEFT] = steps
        return cls(
            absolute=absolute,
            relative=relative,
            growth_tolerance=_GROWTH_TOLERANCE,
            counters=counters,
            stages=np.zeros((MOST_STAGES, n)),
            explicit_part=np.zeros(n),
            stage_state=np.zeros(n),
            slopes=np.zeros((MOST_STAGES, max(len(tape.slopes), len(tape.jump_slopes)))),
            tangents=np.zeros((MOST_STAGES, n, columns)),
            matrix=np.zeros((n, n)),
            vector=np.zeros((n, 1)),
            signs=np.zeros(len(tape.switches)),
            flips=np.zeros(len(tape.switches)),
        )

    @property
    def steps_left(self) -> int:
        """What remains of the budget; below 0 if it ran out."""
        return int(self.counters[STEPS_LEFT])

    @property
    def time_reached(self) -> float:
        """How long after its node a failed `advance` stopped."""
        return float(self.counters[_TIME_REACHED])


@compiled
def integrate(
    tape: Tape, timeline: Timeline, state: np.ndarray, states: np.ndarray, work: Work
) -> int:
    """Fill (samples, states) from a state at the first node. Gives the node that failed, or −1."""
    tangent = work.tangents[0]  # it has no columns
    for node in range(len(timeline.times)):
        if node > 0 and not advance(tape, timeline, node - 1, state, tangent, work):
            return node - 1
        jump(tape, timeline, node, state, tangent, work)
        sample = timeline.samples[node]
        if sample >= 0:
            for i in range(len(state)):
                states[sample, i] = state[i]
    return -1


@subroutine
def advance(
    tape: Tape, timeline: Timeline, node: int, state: np.ndarray, tangent: np.ndarray, work: Work
) -> bool:
    """Take the (states,) state from a node of the timeline to the next, in place. False: it failed.

    What is left of the interval is cut into equal steps, no longer than the proposed one. A step is
    kept if its error is within the tolerance, and proposes the next size either way. Near a switch
    the steps shrink only down to a shortest one, which is kept whatever its error.

    The (states, columns) tangent follows; its first columns are the slopes in the tape's unknowns.
    """
    counters = work.counters
    has_tangent = tangent.shape[1] > 0
    length = timeline.times[node + 1] - timeline.times[node]
    done = 0.0
    while done < length:
        counters[STEPS_LEFT] -= 1
        usual = _usual_step(counters, length)
        shortest = usual / _STEPS_AT_A_SWITCH if len(tape.switches) else 0.0
        longest = max(min(counters[STEP_SIZE], length), shortest)
        n_steps = math.ceil((length - done) / longest - 1e-9)  # rounding must not add one
        h = (length - done) / max(n_steps, 1)
        makes_progress = done + h > done and not h < _LEAST_STEP * length
        if counters[STEPS_LEFT] < 0 or not makes_progress:
            counters[_TIME_REACHED] = done
            return False

        method = IMPLICIT if h * counters[_DECAY_RATE] > _STIFF else EXPLICIT
        has_converged = _take_stages(
            tape, timeline, node, done, h, method, state, has_tangent, work
        )
        error = _squared_error(tape, method, h, state, has_converged, work)
        if error <= 1 or (h <= shortest and math.isfinite(error)):
            if has_tangent:
                through_step(
                    tape.slopes, method, h, tangent, work.slopes, work.tangents, work.matrix
                )
                for switch in range(len(tape.switches)):
                    if work.flips[switch]:
                        _through_switch(tape, timeline, node, done, h, switch, state, tangent, work)
            for i in range(len(state)):
                state[i] = work.stage_state[i]
            done = length if n_steps <= 1 else done + h

        if error <= 1 and h > shortest:
            counters[_USUAL_STEP] = max(h, _FORGETTING * usual)
        counters[STEP_SIZE] = _next_step(h, error, counters[STEP_SIZE], n_steps <= 1)
        counters[_DECAY_RATE] = _decay_rate(tape.slopes, work.slopes[0])
    return True


@inlined
def _usual_step(counters: np.ndarray, length: float) -> float:
    """Give the step that the solution takes away from switches, which limits the steps at one."""
    usual = counters[_USUAL_STEP] or length / _FIRST_USUAL_STEPS
    return min(usual, length, _STEPS_AT_A_SWITCH / max(counters[_DECAY_RATE], 0.0))


@inlined
def _next_step(h: float, squared_error: float, proposed: float, is_last: bool) -> float:
    """Propose the size of the next step, after one of size h."""
    if not squared_error < _HUGE_ERROR:  # or NaN
        factor = _MOST_SHRINKAGE
    elif squared_error < _TINY_ERROR:
        factor = _MOST_GROWTH
    else:
        factor = _SAFETY * squared_error**-0.1
    if is_last and factor >= _MOST_GROWTH:  # the node cut it short, so the old proposal may stand
        return max(_MOST_GROWTH * h, proposed)
    return h * factor


@inlined
def _decay_rate(entries: np.ndarray, slopes: np.ndarray) -> float:
    """Estimate the fastest decay from the Jacobian's diagonal, without any eigenvalue.

    Minus the trace is the sum of all decay rates. With many states that is far too high, so it is
    capped at twice the largest entry, which by Gershgorin's circles bounds the rates of a network
    of exchanges.
    """
    total = 0.0
    fastest = 0.0
    for e in range(len(entries)):
        if entries[e, ROW] == entries[e, COLUMN]:
            total -= slopes[e]
            fastest = max(fastest, -slopes[e])
    return min(total, 2 * fastest)


@inlined
def _take_stages(
    tape: Tape,
    timeline: Timeline,
    node: int,
    done: float,
    h: float,
    method: int,
    state: np.ndarray,
    has_tangent: bool,
    work: Work,
) -> bool:
    """Fill in `work` for a step from `done` after the node. False: Newton's method failed."""
    n = len(state)
    registers = tape.registers
    has_converged = True
    for s in range(STAGES[method]):
        load_signals(registers, n, timeline, node, done + h * NODES[method, s])
        for i in range(n):
            rate = 0.0
            for earlier in range(s):
                rate += WEIGHTS[method, s, earlier] * work.stages[earlier, i]
            work.explicit_part[i] = state[i] + h * rate
        if method == IMPLICIT:
            has_converged &= _implicit_stage(tape, s, h * DIAGONAL, has_tangent, work)
        else:
            # The first stage's slopes are always needed, to tell whether the problem is stiff.
            _explicit_stage(tape, s, s == 0 or (has_tangent and s != SPARE), work)
        if s == 0:
            for switch in range(len(tape.switches)):
                work.signs[switch] = registers[tape.switches[switch, SIGN]]
    for i in range(n):
        work.stage_state[i] = registers[i]
    for switch in range(len(tape.switches)):
        work.flips[switch] = registers[tape.switches[switch, SIGN]] - work.signs[switch]
    return has_converged


@inlined
def _explicit_stage(tape: Tape, s: int, with_slopes: bool, work: Work) -> None:
    registers = tape.registers
    for i in range(len(tape.rates)):
        registers[i] = work.explicit_part[i]
    if with_slopes:
        run(tape.instructions, len(tape.instructions), registers)
        _read_slopes(tape, work.slopes[s])
    else:
        run(tape.instructions, tape.for_rates, registers)
    for i in range(len(tape.rates)):
        work.stages[s, i] = registers[tape.rates[i]]


@inlined
def _implicit_stage(tape: Tape, s: int, weight: float, has_tangent: bool, work: Work) -> bool:
    """Solve z = explicit part + weight · f(z) by Newton's method. False: it did not converge.

    z is in the first registers. It starts from the stage before, which is still there.
    """
    n = len(tape.rates)
    registers = tape.registers
    correction = work.vector
    if s == 0:
        for i in range(n):
            registers[i] = work.explicit_part[i]
    change = 0.0
    for _ in range(_NEWTON_STEPS):
        run(tape.instructions, tape.for_jacobian, registers)
        _read_slopes(tape, work.slopes[s])
        for i in range(n):
            implied = work.explicit_part[i] + weight * registers[tape.rates[i]]
            correction[i, 0] = implied - registers[i]
        solve_implicit(tape.slopes, work.slopes[s], weight, work.matrix, correction)
        change = 0.0
        for i in range(n):
            change += abs(correction[i, 0]) / (work.absolute[i] + work.relative * abs(registers[i]))
        if has_tangent and change < _NEWTON_TOLERANCE:  # the slopes in the unknowns are still due
            rest = tape.instructions[tape.for_jacobian :]
            run(rest, len(rest), registers)
            _read_slopes(tape, work.slopes[s])
        for i in range(n):
            registers[i] += correction[i, 0]
        if change < _NEWTON_TOLERANCE:
            break
    for i in range(n):  # f(z) itself would magnify what is left of Newton's error
        work.stages[s, i] = (registers[i] - work.explicit_part[i]) / weight
    return change < _NEWTON_TOLERANCE


@inlined
def _read_slopes(tape: Tape, slopes: np.ndarray) -> None:
    """Fill in the (entries,) slopes of a tape that has run. An infinite one, as of √0, is 0."""
    for e in range(len(tape.slopes)):
        slope = tape.registers[tape.slopes[e, REGISTER]]
        slopes[e] = slope if math.isfinite(slope) else 0.0


@inlined
def _squared_error(
    tape: Tape, method: int, h: float, state: np.ndarray, has_converged: bool, work: Work
) -> float:
    """Estimate the error of the step in `work`, in tolerances, by the embedded method."""
    errors = work.vector
    for i in range(len(state)):
        rate = 0.0
        for s in range(STAGES[method]):
            rate += ERROR_WEIGHTS[method, s] * work.stages[s, i]
        errors[i, 0] = h * rate
    if method == IMPLICIT:  # stiff components' errors die out (Shampine's correction)
        last_slopes = work.slopes[STAGES[IMPLICIT] - 1]
        solve_implicit(tape.slopes, last_slopes, h * DIAGONAL, work.matrix, errors)
    total = 0.0 if has_converged else np.inf
    for i in range(len(state)):
        before = state[i]
        after = work.stage_state[i]
        allowed = work.absolute[i] + work.relative * max(abs(before), abs(after))
        is_growing = after * before > before**2 > 0
        if is_growing:  # a seed far below the absolute tolerance may grow to rule all
            allowed = min(allowed, work.growth_tolerance * abs(after))
        total += (errors[i, 0] / allowed) ** 2
    for switch in range(len(tape.switches)):
        total += _ERROR_OF_A_FLIP * abs(work.flips[switch])
    return total


@subroutine
def _through_switch(
    tape: Tape,
    timeline: Timeline,
    node: int,
    done: float,
    h: float,
    switch: int,
    state: np.ndarray,
    tangent: np.ndarray,
    work: Work,
) -> None:
    """Add to the tangent what comes from a switch that flips a moment sooner or later.

    A change δg of the switch's argument g moves the flip by −δg / g′, and for that long the rates
    differ by their jump Δf. So the state changes by Δf δg / g′, which is the saltation matrix
    (Aizerman and Gantmakher, 1958). On the tape, the slope of the sign is its *spike* register,
    which is otherwise 0. Setting that to 1 changes the tape's slopes by (∂f/∂sign) ∂g.

    If the flip turns g back, the friction sticks. Dividing by the difference of g′ before and after
    then erases the error in g, as sticking does.
    """
    entries = tape.slopes
    registers = tape.registers
    argument = tape.switches[switch, ARGUMENT]
    spike = tape.switches[switch, SPIKE]
    flip = work.flips[switch]
    saltation = work.slopes[SPARE]

    nudge = _NUDGE * h
    _run_at(tape, timeline, node, done, nudge, state, work.stages[0])
    rate_before = registers[argument] / nudge
    _run_at(tape, timeline, node, done, 0.0, state, work.stages[0])
    rate_before -= registers[argument] / nudge

    for e in range(len(entries)):
        saltation[e] = registers[entries[e, REGISTER]]
    registers[spike] = 1.0
    run(tape.instructions, len(tape.instructions), registers)
    for e in range(len(entries)):
        saltation[e] = registers[entries[e, REGISTER]] - saltation[e]
    registers[spike] = 0.0

    rate_after = rate_before
    for e in range(len(entries)):
        if entries[e, ROW] == entries[e, COLUMN]:
            rate_after += flip * saltation[e]
    passes_through = rate_before * rate_after > 0
    factor = flip / (rate_before if passes_through else rate_before - rate_after)
    for e in range(len(entries)):
        saltation[e] *= factor
    through_jump(entries, saltation, tangent, work.tangents[0])


@inlined
def _run_at(
    tape: Tape,
    timeline: Timeline,
    node: int,
    done: float,
    ahead: float,
    state: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Run the whole tape, an Euler step `ahead` of a state that lies `done` after the node."""
    load_signals(tape.registers, len(state), timeline, node, done + ahead)
    for i in range(len(state)):
        tape.registers[i] = state[i] + ahead * rates[i]
    run(tape.instructions, len(tape.instructions), tape.registers)


@subroutine
def jump(
    tape: Tape, timeline: Timeline, node: int, state: np.ndarray, tangent: np.ndarray, work: Work
) -> None:
    """Add the jumps at a node to the (states,) state, and their slopes to its tangent."""
    if not len(tape.jumps):
        return
    n = len(state)
    registers = tape.registers
    for i in range(n):
        registers[i] = state[i]
    load_signals(registers, n, timeline, node, 0.0)
    run(tape.instructions, len(tape.instructions), registers)
    for i in range(n):
        state[i] += registers[tape.jumps[i]]
    slopes = work.slopes[SPARE]
    for e in range(len(tape.jump_slopes)):
        slopes[e] = registers[tape.jump_slopes[e, REGISTER]]
    through_jump(tape.jump_slopes, slopes, tangent, work.tangents[0])


@subroutine
def load_signals(
    registers: np.ndarray, states: int, timeline: Timeline, node: int, offset: float
) -> None:
    """Put the signals and the time into their registers, as they are so long after a node."""
    pieces = timeline.pieces
    n_signals = pieces.shape[1]
    for j in range(n_signals):
        value = 0.0
        for power in range(pieces.shape[2]):  # Horner's rule
            value = value * offset + pieces[node, j, power]
        registers[states + j] = value
    registers[states + n_signals] = timeline.times[node] + offset
