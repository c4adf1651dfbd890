"""What is known of an unknown function, as the user gets it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopdict.equations.functions.grid import Grid


@dataclass(frozen=True)
class Curve:
    """A function on its grid, with its 95% band. All arrays are (points,)."""

    grid: Grid
    value: np.ndarray
    low: np.ndarray  # infinite where the data leave the function open
    high: np.ndarray
    n_gaussians: int
    formula: str | None = None  # a short one that fits as well
    partners: Sequence[str] = ()  # the constants, starts and functions that it trades off against

    def summary(self) -> dict[str, Any]:
        """Give its entry in result.json. With two arguments, the first is that of the rows."""
        shape = self.grid.shape
        return {
            "grid": self.grid.axes,
            "value": self.value.reshape(shape),
            "low": self.low.reshape(shape),
            "high": self.high.reshape(shape),
            "formula": self.formula,
            "gaussians": self.n_gaussians,
        }
