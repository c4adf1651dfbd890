"""Lightning's checkpoints, as archives."""

import copy
from typing import Any

from lightning.pytorch.plugins import TorchCheckpointIO

from koopdict.storage.archive import read_archive, write_archive


class ArchiveIO(TorchCheckpointIO):
    """Reads the checkpoint to resume from at once, so that its faults show before workers start."""

    def __init__(self, resumed: str | None) -> None:
        self.opened = {resumed: read_archive(resumed, "checkpoint")} if resumed else {}

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_archive(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        # A copy, since spawned workers share the memory of the tensors that they are handed.
        return copy.deepcopy(self.opened.pop(str(path), None)) or read_archive(path, "checkpoint")
