"""What EDMD minimises."""

from typing import Any

import torch
from torch import Tensor

from koopdict.koopman.learning.evaluators import Differentiable
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.moments import block_moments, moments
from koopdict.koopman.learning.scores import (
    Covariances,
    held_out_information,
    information,
    optimism,
    vamp2,
    vamp_e,
)
from koopdict.koopman.samples.frames import Frames
from koopdict.koopman.samples.pairs import Pairs
from koopdict.numerics.least_squares import Quadratic
from koopdict.training.objective import Objective
from koopdict.training.solver import Solver

# From here on first-order steps take float32, whose rounding averages out far below the ridge.
_ROUGH_PAIRS = 50_000
_SCORE_NOISE = 0.015  # of a change in held-out information, for each process


class Vamp(Objective):
    """EDMD: K reconstructs ψ(y) from ψ(x), and w maximises VAMP-2, less its optimism."""

    is_residual, warm_up_rows = False, 40_000
    sample: Tensor

    def __init__(
        self, features: Features, sample: Tensor, solver: Solver, ridge: float, reversible: bool
    ) -> None:
        super().__init__(solver)
        self.features, self.dictionary = features, features.dictionary
        self.ridge, self.reversible = ridge, reversible
        self.shape = (1, features.size - 1, features.size - 1)
        self.register_buffer("sample", sample, persistent=False)

    def _covariances(self, batch: Pairs) -> Covariances:
        def compute() -> Covariances:
            memory = self._memory(batch)
            if "kept" not in memory:
                memory.update(kept=[], data=Frames.of(batch) or batch)
            sums = moments(self._evaluator(batch), memory["data"], memory["kept"])
            return Covariances.of(sums, self.ridge, self.reversible)

        return self._once(batch, "covariances", compute)

    def _evaluator(self, batch: Pairs) -> Differentiable:
        # A line search compares losses more finely than float32 can.
        rough = self.ridge > 0 and len(batch) >= _ROUGH_PAIRS and not self.solver.exact
        return self.features.differentiable(rough)

    def _loss(self, batch: Pairs) -> Tensor:
        c = self._covariances(batch)
        return self._once(batch, "loss", lambda: -self._merit(c))

    def _merit(self, c: Covariances) -> Tensor:
        return vamp2(c) - optimism(c)

    def quadratic(self, batch: Pairs) -> Quadratic:
        c, solver = self._covariances(batch), self.solver
        problem = Quadratic(c.xx[None], c.xy[None], c.yy.trace(), solver.precondition, solver.l1)
        return self._once(batch, "quadratic", problem.detach)

    def loss(self, batch: Pairs, iterate: Tensor) -> float:
        return self._loss(batch).item()

    def gradient(self, batch: Pairs, iterate: Tensor) -> tuple[Tensor, ...]:
        loss, learned = self._loss(batch), self.dictionary.learned()
        return self._once(batch, "gradient", lambda: torch.autograd.grad(loss, learned))

    def score(self, training: Pairs, held_out: Pairs) -> float:
        trained = self._covariances(training)
        with torch.no_grad():
            sums = block_moments(self._evaluator(training), held_out).sum(0)
            return self._held_out(trained, Covariances.of(sums, 0.0, self.reversible))

    def _held_out(self, trained: Covariances, test: Covariances) -> float:
        return vamp_e(trained, test).item()

    def least_gain(self, loss: float) -> float:
        return 1e-5 * abs(loss)

    def watch(self, batch: Pairs) -> dict[str, float]:
        problem = self.quadratic(batch)
        moduli = torch.linalg.eigvals(problem.coefficients(problem.solution)[0].cpu()).abs()
        leading = moduli.sort(descending=True).values[:4].tolist()
        eigenvalues = {f"eigenvalues/{number}": value for number, value in enumerate(leading, 2)}
        return {"score/vamp2": vamp2(self._covariances(batch)).item(), **eigenvalues}

    def revive(self) -> int:
        return self.dictionary.revive(self.sample)


class Information(Vamp):
    """For a projected dictionary: w maximises the `information` of the slowest `processes`.

    VAMP-2 would give up much of a long timescale for a little of many inputs' noise.
    """

    def __init__(self, processes: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.processes = processes
        # It starts near its best, and what a long wait adds is below the score's own noise.
        self.least_score_gain, self.patience = _SCORE_NOISE * processes, 0.1

    def least_gain(self, loss: float) -> float:
        return self.least_score_gain / 10

    def _merit(self, c: Covariances) -> Tensor:
        return information(c, self.processes)

    def _held_out(self, trained: Covariances, test: Covariances) -> float:
        return held_out_information([(trained, test)], self.processes)
