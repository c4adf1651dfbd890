"""After the global search for a field's constants, which saw few rows on a coarse mesh."""

import math
from collections.abc import Sequence

import numpy as np

from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.maximiser import maximise

_MOST_OPTIMA = 3
_ANOTHER_OPTIMUM = 0.2  # a relative difference of some constant
_STEPS = 15


def on_all_readings(optima: Sequence[Fit], whole: FieldLawFit) -> list[Fit]:
    """Refit the best few optima to the `whole` record, and give the best the mesh that it needs."""
    distinct: list[Fit] = []
    for fit in optima:
        constants = fit.point[: fit.n_unknowns]
        others = [other.point[: other.n_unknowns] for other in distinct]
        if not any(np.allclose(constants, x, rtol=_ANOTHER_OPTIMUM, atol=0) for x in others):
            distinct.append(fit)

    fits: list[Fit] = []
    for optimum in distinct[:_MOST_OPTIMA]:
        starts = np.vstack([optimum.starts, whole.starts[len(optimum.starts) :]])
        ceiling = min((each.deviance for each in fits), default=math.inf)
        guess = whole.likelihood.fit(optimum.ode, optimum.constants, starts)
        fits.append(maximise(guess, _STEPS, ceiling))
    fits = sorted((x for x in fits if x.deviance < math.inf), key=lambda each: each.deviance)
    return [fits[0].calibrated(), *fits[1:]] if fits else []
