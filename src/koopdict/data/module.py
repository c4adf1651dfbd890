"""The DataModule. Every simulator and file reader reaches training through it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np

from koopdict.data.pairs import Pairs
from koopdict.data.regression import Regression
from koopdict.numerics.shards import Shard


@dataclass(frozen=True)
class Step:
    """The data for one step: its batch, all the training data, and what is held out."""

    batch: Any
    training: Any
    held_out: Any


class Batches(lightning.LightningDataModule):
    """Serves one step each epoch, so that Lightning's epochs and checkpoints count steps."""

    def __init__(
        self,
        training: Pairs | Regression,
        held_out: Pairs | Regression | None,
        batch_size: int | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.sources, self.batch_size, self.seed = (training, held_out), batch_size, seed

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        shard = Shard(self.trainer.global_rank, self.trainer.world_size)
        device = self.trainer.strategy.root_device
        self.training, self.held_out = (
            None if data is None else data.placed(shard, device) for data in self.sources
        )

    def train_dataloader(self) -> Batches:
        return self

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batches]:
        yield self

    def step(self, number: int) -> Step:
        """Give a step's data. Its number seeds the batch, so a resumed run draws the same."""
        assert self.training is not None
        batch = self.training
        if self.batch_size is not None and self.batch_size < len(batch):
            batch = batch.batch(self.batch_size, np.random.default_rng([self.seed, number]))
        return Step(batch, self.training, self.held_out)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # `setup` has put the data there
