"""Where and how a fit runs, as opposed to what it computes."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from koopdict.errors import InputError


@dataclass(frozen=True)
class Runtime:
    """By default: one CPU process that shows nothing and writes nothing."""

    trainer: dict[str, Any] = field(default_factory=dict)  # arguments of Lightning's Trainer
    folder: Path | None = None  # for checkpoints and TensorBoard events; with it, a progress bar
    checkpoint_every: int = 100  # steps
    ckpt_path: str | None = None  # a checkpoint to resume from
    label: str | None = None  # a caveat for every picture

    def __post_init__(self) -> None:
        if not isinstance(self.checkpoint_every, int) or self.checkpoint_every < 1:
            raise InputError("trainer.checkpoint_every must be a whole number of steps ≥ 1.")

    @property
    def distributed(self) -> bool:
        """Whether several processes train together."""
        return self.trainer.get("devices", 1) != 1 or self.trainer.get("num_nodes", 1) != 1

    @property
    def leads(self) -> bool:
        """Whether this is the one process that writes the outputs."""
        ranks = (os.environ.get(name, "0") for name in ("RANK", "NODE_RANK", "SLURM_PROCID"))
        return not self.distributed or all(rank == "0" for rank in ranks)
