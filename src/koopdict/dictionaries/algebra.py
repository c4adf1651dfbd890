"""What the numbers and functions of a formula mean for tensors."""

import torch

from koopdict.formulas.syntax import FUNCTIONS, Algebra

TORCH: Algebra = {name: getattr(torch, name) for name in FUNCTIONS} | {
    "number": lambda value: torch.tensor(value, dtype=torch.float64),
    "min": torch.minimum,
    "max": torch.maximum,
}
