"""Gaussians with learned centres and bandwidths, and the kernel dictionary made of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from koopdict.dictionaries.base import Dictionary, Standardiser
from koopdict.errors import InputError
from koopdict.numerics.clusters import k_means
from koopdict.settings import check_size

LOWEST_EXPONENT = -40.0  # exp is slow where it underflows, and this is 0 to working precision
# A bandwidth keeps this share of its start (or of half the data's spread, if that is less), so
# that no Gaussian shrinks onto single samples.
NARROWEST = 0.4
# A Gaussian that is nowhere on the sample above this gets no useful gradient.
FAINTEST = 1e-4
USUAL_SIZE = 25
_SOFTNESS = 3.5  # a partition's bandwidth over the spread within a cell; sharper ones score lower


class Gaussians(Dictionary):
    """`n` functions exp(−|x − c|² / 2σ²), or exp((cos(x − c) − 1) / σ²) along angles.

    Args:
        n: how many. None leaves it to EDMD, which cross-validates it for many inputs; else 25.
        centres: (n, variables) starting centres. By default they are spread over the data.
        bandwidth: the starting σ in the data's units. By default, the spacing of the centres.
        per_axis: whether each axis has its own σ, or all share one in standardised units.
        periodic: which variables are angles in radians: all, none, or a flag for each.
        trainable: False keeps the Gaussians where they start.

    Example:
        >>> EDMD(Gaussians(10), lag=5).fit(states).summary()["dictionary"]["centres"]
    """

    start_widths: Tensor
    is_angle: Tensor

    def __init__(
        self,
        n: int | None = USUAL_SIZE,
        centres: ArrayLike | None = None,
        bandwidth: float | None = None,
        per_axis: bool = True,
        periodic: bool | Sequence[bool] | None = None,
        trainable: bool = True,
    ) -> None:
        super().__init__()
        self.size = USUAL_SIZE if n is None else n
        check_size(self.size, "The number of Gaussians, n,")
        if bandwidth is not None and not 0 < bandwidth < math.inf:
            raise InputError(f"bandwidth must be positive, not {bandwidth}.")
        self.n, self.centres, self.bandwidth = n, centres, bandwidth
        self.per_axis, self.periodic, self.trainable = per_axis, periodic, trainable

    def allocate(self) -> None:
        d = len(self.variables)
        if self.periodic is not None:
            if np.size(self.periodic) not in (1, d):
                raise InputError(f"periodic must be one flag, or one for each of {d} variables.")
            self.angles = np.broadcast_to(self.periodic, d).astype(bool).tolist()
        self.standardise = Standardiser(d)
        self.register_buffer("is_angle", torch.tensor(self.angles), persistent=False)
        zeros = torch.zeros(self.size, d, dtype=torch.float64)
        self.positions = nn.Parameter(zeros, self.trainable)
        self.log_growth = nn.Parameter(zeros.new_zeros(self._width_shape()), self.trainable)
        self.register_buffer("start_widths", torch.ones_like(zeros))

    def _width_shape(self) -> tuple[int, int]:
        return self.size, len(self.variables) if self.per_axis else 1

    @torch.no_grad()
    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        self.standardise.start(sample, exempt=self.angles)
        if self.centres is None:
            self.positions.copy_(self._spread_over(self.standardise(sample), rng))
        else:
            centres = torch.tensor(np.array(self.centres, dtype=float))
            if centres.numel() != self.positions.numel() or len(centres) != self.size:
                raise InputError(
                    f"centres must have shape (n, variables) = {tuple(self.positions.shape)}, "
                    f"not {tuple(centres.shape)}. Set n to the number of centres."
                )
            self.positions.copy_(self.standardise(centres.reshape(self.size, -1)))
        if self.bandwidth is None:
            self.start_widths.copy_(self._spacing())
        else:
            self.start_widths.copy_(self.bandwidth / self.standardise.scale)

    def _embed(self, z: Tensor) -> Tensor:
        """Put angles on their circle, where distances are Euclidean: (points, ≥ variables)."""
        return torch.cat([z.cos().where(self.is_angle, z), z[:, self.angles].sin()], 1)

    def _spread_over(self, z: Tensor, rng: np.random.Generator) -> Tensor:
        means = torch.from_numpy(k_means(self._embed(z).numpy(), self.size, rng))
        positions, sines = means[:, : z.shape[1]].clone(), means[:, z.shape[1] :]
        positions[:, self.angles] = torch.atan2(sines, positions[:, self.angles])
        return positions

    def _spacing(self) -> Tensor:
        """Give each Gaussian a width at which it overlaps its neighbours: (n, 1)."""
        points = self._embed(self.positions)
        distances = torch.cdist(points, points).sort(dim=1).values
        spacing = distances[:, 1:4].mean(1, keepdim=True).nan_to_num(1.0)
        return spacing.clamp(0.05, 2 * math.sqrt(points.shape[1]))

    @property
    def widths(self) -> Tensor:
        """(n, variables) bandwidths in standardised units."""
        growth = self.log_growth.clamp_max(20).exp()
        floor = NARROWEST * self.start_widths.clamp_max(0.5)
        return floor + (self.start_widths - floor) * growth

    def lift(self, x: Tensor) -> Tensor:
        """Map (..., variables, samples) to (z², z, 1): (..., 2 variables + 1, samples).

        The exponent is linear in these. For an angle they are (cos, sin, 1).
        """
        z = (x - self.standardise.shift[:, None]) / self.standardise.scale[:, None]
        even = z.square()
        if any(self.angles):
            even = z.cos().where(self.is_angle[:, None], even)
            z = z.sin().where(self.is_angle[:, None], z)
        return torch.cat([even, z, torch.ones_like(z[..., :1, :])], dim=-2)

    def exponent_weights(self) -> Tensor:
        """Give the (n, 2 variables + 1) matrix that takes `lift` to the exponents."""
        c, precision = self.positions, self.widths.pow(-2)
        even, odd = c.cos().where(self.is_angle, -0.5), c.sin().where(self.is_angle, c)
        constant = (-0.5 * c.square()).where(~self.is_angle, -1)
        offset = (constant * precision).sum(1, keepdim=True)
        return torch.cat([even * precision, odd * precision, offset], dim=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.prepared()(x)

    def prepared(self) -> Callable[[Tensor], Tensor]:
        weights = self.exponent_weights().T
        return lambda x: self._values(self.lift(x.T).T @ weights)

    def _values(self, exponents: Tensor) -> Tensor:
        return exponents.clamp_min(LOWEST_EXPONENT).exp()

    @torch.no_grad()
    def revive(self, sample: Tensor) -> int:
        if not self.positions.requires_grad:
            return 0
        lost = (self(sample).amax(0) < FAINTEST).nonzero().flatten().tolist()
        for index in lost:
            # The least covered tenth of the data is a real gap; the very last point, an outlier.
            gap = self(sample).sum(1).argsort(stable=True)[len(sample) // 10]
            self.positions[index] = self.standardise(sample[gap])
            self.log_growth[index] = 0
            self.start_widths[index] = self.start_widths[index].clamp(0.1, 1.0)
        return len(lost)

    def names(self) -> list[str]:
        places = (", ".join(f"{c:.3g}" for c in centre) for centre in self._centres().tolist())
        return [f"gaussian{number}({place})" for number, place in enumerate(places, 1)]

    def bounded(self) -> list[bool]:
        return [True] * self.size

    def _centres(self) -> Tensor:
        centres = (self.positions * self.standardise.scale + self.standardise.shift).detach()
        centres[:, self.angles] = (centres[:, self.angles] + math.pi) % math.tau - math.pi
        return centres

    def describe(self) -> dict[str, Any]:
        bandwidths = self.widths * self.standardise.scale
        return {"centres": self._centres().tolist(), "bandwidths": bandwidths.tolist()}


class Partition(Gaussians):
    """Gaussians divided by their sum: a soft version of a Markov state model's cells.

    Their sums are flat within a metastable state. Plain Gaussians leave ripples there, which
    decay at once and so shorten a long timescale severalfold.
    """

    def __init__(self, n: int = USUAL_SIZE, per_axis: bool = True, trainable: bool = True) -> None:
        super().__init__(n, per_axis=per_axis, trainable=trainable)

    @torch.no_grad()
    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        super().start(sample, rng)
        # One width for all, or the widest would take over wherever the data thin out.
        nearest = torch.cdist(self.standardise(sample), self.positions).amin(1)
        spread = (nearest.square().mean() / sample.shape[1]).sqrt()
        self.start_widths.fill_((_SOFTNESS * spread).clamp(0.03, 1))  # never wider than the data

    def _values(self, exponents: Tensor) -> Tensor:
        return exponents.softmax(1)

    def revive(self, sample: Tensor) -> int:
        return 0  # the others leave no gap to move to


class Kernel(Gaussians):
    """Kernel EDMD: a Gaussian kernel with a learned length scale for each input.

    The kernel is taken at `n` fixed Nyström centres. An input that does not matter gets a length
    scale far above its spread, and so a `relevance` near 0.

    Args:
        n: how many centres, each of which gives one function.
        periodic: which variables are angles in radians: all, none, or a flag for each.
        trainable: False keeps the length scales where they start.

    Example:
        >>> EDMD(Kernel(10), lag=5).fit(states).summary()["dictionary"]["relevance"]
    """

    def __init__(
        self, n: int = 50, periodic: bool | Sequence[bool] | None = None, trainable: bool = True
    ) -> None:
        super().__init__(n, periodic=periodic, trainable=trainable)

    def allocate(self) -> None:
        super().allocate()
        self.positions.requires_grad_(False)

    def _width_shape(self) -> tuple[int, int]:
        return 1, len(self.variables)

    def _spacing(self) -> Tensor:
        return super()._spacing().mean()

    def describe(self) -> dict[str, Any]:
        widths = self.widths[0]
        return {
            "centres": self._centres().tolist(),
            "length_scales": dict(zip(self.variables, (widths * self.standardise.scale).tolist())),
            "relevance": dict(zip(self.variables, (widths.min() / widths).tolist())),
        }
