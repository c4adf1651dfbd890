"""Slow processes that hide in many inputs: rotated wells, a model peptide, a chain's contacts."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import pdist

from koopdict.data.records import Series
from koopdict.systems.diffusions import triple_well_force

_BETA, _STEP, _STEPS_PER_FRAME, _SETTLING_FRAMES = 1.68, 0.005, 20, 200
_PEPTIDE_STATES, _PEPTIDE_ANGLES = 12, 8


def wells(runs: int = 20, frames: int = 2500, seed: int = 0) -> list[np.ndarray]:
    """Simulate (frames, 2) trajectories in the triple well, with frames 0.1 apart."""
    rng, path = np.random.default_rng(seed), []
    x = np.array([rng.choice([-1.0, 1.0], runs), np.zeros(runs)])
    for _ in range(frames + _SETTLING_FRAMES):
        for kick in rng.normal(0, np.sqrt(2 * _STEP / _BETA), (_STEPS_PER_FRAME, 2, runs)):
            x = x + _STEP * triple_well_force(x) + kick
        path.append(x.T)
    return list(np.stack(path[_SETTLING_FRAMES:], 1))


def rotated(trajectories: list[np.ndarray], extra: int, seed: int = 0) -> list[np.ndarray]:
    """Mix the variables, by a random rotation, with `extra` inputs that forget in one frame."""
    rng, size = np.random.default_rng(seed), trajectories[0].shape[1] + extra
    turn = np.linalg.qr(rng.normal(size=(size, size))).Q
    return [np.hstack([x, _fast(rng, (len(x), extra))]) @ turn for x in trajectories]


def _fast(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Give noise of variance 1 whose timescale is one frame."""
    return lfilter([np.sqrt(1 - np.exp(-2))], [1, -np.exp(-1)], rng.normal(size=shape), axis=0)


def peptide(runs: int = 25, frames: int = 5000, seed: int = 0) -> tuple[Series, np.ndarray]:
    """Simulate 8 angles that jump between 12 conformations, some of them only a few times.

    Also gives the (runs, frames) conformations.
    """
    rng, count = np.random.default_rng(seed), _PEPTIDE_STATES
    # Each conformation is an earlier one with two angles turned, and exchanges only with that one.
    rotamers, rates = np.zeros((count, _PEPTIDE_ANGLES)), np.zeros((count, count))
    waits = rng.permutation(np.geomspace(50, 2000, count - 1))
    for state, wait in enumerate(waits, 1):
        while (rotamers[:state] == rotamers[state]).all(1).any():
            parent, turned = rng.integers(state) // 2, rng.choice(_PEPTIDE_ANGLES, 2, replace=False)
            rotamers[state] = rotamers[parent]
            rotamers[state, turned] = (rotamers[state, turned] + rng.integers(1, 3, 2)) % 3
        rates[state, parent], rates[parent, state] = 1 / wait, rng.uniform(0.1, 0.5) / wait
    transitions = rates + np.diag(1 - rates.sum(1))
    equilibrium = np.linalg.matrix_power(transitions, 2**20)[0]
    labels, ladder = np.empty((runs, frames), int), transitions.cumsum(1)[:, :-1]
    states = rng.choice(count, runs, p=equilibrium / equilibrium.sum())
    for frame in range(frames):
        labels[:, frame] = states = (rng.random((runs, 1)) > ladder[states]).sum(1)
    angles = [
        (2 * np.pi / 3 * rotamers[run] + 0.3 * _fast(rng, (frames, _PEPTIDE_ANGLES))) % (2 * np.pi)
        for run in labels
    ]
    names = [f"angle{number + 1}" for number in range(_PEPTIDE_ANGLES)]
    return Series(trajectories=angles, names=names, periodic=True), labels


def chain_contacts(
    residues: int, frames: int, timescale: float = 100.0, seed: int = 0
) -> Iterator[np.ndarray]:
    """Yield each frame's distances of residues 3 or more apart, as a hinge opens and shuts."""
    rng = np.random.default_rng(seed)
    shut = 0.22 * rng.normal(size=(residues, 3)).cumsum(0)
    opening = np.maximum(np.linspace(-1, 1, residues), 0)[:, None] * rng.normal(size=3)
    first, second = np.triu_indices(residues, 1)
    apart = second - first >= 3
    flips = rng.random(frames) < (1 - np.exp(-1 / timescale)) / 2
    for is_open in flips.cumsum() % 2:
        yield pdist(shut + is_open * opening + rng.normal(0, 0.1, shut.shape))[apart]
