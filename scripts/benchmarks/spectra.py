"""Koopman spectra beside deeptime's, and learned dictionaries beside fixed ones."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from deeptime import decomposition
from scipy.signal import lfilter

from benchmarks import peers
from benchmarks.measure import DATA, NO_DATA, Row, race, ratio_row
from koopdict import EDMD, Fourier, Gaussians
from koopdict.data.molecules import read_molecule
from koopdict.systems.diffusions import TRIPLE_WELL_EIGENVALUES, triple_well


def rows() -> Iterator[Row]:
    yield from on_the_triple_well()
    yield from coverage()
    yield from on_alanine() if DATA.is_dir() else [NO_DATA]


def pairs(seed: int) -> tuple[np.ndarray, np.ndarray]:
    record = triple_well(seed=seed)
    return record.trajectories[0].copy(), record.targets[0].copy()


def on_the_triple_well() -> Iterator[Row]:
    data, test = [pairs(seed) for seed in range(3)], pairs(100)

    def error(dictionary: Gaussians, seed: int) -> float:
        found = EDMD(dictionary, seed=seed).fit(*data[seed]).eigenvalues_[:4]
        return np.abs(found - TRIPLE_WELL_EIGENVALUES).max()

    errors = np.array(
        [[error(Gaussians(n, trainable=n == 25), s) for s in range(3)] for n in (25, 100)]
    )
    learned, fixed = (", ".join(f"{each:.4f}" for each in row) for row in errors)
    case = "triple well, largest error of λ2 to λ4: 25 learned Gaussians and 100 fixed, seeds 0–2"
    yield case, "within 0.005", f"{learned} and {fixed}", (errors[0] < errors[1] + 0.005).all()

    ours = []
    for steps in (0, 1, 2, 3, 5, 8, 12, 20, None):
        model = EDMD(max_steps=steps)
        (seconds,) = race(lambda model=model: model.fit(*data[0]), rounds=3)
        ours.append((seconds, model.score(*test)))
    (seconds, score), nets = ours[-1], [peers.vampnet_curve(data[0], test, 10, s) for s in range(3)]
    theirs = np.median([net[net[:, 0] <= seconds][-1, 1] for net in nets])
    case = f"triple well, VAMP-E on fresh pairs, beside a VAMPNet given the same {seconds:.1f} s"
    yield case, "no lower", f"{score:.4f} against {theirs:.4f}", score >= theirs
    goal = max(score, *(net[:, 1].max() for net in nets)) - 0.02

    def time_to_goal(curve) -> float:
        return next((spent for spent, reached in curve if reached >= goal), np.inf)

    case = f"triple well, time to within 0.02 of the best score ({goal + 0.02:.4f}), beside it"
    yield ratio_row(case, 5, time_to_goal(ours), np.median([time_to_goal(net) for net in nets]))


def coverage(runs: int = 50) -> Iterator[Row]:
    """How often the intervals of the unflagged timescales hold the truth, 1 / k."""

    def pairs(rng: np.random.Generator) -> EDMD:
        x, kick = rng.normal(size=(2, 5000))
        return EDMD(dt=0.5).fit(x, np.exp(-0.5) * x + np.sqrt(1 - np.exp(-1)) * kick)

    def trajectory(rng: np.random.Generator) -> EDMD:
        return EDMD(lag=5, dt=0.1).fit(lfilter([1], [1, -np.exp(-0.1)], rng.normal(size=20_000)))

    for name, fit in {"5,000 pairs": pairs, "a trajectory of 20,000 samples": trajectory}.items():
        hits = defaultdict(list)
        for seed in range(runs):
            for k, pair in enumerate(fit(np.random.default_rng(seed)).summary()["eigenpairs"]):
                if k and not pair["doubtful"]:
                    low, high = pair["timescale_interval"]
                    hits[k].append(low < 1 / k < (high or np.inf))
        measured = ", ".join(f"{sum(hits[k])} of {len(hits[k])}" for k in sorted(hits))
        case = f"Ornstein–Uhlenbeck, {name}, {runs} seeds: unflagged intervals that cover, in order"
        yield case, "85% of each", measured, all(np.mean(each) >= 0.85 for each in hits.values())


def on_alanine() -> Iterator[Row]:
    folder = DATA / "alanine_dipeptide"
    record = read_molecule(folder / "*.dcd", folder / "ala2.pdb", "dihedrals", dt=1)
    runs = [np.array(each, dtype=float) for each in record.trajectories]
    x, y = (np.concatenate([run[cut] for run in runs]) for cut in (slice(-10), slice(10, None)))
    ours = EDMD(Fourier(12), lag=10).fit_record(record)

    def waves(points: np.ndarray) -> np.ndarray:
        return ours.dictionary_(torch.tensor(points)).numpy()

    def vamp(trajectories: list[np.ndarray]):
        estimator = decomposition.VAMP(lagtime=10, epsilon=1e-12)
        return estimator.fit([waves(each) for each in trajectories]).fetch_model()

    edmd = decomposition.EDMD(lambda points: np.c_[np.ones(len(points)), waves(points)])
    theirs = np.abs(edmd.fit((x, y)).fetch_model().eigenvalues)
    gaps = [
        np.abs(np.sort(np.abs(ours.eigenvalues_)) - np.sort(theirs)).max(),
        abs(ours.score(runs) - vamp(runs).score(2)),
        abs(ours.score(runs[2]) - vamp(runs).score("E", test_model=vamp(runs[2:]))),
    ]
    case = "alanine dipeptide, 24 Fourier functions: eigenvalues, VAMP-2 and VAMP-E beside deeptime"
    yield case, "within 1e-6", ", ".join(f"{gap:.0e}" for gap in gaps), max(gaps) < 1e-6
    learned, fixed = (
        EDMD(Gaussians(25, periodic=True, trainable=trained), lag=10).fit(runs[:2]).score(runs[2])
        for trained in (True, False)
    )
    case = "alanine dipeptide, VAMP-E on a third run: 25 learned Gaussians and 25 fixed"
    yield case, "higher", f"{learned:.4f} against {fixed:.4f}", learned > fixed
