"""What loggers get beside the curves: pictures of the dictionary, and the settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg

from koopdict.report.dictionary import draw_dictionary
from koopdict.report.figures import panels, stamp, style
from koopdict.report.run import Run


class DictionaryPictures(Callback):
    """Shows in TensorBoard how the dictionary moves, and the data's caveat if they have one."""

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        for writer in _writers(trainer) if learner.problem.record.label else []:
            writer.add_text("caveat", learner.problem.record.label)

    def on_train_batch_start(self, trainer: Trainer, learner: Any, *_: Any) -> None:
        if learner.progress.steps in (0, 10, 30, 100, 300, 1000, 3000):
            self.on_train_end(trainer, learner)

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        dictionary, step = learner.objective.dictionary, learner.progress.steps
        for writer in _writers(trainer) if dictionary.learned() else []:
            with style():
                figure, (axis,) = panels(title=f"The dictionary at step {step}")
                draw_dictionary(axis, dictionary, learner.problem.rows.sample(2000))
                stamp(figure, learner.problem.record.label)
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
            writer.add_image(
                "dictionary", np.asarray(canvas.buffer_rgba()), step, dataformats="HWC"
            )


def _writers(trainer: Trainer) -> list[Any]:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]


def log_settings(run: Run, loggers: list[Any], finished: bool) -> None:
    """Log the settings before training; to TensorBoard afterwards, with the score of a sweep."""
    settings = {"experiment": run.name, **dict(_flattened(run.settings))}
    for logger in loggers:
        if finished and isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, {"score/final": run.summary["score"]})
            logger.finalize("success")
        elif not (finished or isinstance(logger, TensorBoardLogger)):
            logger.log_hyperparams(settings)


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, int | float | str) else str(value)
