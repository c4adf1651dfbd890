"""What a method minimises: a quadratic loss for A, a loss for w, and a score on held-out data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.data.pairs import Pairs
from koopdict.data.regression import Regression
from koopdict.dictionaries import Dictionary
from koopdict.dictionaries.features import Features
from koopdict.numerics.least_squares import Quadratic
from koopdict.numerics.moments import block_moments, moments
from koopdict.numerics.scores import Covariances, optimism, vamp2, vamp_e
from koopdict.solvers.projection import ROUNDING, Projection
from koopdict.solvers.solver import Solver


class Objective(nn.Module):
    """A method, as the LightningModule sees it."""

    is_residual: bool  # whether the loss for w is the residual, which is never negative
    shape: tuple[int, int, int]  # of A, as `Quadratic` has it
    dictionary: Dictionary

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver = solver
        self._memories: list[tuple[Any, dict[str, Any]]] = []

    def quadratic(self, batch: Any) -> Quadratic:
        """Give the loss for A at the present w."""
        raise NotImplementedError

    def loss(self, batch: Any, iterate: Tensor) -> float:
        """Give the loss for w."""
        raise NotImplementedError

    def gradient(self, batch: Any, iterate: Tensor) -> tuple[Tensor, ...]:
        """Give its gradient for each learned parameter, summed over the processes."""
        raise NotImplementedError

    def score(self, training: Any, held_out: Any) -> float:
        """Score the exact fit to the training data on other data; higher is better."""
        raise NotImplementedError

    def least_gain(self, loss: float) -> float:
        """Give the smallest fall from this loss that counts as progress."""
        raise NotImplementedError

    def watch(self, batch: Any) -> dict[str, float]:
        """Give more numbers worth following during training."""
        return {}

    def revive(self) -> int:
        """Move functions that have left the data back onto it, and count them."""
        return 0

    def _memory(self, batch: Any) -> dict[str, Any]:
        """Give a place to keep things about a batch, for the last two that were used."""
        memory = next((each for known, each in self._memories if known is batch), {})
        others = [each for each in self._memories if each[0] is not batch]
        self._memories = [(batch, memory), *others[:1]]
        return memory

    def _once(self, batch: Any, name: str, compute: Callable[[], Any]) -> Any:
        """Compute something once for each batch and w: both optimizers ask for the same."""
        position, memory = self.dictionary.position(), self._memory(batch)
        if "position" not in memory or not memory["position"].equal(position):
            memory.update(position=position, results={})
        if name not in memory["results"]:
            memory["results"][name] = compute()
        return memory["results"][name]


class Vamp(Objective):
    """EDMD: K reconstructs ψ(y) from ψ(x), and w maximises VAMP-2, less its optimism."""

    is_residual = False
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
            sums = moments(
                self.features.evaluator(), batch, self._memory(batch).setdefault("kept", [])
            )
            return Covariances.of(sums, self.ridge, self.reversible)

        return self._once(batch, "covariances", compute)

    def _loss(self, batch: Pairs) -> Tensor:
        c = self._covariances(batch)
        return self._once(batch, "loss", lambda: optimism(c) - vamp2(c))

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
            sums = block_moments(self.features.evaluator(), held_out).sum(0)
            return vamp_e(trained, Covariances.of(sums, 0.0, self.reversible)).item()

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


class Residual(Objective):
    """SINDy and PDE-FIND: A and w both minimise the residual, relative to each target's size."""

    is_residual = True
    term_sizes: Tensor
    target_sizes: Tensor
    mask: Tensor

    def __init__(self, projection: Projection, allowed: np.ndarray, solver: Solver) -> None:
        super().__init__(solver)
        self.dictionary, self.allowed, rows = projection.dictionary, allowed, projection.rows
        self.weights, self._projection = 1 / projection.energy, projection
        self.shape = (allowed.shape[1], allowed.shape[0], 1)
        # With the fixed terms first, preconditioning leaves their share of B alone as w moves.
        self.order = np.argsort(projection.varying, kind="stable").tolist()
        sizes = rows.integrate(self.dictionary(rows.points).detach()).square().mean(0).sqrt()
        self.register_buffer("term_sizes", sizes.where(sizes > 0, 1))
        self.register_buffer("target_sizes", torch.from_numpy(projection.energy / len(rows)).sqrt())
        self.register_buffer("mask", torch.from_numpy(allowed[self.order].T).double())

    def _quadratic(self, batch: Regression) -> Quadratic:
        terms = (batch.integrate(self.dictionary(batch.points)) / self.term_sizes)[:, self.order]
        table = torch.cat([terms, batch.targets / self.target_sizes], dim=1)
        own = table.T @ table / len(batch)
        # The value is the sum over all processes; the gradient is this one's share.
        total, n = batch.shard.total(own.detach()) + (own - own.detach()), len(self.order)
        gram = total[:n, :n] * self.mask[:, None] * self.mask[..., None]
        gram = gram + torch.diag_embed(1 - self.mask)
        cross = (total[n:, :n] * self.mask)[..., None]
        return Quadratic(
            gram, cross, total[n:, n:].trace(), self.solver.precondition, self.solver.l1
        )

    def _differentiable(self, batch: Regression) -> Quadratic:
        return self._once(batch, "quadratic", lambda: self._quadratic(batch))

    def quadratic(self, batch: Regression) -> Quadratic:
        return self._once(batch, "frozen", self._differentiable(batch).detach)

    def linearise(self, batch: Regression) -> tuple[np.ndarray, np.ndarray]:
        """Give the residual and its Jacobian in w, with A solved exactly."""
        if self._projection.rows is not batch:
            self._projection = Projection(self.dictionary, batch)
        return self._projection.linearise(self.allowed, self.weights)

    def loss(self, batch: Regression, iterate: Tensor) -> float:
        if self.solver.exact:  # moments would lose half the digits
            return float(np.square(self.linearise(batch)[0]).sum())
        return self.quadratic(batch).loss(iterate).item()

    def gradient(self, batch: Regression, iterate: Tensor) -> tuple[Tensor, ...]:
        loss = self._differentiable(batch).loss(iterate)
        own = torch.autograd.grad(loss, self.dictionary.learned(), retain_graph=True)
        return tuple(batch.shard.total(each.nan_to_num(0)) for each in own)

    def score(self, training: Regression, held_out: Regression) -> float:
        trained = self.quadratic(training)
        with torch.no_grad():
            test, a = self._quadratic(held_out), trained.coefficients(trained.solution)
            return ((a * (2 * test.cross - test.gram @ a)).sum() / test.energy).item()

    def least_gain(self, loss: float) -> float:
        return 1e-10 * loss + ROUNDING if self.solver.exact else 1e-3 * loss + 1e-13

    def watch(self, batch: Regression) -> dict[str, float]:
        parameters = self.dictionary.describe().get("parameters", {})
        return {f"parameters/{name}": value for name, value in parameters.items()}
