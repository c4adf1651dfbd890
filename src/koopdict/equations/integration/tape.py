"""An ODE's right-hand side and its slopes, as a list of arithmetic instructions.

One compiled loop runs any such tape. So no model waits for a compiler, and no text becomes code.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.compiling import compiled, inlined
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.tape_writer import TapeWriter
from koopdict.formulas.calculus import RULES
from koopdict.formulas.syntax import Node

_CODES = {name: code for code, name in enumerate(RULES)}  # as `_apply` knows the operations

# The columns of a table of slopes, and those of the table of switches.
ROW, COLUMN, REGISTER = range(3)
ARGUMENT, SIGN, SPIKE = range(3)
Entry = tuple[int, int, int]  # of a table of slopes


# fmt: off
# ruff: noqa: E701
@inlined
def _apply(code: int, a: float, b: float) -> float:
    # A root is 0 below 0, so that a level which drains to 0 stays there.
    if code == 0: return a + b
    if code == 1: return a * b
    if code == 2: return a - b
    if code == 3: return a / b
    if code == 4: return (a if b == np.floor(b) else max(a, 0.0)) ** b
    if code == 5: return min(a, b)
    if code == 6: return max(a, b)
    if code == 7: return -a
    if code == 8: return math.sin(a)
    if code == 9: return math.cos(a)
    if code == 10: return math.tan(a)
    if code == 11: return math.asin(a)
    if code == 12: return math.acos(a)
    if code == 13: return math.atan(a)
    if code == 14: return math.sinh(a)
    if code == 15: return math.cosh(a)
    if code == 16: return math.tanh(a)
    if code == 17: return math.exp(a)
    if code == 18: return math.log(a)
    if code == 19: return math.sqrt(max(a, 0.0))
    if code == 20: return abs(a)
    return np.sign(a)
# fmt: on


@compiled
def run(instructions: np.ndarray, count: int, registers: np.ndarray) -> None:
    """Carry out the first `count` of the (code, result, a, b) instructions."""
    for k in range(count):
        a = registers[instructions[k, 2]]
        b = registers[instructions[k, 3]]
        registers[instructions[k, 1]] = _apply(instructions[k, 0], a, b)


class Tape(NamedTuple):
    """Instructions that each compute one register from two others.

    The registers begin with the states, the signals, the time and the constants. A caller fills
    those in, runs the instructions, and reads the results from the registers that are listed here.

    The Jacobians are sparse. Each entry is a ROW, a COLUMN and the REGISTER that holds the slope.
    The columns are the states, and then the unknowns and the probes.
    """

    preamble: np.ndarray  # (instructions, 4) that need only the constants, and run when loaded
    instructions: np.ndarray  # (instructions, 4)
    for_rates: int  # so many of them give the rates,
    for_jacobian: int  # and so many their slopes in the states too; the others give all the rest
    registers: np.ndarray
    rates: np.ndarray  # (states,) registers
    slopes: np.ndarray  # (entries, 3), by column
    switches: np.ndarray  # (signs, 3) registers: each sign's ARGUMENT, its SIGN and its SPIKE
    outputs: np.ndarray  # (sensors,) registers
    output_slopes: np.ndarray  # (entries, 3)
    computes_outputs: bool  # False where they are just states
    first_constant: int
    jumps: np.ndarray  # (states,) registers, or none
    jump_slopes: np.ndarray  # (entries, 3), by column

    @classmethod
    def of(cls, ode: ODE) -> Tape:
        """Write an ODE's formulas and their slopes. What they have in common is computed once."""
        variables = [*ode.states, *ode.signals, ode.time]
        unknowns = [*ode.states, *ode.unknown]
        probed = [probe.constant for probe in ode.probes if probe.constant]
        writer = TapeWriter([*variables, *(ode.known | ode.unknown)], [*unknowns, *probed])
        columns = {writer.named[name]: column for column, name in enumerate(unknowns)}
        rates, slopes = _write_sums(writer, ode.rates, columns)
        outputs, output_slopes = _write_sums(writer, ode.outputs, columns)
        jumps, jump_slopes = _write_sums(writer, ode.jumps, columns)
        for column, probe in enumerate(ode.probes, len(columns)):
            for row, formula in probe.rates.items():
                register = writer.formula(formula)
                if probe.constant:
                    gradient = writer.gradient(register)
                    if writer.named[probe.constant] not in gradient:  # as for sin(k*x) at x = 0
                        continue
                    register = gradient[writer.named[probe.constant]]
                slopes.append((row, column, register))

        # What is needed most often comes first, so that a stage can stop after it.
        in_jacobian = [entry[REGISTER] for entry in slopes if entry[COLUMN] < len(ode.states)]
        in_slopes = [entry[REGISTER] for entry in slopes + output_slopes + jump_slopes]
        needed = writer.needed([*rates, *outputs, *jumps, *in_slopes])
        varying = needed & writer.resting_on(variables)
        for_rates = sorted(varying & writer.needed(rates))
        for_jacobian = sorted((varying & writer.needed(in_jacobian)).difference(for_rates))
        for_others = sorted(varying.difference(for_rates, for_jacobian))
        signs = [register for register in for_rates if writer.steps[register].operation == "sign"]
        switches = [(writer.steps[sign].a, sign, writer.spike(sign)) for sign in signs]
        registers = np.zeros(writer.size)
        registers[list(writer.numbers)] = list(writer.numbers.values())
        return cls(
            preamble=_instructions(writer, sorted(needed - varying)),
            instructions=_instructions(writer, for_rates + for_jacobian + for_others),
            for_rates=len(for_rates),
            for_jacobian=len(for_rates) + len(for_jacobian),
            registers=registers,
            rates=np.array(rates, dtype=np.uint32),
            slopes=_by_column(slopes),
            switches=_table(switches, 3),
            outputs=np.array(outputs, dtype=np.uint32),
            output_slopes=_table(output_slopes, 3),
            computes_outputs=any(register >= len(ode.states) for register in outputs),
            first_constant=len(variables),
            jumps=np.array(jumps, dtype=np.uint32),
            jump_slopes=_by_column(jump_slopes),
        )

    def loaded(self, constants: Mapping[str, float], with_unknowns: bool = False) -> Tape:
        """Give a tape that holds the ODE's constants, with the slopes in its unknowns or not."""
        registers = self.registers.copy()
        registers[self.first_constant :][: len(constants)] = list(constants.values())
        run(self.preamble, len(self.preamble), registers)
        if with_unknowns:
            return self._replace(registers=registers)

        def in_states(entries: np.ndarray) -> np.ndarray:
            return entries[: entries[:, COLUMN].searchsorted(len(self.rates))]

        return self._replace(
            registers=registers,
            slopes=in_states(self.slopes),
            jump_slopes=in_states(self.jump_slopes),
        )


def _write_sums(
    writer: TapeWriter, sums: list[list[Node]], columns: Mapping[int, int]
) -> tuple[list[int], list[Entry]]:
    """Give each sum's register, and the entries of their Jacobian. `columns` is by register."""
    results = [writer.total([writer.formula(each) for each in summands]) for summands in sums]
    entries = [
        (row, columns[source], slope)
        for row, result in enumerate(results)
        for source, slope in writer.gradient(result).items()
        if source in columns
    ]
    return results, entries


def _instructions(writer: TapeWriter, results: Sequence[int]) -> np.ndarray:
    steps = {result: writer.steps[result] for result in results}
    return _table([(_CODES[x.operation], result, x.a, x.b) for result, x in steps.items()], 4)


def _by_column(entries: Iterable[Entry]) -> np.ndarray:
    return _table(sorted(entries, key=lambda entry: entry[COLUMN]), 3)


def _table(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
    return np.array(rows, dtype=np.uint32).reshape(-1, width)
