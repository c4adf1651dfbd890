"""Runs the LightningModule in a Trainer: quietly, and on as many processes as asked."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from koopdict.data.module import Batches
from koopdict.errors import InputError
from koopdict.models.archive import read_archive
from koopdict.training.callbacks import Board, Checkpoints, Interrupt, ProgressBar
from koopdict.training.module import Learner
from koopdict.training.progress import Progress
from koopdict.training.runtime import Runtime

_LOGGERS = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]


def train(learner: Learner, batches: Batches, runtime: Runtime) -> Progress:
    """Train in place, and give the record of it."""
    interrupt = Interrupt(runtime.distributed)
    callbacks: list[Callback] = [_Quiet(), interrupt]
    if runtime.folder:
        sample = batches.sources[0].sample(2000)
        callbacks.append(Checkpoints(runtime.folder / "checkpoints", runtime.checkpoint_every))
        callbacks.append(Board(runtime.folder, sample, runtime.label))
        callbacks.append(ProgressBar())
    if runtime.ckpt_path:
        learner.on_load_checkpoint(read_archive(runtime.ckpt_path, "checkpoint"))
    with _silence(), interrupt.listening():
        try:
            trainer = Trainer(
                **_hardware(runtime),
                max_epochs=-1,  # the learner stops itself
                callbacks=callbacks,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"The trainer's settings cannot be used: {error}") from None
        try:
            trainer.fit(learner, datamodule=batches, ckpt_path=runtime.ckpt_path, weights_only=True)
        except SIGTERMException:  # it would exit with 0, as if all had gone well
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit:  # Lightning's answer to a second Ctrl-C
            raise KeyboardInterrupt from None
    learner.cpu()
    progress = learner.progress
    if progress.status == "not finite":
        raise InputError(
            f"The loss became NaN or infinite at step {progress.steps}: a function of the "
            "dictionary overflowed, or left its domain. Give the parameters bounds, rescale the "
            "data, or lower the solver's lr."
        )
    return progress


def _hardware(runtime: Runtime) -> dict[str, Any]:
    """Settle the accelerator and the strategy."""
    options = {"accelerator": "cpu", "devices": 1} | runtime.trainer
    # Lightning's own "auto" and "gpu" may pick Apple's MPS, which has no float64.
    if options["accelerator"] == "auto":
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if options["accelerator"] in ("gpu", "mps"):
        if options["accelerator"] == "mps" or not torch.cuda.is_available():
            raise ValueError("koopdict needs a CUDA GPU, for float64. Set trainer.accelerator=cpu.")
        options["accelerator"] = "cuda"
    in_slurm_step = "SLURM_STEP_ID" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1
    launched = runtime.distributed and (in_slurm_step or TorchElasticEnvironment.detect())
    if not launched:  # or Lightning would take any Slurm job around this process for its own
        options["plugins"] = [LightningEnvironment()]
    if runtime.distributed:
        # Spawned processes need not repeat the command, so they work inside a sweep too.
        options.setdefault("strategy", DDPStrategy(start_method="popen" if launched else "spawn"))
        if multiprocessing.get_start_method(allow_none=True) == "loky":  # in a joblib worker
            multiprocessing.set_start_method("spawn", force=True)
    return options


@contextmanager
def _silence() -> Iterator[None]:
    """Hold back Lightning's banners and its advice on DataLoaders, which do not apply here."""
    levels = [logger.level for logger in _LOGGERS]
    with warnings.catch_warnings():
        _hush()
        try:
            yield
        finally:
            for logger, level in zip(_LOGGERS, levels):
                logger.setLevel(level)


def _hush() -> None:
    warnings.filterwarnings("ignore", module="lightning")
    for logger in _LOGGERS:
        logger.setLevel(logging.ERROR)


class _Quiet(Callback):
    """Carries the silence into spawned processes, where it is unpickled before they start."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _quiet_process, ()


def _quiet_process() -> _Quiet:
    _hush()
    return _Quiet()
