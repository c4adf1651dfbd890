"""The one LightningModule: two optimizers, for A and for w, stepped in turn."""

from __future__ import annotations

import math
from typing import Any

import lightning
import torch
from torch import nn

from koopdict.data.module import Batches, Step
from koopdict.errors import InputError
from koopdict.numerics.least_squares import Quadratic
from koopdict.solvers.optimizers import LevenbergMarquardt
from koopdict.training.objectives import Objective, Residual
from koopdict.training.progress import Progress


class Learner(lightning.LightningModule):
    """Fits targets ≈ features(w) · A, for any objective and solver."""

    def __init__(self, objective: Objective, max_steps: int, fingerprint: str) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.objective, self.solver = objective, objective.solver
        self.max_steps, self.fingerprint, self.interrupted = max_steps, fingerprint, False
        self.iterate = nn.Parameter(torch.zeros(objective.shape, dtype=torch.float64))
        self.progress = Progress()
        # In steps: how often to look at held-out data, and how long to wait for a gain in the
        # loss and in the held-out score.
        self.interval, self.patience, self.held_out_patience = (
            (1, 3, 20) if self.solver.exact else (10, 30, 150)
        )

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        objective = self.objective
        return self.solver.optimizers(self.iterate, objective.dictionary, objective.is_residual)

    def training_step(self, batches: Batches) -> None:
        if self._has_work:  # a checkpoint may be of a finished run
            self._step(batches.step(self.progress.steps))
        self.trainer.should_stop = not self._has_work

    @property
    def _has_work(self) -> bool:
        return self.progress.status == "running" and self.progress.steps < self.max_steps

    def _step(self, data: Step) -> None:
        """Step A, take stock of the model as it then stands, and step w."""
        objective, progress = self.objective, self.progress
        optimizers: Any = self.optimizers()
        for_a, *for_w = optimizers if isinstance(optimizers, list) else [optimizers]
        checking = progress.steps % self.interval == 0
        # The count is limited, since a dictionary that is too large keeps shedding functions.
        reviving = for_w and checking and progress.revived < objective.shape[1]
        if reviving and (revived := objective.revive()):
            progress.revived, progress.lowest_loss = progress.revived + revived, math.inf
            for_w[0].optimizer.state.clear()  # its memory is of other functions
        problem = objective.quadratic(data.batch)
        for_a.step(lambda: self._coefficient_closure(problem))
        if not math.isfinite(objective.loss(data.batch, self.iterate.detach())):
            progress.status = "not finite"
            return
        if checking and for_w:
            self._validate(data)
        # A batch's loss is too noisy to judge progress by.
        stalled = (checking or data.batch is data.training) and self._record(data, checking)
        if stalled or (self.solver.exact and not for_w):
            progress.slow_down(self.solver.exact)
            for group in (group for each in (for_a, *for_w) for group in each.param_groups):
                group["lr"] = group.get("lr", 0) / 2
        if for_w and progress.status == "running":
            linearise = isinstance(for_w[0].optimizer, LevenbergMarquardt)
            for_w[0].step(lambda: self._dictionary_closure(data.batch, linearise))
            objective.dictionary.constrain()
        progress.steps += 1

    def _coefficient_closure(self, problem: Quadratic) -> Quadratic:
        if not self.solver.exact:
            with torch.enable_grad():
                (self.iterate.grad,) = torch.autograd.grad(problem.loss(self.iterate), self.iterate)
        return problem

    def _dictionary_closure(self, batch: Any, linearise: bool) -> Any:
        objective, iterate = self.objective, self.iterate.detach()
        if linearise:
            assert isinstance(objective, Residual)
            return objective.linearise(batch)
        with torch.enable_grad():
            loss, gradients = objective.loss(batch, iterate), objective.gradient(batch, iterate)
        # A line search that strays into overflow must see a wall, and turn back.
        strayed = not math.isfinite(loss)
        for parameter, gradient in zip(objective.dictionary.learned(), gradients):
            parameter.grad = torch.zeros_like(gradient) if strayed else gradient
        return 1e6 if strayed else loss

    def _record(self, data: Step, in_full: bool) -> bool:
        """Note the losses on all the training data, and tell whether they have stalled."""
        objective, iterate = self.objective, self.iterate.detach()
        problem, loss = objective.quadratic(data.training), objective.loss(data.training, iterate)
        distance = problem.distance(iterate).item()
        values = {"loss/coefficients": problem.loss(iterate).item(), "loss/dictionary": loss}
        values["loss/distance_to_least_squares"] = distance
        self.progress.record(values | (objective.watch(data.training) if in_full else {}))
        return self.progress.on_plateau(loss, distance, objective.least_gain(loss), self.patience)

    def _validate(self, data: Step) -> None:
        if data.held_out is not None:
            score = self.objective.score(data.training, data.held_out)
            self.progress.record({"score/held_out": score})
            self.progress.offer(score, self.objective.dictionary, self.held_out_patience)

    def on_train_end(self) -> None:
        """Measure the last iterate on all the training data, then go back to the best w."""
        progress, learned = self.progress, self.objective.dictionary.learned()
        if progress.status == "not finite":
            return
        data = self.trainer.datamodule.step(progress.steps)  # type: ignore[attr-defined]
        if not self.solver.exact:
            problem = self.objective.quadratic(data.training)
            progress.distance = problem.distance(self.iterate.detach()).item()
        if progress.status == "running":
            if learned:
                self._validate(data)
            progress.status = "interrupted" if self.interrupted else "step limit"
        if progress.best_state is not None:
            self.objective.dictionary.load_state_dict(progress.best_state)

    def get_extra_state(self) -> dict[str, Any]:
        return {"fingerprint": self.fingerprint, "progress": vars(self.progress)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["state_dict"].get("_extra_state", {}).get("fingerprint")
        if stored != self.fingerprint:
            raise InputError(
                "The checkpoint comes from a run with other data or settings. Repeat that run's "
                "command with ckpt_path added; only the trainer's settings may differ."
            )
