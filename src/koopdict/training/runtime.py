"""Where and how a fit runs, as opposed to what it computes."""

import os
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Runtime:
    """By default: one CPU process that shows nothing and writes nothing."""

    trainer: dict[str, Any] = field(default_factory=dict)  # arguments of Lightning's Trainer
    ckpt_path: str | None = None  # a checkpoint to resume from

    @property
    def distributed(self) -> bool:
        """Whether several processes train together."""
        return self.trainer.get("devices", 1) != 1 or self.trainer.get("num_nodes", 1) != 1

    @property
    def leads(self) -> bool:
        """Whether this is the one process that writes the outputs."""
        ranks = (os.environ.get(name, "0") for name in ("RANK", "NODE_RANK", "SLURM_PROCID"))
        return not self.distributed or all(rank == "0" for rank in ranks)
