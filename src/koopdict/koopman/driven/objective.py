"""What the dictionary of a driven system minimises: the error of free runs."""

import math
from functools import partial

import torch
from torch import Tensor

from koopdict.koopman.driven import regression
from koopdict.koopman.driven.layout import Layout
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.scores import EXACT
from koopdict.koopman.samples.stretches import Stretches
from koopdict.numerics.least_squares import Quadratic
from koopdict.training.objective import Objective
from koopdict.training.solver import Solver

_FARTHEST = 20.0  # standard deviations; a run that gets so far is held there, and stays finite


class FreeRun(Objective):
    """The matrix predicts one step by least squares, and w minimises the error of many.

    Each step lifts the predicted state again. The loss is the logarithm of the mean square error,
    and its gradient passes through the least-squares solution too.
    """

    is_residual, least_score_gain = False, 0.03
    sample: Tensor

    def __init__(self, features: Features, layout: Layout, sample: Tensor, solver: Solver) -> None:
        super().__init__(solver)
        self.features, self.dictionary, self.layout = features, features.dictionary, layout
        self.used, self.states = regression.in_use(layout, features.size), layout.features(False)
        self.inputs = layout.features(inputs=True)
        self.shape = (1, int(self.used.sum()), len(self.states))
        self.register_buffer("sample", sample, persistent=False)

    def _values(self, batch: Stretches) -> Tensor:
        """Give the features on this process's stretches: (count, 1 + horizon, N)."""
        own = batch.own
        return self._once(
            batch, "values", lambda: self.features(own.flatten(0, 1)).unflatten(0, own.shape[:2])
        )

    def _moments(self, batch: Stretches) -> tuple[Tensor, Tensor]:
        """Sum the products of the regressors and the next states: on this process, and on all."""

        def compute() -> tuple[Tensor, Tensor]:
            now, later = (values := self._values(batch))[:, :-1], values[:, 1:]
            columns = now, later[..., self.inputs], later[..., self.states]
            table = torch.cat(columns, dim=2).flatten(0, 1)
            own = table.T @ table
            return own, batch.shard.total(own.detach()).clone().requires_grad_()

        with torch.enable_grad():
            return self._once(batch, "moments", compute)

    def _squared_errors(self, sums: Tensor, batch: Stretches) -> Tensor:
        """Run the model of these sums along this process's stretches, and sum its errors."""
        layout, count, windows = self.layout, len(self.used), batch.own
        matrix = regression.solve(sums[:count, :count], sums[:count, count:], layout, self.used)
        later = self._values(batch)[:, 1:].detach()
        size, standardise = self.features.size, self.features.standardise
        shift, scale = standardise.shift[self.states - 1], standardise.scale[self.states - 1]
        # Standardising is folded into the matrix, since each operation here runs at every step.
        slopes = matrix[1:size] / standardise.scale[:, None]
        drive = matrix[0] - standardise.shift @ slopes + later[..., self.inputs] @ matrix[size:]
        window, lift, path = windows[:, 0], self.dictionary.prepared(), []
        for push, inputs in zip(drive.unbind(1), windows[:, 1:, layout.input_columns].unbind(1)):
            path.append(torch.addmm(push, lift(window), slopes).clamp(-_FARTHEST, _FARTHEST))
            window = layout.advanced(window, torch.addcmul(shift, path[-1], scale), inputs)
        return (torch.stack(path, dim=1) - later[..., self.states]).square().sum()

    def _errors(self, batch: Stretches) -> tuple[Tensor, float]:
        """Give this process's summed errors, and the mean square error of all."""

        def compute() -> tuple[Tensor, float]:
            own = self._squared_errors(self._moments(batch)[1], batch)
            return own, self._mean(own, batch)

        with torch.enable_grad():
            return self._once(batch, "errors", compute)

    def _mean(self, own: Tensor, batch: Stretches) -> float:
        return batch.shard.total(own.detach()).item() / len(batch) / len(self.states) + EXACT**2

    def quadratic(self, batch: Stretches) -> Quadratic:
        means, count = self._moments(batch)[1].detach() / len(batch), len(self.used)
        rows = means[:count][self.used]
        gram, crossed = rows[:, :count][:, self.used], rows[:, count:]
        energy, solver = means[count:, count:].trace(), self.solver
        return Quadratic(gram[None], crossed[None], energy, solver.precondition, solver.l1)

    def loss(self, batch: Stretches, iterate: Tensor) -> float:
        return math.log(self._errors(batch)[1])

    def gradient(self, batch: Stretches, iterate: Tensor) -> tuple[Tensor, ...]:
        def compute() -> tuple[Tensor, ...]:
            (own_sums, sums), (errors, mean) = self._moments(batch), self._errors(batch)
            learned, total = self.dictionary.learned(), batch.shard.total
            slopes = partial(torch.autograd.grad, materialize_grads=True)
            *direct, for_sums = slopes(errors, [*learned, sums])
            through = slopes(own_sums, learned, total(for_sums))  # every process uses these sums
            whole = mean * len(batch) * len(self.states)
            return tuple(total(one + other) / whole for one, other in zip(direct, through))

        return self._once(batch, "gradient", compute)

    def score(self, training: Stretches, held_out: Stretches) -> float:
        sums = self._moments(training)[1]
        with torch.no_grad():
            return -math.log(self._mean(self._squared_errors(sums, held_out), held_out))

    def least_gain(self, loss: float) -> float:
        return self.least_score_gain / 30

    def revive(self) -> int:
        return self.dictionary.revive(self.sample)
