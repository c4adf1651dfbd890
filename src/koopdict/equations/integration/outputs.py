"""An ODE's outputs along its solution, with their slopes, from starts whose slopes are given.

The Kalman filter gives each state's start a column of its own. A field has far too many states for
that, and its start has a few unknowns instead.
"""

from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.compiling import compiled
from koopdict.equations.integration.runge_kutta import STEP_SIZE, Work, advance, load_signals
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import COLUMN, REGISTER, ROW, Tape, run

_RELATIVE = 1e-7  # error of a step, so that a solution which blows up does not take all the steps
_BLOWN_UP = 1e12  # times a state's tolerance


class Outputs(NamedTuple):
    """What a solution gives at its samples."""

    values: np.ndarray  # (samples, outputs); NaN from where the solution failed
    slopes: np.ndarray  # (samples, outputs, columns)
    steps: int  # that the integrator took


def outputs_along(
    tape: Tape,
    timeline: Timeline,
    edges: np.ndarray,
    starts: np.ndarray,
    start_slopes: np.ndarray,
    tolerance: np.ndarray,
    budget: int,
) -> Outputs:
    """Solve each run from its (runs, states) start, with a `budget` of steps.

    The runs begin at the samples `edges`. The first columns of the (runs, states, columns)
    `start_slopes` belong to the tape's unknowns; there may be no columns at all.
    """
    n_columns = start_slopes.shape[2]
    work = Work.of(tape, tolerance, _RELATIVE, budget, n_columns)
    # Ahead of a front a field grows from nothing, which no step could follow in proportion.
    work = work._replace(growth_tolerance=np.inf)
    values = np.full((edges[-1], len(tape.outputs)), np.nan)
    slopes = np.zeros((*values.shape, n_columns))
    _follow(tape, timeline, edges, starts.copy("C"), start_slopes.copy("C"), work, values, slopes)
    return Outputs(values, slopes, budget - work.steps_left)


@compiled
def _follow(
    tape: Tape,
    timeline: Timeline,
    edges: np.ndarray,
    states: np.ndarray,
    tangents: np.ndarray,
    work: Work,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Advance each run's state and tangent in place, and read the outputs at each sample."""
    _, n, n_columns = tangents.shape
    number = -1
    for node in range(len(timeline.times)):
        sample = timeline.samples[node]
        if sample == edges[number + 1]:
            number += 1
            work.counters[STEP_SIZE] = np.inf
        elif not advance(tape, timeline, node - 1, states[number], tangents[number], work):
            return
        if sample < 0:
            continue

        for i in range(n):
            if not abs(states[number, i]) < _BLOWN_UP * work.absolute[i]:
                return
            tape.registers[i] = states[number, i]
        load_signals(tape.registers, n, timeline, node, 0.0)
        run(tape.instructions, len(tape.instructions), tape.registers)
        for output in range(len(tape.outputs)):
            values[sample, output] = tape.registers[tape.outputs[output]]
        for entry in range(len(tape.output_slopes) if n_columns else 0):
            output = tape.output_slopes[entry, ROW]
            column = tape.output_slopes[entry, COLUMN]
            slope = tape.registers[tape.output_slopes[entry, REGISTER]]
            if not np.isfinite(slope):
                continue
            if column < n:
                for c in range(n_columns):
                    slopes[sample, output, c] += slope * tangents[number, column, c]
            else:
                slopes[sample, output, column - n] += slope
