"""How often 1.96 standard errors around an estimate hold the truth."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.measure import DATA, NO_DATA, Row
from koopdict import PDEFind, SINDy, Terms
from koopdict.data.fields import read_fields
from koopdict.systems.odes import CHUA, LORENZ, System

RUNS = 100


def rows() -> Iterator[Row]:
    def saturation(rng: np.random.Generator) -> dict:
        s = np.linspace(0.1, 5, 40)
        rate = 1.5 * s / (0.4 + s) + 0.05 * rng.normal(size=len(s))
        return SINDy(Terms(["s/(k+s)"]), ["s"], targets=["rate"]).fit(s, rate).summary()

    yield row(
        "1.5 s/(0.4 + s), 40 noisy targets", saturation, {"rate": {"s/(k+s)": 1.5}}, {"k": 0.4}
    )
    yield ode_row("Lorenz", LORENZ, 2000, 0.02)
    yield ode_row("Chua", CHUA, 4000, 0.01)
    if not DATA.is_dir():
        yield NO_DATA
        return
    burgers, truth = read_fields(DATA / "pde" / "burgers.mat"), {"u*u_x": -1, "u_xx": 0.1}

    def field(rng: np.random.Generator) -> dict:
        noisy = [u + 0.05 * u.std() * rng.normal(size=u.shape) for u in burgers.runs]
        return PDEFind(Terms(list(truth))).fit_record(replace(burgers, runs=noisy)).summary()

    yield row("Burgers at 5% noise", field, {"u": truth}, {})


def ode_row(name: str, system: System, samples: int, noise: float) -> Row:
    clean = system.simulate(samples)
    terms = Terms({k: list(own) for k, own in system.coefficients.items()}, init=system.parameters)

    def fit(rng: np.random.Generator) -> dict:
        noisy = [x + noise * x.std(0) * rng.normal(size=x.shape) for x in clean.trajectories]
        estimator = SINDy(terms, sparse=False, search=False)
        return estimator.fit_record(replace(clean, trajectories=noisy)).summary()

    return row(f"{name} at {noise:.0%} noise", fit, system.coefficients, system.parameters)


def row(case: str, fit: Callable[..., dict], coefficients: dict, parameters: dict) -> Row:
    def flat(result: dict) -> np.ndarray:
        linear = [
            result["coefficients"][k][term] for k, own in coefficients.items() for term in own
        ]
        return np.array([*linear, *(result["parameters"][name] for name in parameters)])

    truth = flat({"coefficients": coefficients, "parameters": parameters})
    results = [fit(np.random.default_rng(seed)) for seed in range(RUNS)]
    hits = np.array([abs(flat(r) - truth) <= 1.96 * flat(r["standard_errors"]) for r in results])
    measured = f"{hits.mean():.0%} (the worst unknown: {hits.mean(0).min():.0%})"
    return f"{case}, {RUNS} runs", "near 95%", measured, 0.9 <= hits.mean() <= 0.99
