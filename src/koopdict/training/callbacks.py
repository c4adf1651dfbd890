"""What happens around the steps: Ctrl-C, checkpoints, the progress bar and TensorBoard."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from lightning import Callback, Trainer
from rich import progress as bars
from rich.console import Console
from torch import Tensor


class Interrupt(Callback):
    """Turns the first Ctrl-C into a stop at the end of the step, on all processes."""

    def __init__(self, distributed: bool) -> None:
        self.distributed, self.requested = distributed, False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen in the process that was started, for as long as the block runs."""

        def request(*_: Any) -> None:
            self.requested = True
            signal.signal(signal.SIGINT, signal.default_int_handler)
            for worker in multiprocessing.active_children() if self.distributed else []:
                os.kill(cast(int, worker.pid), signal.SIGINT)

        is_main = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGINT, request) if is_main else None
        try:
            yield
        finally:
            if previous is not None:
                signal.signal(signal.SIGINT, previous)

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        if self.distributed:  # a worker may hear it twice: from the terminal, and from its parent
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "requested", True))

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.requested, all=False):
            trainer.should_stop = learner.interrupted = True


class Checkpoints(Callback):
    """Keeps `last.ckpt` up to date: at intervals, and after the last step however it came."""

    def __init__(self, folder: Path, every: int) -> None:
        self.path, self.every = folder / "last.ckpt", every

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        steps = learner.progress.steps
        due = trainer.should_stop or steps % self.every == 0
        if due and learner.progress.status != "not finite":
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:  # a kill during the write must not cost the previous one
                partial.replace(self.path)


class ProgressBar(Callback):
    """One bar for the whole run, which leaves no trace."""

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        console = Console(stderr=True)
        self.bar = bars.Progress(
            *bars.Progress.get_default_columns()[:2],
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not (trainer.is_global_zero and console.is_terminal),
        )
        self.task = self.bar.add_task("Training", total=learner.max_steps)
        self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        for step, loss in learner.progress.history.get("loss/dictionary", [])[-1:]:
            self.bar.update(self.task, completed=step + 1, description=f"Training, loss {loss:.5g}")

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        if hasattr(self, "bar") and not self.bar.disable:
            self.bar.stop()

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self.on_train_end(trainer)


class Board(Callback):
    """Writes the run's history to TensorBoard, with pictures of the dictionary as it moves."""

    def __init__(self, folder: Path, sample: Tensor, label: str | None) -> None:
        self.folder, self.sample, self.label = folder, sample, label

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        from koopdict.report.board import Panels

        self.panels = Panels(self.folder, self.label) if trainer.is_global_zero else None

    def on_train_batch_start(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if self.panels and learner.progress.steps in (0, 10, 30, 100, 300, 1000, 3000):
            self.panels.picture(learner.objective.dictionary, self.sample, learner.progress.steps)

    def on_train_batch_end(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if self.panels:
            self.panels.scalars(learner.progress.history, learner.progress.steps - 1)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        if self.panels:
            self.panels.picture(learner.objective.dictionary, self.sample, learner.progress.steps)
            self.panels.close()
