"""Scores terms by the likelihood of the measurements themselves, whichever likelihood that is."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from koopdict.equations.integration.ode import ODE
from koopdict.equations.likelihood.annealing import anneal
from koopdict.equations.likelihood.fit import Fit, Likelihood
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.estimates import Entry, Estimate, Support, parameters_of
from koopdict.equations.search.library import Library
from koopdict.equations.search.subsets import LARGE
from koopdict.equations.search.table import Table
from koopdict.formulas.syntax import named, times
from koopdict.numerics.least_squares import span

_MOST_SENSITIVITIES = 2**25  # measured values × terms, in one pass
_FAR = 0.5  # in the deviance for each value: a misfit that is larger by a quarter
_STEPS = 15  # for one trial


def delay_name(sensor: str) -> str:
    """Name, among the unknowns, the time by which a sensor is ahead of the first."""
    return f"channel delay of {sensor}"


@dataclass
class LikelihoodScorer:
    """Turns estimates into fits under a likelihood, and back."""

    table: Table  # ranks the terms where they are too many for a probe each
    likelihood: Likelihood
    selects: bool = True  # False: terms neither come nor go
    may_tie: bool = True  # whether equations may share a coefficient
    channel_delays: dict[str, float] = field(default_factory=dict)  # by sensor: the longest
    correlation_time: float = 1.0
    lacks_a_term: bool = False  # as a check has shown; the best candidate is then no chance find
    _calibrated: list[Support] = field(default_factory=list, init=False)

    names_rivals = True
    curve = "search/cost"

    @property
    def library(self) -> Library:
        return self.table.library

    @property
    def criterion(self) -> Criterion:
        if self.lacks_a_term:
            return Criterion(self.likelihood.n_values, candidates=1)
        return Criterion(self.likelihood.n_values, self.library.size, self.correlation_time)

    def bind(self, estimate: Estimate) -> Fit:
        """Give an estimate as a point under the likelihood."""
        ode = self._ode(estimate)
        return self.likelihood.fit(ode, ode.known, estimate.starts)

    def _ode(self, estimate: Estimate) -> ODE:
        """A sensor that is a little early shows some of its state's rate too."""
        ode = self.library.ode(estimate)
        outputs, bounds = list(ode.outputs), {}
        for sensor, longest in self.channel_delays.items():
            row, name = ode.states.index(sensor), delay_name(sensor)
            outputs[row] = [*outputs[row], *(times(named(name), each) for each in ode.rates[row])]
            bounds[name] = -longest, longest
        known = dict.fromkeys(bounds, 0.0) | ode.known
        return replace(ode, outputs=outputs, known=known, unknown=ode.unknown | bounds)

    def read(self, fit: Fit, support: Support) -> Estimate:
        """Undo `bind`."""
        coefficients = {entry: fit.constants[entry.name] for entry in support}
        names = {*fit.ode.unknown, *(each.name for each in parameters_of(support))}
        names -= {entry.name for entry in support}
        parameters = {name: value for name, value in fit.constants.items() if name in names}
        deviance = fit.deviance if fit.is_admissible else math.inf
        return Estimate(coefficients, parameters, fit.starts, deviance)

    def adopt(self, fit: Fit, support: Support) -> Estimate:
        """Go on under a fit's likelihood. A trial that is far stiffer is not worth its time."""
        self.likelihood = replace(fit.likelihood, most_steps=10 * fit.steps + 2000)
        return self.read(fit, support)

    def fit(self, guess: Estimate, rival: Estimate, ceiling: float) -> Estimate:
        """Maximise from a guess. One that leads nowhere gets a second chance."""
        start = self.bind(guess)
        fit = maximise(start, _STEPS, ceiling)
        is_far = not fit.deviance < rival.deviance + _FAR * self.likelihood.n_values
        if self.likelihood.can_anneal and is_far and not fit.is_close:
            fit = min([fit, *self._annealed(start, rival, ceiling)], key=lambda each: each.deviance)
        elif fit.deviance == math.inf or not fit.is_admissible:  # the rival's own numbers will do
            kept = {entry: rival.coefficients.get(entry, 0.0) for entry in guess.support}
            parameters = guess.parameters | rival.parameters
            cautious = replace(rival, coefficients=kept, parameters=parameters)
            fit = maximise(self.bind(cautious), _STEPS, ceiling)
        return self.read(fit, guess.support)

    def is_heavy(self, estimate: Estimate) -> bool:
        return self.bind(estimate).is_heavy

    def _annealed(self, start: Fit, rival: Estimate, ceiling: float) -> list[Fit]:
        """Bring a solution back to the measurements, for as long as it keeps up with the rival."""
        margin = _FAR * self.likelihood.n_values / len(self.likelihood.data.names)
        of_the_rival = self.bind(rival)
        for fit in anneal(start, self.likelihood.gain, steps=4):
            if fit.deviance > replace(of_the_rival, likelihood=fit.likelihood).deviance + margin:
                break
            if fit.likelihood.gain == self.likelihood.gain:
                return [maximise(fit, _STEPS, ceiling)]
        return []

    def calibrate(self, estimate: Estimate) -> Estimate | None:
        if estimate.support in self._calibrated:
            return None
        self._calibrated.append(estimate.support)
        fit = self.bind(estimate).calibrated()
        return None if fit.is_like(self.likelihood) else self.adopt(fit, estimate.support)

    def probed(self, estimate: Estimate, entries: Sequence[Entry]) -> Fit:
        """Give an estimate's fit with probes for some untied entries, and for their parameters.

        What every support has stays an unknown: a law's constants, lags and channel delays.
        """
        ode = self._ode(estimate)
        probes = [probe for entry in entries for probe in self.library.probes(entry)]
        replaced = {entry.name for entry in estimate.support} | {each.constant for each in probes}
        replaced -= self.library.model.constants.keys()
        others = {name: bounds for name, bounds in ode.unknown.items() if name not in replaced}
        ode = replace(ode, unknown=others, probes=probes)
        return self.likelihood.fit(ode, ode.known, estimate.starts)

    def linearise(self, estimate: Estimate) -> tuple[list[Block], Callable[[Support], Estimate]]:
        """One pass gives the sensitivities of all the terms, which then compete in one block.

        The block is what the other unknowns leave of the terms' columns and of the errors. A guess
        solves it for some terms, and then lets those unknowns and the starts follow.
        """
        entries = self._pool(estimate.untied)
        fit = self.probed(estimate, entries)
        linear, correlation_time = fit.linearised_for_choice()
        self.correlation_time = correlation_time or self.correlation_time

        n_others = len(linear.triangle) - 1 - sum(1 + len(each.term.smooth) for each in entries)
        of_others, of_terms, errors = np.split(linear.triangle, [n_others, -1], axis=1)
        others, bounds = fit.point[:n_others], fit.bounds[:, :n_others]
        basis, to_others = span(of_others * (others != bounds).all(0))
        columns, left = (each - basis @ (basis.T @ each) for each in (of_terms, errors[:, 0]))
        block = Block(entries, columns, left, self._tieable(fit))
        present = block.by_column(estimate)
        law = self.library.model.law
        block = replace(block, target=left + columns @ present)

        def guess(support: Support) -> Estimate:
            solved = Estimate(block.solved(support), {})
            change = block.by_column(solved) - present
            moves = to_others @ (basis.T @ (errors[:, 0] - of_terms @ change))
            moved = dict(zip(fit.ode.unknown, (others + moves).clip(*bounds).tolist()))
            # A linear step would throw Gaussians far out of their curved valleys.
            moved = {name: x for name, x in moved.items() if not law.function_of(name)}
            starts = fit.starts + linear.start_change(np.append(moves, change))
            return replace(solved, parameters=estimate.parameters | moved, starts=starts)

        return [block] if self.selects else [], guess

    def _tieable(self, fit: Fit) -> range:
        """Give the equations that may share a coefficient."""
        model = self.library.model
        # A tie would pass off a hidden state's arbitrary scale as known, unless a law fixes that.
        equations = range(len(model.names if model.is_written else model.measured))
        # Under process noise, any ratio would do.
        return equations if self.may_tie and len(equations) > 1 and fit.is_unaided else range(0)

    def _pool(self, estimate: Estimate) -> list[Entry]:
        """List the terms in use, and the others; if too many, those most like the residual."""
        if not self.selects:
            return list(estimate.support)
        library, n_equations = self.library, len(self.library.model.names)
        options = [Entry(e, t) for e in range(n_equations) for t in library.options(estimate, e)]
        absent = [entry for entry in options if entry not in estimate.coefficients]
        most = min(_MOST_SENSITIVITIES // self.likelihood.seen.sum(), LARGE)
        room = max(most - len(estimate.support), n_equations)
        if len(absent) > room:
            likeness = np.concatenate([self._likeness(estimate, e) for e in range(n_equations)])
            absent = sorted(absent, key=dict(zip(options, likeness)).__getitem__)[-room:]
        forces = [entry for entry in library.forces if entry not in estimate.coefficients]
        return [*estimate.support, *absent, *forces]

    def _likeness(self, estimate: Estimate, equation: int) -> np.ndarray:
        """Give, for each option, the cosine of its novel part with the regression's residual."""
        table, values = self.table, self.library.values | estimate.parameters
        basis = span(table.columns(estimate.terms(equation), values))[0]
        options = table.columns(self.library.options(estimate, equation), values)
        novel = np.column_stack([options, table.targets[:, equation]])
        novel -= basis @ (basis.T @ novel)
        novel /= np.linalg.norm(novel, axis=0) + 1e-300
        return np.abs(novel[:, -1] @ novel[:, :-1])
