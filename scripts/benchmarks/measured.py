"""Equations from noisy and from real measurements, with defaults."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.measure import DATA, NO_DATA, Row, merged, peak_memory, race, ratio_row
from koopdict import Monomials, SINDy, Terms
from koopdict.formulas.syntax import NUMPY, parse
from koopdict.systems.odes import LORENZ

SEEDS = range(3)
# Each as the terms of x′, y′ and z′, with the time that 1,000 samples span: a dozen turns or so.
CHAOTIC = {
    "Lorenz": (10, {"x": -10, "y": 10}, {"x": 28, "y": -1, "x*z": -1}, {"z": -8 / 3, "x*y": 1}),
    "Rössler": (70, {"y": -1, "z": -1}, {"x": 1, "y": 0.2}, {"1": 0.2, "z": -5.7, "x*z": 1}),
    "Chen": (7, {"x": -35, "y": 35}, {"x": -7, "y": 28, "x*z": -1}, {"z": -3, "x*y": 1}),
    "Halvorsen": (18, {"x": -1.4, "y": -4, "z": -4, "y^2": -1},
                  {"x": -4, "y": -1.4, "z": -4, "z^2": -1},
                  {"x": -4, "y": -4, "z": -1.4, "x^2": -1}),
    "Rucklidge": (50, {"x": -2, "y": 6.7, "y*z": -1}, {"x": 1}, {"z": -1, "y^2": 1}),
    "Shimizu–Morioka": (100, {"y": 1}, {"x": 1, "y": -0.75, "x*z": -1}, {"z": -0.45, "x^2": 1}),
    "Burke–Shaw": (12, {"x": -10, "y": -10}, {"y": -1, "x*z": -10}, {"1": 4.272, "x*y": 10}),
    "Sprott B": (80, {"y*z": 1}, {"x": 1, "y": -1}, {"1": 1, "x*y": -1}),
    "Sprott F": (70, {"y": 1, "z": 1}, {"x": -1, "y": 0.5}, {"z": -1, "x^2": 1}),
    "Arneodo": (40, {"y": 1}, {"z": 1}, {"x": 5.5, "y": -3.5, "z": -1, "x^3": -1}),
    "Dadras": (30, {"x": -3, "y": 1, "y*z": 2.7}, {"y": 1.7, "z": 1, "x*z": -1},
               {"z": -9, "x*y": 2}),
    "Moore–Spiegel": (20, {"y": 1}, {"z": 1}, {"x": -6, "y": 14, "z": -1, "x^2*y": -20}),
}  # fmt: skip


@dataclass(frozen=True)
class Trial:
    name: str
    error: float  # of the field; or 0 for exactly the true terms, and 1 for others
    summary: dict
    seconds: float

    @property
    def warned(self) -> bool:
        return bool(self.summary["warnings"])


def rows() -> Iterator[Row]:
    yield from on_odebench() if DATA.is_dir() else [NO_DATA]
    yield on_chaos()
    yield from on_rigs() if DATA.is_dir() else []
    yield from on_speed()


@dataclass(frozen=True)
class System:
    """An ODEBench system's two orbits, and its true field at points in the box around them."""

    name: str
    variables: list[str]
    terms: list[str]
    t: np.ndarray  # (times,)
    orbits: list[np.ndarray]  # (times, states), with noise
    points: np.ndarray  # (points, states), less the 5% where the field is largest
    field: np.ndarray  # (points, states)

    def error(self, field: np.ndarray) -> float:
        return np.linalg.norm(field - self.field) / np.linalg.norm(self.field)


def systems(noise: float, seed: int) -> Iterator[System]:
    orbits = np.load(DATA / "odebench" / "trajectories.npz")
    for system in json.loads((DATA / "odebench" / "systems.json").read_text()):
        rng, names = np.random.default_rng([seed, system["id"]]), system["variables"]
        clean = orbits[f"system_{system['id']}"]
        noisy = list(clean * (1 + noise * rng.normal(size=clean.shape)))
        points = rng.uniform(clean.min((0, 1)), clean.max((0, 1)), (400, len(names)))
        formulas = (parse(text.replace("cot(", "1/tan(")) for text in system["truth"])
        true = np.column_stack([f.evaluate(dict(zip(names, points.T)), NUMPY) for f in formulas])
        kept = np.argsort(np.linalg.norm(true, axis=1))[:380]
        name, terms = str(system["id"]), system["terms"]
        yield System(name, names, terms, orbits["t"], noisy, points[kept], true[kept])


