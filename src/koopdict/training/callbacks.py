"""What happens around the steps: Ctrl-C, checkpoints and the progress bar."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from rich import progress as bars
from rich.console import Console

from koopdict.settings import check_settings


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
            # On Windows os.kill would end the workers, which hear the console anyway.
            relays = self.distributed and os.name == "posix"
            for worker in multiprocessing.active_children() if relays else []:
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


class LastCheckpoint(ModelCheckpoint):
    """Keeps `last.ckpt` up to date: at intervals, and after the last step however it came."""

    def __init__(self, dirpath: str | Path, every: int) -> None:
        check_settings({"checkpoint_every": every})
        super().__init__(dirpath, "last", every_n_epochs=every, enable_version_counter=False)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        # ModelCheckpoint alone would miss an early end, and would save a NaN over a good file.
        due = trainer.should_stop or learner.progress.steps % self.every_n_epochs == 0
        if due and learner.progress.status != "not finite":
            self._save_checkpoint(trainer, self.format_checkpoint_name({}))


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
