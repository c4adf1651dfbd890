"""The eigenfunctions as a plain nn.Module."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.koopman.spectrum.model import Spectrum


class Eigenfunctions(nn.Module):
    """Maps (samples, variables) to (samples, eigenfunctions), in the input's precision.

    A conjugate pair gives the real, then the imaginary part of its first member. With delays the
    rows are consecutive samples, and those without a history give NaN.
    """

    mixtures: Tensor

    def __init__(self, spectrum: Spectrum, count: int | None) -> None:
        super().__init__()
        stages = [each for each in (spectrum.encoder, spectrum.features) if each is not None]
        self.features = copy.deepcopy(nn.Sequential(*stages)).requires_grad_(False)
        self.delays = spectrum.delays
        mixtures = np.where(
            spectrum.eigenvalues.imag < 0, -spectrum.right.imag, spectrum.right.real
        )
        self.register_buffer("mixtures", torch.tensor(mixtures[:, :count]))

    def forward(self, x: Tensor) -> Tensor:
        states = x.to(self.mixtures.dtype)
        if self.delays:
            padded = nn.functional.pad(states, (0, 0, self.delays, 0), value=torch.nan)
            states = padded.unfold(0, self.delays + 1, 1).transpose(1, 2).flatten(1)
        return (self.features(states) @ self.mixtures).type_as(x)
