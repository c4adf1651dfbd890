"""What is linear in a state: its variables, with each angle as a cosine and a sine."""

import numpy as np
import torch
from torch import Tensor


def observables(points: Tensor, angles: list[bool]) -> Tensor:
    """Give the state in (..., variables, samples), with each angle as a cosine and a sine."""
    if not any(angles):
        return points
    cosines = points.where(~torch.tensor(angles)[:, None], points.cos())
    return torch.cat([cosines, points[..., angles, :].sin()], dim=-2)


def as_observables(x: np.ndarray, angles: list[bool]) -> np.ndarray:
    """As `observables`, for an array of (..., samples, variables)."""
    if not any(angles):
        return np.asarray(x, dtype=float)
    return observables(torch.from_numpy(np.array(x, dtype=float)).mT, angles).mT.numpy()


def from_observables(values: Tensor, angles: list[bool]) -> Tensor:
    """Undo `observables`, for (..., observables) values. Gives (..., variables)."""
    if not any(angles):
        return values
    states, sines = values[..., : len(angles)].clone(), values[..., len(angles) :]
    states[..., angles] = torch.atan2(sines, values[..., : len(angles)][..., angles])
    return states
