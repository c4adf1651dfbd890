"""Integrating found equations forward in time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import PPoly, make_interp_spline

from koopdict.dictionaries import Terms
from koopdict.equations.integration.signals import Timeline, approximate, interpolate
from koopdict.equations.model import Equations
from koopdict.equations.regression.derivatives import differences, reach
from koopdict.equations.regression.variables import Variables
from koopdict.errors import InputError
from koopdict.formulas.syntax import NUMPY

_MOST_EVALUATIONS = 2_000_000
_TOLERANCE = 1e-10


def simulate_ode(
    model: Equations,
    start: np.ndarray,
    times: np.ndarray,
    inputs: Callable[[float], Any] | np.ndarray | None = None,
    budget: int = _MOST_EVALUATIONS,
) -> np.ndarray:
    """Give (times, states) from a (states,) start. `inputs` is (times, inputs), or a function."""
    if model.inputs and inputs is None:
        raise InputError(
            f"Give inputs= for {', '.join(model.inputs)}: a function of time, or an array."
        )
    if len(times) == 1:
        return start[None]
    lags = [(name, lag.evaluate(model.parameters, NUMPY)) for name, lag in model.signals.values()]
    longest = max((lag for _, lag in lags), default=0)
    curves = dict(zip(model.inputs, _input_curves(model, times, inputs, longest)))
    smallest = 1e-12 * (np.abs(start[start != 0]).min(initial=1))
    if not isinstance(model.dictionary, Terms):
        return _simulate_module(model, start, times, curves, budget, smallest)
    from koopdict.equations.integration.runge_kutta import Work, integrate

    signals, tape = [(curves[u], lag) for u, lag in lags], model.ode.tape.loaded(model.parameters)
    timeline, states = Timeline.of(times, signals), np.tile(start, (len(times), 1))
    work = Work.of(
        tape, np.full(len(start), smallest), _TOLERANCE, budget + 300 * len(timeline.times)
    )
    if (node := integrate(tape, timeline, start.copy(), states, work)) >= 0:
        raise _stopped(timeline.times[node] + work.counters[3])
    # The tape takes a root below 0 as 0, which is right only for rounding errors.
    rounded = states * (np.abs(states) > 1e-6 * np.abs(states).max(0))
    variables = dict(zip(model.states, rounded.T)) | {model.time_name: times}
    variables |= {key: curve(times - lag) for key, (curve, lag) in zip(model.signals, signals)}
    with np.errstate(all="ignore"):
        undefined = np.isnan(model.evaluate(variables)).any(1) & (rounded < 0).any(1)
    if undefined.any():
        raise _stopped(times[undefined.argmax()])
    return states


def _input_curves(model: Equations, times: np.ndarray, inputs: Any, lag: float) -> list[PPoly]:
    if not model.inputs:
        return []
    if not callable(inputs):
        kinds = [model.interpolation.get(name, "linear") for name in model.inputs]
        return [interpolate(times, values, kind) for values, kind in zip(inputs.T, kinds)]
    return approximate(inputs, np.unique(np.r_[times[0] - lag, times]), len(model.inputs))


def _simulate_module(
    model: Equations,
    start: np.ndarray,
    times: np.ndarray,
    curves: dict[str, PPoly],
    budget: int,
    smallest: float,
) -> np.ndarray:
    """Integrate a dictionary that has no formulas to compile."""

    def rate(t: float, state: np.ndarray) -> np.ndarray:
        driven = {name: curve(t) for name, curve in curves.items()}
        return model.evaluate(dict(zip(model.names, state)) | {model.time_name: t} | driven)

    # A step across several samples could miss a pulse in the inputs.
    longest = np.diff(times).max() if curves else np.inf
    options = {"method": "LSODA", "rtol": _TOLERANCE, "atol": smallest, "max_step": longest}
    return _integrate(rate, start, times, budget, options)


def simulate_pde(
    model: Equations,
    start: np.ndarray,
    times: np.ndarray,
    periodic: bool,
    budget: int = _MOST_EVALUATIONS,
    inputs: np.ndarray | None = None,
) -> np.ndarray:
    """Give (times, x, fields) from an (x, fields) start, with periodic or else fixed ends.

    `inputs` is (x, inputs), or (times, x, inputs).
    """
    if len(model.space) != 1:
        raise InputError("simulate handles one space dimension. In two, use predict.")
    (x,), count = model.space, len(model.states)
    if start.shape != (len(x), count) or np.isnan(start).any():
        raise InputError(f"The start needs a value of each field at each of the {len(x)} points.")
    orders = Variables(
        model.states + model.inputs, model.space, model.time_name, model.dictionary.variables
    ).orders()
    matrices = {order: _derivative(x, order, periodic) for _, (order,) in orders.values()}

    if inputs is not None and inputs.shape[:-1] not in ((len(x),), (len(times), len(x))):
        raise InputError(f"An input needs the shape ({len(x)},) or ({len(times)}, {len(x)}).")
    driving = (
        make_interp_spline(times, inputs, 1) if inputs is not None and inputs.ndim == 3 else None
    )

    def rate(t: float, state: np.ndarray) -> np.ndarray:
        fields = state.reshape(-1, count)
        if inputs is not None:
            fields = np.hstack([fields, inputs if driving is None else driving(t)])
        variables = {name: matrices[order] @ fields[:, i] for name, (i, (order,)) in orders.items()}
        change = model.evaluate({"x": x, model.time_name: t} | variables)
        rates = dict(zip(model.driven, change.T))
        change = np.column_stack(
            [
                rates[n] if n in rates else fields[:, model.states.index(f"{n}_t")]
                for n in model.states
            ]
        )
        if not periodic:
            change[[0, -1]] = 0
        return change.ravel()

    coupling = sparse.kron(sum(abs(each) for each in matrices.values()), np.ones((count, count)))
    smallest = 1e-8 * (np.abs(start).max() or 1)
    options = {"method": "Radau", "rtol": 1e-6, "atol": smallest, "jac_sparsity": coupling}
    return _integrate(rate, start.ravel(), times, budget, options).reshape(-1, len(x), count)


def joins_up(run: np.ndarray) -> bool:
    """Tell whether (times, x, fields) passes across its ends as it does between neighbours."""
    seam = np.square(run[:, 0] - run[:, -1]).mean()
    beside = max(np.square(run[:, 1] - run[:, 0]).mean(), np.square(run[:, -1] - run[:, -2]).mean())
    held = np.ptp(run[:, [0, -1]], axis=0).max() == 0
    return bool(seam <= 4 * beside and not held)


def _derivative(x: np.ndarray, order: int, periodic: bool) -> sparse.csr_array:
    if order == 0:
        return sparse.eye_array(len(x), format="csr")
    if not periodic:  # wide one-sided stencils would be unstable in time
        return differences(x, order, half=min(reach(len(x), order), (order + 3) // 2))
    period = np.ptp(x) + np.diff(x).mean()
    tiled = differences(np.concatenate([x - period, x, x + period]), order)[len(x) : 2 * len(x)]
    return tiled @ sparse.vstack([sparse.eye_array(len(x))] * 3, format="csr")


def _integrate(
    rate: Callable[[float, np.ndarray], np.ndarray],
    start: np.ndarray,
    times: np.ndarray,
    budget: int,
    options: dict[str, Any],
) -> np.ndarray:
    def guarded(t: float, state: np.ndarray) -> np.ndarray:
        nonlocal budget
        budget -= 1
        change = rate(t, state)
        if budget < 0 or not np.isfinite(change).all():
            raise _stopped(t)
        return change

    if len(times) == 1:
        return start[None]
    with np.errstate(all="ignore"):
        solution = solve_ivp(guarded, times[[0, -1]], start, t_eval=times, **options)
    if not solution.success:
        raise _stopped(times[len(solution.t)])
    return solution.y.T


def _stopped(time: float) -> InputError:
    return InputError(
        f"The simulation cannot get past t = {time:.6g}: the equations blow up there, leave a "
        "term's domain or are too stiff. Try a shorter time, or a start closer to the data."
    )
