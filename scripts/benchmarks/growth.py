"""Laws from data alone, many states, and fields as they are measured."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.measure import DATA, NO_DATA, Row, merged, timed
from benchmarks.measured import System, attempt, systems
from benchmarks.peers import operon_fronts
from koopdict import Monomials, PDEFind, SINDy


def rows() -> Iterator[Row]:
    yield from [*without_terms(), on_pendulums()] if DATA.is_dir() else [NO_DATA]
    yield from many_states()
    yield one_sine()
    yield from on_fields()


def without_terms() -> Iterator[Row]:
    trials = []
    for noise, limit, target in (0, 0.001, 28), (0.01, 0.01, 24):
        cases = list(systems(noise, 0))
        trials += (own := [attempt(each, listed=False) for each in cases])
        close = sum(each.error < limit for each in own)
        case = f"ODEBench with no terms at {noise:.0%} noise: field error under {limit:.1%}"
        yield case, str(target), f"{close} of 32", close >= target
        errors = np.array([operon_errors(each, ours.seconds) for each, ours in zip(cases, own)])
        chosen, best = (errors < limit).sum(0)
        measured = f"{chosen} of 32; {best} with the best of each Pareto front"
        yield "the same for Operon, given at least that time", "", measured, None
    silent = [each.name for each in trials if not (each.error < 0.2 or each.warned)]
    yield "both: silent errors", "none", ", ".join(silent) or "none", not silent
    middle, longest = np.quantile([each.seconds for each in trials], [0.5, 1])
    measured = f"median {middle:.1f} s, longest {longest:.0f} s"
    yield "their time", "median under 5 s, none over 120 s", measured, middle < 5 and longest < 120


def operon_errors(system: System, seconds: float) -> tuple[float, float]:
    """Give the field errors of Operon's own choice, and of the formulas closest to the truth."""
    fronts = operon_fronts(system.t, system.orbits, system.points, seconds)
    closest = [
        front[np.nan_to_num(np.square(front - true).sum(1), nan=np.inf).argmin()]
        for front, true in zip(fronts, system.field.T)
    ]
    chosen = [front[0] for front in fronts]
    return system.error(np.column_stack(chosen)), system.error(np.column_stack(closest))


def on_pendulums() -> Row:
    swings = sorted((DATA / "pendulum").glob("swing_*.csv"))
    started, models = time.perf_counter(), [SINDy().fit(pd.read_csv(path)) for path in swings]
    seconds = (time.perf_counter() - started) / len(swings)
    law = [{"omega"}, {"omega", "sin(theta)"}]
    right = sum(list(map(set, model.coefficients_.values())) == law for model in models)
    measured = f"{right} of {len(swings)}, in {seconds:.0f} s each; {models[0].equations(3)[1]}"
    case = "the measured pendulum's swings, no terms"
    return case, "the sine and the damping", measured, right == len(swings)


def lorenz_96(count: int) -> tuple[np.ndarray, np.ndarray, list[set[str]]]:
    """Give 5,000 samples at 1% noise, their times, and each equation's terms."""

    def rates(x: np.ndarray, _: float) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    def product(*indices: int) -> str:
        return "*".join(f"x{i + 1}" for i in sorted(i % count for i in indices))

    rng, t = np.random.default_rng(0), np.arange(5000) * 0.01
    x = odeint(rates, odeint(rates, rng.normal(8, 1, count), t[:500])[-1], t)
    terms = [{"1", product(i), product(i - 1, i + 1), product(i - 2, i - 1)} for i in range(count)]
    return x + 0.01 * x.std() * rng.normal(size=x.shape), t, terms


