"""Laying equations over measurements, to estimate the states that lie behind those."""

from dataclasses import replace

import numpy as np

from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.annealing import anneal, likeliest
from koopdict.equations.likelihood.calibration import reweigh
from koopdict.equations.likelihood.likelihood import Fit, Likelihood
from koopdict.equations.model import Equations
from koopdict.equations.regression.guesses import guess_states
from koopdict.equations.regression.measurements import Measurements


def laid_over(model: Equations, data: Measurements) -> Fit:
    """Give equations as they stand under a first likelihood. Only the runs' starts are unknown."""
    states = guess_states(model, data)
    levels = np.nan_to_num(noise.first_levels(data), posinf=0)
    levels = levels.clip(noise.PRECISION * data.spread / 10)
    unmeasured = states[:, len(levels) :].std(0)
    kinds = {name: model.interpolation.get(name, "linear") for name in model.inputs}
    likelihood = Likelihood(
        data=data,
        inputs=Inputs(data.times, data.inputs, data.runs, kinds),
        variances=np.tile(levels**2, (len(states), 1)),
        scales=np.append(data.spread, np.where(unmeasured > 0, unmeasured, 1)),
        positions=[model.measured.index(name) for name in model.second_order],
    )
    starts = states[data.edges[:-1]]
    if model.usual_hidden:
        starts[:, -len(model.hidden) :] = model.usual_hidden
    return Fit(likelihood, model.ode, starts.ravel())


@np.errstate(all="ignore")
def reconstruct(model: Equations, data: Measurements) -> np.ndarray | None:
    """Give the (samples, all states) that suit the equations and the measurements best."""
    fit = laid_over(model, data)
    for _ in range(2):
        if not (held := likeliest(anneal(fit))):
            return None
        fit = reweigh(held)
    return fit.smoothed()


def completed(model: Equations, fit: Fit) -> tuple[Measurements, np.ndarray]:
    """Fill gaps and outliers in from a fit. Also gives (samples, all states), the hidden too."""
    data, smoothed = fit.likelihood.data, fit.smoothed()
    readings = np.where(fit.likelihood.seen, data.readings, smoothed[:, : len(data.names)])
    data = replace(data, readings=readings, outliers=np.zeros_like(data.outliers))
    known = len(model.states) - len(model.hidden)
    return data, np.hstack([guess_states(model, data)[:, :known], smoothed[:, known:]])
