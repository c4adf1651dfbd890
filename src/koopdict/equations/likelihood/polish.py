"""The last steps of a law's fit, whose constants are wanted to many digits."""

from dataclasses import replace

from koopdict.equations.likelihood.brink import safely_integrated
from koopdict.equations.likelihood.maximiser import AnyFit, maximise
from koopdict.equations.likelihood.multistart import free_to_cross_zero, gathered
from koopdict.equations.model.equations import Equations

_STEPS_OF_GAUSSIANS = 10
_REWEIGHTINGS = 3  # under relative noise, whose weights follow the solution


def polished(fit: AnyFit, model: Equations) -> AnyFit:
    """Integrate closely, learn the noise, and go all the way to the maximum."""
    fit = free_to_cross_zero(replace(safely_integrated(fit), geometric=frozenset(model.constants)))
    if model.functions:  # the Gaussians' numbers would creep on for long, and change nothing
        return _with_positive_constants(maximise(fit.calibrated(), _STEPS_OF_GAUSSIANS), model)
    for _ in range(_REWEIGHTINGS if fit.data.has_noise("relative").any() else 1):
        fit = maximise(maximise(fit).calibrated(), 100, settled=1e-7)
    if model.per_run and fit.data.has_noise("auto").all():
        fit = gathered(fit, model.per_run)
    return _with_positive_constants(fit, model)


def _with_positive_constants(fit: AnyFit, model: Equations) -> AnyFit:
    """Where a constant's sign makes no difference, as in s*dW, make it positive."""
    for place, name in enumerate(fit.ode.unknown):
        if name in model.constants and fit.point[place] < 0:
            point = fit.point.copy()
            point[place] = -point[place]
            flipped = fit.moved_to(point)
            if flipped.deviance <= fit.deviance + 1e-6:
                fit = flipped
    return fit
