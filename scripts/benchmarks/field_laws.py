"""Written laws of fields, from a few noisy sensors and with no starting guess, beside SciPy."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from benchmarks.measure import DATA, NO_DATA, Row
from koopdict import Law, PDEFind
from koopdict.formulas.syntax import NUMPY, parse
from koopdict.systems.heat import heat

SEEDS = range(100, 105)
NOISE = 0.02  # of the readings' standard deviation
TIMES = 100
TRUE_CELLS, PEER_CELLS = 600, 100


@dataclass(frozen=True)
class System:
    """A law on 0 < x < 1, with its rates on cells of the width h for an independent solution."""

    law: str
    start: str
    constants: dict[str, float]
    duration: float
    first_values: Callable[[np.ndarray], np.ndarray]
    rates: Callable[..., np.ndarray]


def _cooled(t: float, u: np.ndarray, h: float, D: float, H: float) -> np.ndarray:
    outflow = H * u[-1] / (1 + H * h / 2)
    return D * np.diff(np.r_[0, np.diff(u) / h, -outflow]) / h


def _fisher(t: float, u: np.ndarray, h: float, D: float, r: float) -> np.ndarray:
    return D * np.diff(np.r_[0, np.diff(u) / h, 0]) / h + r * u * (1 - u)


def _dispersion(t: float, u: np.ndarray, h: float, D: float, v: float) -> np.ndarray:
    inlet = np.exp(-(((t - 0.5) / 0.15) ** 2))
    padded = np.r_[2 * inlet - u[0], u, u[-1]]
    return D * np.diff(padded, 2) / h**2 - v * (padded[2:] - padded[:-2]) / (2 * h)


SYSTEMS = {
    "diffusion with a cooled edge": System(
        "u_t = D*u_xx; u_x(x=0) = 0; u_x(x=1) = -H*u",
        "u(0) = 1",
        {"D": 0.1, "H": 3.0},
        8.0,
        np.ones_like,
        _cooled,
    ),
    "Fisher–KPP": System(
        "u_t = D*u_xx + r*u*(1 - u); u_x(x=0) = 0; u_x(x=1) = 0",
        "u(0) = 0.5*exp(-(x/0.15)^2)",
        {"D": 0.003, "r": 1.2},
        10.0,
        lambda x: 0.5 * np.exp(-((x / 0.15) ** 2)),
        _fisher,
    ),
    "advection with dispersion": System(
        "u_t = D*u_xx - v*u_x; u(x=0) = exp(-((t - 0.5)/0.15)^2); u_x(x=1) = 0",
        "u(0) = 0",
        {"D": 0.01, "v": 0.6},
        3.0,
        np.zeros_like,
        _dispersion,
    ),
}


def solved(system: System, constants: np.ndarray, x: np.ndarray, cells: int) -> np.ndarray:
    """Give the (times, places) solution by finite volumes."""
    centres, t = (np.arange(cells) + 0.5) / cells, np.linspace(0, system.duration, TIMES)
    path = solve_ivp(
        system.rates,
        t[[0, -1]],
        system.first_values(centres),
        "LSODA",
        t,
        args=(1 / cells, *constants),
        lband=1,
        uband=1,
        rtol=1e-8,
        atol=1e-11,
        max_step=system.duration / 20,
    )
    return CubicSpline(centres, path.y)(x).T


def drawn(system: System, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give constants within a factor 1.5 of the usual ones, 4 to 10 places, and their readings."""
    rng = np.random.default_rng([seed, len(system.law)])
    truth = np.array(list(system.constants.values())) * 1.5 ** rng.uniform(-1, 1, 2)
    n_sensors = rng.integers(4, 11)
    x = (np.arange(n_sensors) + rng.uniform(0.2, 0.8, n_sensors)) / n_sensors
    clean = solved(system, truth, x, TRUE_CELLS)
    return truth, x, clean + rng.normal(0, NOISE * clean.std(), clean.shape)


