"""What sensors record: jumps between states, ring-downs and weekly cycles, behind noise."""

import numpy as np
from scipy.signal import lfilter

from koopdict.systems.mixtures import rotated


def switch(rng: np.random.Generator, samples: int, timescale: float) -> np.ndarray:
    """Give the (samples,) labels, 0 or 1, of two equally likely states."""
    flips = rng.random(samples) < (1 - np.exp(-1 / timescale)) / 2
    return (flips.cumsum() + rng.integers(2)) % 2


def rare_state(
    visits: int, inputs: int, seed: int, samples: int = 40_000
) -> tuple[np.ndarray, np.ndarray]:
    """Give (samples, inputs) data of two common states and a rare one, and (samples,) labels.

    Each visit lasts 200 to 1,000 samples. The states are mixed with fast inputs by a rotation.
    """
    rng = np.random.default_rng(seed)
    labels = switch(rng, samples, 50)
    for slot in rng.choice(np.arange(1, 19), visits, replace=False):
        start = slot * samples // 20 + rng.integers(samples // 50)
        labels[start : start + rng.integers(200, 1000)] = 2
    level = 2.0 * labels + 0.15 * rng.normal(size=samples)
    return rotated([level[:, None]], inputs - 1, seed)[0], labels


def force_trace(seed: int, samples: int, timescale: float, relaxation: float) -> np.ndarray:
    """Give the (samples, 1) force on a trapped bead whose tether folds and unfolds.

    The bead relaxes in `relaxation` samples, and its thermal motion is half the gap between the
    two states. The detector adds white noise.
    """
    rng, memory = np.random.default_rng(seed), np.exp(-1 / relaxation)
    bead = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=samples))
    return (2 * switch(rng, samples, timescale) + bead + 0.3 * rng.normal(size=samples))[:, None]


def ring_down(seed: int, channels: int, noise: float) -> np.ndarray:
    """Give (600, channels) samples, 0.05 apart, of frequency 2 and growth rate −0.1."""
    rng = np.random.default_rng(seed)
    z = np.exp((-0.1 + 2j) * 0.05 * np.arange(600) + 1j * rng.uniform(0, 2 * np.pi))
    x = np.column_stack([z.real, z.imag])[:, :channels]
    return x + noise * x.std() * rng.normal(size=x.shape)


def counted_timescales(labels: np.ndarray, lag: int) -> np.ndarray:
    """Give the timescales of the Markov chain that counts (..., samples) true labels."""
    states = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    counts = np.zeros((states.max() + 1,) * 2)
    np.add.at(counts, (states[..., :-lag], states[..., lag:]), 1)
    moduli = np.sort(np.abs(np.linalg.eigvals(counts / counts.sum(1, keepdims=True))))[::-1]
    return -lag / np.log(moduli[1:])
