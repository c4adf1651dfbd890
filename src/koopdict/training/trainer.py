"""Runs the LightningModule in a Trainer: quietly, and on as many processes as asked."""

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
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from koopdict.errors import InputError
from koopdict.storage.checkpoints import ArchiveIO
from koopdict.training.callbacks import Interrupt
from koopdict.training.datamodule import RecordDataModule
from koopdict.training.module import Learner, Template
from koopdict.training.objective import Problem
from koopdict.training.progress import Progress
from koopdict.training.runtime import Runtime

_LOGGERS = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
_DEFAULTS: dict[str, Any] = {
    "max_epochs": -1,  # the learner stops itself
    "logger": False,
    "callbacks": [],
    "plugins": [],
    "default_root_dir": os.devnull,  # a Slurm job would resume from any hpc_ckpt file found there
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def train(estimator: Template, problem: Problem, runtime: Runtime) -> Progress:
    """Train the problem's dictionary in place, and give the record of it."""
    learner, data = Learner(estimator, problem), RecordDataModule(problem.record)
    interrupt, archives = Interrupt(runtime.distributed), ArchiveIO(runtime.ckpt_path)
    for checkpoint in archives.opened.values():
        learner.on_load_checkpoint(checkpoint)
    with _silence(), interrupt.listening():
        try:
            options = _DEFAULTS | _hardware(runtime)
            options["callbacks"] = [_Quiet(), interrupt, *options["callbacks"]]
            options["plugins"] = [archives, *options["plugins"]]
            saving = any(isinstance(each, Checkpoint) for each in options["callbacks"])
            trainer = Trainer(**options, enable_checkpointing=saving)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"The trainer's settings cannot be used: {error}") from None
        try:
            trainer.fit(learner, datamodule=data, ckpt_path=runtime.ckpt_path)
        except SIGTERMException:  # it would exit with 0, as if all had gone well
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit:  # Lightning's answer to a second Ctrl-C
            raise KeyboardInterrupt from None
    return learner.cpu().progress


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