def attempt(system: System, listed: bool = True) -> Trial:
    """Fit both orbits, with the system's listed terms or with none."""
    model = SINDy(Terms(system.terms) if listed else None, system.variables)
    started = time.process_time()
    model.fit(system.orbits, t=system.t)
    seconds = time.process_time() - started
    field = model.predict(system.points, t=system.t[: len(system.points)])
    return Trial(system.name, system.error(field), model.summary(), seconds)


def on_odebench() -> Iterator[Row]:
    for noise, target in {0.01: 31, 0.05: 27}.items():
        trials = [list(map(attempt, systems(noise, seed))) for seed in SEEDS]
        close = [sum(each.error < 0.05 for each in own) for own in trials]
        silent = [sum(not (each.error < 0.2 or each.warned) for each in own) for own in trials]
        right = [each for own in trials for each in own if each.error < 0.05]
        seconds = np.median([each.seconds for each in right])
        parts = [
            (f"{listed(close)} of 32", np.mean(close) >= target),
            (f"{sum(silent)} silent", not any(silent)),
            (
                f"a warning on {np.mean([each.warned for each in right]):.0%} of the right ones",
                True,
            ),
            (f"median {seconds:.1f} s", True),
        ]
        case = f"ODEBench with its listed terms at {noise:.0%} noise, 3 seeds"
        yield merged(case, f"{target} within 5%; none silent", parts)


def listed(counts: list[int]) -> str:
    return ", ".join(map(str, counts))


def chaos(seed: int) -> Iterator[Trial]:
    for name, (span, *equations) in CHAOTIC.items():
        trees = [parse("+".join(f"({c})*{term}" for term, c in own.items())) for own in equations]

        def rates(state: np.ndarray, _: float, trees=trees) -> list[float]:
            return [tree.evaluate(dict(zip("xyz", state)), NUMPY) for tree in trees]

        rng, t = np.random.default_rng(seed), np.linspace(0, span, 1000)
        start = odeint(rates, rng.uniform(0.05, 0.2, 3) * [1, 2, 0.5], t)[-1]
        clean = odeint(rates, start, t, rtol=1e-9, atol=1e-9)
        noisy = clean + 0.1 * clean.std(0) * rng.normal(size=clean.shape)
        started = time.process_time()
        summary = SINDy(Monomials(3), ["x", "y", "z"]).fit(noisy, t=t).summary()
        exact = [set(own) for own in summary["coefficients"].values()] == list(map(set, equations))
        yield Trial(name, float(not exact), summary, time.process_time() - started)


def on_chaos() -> Row:
    trials = [each for seed in SEEDS for each in chaos(seed)]
    right, wrong = ([each.warned for each in trials if each.error == error] for error in (0, 1))
    measured = (
        f"exact in {len(right)} of {len(trials)}; a warning on {sum(wrong)} of the other "
        f"{len(wrong)}, and on {sum(right)} of the right ones"
    )
    met = (
        len(right) >= 0.9 * len(trials) and np.mean(wrong or [1]) >= 0.8 and np.mean(right) <= 0.15
    )
    case = "12 chaotic systems, cubic library, 1,000 samples at 10% noise, 3 seeds"
    return (
        case,
        "90% exact; a warning on nearly all the rest, and on at most 15% of the right",
        measured,
        met,
    )


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def pendulum(alone: bool) -> tuple[SINDy, float]:
    """Give the model, and its largest error in the angle."""
    swing = pd.read_csv(DATA / "pendulum" / "swing_1.csv")
    if alone:
        model = SINDy(Terms(["1", "theta", "theta_t", "sin(w*theta)"]), order=2)
        start = model.fit(swing[["t", "theta"]]).reconstruct(swing[:200])[0]
    else:
        model = SINDy(Terms(["1", "theta", "omega", "sin(w*theta)"])).fit(swing)
        start = swing.iloc[0, 1:].to_numpy()
    return model, np.abs(model.simulate(start, swing.t)[:, 0] - swing.theta).max()