def many_states() -> Iterator[Row]:
    import pysindy

    for count in (20, 40):
        x, t, terms = lorenz_96(count)
        peer = pysindy.SINDy(feature_library=pysindy.PolynomialLibrary(2))
        theirs = timed(lambda peer=peer, x=x, t=t: peer.fit(x, t))
        parts = []
        for refine, limit in (False, 2 * theirs), (None, 120):
            started, model = time.perf_counter(), SINDy(Monomials(2), refine=refine).fit(x, t=t)
            seconds = time.perf_counter() - started
            exact = sum(set(own) == true for own, true in zip(model.coefficients_.values(), terms))
            parts.append((f"{exact} exact in {seconds:.1f} s", exact == count and seconds < limit))
        case = f"Lorenz-96, {count} states at 1% noise: `refine=False`, and the default"
        yield merged(case, f"exact; within 2× PySINDy's {theirs:.1f} s, and 120 s", parts)


def one_sine() -> Row:
    def rates(x: np.ndarray, _: float) -> np.ndarray:
        return -x + 0.8 * np.roll(x, 1) + 1.5 * np.sin(2 * x[7]) * (np.arange(12) == 4)

    rng, t = np.random.default_rng(1), np.linspace(0, 6, 200)
    runs = np.array([odeint(rates, rng.normal(0, 1.5, 12), t) for _ in range(5)])
    runs += 0.01 * runs.std() * rng.normal(size=runs.shape)
    started, model = time.perf_counter(), SINDy().fit(list(runs), t=t)
    seconds, sizes = time.perf_counter() - started, list(map(len, model.coefficients_.values()))
    is_met = sizes == [2] * 4 + [3] + [2] * 7 and seconds < 120
    measured = f"{model.equations(3)[4]}, in {seconds:.0f} s"
    return "one sine among 12 states, no terms", "exact, within 120 s", measured, is_met


def on_fields() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = np.linspace(0, 2 * np.pi, 128, endpoint=False)
    t = np.linspace(0, 4, 200)

    def noisy(u: np.ndarray) -> np.ndarray:
        return u + 0.01 * u.std() * rng.normal(size=u.shape)

    def row(case: str, model: PDEFind, law: dict[str, float]) -> Row:
        found = model.coefficients_["u"]
        error = max(abs(found.get(term, 0) / value - 1) for term, value in law.items())
        return (
            case,
            "the exact terms, to 3%",
            "; ".join(model.equations(4)),
            set(found) == set(law) and error < 0.03,
        )

    wave = sum(
        np.exp(-0.15 * t[:, None])
        * np.cos(np.sqrt(2 * k * k - 0.0225) * t[:, None] + k)
        * np.sin(k * x + k * k)
        / k
        for k in (1, 2, 3, 5)
    )
    yield row(
        "a damped wave at 1% noise",
        PDEFind(order=2).fit(noisy(wave), x=x, t=t),
        {"u_xx": 2, "u_t": -0.3},
    )

    speed, k = 1 + 0.5 * np.sin(x) + 0.3 * np.cos(2 * x), np.arange(65)

    def transport(u: np.ndarray, _: float) -> np.ndarray:
        waves = np.fft.rfft(u)
        return -speed * np.fft.irfft(1j * k * waves) - 0.05 * np.fft.irfft(k * k * waves)

    u = odeint(transport, np.exp(np.cos(x)) + 0.5 * np.sin(3 * x), t)
    model = PDEFind(inputs=["v"]).fit({"u": noisy(u), "v": noisy(speed)}, x=x, t=t)
    yield row("transport by a measured velocity at 1% noise", model, {"v*u_x": -1, "u_xx": 0.05})

    x, t = x[::3], t[:50]
    time_, a, b = np.meshgrid(t, x, x, indexing="ij")
    u = noisy(
        sum(
            np.exp(-0.1 * (k * k + m * m) * time_) * np.sin(k * (a - time_) + m * b + k)
            for k, m in ((1, 1), (2, -1), (1, 3), (3, 0))
        )
    )
    u[((a - 3) ** 2 + (b - 3) ** 2 < 0.5) | (rng.random(u.shape) < 0.02)] = np.nan
    model = PDEFind().fit(u, x=x, y=x, t=t)
    yield row(
        "NaN in an obstacle and in 2% of the other cells",
        model,
        {"u_x": -1, "u_xx": 0.1, "u_yy": 0.1},
    )
