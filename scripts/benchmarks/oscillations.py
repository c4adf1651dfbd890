"""Frequencies and forecasts of limit cycles, beside DMD and Hankel DMD."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import solve_ivp

from benchmarks import peers
from benchmarks.measure import DATA, NO_DATA, Row, merged
from koopdict import EDMD

WAKE_FREQUENCY, VAN_DER_POL_PERIOD = 1.125, 6.6632869
STEPS, RANKS, HANKEL_DELAYS = (1, 10, 40), (4, 6, 8, 10, 20, 60), 50
HISTORY = 200  # rows that no model with delays is asked to forecast from


def rows() -> Iterator[Row]:
    rng, t = np.random.default_rng(0), 50 + 0.1 * np.arange(4000)
    orbit = solve_ivp(van_der_pol, (0, t[-1]), [2, 0], "DOP853", t, rtol=1e-9, atol=1e-9).y[:1].T
    noisy = orbit + 0.05 * orbit.std() * rng.normal(size=orbit.shape)
    model, frequency = EDMD(dt=0.1, delays="auto"), 2 * np.pi / VAN_DER_POL_PERIOD
    yield compare("one channel of van der Pol, 5% noise", model, noisy, orbit, 3000, frequency)
    if not DATA.is_dir():
        yield NO_DATA
        return
    wake = np.loadtxt(DATA / "cylinder_wake" / "vonKarman_a.dat")[1800:, 1:]
    yield compare("the cylinder wake's cycle", EDMD(dt=0.1), wake, wake, 900, WAKE_FREQUENCY)
    lifted = wake[:600:2] @ rng.normal(size=(9, 5000))
    noisy = lifted + 0.05 * lifted.std() * rng.normal(size=lifted.shape)
    for name, x in {"the same lifted to 151 × 5,000": lifted, "that with 5% noise": noisy}.items():
        yield compare(name, EDMD(dt=0.2), x, lifted, 151, WAKE_FREQUENCY)


def van_der_pol(_: float, u: np.ndarray) -> list[float]:
    return [u[1], (1 - u[0] ** 2) * u[1] - u[0]]


def compare(
    case: str, model: EDMD, x: np.ndarray, clean: np.ndarray, split: int, frequency: float
) -> Row:
    """Fit to the rows before `split`, and forecast the clean ones after it."""
    error = abs(model.fit(x[:split]).frequencies_[1] / frequency - 1)
    delays, skipped = (HANKEL_DELAYS, HISTORY) if model.delays else (0, 0)
    windows = sliding_window_view(x, delays + 1, axis=0).reshape(len(x) - delays, -1)
    rivals = [peers.dmd(windows[: split - delays], rank) for rank in RANKS]

    def ratio(steps: int) -> float:
        first, truth = split + skipped, clean[split + skipped + steps :]
        ours = model.predict(x[split:-steps], steps)[skipped:]
        theirs = (f(windows[first - delays : -steps], steps)[:, -x.shape[1] :] for f in rivals)
        return np.linalg.norm(ours - truth) / min(np.linalg.norm(each - truth) for each in theirs)

    ratios = [ratio(steps) for steps in STEPS]
    forecasts = ", ".join(f"{each:.2f}" for each in ratios), max(ratios) <= 1.1
    return merged(case, "0.1%; at most 1.1", [(f"{error:.4%}", error < 1e-3), forecasts])
