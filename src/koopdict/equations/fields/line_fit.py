"""What all fits of a field's solution share, whether its equation was found or written."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from koopdict.equations.fields.stretches import Advanced
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.drift import DriftScan
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.solution import SolutionFit


@dataclass(frozen=True)
class LineFit(SolutionFit):
    """A solution beside sensors along a line. Its errors are alike over space as well as time."""

    def _by_field(self, values: np.ndarray) -> np.ndarray:
        """Take (..., sensors) to (..., points, fields). Here, all lie along one line."""
        return values[..., None]

    def _memory(self, errors: np.ndarray) -> float:
        """Give how many (samples, sensors) errors count as one, over time and space together."""
        errors = np.where(self.likelihood.seen, errors, 0)
        by_field = self._by_field(errors)  # (samples, points, fields)
        return noise.correlation_length(by_field, 0) * noise.correlation_length(by_field, 1)

    def linearised_for_choice(self) -> tuple[Linearised, float]:
        linear = self.linearised()
        return linear, self._memory(linear.remainder()[0].reshape(self.errors.shape))

    @property
    def drifts(self) -> dict[int, DriftScan]:
        return {}  # the correlation time allows for them

    @property
    @abstractmethod
    def offsets(self) -> np.ndarray:
        """(sensors,) as they were fitted; empty if there are none."""

    @abstractmethod
    def stretches(self) -> list[Advanced]:
        """Give each run's solution beside its readings."""
