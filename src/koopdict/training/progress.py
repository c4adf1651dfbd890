"""The record of a training run, and its rules for slowing down and stopping."""

import copy
import math
from dataclasses import dataclass, field

from torch import Tensor, nn

_HALVINGS = 8  # first-order steps are halved at each plateau; one more plateau is convergence


@dataclass
class Progress:
    """Plain values and tensors, so that a checkpoint holds all of it."""

    history: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # (step, value)
    steps: int = 0
    status: str = "running"  # or converged, early stop, step limit, interrupted, not finite
    revived: int = 0
    distance: float = 0.0  # of the last A from least squares, relative
    best_score: float = -math.inf
    best_step: int = 0
    best_state: dict[str, Tensor] | None = None  # the dictionary's, at the best held-out score
    lowest_loss: float = math.inf
    lowest_distance: float = math.inf
    last_gain: int = 0
    halvings: int = 0
    stage: str = "whole"  # or warm-up, on a subsample, which polish follows

    def record(self, values: dict[str, float]) -> None:
        """Note this step's values."""
        for name, value in values.items():
            self.history.setdefault(name, []).append((self.steps, value))

    def offer(self, score: float, dictionary: nn.Module, patience: float, gain: float) -> None:
        """Keep w if it scores best so far, and stop once `patience` steps bring nothing better."""
        if score > self.best_score + gain:
            self.best_score, self.best_step = score, self.steps
            self.best_state = copy.deepcopy(dict(dictionary.state_dict()))
        elif self.steps - self.best_step >= patience:
            self.status = "early stop"

    def on_plateau(self, loss: float, distance: float, gain: float, patience: int) -> bool:
        """Tell whether `patience` steps have passed with neither w nor A getting better."""
        if loss < self.lowest_loss - gain:
            self.lowest_loss, self.last_gain = loss, self.steps
        if 1e-8 < distance < 0.999 * self.lowest_distance:
            self.lowest_distance, self.last_gain = distance, self.steps
        return self.steps - self.last_gain >= patience

    def end_warm_up(self, dictionary: nn.Module) -> None:
        """Go on from the best w, and forget the scores, which were of a subsample."""
        if self.best_state is not None:
            dictionary.load_state_dict(self.best_state)
        self.stage, self.status, self.best_step = "polish", "running", self.steps
        self.best_score, self.lowest_loss, self.last_gain = -math.inf, math.inf, self.steps

    def slow_down(self, exact: bool) -> None:
        """Count a plateau, and call it convergence if shorter steps cannot help."""
        self.halvings, self.last_gain = self.halvings + 1, self.steps
        if exact or self.halvings > _HALVINGS:
            self.status = "converged"
