"""The Hydra application: from a composed config to a run. Heavy imports wait until one starts."""

import gc
import io
import math
import operator
import os
import shlex
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopdict.errors import InputError, printable
from koopdict.preflight import FOR_THE_ESTIMATOR, check_config, check_names, names_in_use
from koopdict.settings import as_meant

_PACKAGE = Path(__file__).parent
_CHECKOUT = _PACKAGE.parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _CHECKOUT / "configs"
_NOT_FOR_LIGHTNING = ("max_steps", "checkpoint_every")


def main() -> None:
    """The `koopdict` command, and train.py."""
    sys.path.append(str(Path.cwd()))  # for a `_target_` in the user's own files
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has a θ
    _register_resolvers()
    try:
        hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:  # Ctrl-C ends a sweep without its callbacks
        SweepTable.write()


def _register_resolvers() -> None:
    OmegaConf.register_new_resolver("equal", operator.eq, replace=True)


def job(config: DictConfig) -> float:
    """Do one run, and give the score that a sweep maximises."""
    context = HydraConfig.get()
    folder, in_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
    _register_resolvers()  # a launcher's worker has not been through `main`
    (folder / "error.txt").unlink(missing_ok=True)
    try:
        return _run(config, folder, context.runtime.choices["experiment"], _command(context))
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        expected = isinstance(error, InputError | OmegaConfBaseException)
        if os.environ.get("HYDRA_FULL_ERROR") or not (expected or in_sweep):
            raise
        message = str(error) if isinstance(error, InputError) else _first_lines(error)
        if not expected:
            traceback.print_exc()
    print(f"Error: {printable(message)}", file=sys.stderr)
    if not in_sweep:
        sys.exit(1)
    # The rest of a sweep goes on, and its table reports this run.
    (folder / "error.txt").write_text(message, encoding="utf-8")
    return -math.inf


def _command(context: Any) -> str:
    """Write the command that repeats this run."""
    sources = context.runtime.config_sources
    flags = [f"--config-dir={each.path}" for each in sources if each.provider == "command-line"]
    if context.job.config_name != "train":
        flags.append(f"--config-name={context.job.config_name}")
    return shlex.join(["koopdict", *flags, *context.overrides.task])


def _build(group: str, settings: dict[str, Any]) -> Any:
    """Call a config group's `_target_`, and put what goes wrong in the user's terms."""
    others = FOR_THE_ESTIMATOR.get(group, {})
    ours = str(settings.get("_target_")).startswith("koopdict.")
    settings = {k: as_meant(k, v) if ours else v for k, v in settings.items() if k not in others}
    try:
        return hydra.utils.instantiate(settings, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"Check the {group} settings. {_first_lines(error)}") from error


def _read(data: dict[str, Any], used: list[str]) -> Any:
    """Build the record. A table keeps the columns that the model uses, whatever they look like."""
    readers = "koopdict.data.tables.read_table", "koopdict.data.fields.read_fields"
    return _build("data", data | {"used": used} if data.get("_target_") in readers else data)


def _first_lines(error: Exception) -> str:
    return " ".join(line.strip() for line in str(error).splitlines()[:2])


@contextmanager
def _uncollected() -> Iterator[None]:
    """Spare the heavy imports' million objects from garbage collection, which takes seconds."""
    is_first = gc.isenabled() and "torch" not in sys.modules
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def _run(config: DictConfig, folder: Path, experiment: str | None, command: str) -> float:
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if not (experiment or settings["apply"]):
        raise InputError("Choose an experiment, such as experiment=ou. --help lists them.")
    check_config(settings)
    # Files are read first, so that a bad path or column does not wait for torch.
    is_file = settings["data"].get("_target_", "").startswith("koopdict.data.")
    record = None
    if is_file and not settings["apply"]:  # a saved model says itself which columns it needs
        record = _read(settings["data"], names_in_use(settings))
        check_names(settings, record)
    with _uncollected():
        if settings["estimator"]["_target_"] == "koopdict.SINDy" and not settings["apply"]:
            from koopdict.equations.likelihood.rehearsal import rehearse_elsewhere

            rehearse_elsewhere()

        import torch

        from koopdict import EDMD, load, runs
        from koopdict.report.predictions import columns_of
        from koopdict.report.run import Run
        from koopdict.training.runtime import Runtime

    torch.manual_seed(settings["seed"])  # for the starting weights of a user's own module
    chosen = settings["dictionary"]
    if settings["apply"]:
        own = not chosen["_target_"].startswith("koopdict.")
        estimator = load(settings["apply"], _build("dictionary", chosen) if own else None)
        runs.apply(estimator, _read(settings["data"], columns_of(estimator)), folder)
        return 0.0
    grows = chosen.get("terms", ...) is None and "path" not in chosen
    dictionary = None if grows else _build("dictionary", chosen)
    estimator = _build("estimator", settings["estimator"])
    if dictionary is None and isinstance(estimator, EDMD):
        raise InputError('List the formulas, as in \'dictionary.terms=["x1","sin(w*x1)"]\'.')
    estimator.set_params(dictionary=dictionary, solver=_build("solver", settings["solver"]))
    if getattr(estimator, "verbose", False) is None:
        estimator.verbose = sys.stderr.isatty() and not isinstance(estimator, EDMD)
    record = record or _build("data", settings["data"])
    runtime = Runtime(_trainer_arguments(config, settings), settings["ckpt_path"])
    run = Run(str(experiment), estimator, record, folder, settings, command)
    drawing = {"_target_": settings["figures"], "_partial_": True}
    more_figures = _build("figures", drawing) if settings["figures"] else None
    return runs.train(run, runtime, more_figures)


def _trainer_arguments(config: DictConfig, settings: dict[str, Any]) -> dict[str, Any]:
    """Build the loggers and callbacks, and take them out of the run's settings."""
    arguments = {k: v for k, v in settings["trainer"].items() if k not in _NOT_FOR_LIGHTNING}
    for group, default in {"logger": "tensorboard", "callbacks": "default"}.items():
        members: Any = settings.pop(group, ...)
        if members is ...:  # a user's copy of train.yaml may lack the group
            usual = OmegaConf.create(OmegaConf.load(CONFIGS / group / f"{default}.yaml"), config)
            members = OmegaConf.to_container(usual, resolve=True)
        arguments[group] = [_build(group, each) for each in (members or {}).values() if each]
    return arguments


class SweepTable(Callback):
    """Ends a sweep with a table of its runs, best first."""

    unfinished: ClassVar[list[tuple[Path, str, float]]] = []  # its folder, Hydra's, and its start

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.unfinished[:] = [
            (Path(config.hydra.sweep.dir), config.hydra.output_subdir, time.time())
        ]

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if failure := self.write():
            sys.exit(failure)

    @classmethod
    def write(cls) -> str:
        """Write the table of a sweep that has none yet, and say whether runs failed."""
        if not cls.unfinished:
            return ""
        from koopdict.report.tables import sweep_table

        folder, hydras, started = cls.unfinished.pop()
        files = sorted(folder.glob(f"**/{hydras}/overrides.yaml"))
        recent = (file for file in files if file.stat().st_mtime >= started - 1)
        runs = {file.parents[1]: [str(each) for each in OmegaConf.load(file)] for file in recent}
        failed = sweep_table(runs, folder)
        return f"Error: {failed} of {len(runs)} runs failed." if failed else ""
