"""Finding the true equations with defaults: no starting values, bounds or thresholds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from omegaconf import OmegaConf

from benchmarks import peers
from benchmarks.measure import DATA, NO_DATA, Part, Row, merged
from koopdict import Monomials, PDEFind, SINDy, Terms
from koopdict.cli import CONFIGS
from koopdict.data.fields import read_fields
from koopdict.data.tables import read_table
from koopdict.systems import heat, nist
from koopdict.systems.answers import Comparison, compare
from koopdict.systems.odes import CHUA, LORENZ, PARAMETRIC, System, chua

SEEDS = range(10)


def rows() -> Iterator[Row]:
    yield from on_chua()
    terms = OmegaConf.to_object(
        OmegaConf.load(CONFIGS / "experiment" / "heat.yaml").dictionary.terms
    )
    found = PDEFind(Terms(terms)).fit_record(heat.heat()).summary()
    yield row("heat", [compare(found, heat.COEFFICIENTS, heat.PARAMETERS)], 1e-3, 1e-3)
    systems = PARAMETRIC.values()
    exact = [(each, each.simulate(1000, exact_derivatives=True)) for each in systems]
    fits = [discover(*each, seed) for each in exact for seed in range(3)]
    yield row(
        f"{len(systems)} ODEs with parameters, exact derivatives, 3 seeds", fits, np.inf, 1e-4
    )
    fits = [discover(each, each.simulate(2000)) for each in systems]
    yield "the same from states alone", "", describe(fits), None
    yield from on_lorenz()
    yield in_other_units()
    yield on_pure_noise()
    yield from on_public_data() if DATA.is_dir() else [NO_DATA]


def discover(system: System, record, seed: int = 0, init: dict | None = None) -> Comparison:
    summary = SINDy(Terms(system.terms, init), seed=seed).fit_record(record).summary()
    return compare(summary, system.coefficients, system.parameters)


def describe(fits: list[Comparison]) -> str:
    found = [fit for fit in fits if fit.found]
    text = f"found in {len(found)} of {len(fits)}"
    if found:
        text += f"; coefficients to {max(fit.coefficient_error for fit in found):.1e}"
    if worst := max((fit.parameter_error for fit in found), default=0):
        text += f"; parameters to {worst:.1e}"
    return text


def row(
    case: str,
    fits: list[Comparison],
    coefficients: float = np.inf,
    parameters: float = np.inf,
    misses: int = 0,
) -> Row:
    """Judge fits by their largest relative errors."""
    limits = {"coefficients": coefficients, "parameters": parameters}
    target = [f"found in {len(fits) - misses}" if misses else "found"]
    target += [f"{name} to {limit:g}" for name, limit in limits.items() if limit < np.inf]
    found = [fit for fit in fits if fit.found]
    close = all(
        f.coefficient_error <= coefficients and f.parameter_error <= parameters for f in found
    )
    return case, "; ".join(target), describe(fits), close and len(found) >= len(fits) - misses


def on_chua() -> Iterator[Row]:
    exact = chua()
    starts = [None, *({"w1": start} for start in np.linspace(0.1, 5, 25))]
    fits = [discover(CHUA, exact, seed, init) for seed, init in enumerate(starts)]
    yield row("Chua, with no start and from 25 on [0.1, 5]", fits, parameters=1e-6)
    for noise in (0.01, 0.05):
        fits = [discover(CHUA, CHUA.simulate(10_000, noise, seed=seed), seed) for seed in SEEDS]
        yield row(f"Chua from 10,000 states at {noise:.0%} noise", fits, parameters=0.005, misses=1)


def on_lorenz() -> Iterator[Row]:
    names = Monomials(2).formulas(["x", "y", "z"])

    def error(matrix: np.ndarray) -> float:
        true = as_matrix(LORENZ.coefficients)
        return np.linalg.norm(matrix - true) / np.linalg.norm(true)

    def as_matrix(coefficients: dict) -> np.ndarray:
        return np.array([[own.get(name, 0) for name in names] for own in coefficients.values()])

    def race(samples: int, noise: float) -> Part:
        ours, theirs, found = [], [], 0
        for seed in SEEDS:
            record = LORENZ.simulate(samples, noise, seed=seed)
            (states,), (t,) = record.trajectories, record.times
            summary = SINDy(Monomials(2)).fit_record(record).summary()
            found += compare(summary, LORENZ.coefficients, {}).found
            ours.append(error(as_matrix(summary["coefficients"])))
            sweep = peers.pysindy_sweep(
                peers.pysindy_weak(t, seed), states, t, np.geomspace(0.01, 2, 10)
            )
            theirs.append(min(map(error, sweep)))
        measured = f"found in {found} of 10, {np.mean(ours):.1e} against {np.mean(theirs):.1e}"
        return measured, found == 10 and sum(ours) <= sum(theirs)

    target = "found; mean error no higher than weak PySINDy's best"
    for noise in (0, 0.01, 0.05):
        case = f"Lorenz at {noise:.0%} noise, 1,000 and 5,000 samples"
        yield merged(case, target, [race(samples, noise) for samples in (1000, 5000)])


def in_other_units() -> Row:
    record = CHUA.simulate(10_000, 0.01)
    slow = {k: {t: c / 1000 for t, c in own.items()} for k, own in CHUA.coefficients.items()}
    slower = discover(
        replace(CHUA, coefficients=slow), replace(record, times=[1000 * record.times[0]])
    )
    small = CHUA.coefficients | {
        "x1": {term: 1e-4 * value for term, value in CHUA.coefficients["x1"].items()},
        "x2": CHUA.coefficients["x2"] | {"x1": 1e4},
    }
    system = replace(CHUA, coefficients=small, parameters={"w1": 1e4 * CHUA.parameters["w1"]})
    fit = discover(system, replace(record, trajectories=[record.trajectories[0] * [1e-4, 1, 1]]))
    return row("Chua at 1% noise, with time × 1000 or x1 × 1e-4", [slower, fit], 0.01, 0.005)


def on_pure_noise() -> Row:
    states, empty, warned = chua().trajectories[0], 0, 0
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=states.shape)
        summary = SINDy(Terms(CHUA.terms), seed=seed).fit(states, noise).summary()
        empty += not any(summary["coefficients"].values())
        warned += bool(summary["warnings"])
    measured = f"no terms in {empty} of 20; a warning in {warned}"
    return "targets that are pure noise", "no terms, or a warning", measured, warned == 20


def on_public_data() -> Iterator[Row]:
    errors = []
    for name, terms in nist.TERMS.items():
        file = DATA / "nist" / f"{name}.dat"
        for seed in range(3):
            model = SINDy(Terms(terms), sparse=False, seed=seed)
            model.fit_record(read_table(file, targets=["y"]))
            errors.append(nist.errors_from_certified(model.summary(), file))
    squares, deviations = np.max(errors, axis=0)
    target = "sum of squares to 1e-6; standard errors to 0.01"
    met = squares < 1e-6 and deviations < 0.01
    yield "8 NIST problems, 3 seeds", target, f"{squares:.0e}; {deviations:.0e}", met
    truths = {"Burgers": {"u*u_x": -1, "u_xx": 0.1}, "KdV": {"u*u_x": -6, "u_xxx": -1}}
    for name, truth in truths.items():
        clean = read_fields(DATA / "pde" / f"{name.lower()}.mat")
        parts = []
        for noise, limit in {0: 0.005, 0.01: 0.02, 0.1: 0.1}.items():
            fits = []
            for rng in map(np.random.default_rng, SEEDS if noise else [0]):
                noisy = [u + noise * u.std() * rng.normal(size=u.shape) for u in clean.runs]
                summary = PDEFind().fit_record(replace(clean, runs=noisy)).summary()
                fits.append(compare(summary, {"u": truth}, {}))
            worst, found = max(fit.coefficient_error for fit in fits), sum(f.found for f in fits)
            parts.append((f"{found} of {len(fits)}, to {worst:.1e}", row("", fits, limit)[3]))
        case = f"{name} at 0%, 1% and 10% noise, no terms given"
        yield merged(case, "found; coefficients to 0.005, 0.02 and 0.1", parts)