def silverbox() -> tuple[SINDy, float]:
    train, test = (pd.read_csv(DATA / "silverbox" / f"{part}.csv") for part in ("train", "test"))
    model = SINDy(inputs=["u"], order=2).fit(train, t=1 / 610.35)
    simulated = model.simulate([test.y[0], 0], np.arange(len(test)) / 610.35, test[["u"]])
    return model, rms((simulated[:, 0] - test.y)[300:])


def tanks(seed: int = 0) -> tuple[SINDy, float]:
    train, test = (
        pd.read_csv(DATA / "cascaded_tanks" / f"{part}.csv") for part in ("train", "test")
    )
    terms = Terms({"y": ["sqrt(h)", "sqrt(y)"], "h": ["u", "sqrt(h)"]})
    model = SINDy(terms, inputs=["u"], hidden=["h"], seed=seed).fit(train)
    start = model.reconstruct(test[:50])[0]
    return model, rms(model.simulate(start, test.t, test[["u"]])[:, 0] - test.y)


def on_rigs() -> Iterator[Row]:
    for alone, case in enumerate(
        ["pendulum, largest error over its 9 s", "the same from the angle alone"]
    ):
        model, error = pendulum(bool(alone))
        damping = model.coefficients_["theta" if alone else "omega"].get(
            "theta_t" if alone else "omega", 0
        )
        measured = f"{error:.4f} rad; damping {damping:.4f} per second"
        yield case, "0.05 rad, with damping", measured, error < 0.05 and damping < 0
    started, (_, error) = time.perf_counter(), silverbox()
    measured = f"{1e3 * error:.2f} mV, in {time.perf_counter() - started:.0f} s"
    yield (
        "Silverbox, `order=2`, no terms given: RMS error on the test file",
        "0.45 mV",
        measured,
        error < 4.5e-4,
    )
    errors = [tanks(seed)[1] for seed in SEEDS]
    measured = ", ".join(f"{error:.2f}" for error in errors) + " V"
    yield (
        "cascaded tanks, upper one hidden, 3 seeds: RMS error on the test file",
        "0.7 V",
        measured,
        max(errors) < 0.7,
    )


_LONG_FIT = """
import sys
from dataclasses import replace
from koopdict import SINDy
from koopdict.systems.odes import LORENZ
samples = int(sys.argv[1])
SINDy().fit_record(replace(LORENZ, span=(0, samples / 200)).simulate(samples, 0.02))
"""


def on_speed() -> Iterator[Row]:
    t = np.arange(3000) * 0.02
    u = np.sin(1.3 * t) + np.cos(0.4 * t)

    def duffing(state: np.ndarray, time: float) -> list[float]:
        return [state[1], np.interp(time, t, u) - state[0] - 0.2 * state[1] - state[0] ** 3]

    states = odeint(duffing, [1, 0], t)
    model = SINDy(variables=["x", "v", "u"], inputs=["u"]).fit(np.c_[states, u], t=t)
    for longest, step in {0: "", 0.02: ", with `hmax` at the sampling step"}.items():
        times = race(
            lambda: model.simulate([1, 0], t, u),
            lambda longest=longest: odeint(duffing, [1, 0], t, hmax=longest),
        )
        case = f"a driven `simulate` of 3,000 samples, beside `odeint` on a Python function{step}"
        yield ratio_row(case, 10, *times)

    short, long = (replace(LORENZ, span=(0, n / 200)).simulate(n, 0.02) for n in (10_000, 100_000))
    default, plain = race(
        lambda: SINDy().fit_record(short), lambda: SINDy(refine=False).fit_record(short), rounds=3
    )
    measured = f"{default / plain:.1f}× ({default:.2f} s against {plain:.2f} s)"
    yield (
        "10,000 samples of Lorenz at 2% noise, beside `refine=False`",
        "at most 20× the time",
        measured,
        default < 20 * plain,
    )
    started = time.perf_counter()
    SINDy().fit_record(long)
    growth = (time.perf_counter() - started) / default
    peaks = [peak_memory("-c", _LONG_FIT, str(n)) / 1e9 for n in (10_000, 50_000, 100_000)]
    sizes = ", ".join(f"{peak:.2f}" for peak in peaks)
    measured = f"{growth:.1f}× the time; {sizes} GB at 10, 50 and 100 thousand"
    yield "the same with 100,000 samples", "linear growth", measured, growth < 13
