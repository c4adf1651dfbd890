"""Where and how a fit runs, as opposed to what it computes."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Runtime:
    """By default: one CPU process that shows nothing and writes nothing."""

    trainer: dict[str, Any] = field(default_factory=dict)  # arguments of Lightning's Trainer
    folder: Path | None = None  # for checkpoints and TensorBoard events
    checkpoint_every: int = 100  # steps
    ckpt_path: str | None = None  # a checkpoint to resume from
    progress_bar: bool = False
    label: str | None = None  # a caveat for every picture
