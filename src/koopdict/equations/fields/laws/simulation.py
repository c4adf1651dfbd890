"""A fitted law of fields on a line, from another start or beside other readings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from koopdict.equations.fields.laws.domain import Domain, edge_signal
from koopdict.equations.fields.laws.first_fit import first_fit_of_a_field
from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.fields.laws.mesh import Mesh
from koopdict.equations.fields.laws.readings import FieldReadings, input_signals, smoothed_signal
from koopdict.equations.fields.laws.starts import first_inputs, first_states
from koopdict.equations.fields.laws.stencils import interpolation
from koopdict.equations.integration.outputs import outputs_along
from koopdict.equations.integration.signals import Inputs, likely_kind
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.model.equations import Equations
from koopdict.errors import InputError
from koopdict.formulas.syntax import named

_TOLERANCE = 1e-5  # of a step, in sizes of a field
_FINER = 2  # than the mesh of the fit, since another start may have more detail
_MOST_STEPS = 200_000


def laid_over(model: Equations, data: FieldReadings) -> FieldLawFit:
    """Fit only what belongs to these readings: their starts, and any offsets of their sensors."""
    first = first_fit_of_a_field(model, data, model.state_sizes)
    fit = first.likelihood.fit(replace(first.ode, unknown={}), {}, first.starts)
    return maximise(fit).calibrated()


def simulate(
    model: Equations, start: np.ndarray | None, times: np.ndarray, given: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Give (times, places, states) at the places of the fit.

    Args:
        start: (places, states) at the first time. Without it, the law's own is taken, or else that
            which was fitted to the first run.
        given: the (times, places) inputs, and any measured fields whose edges are to be followed.
            An edge that has none of those keeps its first value.
    """
    (x,) = model.space
    lead = 0
    if start is None:
        if times[0] < model.start_time:
            raise InputError(f"The law starts at t = {model.start_time:g}. Give no earlier time.")
        lead = int(times[0] > model.start_time)
        times = np.r_[[model.start_time] * lead, times]
        given = {name: np.pad(each, [(lead, 0), (0, 0)], "edge") for name, each in given.items()}
    edges = np.array([0, len(times)])
    signals, input_places = input_signals(model, given, x)
    mesh = Mesh(model, input_places, max(_FINER * model.n_intervals, len(x)))

    def as_inputs(signals: dict[str, np.ndarray]) -> Inputs:
        table = np.reshape(list(signals.values()), (len(signals), len(times))).T
        kinds = {name: likely_kind(signal) for name, signal in signals.items()}
        return Inputs(times, table, [slice(0, len(times))], kinds)

    if start is None:
        heights = np.array([[model.start_heights[name] for name in model.unknown_starts]])
        known = model.parameters | first_inputs(mesh, as_inputs(signals))
        profiles = first_states(
            mesh, model.law, known, heights if heights.size else np.zeros((1, 0, 0))
        )[0][0]
    else:
        profiles = _between_places(mesh.domain, x, start)(mesh.x).T
    for name, sides in model.followed.items():
        for side in sides:
            held = np.full(len(times), profiles[model.states.index(name), -side])
            signal = smoothed_signal(given[name][:, -side], times, edges) if name in given else held
            signals[edge_signal(name, side)] = signal

    ode = replace(model.ode, outputs=[[named(name)] for name in model.states])
    on_the_mesh = mesh.discretised(ode)
    sizes = np.maximum(np.abs(profiles).max(1), [model.state_sizes[x] for x in model.states])
    outputs = outputs_along(
        tape=on_the_mesh.tape.loaded(ode.known),
        timeline=as_inputs(signals).timeline(on_the_mesh.lags({})),
        edges=edges,
        starts=profiles[mesh.places_of_states][None],
        start_slopes=np.zeros((1, len(mesh.states), 0)),
        tolerance=_TOLERANCE * sizes[mesh.places_of_states[0]],
        budget=_MOST_STEPS + len(times),
    )
    is_lost = np.isnan(outputs.values).any(1)
    if is_lost.any():
        raise InputError(
            f"The simulation cannot get past t = {times[max(is_lost.argmax() - 1, 0)]:.6g}: the "
            "law blows up there, leaves a function's domain or is too stiff. Try a shorter time, "
            "or a start closer to the data."
        )
    nearest, weights = interpolation(mesh.x, mesh.domain.inside(x))
    fields = outputs.values.reshape(len(times), len(model.states), -1)[lead:]
    return (fields[..., nearest] * weights).sum(-1).mT


def _between_places(domain: Domain, x: np.ndarray, start: np.ndarray) -> BSpline:
    """Give a curve through a (places, states) start."""
    if start.shape[:-1] != x.shape or np.isnan(start).any():
        raise InputError(
            f"The start needs a value of each field at each point: the shape {x.shape}."
        )
    if domain.is_periodic:
        is_new = x < x[0] + domain.length * (1 - 1e-6)
        x = np.concatenate([x[is_new] + turns * domain.length for turns in (-1, 0, 1)])
        start = np.tile(start[is_new], (3, 1))
    return make_interp_spline(x, start, min(3, len(x) - 1))
