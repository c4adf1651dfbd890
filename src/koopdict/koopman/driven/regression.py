"""Least squares for the next features, on the present ones and the next inputs."""

import numpy as np
import torch
from torch import Tensor

from koopdict.koopman.driven.layout import Layout
from koopdict.numerics.least_squares import JITTER

RIDGE = 1e-3  # in samples, on the dictionary's functions alone, so that a linear plant stays exact


def joined(sums: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Take (..., 3, N, N) moments to the regressors' products with themselves and with ψ(y).

    The R = N + m regressors are ψ(x) and the m inputs at y. Gives (..., R, R) and (..., R, N).
    """
    xx, xy, yy = sums.unbind(-3)
    inputs = layout.features(inputs=True)
    crossed = torch.cat([xy, yy[..., inputs, :]], dim=-2)
    return torch.cat([torch.cat([xx, xy[..., inputs].mT], -2), crossed[..., inputs]], -1), crossed


def in_use(layout: Layout, size: int, is_linear: bool = False) -> np.ndarray:
    """Flag the regressors of N = `size` features. A linear model has no use for the dictionary."""
    features = np.arange(size) <= (len(layout.sources) if is_linear else size)
    return np.r_[features, [layout.feedthrough] * len(layout.input_columns)].astype(bool)


def solve(gram: Tensor, crossed: Tensor, layout: Layout, used: np.ndarray) -> Tensor:
    """Give the (R, k) coefficients for (R, R) and (R, k) sums; 0 for those that are not `used`."""
    place = np.arange(len(gram))
    is_function = (place > len(layout.sources)) & (place < len(gram) - len(layout.input_columns))
    mask, ridge = (gram.new_tensor(each) for each in (used, RIDGE * is_function + ~used))
    penalised = gram * mask.outer(mask) + torch.diag(ridge + JITTER * gram[0, 0].detach())
    return torch.cholesky_solve(crossed * mask[:, None], torch.linalg.cholesky_ex(penalised).L)
