"""The contract that every dictionary keeps, sums of dictionaries, and users' own modules."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.errors import InputError
from koopdict.formulas.spelling import respell


class Dictionary(nn.Module):
    """Functions ψ(x, w). Calling one maps (samples, variables) to (samples, functions).

    A dictionary is made from settings alone. `build` then sizes it for its variables, and either
    `start` places it on data or a stored state is loaded into it.
    """

    variables: list[str]
    angles: list[bool]

    def build(self, variables: Sequence[str], angles: Sequence[bool] | None = None) -> Self:
        """Create the parameters for these variables, of which `angles` have period 2π."""
        self.variables = list(variables)
        self.angles = list(angles or [False] * len(variables))
        self.allocate()
        return self

    def spell(self, variables: Sequence[str]) -> list[str]:
        """Write the names of variables as the dictionary's formulas do."""
        return respell(variables, named) if (named := self.mentions()) else list(variables)

    def mentions(self) -> list[str]:
        """List the names in the dictionary's formulas, if it has any."""
        return []

    def allocate(self) -> None:
        """Create parameters and buffers of the right shapes."""

    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        """Take scales and starting values from a (samples, variables) sample."""

    def prepared(self) -> Callable[[Tensor], Tensor]:
        """Give `forward` for many small calls at the present w, with what they share done once."""
        return self.forward

    def names(self) -> list[str]:
        """Say what each function is."""
        raise NotImplementedError

    def check_finite(self, points: Tensor) -> None:
        """Refuse to go on if a function is not finite at some of (samples, variables)."""
        with torch.no_grad():
            bad = ~self(points).square().isfinite()
        if bad.any():
            row, function = bad.nonzero()[0].tolist()
            where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(self.variables, points[row]))
            raise InputError(
                f"{self.names()[function]} is NaN or overflows at {where}. Remove or rewrite it "
                "(abs(x) serves under a log, root or power), or change its init."
            )

    def bounded(self) -> list[bool]:
        """Tell which functions peak at 1, so that small values mean little support."""
        return [False] * len(self.names())

    def allowed(self, equations: Sequence[str]) -> np.ndarray:
        """Tell which function may appear in which equation: (functions, equations)."""
        return np.ones((len(self.names()), len(equations)), dtype=bool)

    def describe(self) -> dict[str, Any]:
        """Give the parameters in the data's units, as plain values."""
        return {}

    def constrain(self) -> None:
        """Bring the parameters back within their bounds after a step."""

    def revive(self, sample: Tensor) -> int:
        """Move functions that have left the data back onto it, and count them."""
        return 0

    def learned(self) -> list[nn.Parameter]:
        """List the parameters that training moves."""
        return [p for p in self.parameters() if p.requires_grad and p.numel()]

    def position(self) -> Tensor:
        """Give a copy of all learned numbers, as one vector."""
        return torch.cat([p.detach().flatten() for p in self.learned()] or [torch.zeros(0)])

    def dependence(self) -> np.ndarray:
        """Tell which function may depend on which learned number: (functions, numbers)."""
        return np.ones((len(self.names()), sum(p.numel() for p in self.learned())), dtype=bool)

    def linearise(self, x: Tensor, functions: np.ndarray) -> tuple[Tensor, Tensor]:
        """Evaluate some functions, and their slope for each true entry of `dependence`.

        Returns (samples, functions) values and (samples, entries) slopes, in row-major order.
        """

        def values(parameters: dict[str, Tensor]) -> Tensor:
            return torch.func.functional_call(self, parameters, (x,))[:, functions]

        learned = {name: p.detach() for name, p in self.named_parameters() if p.requires_grad}
        slopes = torch.func.jacfwd(values)(learned).values()
        stacked = torch.cat([s.reshape(len(x), len(functions), -1) for s in slopes], dim=2)
        return values(learned), stacked.flatten(1)

    def __add__(self, other: nn.Module) -> Dictionary:
        return Sum([self, other])

    def __radd__(self, other: nn.Module) -> Sum:
        return Sum([other, self])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the settings, as scikit-learn's grid search and a model file need them."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **settings: Any) -> Self:
        """Start again from changed settings."""
        type(self).__init__(self, **(self.get_params() | settings))
        return self

    def __sklearn_clone__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = {k: v for k, v in self.get_params().items() if v is not defaults[k].default}
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in changed.items())})"


class Sum(Dictionary):
    """The functions of several dictionaries, side by side. `a + b` makes one."""

    parts: list[Dictionary]

    def __init__(self, parts: Sequence[nn.Module]) -> None:
        super().__init__()
        flat = [p for part in parts for p in (part.parts if isinstance(part, Sum) else [part])]
        self.parts = [as_dictionary(part) for part in flat]
        self.members = nn.ModuleList(self.parts)

    def allocate(self) -> None:
        for part in self.parts:
            part.build(self.variables, self.angles)
        self.angles = [any(axis) for axis in zip(*(part.angles for part in self.parts))]

    def start(self, sample: Tensor, rng: np.random.Generator) -> None:
        for part in self.parts:
            part.start(sample, rng)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(x) for part in self.parts], dim=1)

    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names()]

    def mentions(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.mentions()))

    def bounded(self) -> list[bool]:
        return [flag for part in self.parts for flag in part.bounded()]

    def allowed(self, equations: Sequence[str]) -> np.ndarray:
        return np.vstack([part.allowed(equations) for part in self.parts])

    def describe(self) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for number, part in enumerate(self.parts, 1):
            merged |= {f"{k}_{number}" if k in merged else k: v for k, v in part.describe().items()}
        return merged

    def constrain(self) -> None:
        for part in self.parts:
            part.constrain()

    def revive(self, sample: Tensor) -> int:
        return sum(part.revive(sample) for part in self.parts)


class Custom(Dictionary):
    """A user's own module, from (samples, variables) to (samples, functions)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def allocate(self) -> None:
        # Dropout or batch statistics would make ψ(x) depend on more than x.
        self.module.double().eval()
        probe = torch.ones(3, len(self.variables), dtype=torch.float64)
        try:
            _, self.size = self.module(probe).shape
        except (RuntimeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(
                f"{type(self.module).__name__} must map a float64 tensor of shape (samples, "
                f"{len(self.variables)}) to one of shape (samples, functions): {error}"
            ) from error

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def names(self) -> list[str]:
        return [f"psi{number + 1}" for number in range(self.size)]


def as_dictionary(module: nn.Module) -> Dictionary:
    """Let any nn.Module serve as a dictionary."""
    if not isinstance(module, nn.Module):
        raise InputError(
            f"A dictionary must be an nn.Module, such as Gaussians(25) or Terms([...]), "
            f"not {module!r}."
        )
    return module if isinstance(module, Dictionary) else Custom(module)


class Standardiser(nn.Module):
    """Takes the offset and the unit out of each column, as measured on a sample."""

    shift: Tensor
    scale: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(columns, dtype=torch.float64))

    def start(self, sample: Tensor, exempt: Sequence[bool] | None = None) -> None:
        """Measure a (samples, columns) sample. Exempt columns stay as they are."""
        mean, spread = sample.mean(0), sample.std(0, correction=0)
        # The spread of a constant column is rounding error, which must not be magnified.
        spread = spread.where(spread > 1e-13 * mean.abs(), mean.abs().clamp_min(1))
        keep = torch.tensor(exempt or [False] * len(mean))
        self.shift.copy_(mean.where(~keep, 0))
        self.scale.copy_(spread.where(~keep, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.shift) / self.scale
