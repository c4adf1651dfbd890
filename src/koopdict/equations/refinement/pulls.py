"""Which of the fits under ever weaker pulls to go on with."""

from __future__ import annotations

import numpy as np

from koopdict.equations.refinement import noise
from koopdict.equations.refinement.likelihood import Fit

_CHANCE = 10  # in −2 ln L: about the price of one more unknown
_ASTRAY = 0.5  # of a state's spread: a free solution that misses by more says nothing


def is_astray(fit: Fit) -> bool:
    return not np.all(
        fit.misfit
        < np.maximum(
            _ASTRAY * fit.likelihood.data.spread,
            noise.ABOVE_THE_NOISE * noise.first_levels(fit.likelihood.data),
        )
    )


def likeliest(fits: list[Fit]) -> Fit:
    """Give the fit whose pull the data prefer; the freest, unless a pull gains more than chance."""
    return min(fits, key=lambda fit: fit.deviance + _CHANCE * (fit is not fits[-1]))


def freest(fits: list[Fit]) -> Fit:
    """Give the fit with the weakest pull, unless it goes astray, as under random forces."""
    free, held = fits[-1], likeliest(fits)
    return free if free.is_released and not is_astray(free) else held
