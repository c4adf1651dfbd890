"""What a fit of a field's law learns of its likelihood: offsets, noise, the start and the mesh."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from koopdict.equations.fields.laws.starts import MOST_SPLINES
from koopdict.equations.fields.sparse import FEW
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.fit import CHANCE
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.noise_choice import likeliest_gaussian
from koopdict.equations.likelihood.noise_kinds import Channel
from koopdict.numerics.least_squares import span
from koopdict.training.progress_bar import tick

if TYPE_CHECKING:
    from koopdict.equations.fields.laws.likelihood import FieldLawFit, FieldLawLikelihood

DISCREPANCY = 1e-3  # of a field's spread: a smaller error of the mesh or of the start earns nothing
MOST_STATES = 600  # on a mesh
_GROWTH = 1.5  # of the mesh and of the splines; an error of fourth order then falls to a fifth
_STEPS = 8  # of a fit that begins beside its maximum
_MOST_ROUNDS = 12  # in which the first mesh grows to the finest
_UNSEEN = 0.15  # of the misfit: such a change of the solution adds 1% to it
_UNMOVED = 0.3  # standard errors, by which a finer mesh may move the constants
_RESOLVED = 0.01  # in the deviance of independent errors: a tenth of a standard error
_READINGS_PER_SPLINE = 4
_LEAST_NOISE = 0.1  # of the usual one; or the far tail of a pulse would rule the fit


def calibrated(fit: FieldLawFit) -> FieldLawFit:
    """Allow for each fault in turn, until none is left. The greater may hide the lesser."""
    if fit.deviance == math.inf:
        return fit
    fit = fit.under(most_steps=None)
    for _ in range(_MOST_ROUNDS):
        tick("Meshes")
        before = fit.likelihood
        fit = _reweighted(_on_a_finer_mesh(_with_more_splines(_with_offsets(fit))))
        if fit.is_like(before):
            break
    return fit.under(resolution=min(_RESOLVED * fit.correlation_time, 1.0))


def _if_it_pays(fit: FieldLawFit, richer: FieldLawLikelihood, price: float) -> FieldLawFit:
    """Give the maximum under a likelihood with more unknowns, if each gains its price.

    They act almost linearly, so they are fitted only if the linearisation promises as much.
    """
    guess = fit.moved_under(richer)
    if np.all(fit.verdict.misfit < fit.verdict.allowance) or guess.deviance == math.inf:
        return fit
    # A single further unknown at a low price could still pay by chance, so there is a margin.
    cost = CHANCE / 2 + price * (len(guess.point) - len(fit.point))
    linear, correlation_time = guess.linearised_for_choice()
    share_left = max(1 - linear.promise / richer.seen.sum(), 1e-9)
    promised = guess.full_deviance + richer.seen.sum() * math.log(share_left)
    if fit.full_deviance - promised < cost * correlation_time:
        return fit
    trial = maximise(guess, _STEPS)
    return trial if fit.full_deviance - trial.full_deviance > cost * trial.correlation_time else fit


def may_have_offsets(fit: FieldLawFit) -> bool:
    """Tell whether a fit has none yet, and has a few sensors that are read many times."""
    data = fit.data
    is_read_often = max(map(len, data.by_quantity)) <= FEW < data.longest and not data.is_scattered
    return is_read_often and not fit.likelihood.has_offsets


def _with_offsets(fit: FieldLawFit) -> FieldLawFit:
    """Each sensor's offset costs as in the BIC."""
    if not may_have_offsets(fit):
        return fit
    likelihood = fit.likelihood
    return _if_it_pays(fit, replace(likelihood, has_offsets=True), math.log(likelihood.n_values))


def _with_more_splines(fit: FieldLawFit) -> FieldLawFit:
    """A start that is too stiff biases the constants, so a spline costs only as in the AIC."""
    likelihood = fit.likelihood
    count = min(math.ceil(_GROWTH * likelihood.n_splines), MOST_SPLINES)
    count = min(count, likelihood.mesh.n_intervals)
    richer = likelihood.with_splines(count)
    n_heights = len(fit.data.runs) * richer.n_unknown_starts
    if count <= likelihood.n_splines or _READINGS_PER_SPLINE * n_heights > likelihood.seen.sum():
        return fit
    return _if_it_pays(fit, richer, price=2)


