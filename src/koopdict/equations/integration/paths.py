"""Paths of a stochastic equation, in Itô's sense.

The drift takes Heun's steps and the force Euler's, which for a constant force is of weak order 2.
"""

import math

import numpy as np

from koopdict.equations.integration.compiling import compiled, subroutine
from koopdict.equations.integration.runge_kutta import Work, jump, load_signals
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import Tape, run


@compiled
def wander(
    tape: Tape,
    timeline: Timeline,
    steps: np.ndarray,
    normals: np.ndarray,
    state: np.ndarray,
    states: np.ndarray,
    work: Work,
) -> None:
    """Fill (samples, n) states from a state at the first node. The tape's outputs are σσᵀ, by rows.

    There are so many `steps` after each node, and (all steps, n) standard normal numbers.
    """
    n = len(state)
    registers = tape.registers
    root = work.matrix
    drift = work.stages[0]
    kick = work.stages[1]
    n_taken = 0
    for node in range(len(timeline.times)):
        jump(tape, timeline, node, state, work.tangents[0], work)
        sample = timeline.samples[node]
        if sample >= 0:
            for i in range(n):
                states[sample, i] = state[i]
        for step in range(steps[node]):
            h = (timeline.times[node + 1] - timeline.times[node]) / steps[node]
            # The drift and the force at the step's beginning.
            for i in range(n):
                registers[i] = state[i]
            load_signals(registers, n, timeline, node, step * h)
            run(tape.instructions, len(tape.instructions), registers)
            _cholesky(tape, root)
            for i in range(n):
                drift[i] = registers[tape.rates[i]]
                kick[i] = 0.0
                for j in range(i + 1):
                    kick[i] += root[i, j] * normals[n_taken, j] * math.sqrt(h)
            # The drift at the end of Euler's step. Heun's step takes the mean of the two.
            for i in range(n):
                registers[i] = state[i] + h * drift[i] + kick[i]
            load_signals(registers, n, timeline, node, (step + 1) * h)
            run(tape.instructions, tape.for_rates, registers)
            for i in range(n):
                state[i] += h * (drift[i] + registers[tape.rates[i]]) / 2 + kick[i]
            n_taken += 1


@subroutine
def _cholesky(tape: Tape, root: np.ndarray) -> None:
    """Fill in Cholesky's factor of the outputs. A variance below 0 counts as 0."""
    for i in range(len(root)):
        for j in range(i + 1):
            remainder = tape.registers[tape.outputs[i * len(root) + j]]
            for k in range(j):
                remainder -= root[i, k] * root[j, k]
            if i == j:
                root[i, i] = math.sqrt(max(remainder, 0.0))
            else:
                root[i, j] = remainder / root[j, j] if root[j, j] > 0 else 0.0
