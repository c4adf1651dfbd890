"""Fitting a stochastic system with the defaults, and judging the answer along its true path."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.forces.systems import Sums, System, values
from koopdict import Law, SINDy


@dataclass(frozen=True)
class RandomTrial:
    is_exact: bool
    drift_error: float
    force_error: float
    covered: list[bool]  # by true term that was found: whether its 95% interval holds it
    equations: list[str]
    warnings: list[str]
    seconds: float


def relative_error(found: list[np.ndarray], true: list[np.ndarray]) -> float:
    return float(np.linalg.norm(np.subtract(found, true)) / np.linalg.norm(true))


def attempt_random(system: System, seed: int) -> RandomTrial:
    """Fit with no terms."""
    model = SINDy(order=1 + system.is_second_order)
    path, seconds = _fit(model, system, seed)
    summary, (drift, variances) = model.summary(), _equations(system)
    force = summary["diffusion"]
    parts = [
        (drift, summary["coefficients"], summary["standard_errors"]["coefficients"]),
        (variances, force["coefficients"], force["standard_errors"]),
    ]
    covered = [
        abs(found[x][term] - c) < 1.96 * (errors[x][term] or np.inf)
        for true, found, errors in parts
        for x, own in true.items()
        for term, c in own.items()
        if term in found.get(x, ())
    ]
    is_exact = all(_terms(true) == _terms(found) for true, found, _ in parts)
    return _judged(model, system, path, is_exact, covered, seconds)


def attempt_written(system: System, seed: int) -> RandomTrial:
    """Fit the system's own law, with a constant for each number and no starting guess."""
    text, constants = written(system)
    model = SINDy(Law(text))
    path, seconds = _fit(model, system, seed)
    intervals = model.summary()["intervals"]
    covered = [_holds(intervals[name], value) for name, value in constants.items()]
    return _judged(model, system, path, True, covered, seconds)


def written(system: System) -> tuple[str, dict[str, float]]:
    """Give a system as a law's text, and the true values of its constants."""
    constants: dict[str, float] = {}

    def with_constants(sums: dict[str, float], letter: str) -> str:
        named = {f"{letter}{len(constants) + k}": term for k, term in enumerate(sums)}
        constants.update({name: sums[term] for name, term in named.items()})
        return " + ".join(f"{name}*{term}" for name, term in named.items())

    (drift, variances), lines = _equations(system), []
    primes = "'" * (1 + system.is_second_order)
    for name, kick in zip(drift, ("dW", "dW2")):
        size = f"sqrt({with_constants(variances[name], 'v')})"
        lines.append(f"{name}{primes} = {with_constants(drift[name], 'a')} + {size}*{kick}")
    return "\n".join(lines), constants


def _holds(interval: list[float | None], value: float) -> bool:
    low, high = interval
    return (low is None or low <= value) and (high is None or value <= high)


def _fit(model: SINDy, system: System, seed: int) -> tuple[pd.DataFrame, float]:
    """Fit a measured path. Give the true one, and the seconds."""
    path = system.path(seed)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model.fit(system.measured(path, seed), t=system.step)
    return path, time.process_time() - started


def _equations(system: System) -> tuple[Sums, Sums]:
    """Give the drift and the variances by the names that the equations have."""
    if system.is_second_order:
        return {"x": system.drift["x_t"]}, {"x": system.variances["x_t"]}
    return system.drift, system.variances


def _judged(
    model: SINDy,
    system: System,
    path: pd.DataFrame,
    is_exact: bool,
    covered: list[bool],
    seconds: float,
) -> RandomTrial:
    drift_error, force_error = errors_along(model, system, path)
    return RandomTrial(
        is_exact=is_exact,
        drift_error=drift_error,
        force_error=force_error,
        covered=covered,
        equations=model.equations(3),
        warnings=model.summary()["warnings"],
        seconds=seconds,
    )


def errors_along(model: SINDy, system: System, path: pd.DataFrame) -> tuple[float, float]:
    """Give the relative errors of the drift and of the force's variance, along a true path."""
    drift, variances = _equations(system)
    states = path[list(system.drift)]
    rates = model.model_.evaluate({name: states[name].to_numpy() for name in states} | {"t": 0.0})
    sizes = np.diagonal(model.diffusion(states.to_numpy()), axis1=1, axis2=2)[:, -len(drift) :]
    drift_error = relative_error(list(rates.T), _along(drift, path))
    return drift_error, relative_error(list(sizes.T), _along(variances, path))


def _terms(sums: Sums) -> set[tuple[str, str]]:
    return {(name, term) for name, own in sums.items() for term in own}


def _along(sums: Sums, path: pd.DataFrame) -> list[np.ndarray]:
    return [values(own, path) for own in sums.values()]