def by_koopdict(system: System, text: str, seed: int) -> dict[str, float]:
    truth, x, u = drawn(system, seed)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = PDEFind(Law(text)).fit(u, x=x, t=np.linspace(0, system.duration, TIMES))
    seconds = time.process_time() - began
    summary = model.summary()
    found = np.array([summary["parameters"][name] for name in system.constants])
    ends = np.array([summary["intervals"][name] for name in system.constants], dtype=float)
    is_outside = (truth < ends[:, 0]) | (truth > ends[:, 1])
    return {
        "error": np.abs(found / truth - 1).max(),
        "covered": np.mean(~is_outside),
        "seconds": seconds,
        "warned": bool(summary["warnings"]),
    }


def by_scipy(system: System, seed: int) -> dict[str, float]:
    """Least squares from twice the truth, with the true start, and intervals from the Jacobian."""
    truth, x, u = drawn(system, seed)
    began = time.process_time()
    fit = least_squares(
        lambda constants: (solved(system, constants, x, PEER_CELLS) - u).ravel(),
        2 * truth,
        bounds=(0, np.inf),
        x_scale=truth,
        diff_step=1e-4,
    )
    seconds = time.process_time() - began
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * np.mean(fit.fun**2))
    return {
        "error": np.abs(fit.x / truth - 1).max(),
        "covered": np.mean(np.abs(fit.x - truth) < 1.96 * errors),
        "seconds": seconds,
        "warned": False,
    }


def _described(trials: list[dict[str, float]]) -> str:
    errors, covered, seconds, warned = np.array([list(each.values()) for each in trials]).T
    text = (
        f"off by {np.median(errors):.1%}, at worst {errors.max():.1%}; {covered.mean():.0%} covered"
    )
    return f"{text}; at most {seconds.max():.1f} s" + f"; {warned.sum():.0f} warned" * bool(
        warned.any()
    )


def _brass_rod() -> Row:
    file = DATA / "brass_rod" / "period_20s.csv"
    if not file.exists():
        return NO_DATA
    table = np.loadtxt(file, delimiter=",", skiprows=4)
    began = time.process_time()
    model = PDEFind(Law("u_t = D*u_xx")).fit(table[:, 3:], x=5.0, t=table[:, 0])
    found = model.parameters_["D"]
    measured = f"{found:.1f} mm²/s in {time.process_time() - began:.0f} s"
    return "the brass rod", "within 10% of 32.5", measured, abs(found / 32.5 - 1) < 0.1


def _nonlinear_heat() -> Row:
    began = time.process_time()
    model = PDEFind(Law("u_t = dx(k*u_x); k = ?(u)")).fit_record(heat())
    found = model.summary()["functions"]["k"]
    seconds = time.process_time() - began
    u = np.array(found["grid"]["u"])
    truth = 0.1 * np.exp(-u)
    formula = found["formula"] or "0"
    is_named = "exp" in formula and np.allclose(
        parse(formula).evaluate({"u": u}, NUMPY), truth, 0.01
    )
    error = np.abs(found["value"] / truth - 1).max()
    measured = f"{formula}; the Gaussians are off by up to {error:.1%}; {seconds:.0f} s"
    return "the paper's heat equation, with k = ?(u)", "0.1 exp(−u)", measured, is_named


def rows() -> Iterator[Row]:
    first = next(iter(SYSTEMS.values()))
    by_koopdict(first, first.law, 0)  # which loads the compiled loops
    ours = []
    for name, system in SYSTEMS.items():
        for start, text in ("written", f"{system.law}; {system.start}"), ("fitted", system.law):
            trials = [by_koopdict(system, text, seed) for seed in SEEDS]
            ours += trials
            is_quick = max(each["seconds"] for each in trials) < 10
            yield f"{name}, start {start}", "within 10 s", _described(trials), is_quick
        yield f"{name}, SciPy", "", _described([by_scipy(system, seed) for seed in SEEDS]), None
    covered = np.mean([each["covered"] for each in ours])
    yield (
        "constants within their intervals",
        "90%",
        f"{covered:.0%} of {2 * len(ours)}",
        covered >= 0.9,
    )
    yield _brass_rod()
    yield _nonlinear_heat()