def _on_a_finer_mesh(fit: FieldLawFit) -> FieldLawFit:
    """Give the maximum on a finer mesh, unless that would leave the constants where they are."""
    mesh = fit.likelihood.mesh
    finer = fit.under(mesh=mesh.with_intervals(math.ceil(_GROWTH * mesh.n_intervals)), doubt="")
    if finer.deviance == math.inf:
        return fit.under(
            doubt="The solution blows up on a finer mesh, so it rests on the errors of this one. "
            "Check the law's signs and conditions, and keep a diffusivity positive, as in D > 0."
        )
    shift = _shift(fit, finer)
    if shift < _UNMOVED:
        return fit.under(doubt="") if fit.likelihood.doubt else fit
    if len(finer.likelihood.mesh.states) <= MOST_STATES:
        return maximise(finer, _STEPS)
    doubt = (
        f"The finest mesh, of {len(mesh.x)} points, does not resolve the solution: a finer one "
        "would still change the fit. Bring a far edge nearer, or smooth a step in the law."
    )
    return fit.under(doubt=doubt) if shift > 1 else fit


def _shift(fit: FieldLawFit, finer: FieldLawFit) -> float:
    """Give how far a finer mesh would move the constants, in standard errors.

    The change of the errors is regressed on the sensitivities. The numbers in an unknown function
    mean nothing by themselves. For that, and for the misfit, the size of the change counts too.
    """
    change = (finer.errors - fit.errors) * fit.weights
    size = math.sqrt(np.square(change).sum() / fit.likelihood.n_values)  # over the misfit
    seen = fit.likelihood.seen
    squares = np.square(finer.predictions - fit.predictions).sum(0, where=seen)
    if np.all(squares <= seen.sum(0) * np.square(fit.likelihood.discrepancy) / 4):
        return 0.0
    basis, to_unknowns = span(fit.linearised().table[:-1].T)
    moves = to_unknowns @ (basis.T @ change.ravel())
    errors = np.linalg.norm(to_unknowns, axis=1) * math.sqrt(fit.correlation_time)
    is_written = [not fit.ode.law.function_of(name) for name in fit.ode.unknown]
    in_errors = np.max(
        np.abs(moves) / (errors + 1e-300), where=np.array(is_written, bool), initial=0
    )
    return max(float(in_errors), _UNMOVED * size / _UNSEEN)


def _reweighted(fit: FieldLawFit) -> FieldLawFit:
    """Learn whether each quantity's noise grows with its size, and set its outliers aside."""
    likelihood, data = fit.likelihood, fit.data
    variances = np.empty(data.readings.shape)
    notes = []
    for name, sensors, spread in zip(fit.model.sensors, data.by_quantity, data.quantity_spreads):
        seen = likelihood.seen[:, sensors].T  # by sensor, so that neighbours follow in time
        signal = fit.predictions[:, sensors].T
        readings = data.readings[:, sensors].T[seen]
        channel = Channel(readings, signal[seen], np.zeros(len(readings), bool))
        usual = np.sqrt(np.square(readings - channel.signal).mean())
        kind = likeliest_gaussian(channel, max(DISCREPANCY * spread, _LEAST_NOISE * usual))
        variances[:, sensors] = kind.variance(signal.ravel()).reshape(signal.shape).T
        if kind.note:
            notes.append(f"The noise of {name} {kind.note}, and was weighted so.")

    outliers = data.outliers.copy()
    for sensor in np.flatnonzero(likelihood.seen.sum(0) > FEW).tolist():
        deviations = np.sqrt(variances[:, sensor])
        outliers[:, sensor] = noise.outliers(data, sensor, fit.residuals[:, sensor], deviations)
    data = replace(data, outliers=outliers)
    changed = fit.under(data=data, variances=variances, noise_notes=tuple(notes))
    return changed if changed.is_like(likelihood) else maximise(changed, _STEPS)
