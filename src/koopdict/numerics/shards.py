"""The blocks of the data, a process's share of them, and the sum over all processes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

BLOCKS = 20  # the units of the held-out split, the bootstrap and the shards


@dataclass(frozen=True)
class Shard:
    """Process `rank` of `world`."""

    rank: int = 0
    world: int = 1

    def share(self, count: int) -> slice:
        """Give this process's run of `count` items."""
        return slice(count * self.rank // self.world, count * (self.rank + 1) // self.world)

    def gather(self, own: Tensor, count: int) -> Tensor:
        """Join each process's (share, ...) into (count, ...), the same on all of them.

        Summing that in order rounds just as one process would.
        """
        if self.world == 1:
            return own
        whole = own.new_zeros(count, *own.shape[1:])
        whole[self.share(count)] = own
        torch.distributed.all_reduce(whole)
        return whole

    def total(self, own: Tensor) -> Tensor:
        """Sum a tensor over the processes."""
        return self.gather(own[None], self.world).sum(0)


WHOLE = Shard()  # of a process that works alone


def held_out_blocks(count: int, fraction: float) -> np.ndarray:
    """Mark about `fraction` of `count` blocks, evenly spaced: at least one, and never all."""
    held = min(max(round(count * fraction), 1), count - 1)
    return np.isin(np.arange(count), ((np.arange(held) + 0.5) * count / held).astype(int))
