"""A fitted model of a driven system."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from koopdict.koopman.driven import regression
from koopdict.koopman.driven.layout import Layout
from koopdict.koopman.learning.eigenvalues import eigenpairs
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.spectrum.forecast import Forecast
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.numerics.least_squares import whitener


@dataclass(kw_only=True)
class Driven(Spectrum):
    """The spectrum is that of the system with its inputs held at their means.

    The lifted window v holds the features in their own units: 1, the observables, the functions.
    With the next row's inputs u, the next one is v · `transition` + u · `entry`.
    """

    layout: Layout
    transition: np.ndarray  # (N, N)
    entry: np.ndarray  # (inputs, N)

    @classmethod
    @torch.no_grad()
    def fit(cls, features: Features, layout: Layout, sums: Tensor, used: np.ndarray) -> Driven:
        """Solve (3, N, N) moments by least squares, for the regressors that are `used`."""
        size, c = features.size, Covariances.of(sums)
        solved = regression.solve(*regression.joined(sums, layout), layout, used)
        own = np.setdiff1d(np.flatnonzero(used[:size]), layout.features(True, present=False))[1:]
        white = whitener(c.xx[own - 1][:, own - 1])
        basis = torch.zeros(size - 1, white.shape[1], dtype=white.dtype)
        basis[own - 1] = white
        matrix = torch.zeros_like(solved[:size])
        matrix[own[:, None], own] = solved[own[:, None], own]
        matrix[0] = sums[2, 0] / c.count - (sums[0, 0] / c.count) @ matrix
        eigenvalues, right, left = eigenpairs(
            basis.T @ c.xx @ matrix[1:, 1:] @ basis, basis, c, False
        )
        units = _to_own_units(features)
        now = units[:, 1 : 1 + len(layout.sources)]
        transition, entry = _in_own_units(solved.numpy(), units, layout)
        constant = np.eye(size)[0]
        model = cls(
            features=features,
            sums=sums.numpy(),
            ridge=0.0,
            reversible=False,
            matrix=matrix.numpy(),
            eigenvalues=eigenvalues,
            right=right,
            left=left,
            forecast=Forecast(now, matrix.numpy() @ now, np.zeros((0, 0))),
            modes=np.zeros(0),
            emphasis=constant,
            stationary=constant,
            memberships=np.zeros((size, 0)),
            delays=layout.delays,
            layout=layout,
            transition=transition,
            entry=entry,
        )
        return model.with_modes(c)

    @property
    def is_input(self) -> np.ndarray:
        return np.array(self.layout.is_input)

    @property
    def present(self) -> np.ndarray:
        return np.isin(np.arange(len(self.layout.sources)), self.layout.features(False) - 1)

    @torch.no_grad()
    def run(self, x: np.ndarray, inputs: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        windows = torch.tensor(x, dtype=torch.float64)
        states = torch.tensor(self.layout.features(False) - 1)
        transition, entry = torch.tensor(self.transition[:, 1:]), torch.tensor(self.entry[:, 1:])
        lift = self.features.dictionary.prepared()
        lifted = lift(windows)  # without the constant
        for each in inputs:
            u = torch.tensor(each, dtype=torch.float64)
            lifted = transition[0] + lifted @ transition[1:] + u @ entry
            windows = self.layout.advanced(windows, lifted[:, states], u)
            yield windows.numpy()
            lifted = lift(windows) if self.relifts else lifted

    def predict(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Give the (samples, states) after each window, with its inputs held for `steps` rows."""
        (windows,) = deque(self.run(x, repeat(x[:, self.layout.input_columns], steps)), maxlen=1)
        return windows[:, -len(self.is_input) :][:, ~self.is_input]

    @property
    def _state_order(self) -> np.ndarray:
        """The lifted state among the features: 1, the present states, and all but the inputs."""
        first, inputs = np.r_[0, self.layout.features(False)], self.layout.features(True)
        return np.r_[first, np.setdiff1d(np.arange(self.features.size), np.r_[first, inputs])]

    def lift(self, x: np.ndarray) -> np.ndarray:
        # What a row's input does at once belongs to D, and is taken out of the state.
        values = self.features.dictionary(torch.tensor(x, dtype=torch.float64)).detach()
        lifted = np.column_stack([np.ones(len(x)), values])
        return (lifted - x[:, self.layout.input_columns] @ self.entry)[:, self._state_order]

    def linear_system(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        order, inputs = self._state_order, self.layout.features(True)
        a, at_once = self.transition[np.ix_(order, order)].T, self.entry[:, order].T
        c = np.eye(len(order))[1 : 1 + self.present.sum()]
        return a, self.transition[np.ix_(inputs, order)].T + a @ at_once, c, c @ at_once


def _to_own_units(features: Features) -> np.ndarray:
    """Give the (N, N) matrix that undoes the features' standardising."""
    units = np.diag(np.r_[1, features.standardise.scale.numpy()])
    units[0, 1:] = features.standardise.shift.numpy()
    return units


def _in_own_units(
    solved: np.ndarray, units: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Give `transition` and `entry` for the (N + m, N) coefficients of standardised features."""
    size, inputs = len(units), layout.features(True)
    back = np.linalg.inv(units)
    transition = (
        back @ solved[:size] + np.outer(np.eye(size)[0], back[0, inputs] @ solved[size:])
    ) @ units
    entry = back[inputs, inputs, None] * solved[size:] @ units
    # The constant, the delays and the inputs themselves move on exactly.
    earlier, later = layout.shifts
    exact = np.r_[0, earlier, inputs]
    transition[:, exact], entry[:, exact] = 0, 0
    transition[np.r_[0, later], np.r_[0, earlier]] = entry[np.arange(len(inputs)), inputs] = 1
    return transition, entry
