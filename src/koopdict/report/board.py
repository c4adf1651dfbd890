"""TensorBoard panels: curves, pictures of the dictionary, and hyperparameters."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from koopdict.dictionaries import Dictionary
from koopdict.report.dictionary import draw_dictionary
from koopdict.report.figures import panels, stamp, style
from koopdict.report.run import Run


class Panels(SummaryWriter):
    """The events of one training run."""

    def __init__(self, folder: Path, label: str | None) -> None:
        super().__init__(str(folder), flush_secs=5)
        self.label = label
        if label:
            self.add_text("caveat", label)

    def scalars(self, history: dict[str, list[tuple[int, float]]], step: int) -> None:
        """Write the values that were recorded at this step."""
        for name, curve in history.items():
            if curve[-1][0] == step:
                self.add_scalar(name, curve[-1][1], step)

    def picture(self, dictionary: Dictionary, sample: Tensor, step: int) -> None:
        """Write a picture of the dictionary, if it is one that moves."""
        if not dictionary.learned():
            return
        with style():
            figure, (axis,) = panels(title=f"The dictionary at step {step}")
            draw_dictionary(axis, dictionary, sample)
            stamp(figure, self.label)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
        self.add_image("dictionary", np.asarray(canvas.buffer_rgba()), step, dataformats="HWC")


def write_hyperparameters(run: Run) -> None:
    """Write the settings with the final score, for TensorBoard's table of a sweep."""
    settings = {"experiment": run.name, **dict(_flattened(run.settings))}
    with SummaryWriter(str(run.folder), filename_suffix=".settings") as writer:
        for summary in hparams(settings, {"score/final": None}):
            writer._get_file_writer().add_summary(summary)  # add_hparams would open another run
        writer.add_scalar("score/final", run.summary["score"])


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, int | float | str) else str(value)
