"""Free runs of driven systems on unseen inputs, beside pykoop at the best of its settings."""

import logging
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.measure import DATA, NO_DATA, Row, timed
from koopdict import EDMD
from koopdict.systems.driven import forced_van_der_pol

LIFTINGS = [("monomials", 1), ("monomials", 2), ("monomials", 3), ("centres", 100)]
SECONDS = 30


def rows() -> Iterator[Row]:
    logging.getLogger("pykoop").setLevel(logging.ERROR)
    yield linear_plant()
    data = list(forced_van_der_pol(200, 100, seed=0)), forced_van_der_pol(40, 60, seed=1)
    liftings = [*LIFTINGS, ("monomials", 5), ("monomials", 7)]
    yield compare("forced van der Pol, 60 steps", *data, {}, product([0], liftings, [1e-6]))
    if not DATA.is_dir():
        yield NO_DATA
        return
    automatic, rivals = {"delays": "auto"}, product([3], LIFTINGS, [1e-6])
    yield compare("Silverbox, in mV", *measured("silverbox", 1e3), automatic, rivals, target=0.35)
    rivals = product([3, 20], [LIFTINGS[0], LIFTINGS[1], LIFTINGS[3]], [1e-6, 1.0])
    case, _, found, _ = compare(
        "cascaded tanks, in V", *measured("cascaded_tanks"), automatic, rivals
    )
    yield case, "", found, None


def measured(name: str, unit: float = 1) -> tuple[list[np.ndarray], np.ndarray]:
    training, test = (pd.read_csv(DATA / name / f"{part}.csv") for part in ("train", "test"))
    return [unit * training[["y", "u"]].to_numpy()], unit * test[["y", "u"]].to_numpy()[None]


def error(found: np.ndarray, test: np.ndarray, history: int) -> float:
    missed = (found[..., : test.shape[2] - 1] - test[..., :-1])[:, history:]
    return np.nan_to_num(np.sqrt(np.mean(np.square(missed))), nan=np.inf)


def early(x: np.ndarray) -> np.ndarray:
    return np.c_[x[:-1, :-1], x[1:, -1]]


def compare(case, training, test, settings, rivals, target=None) -> Row:
    """The last column is the input. Of pykoop's `rivals`, the test itself picks the best."""
    ours, seconds, warned = [], [], 0
    for seed in range(3):
        model = EDMD(inputs=[test.shape[2]], seed=seed, **settings)
        seconds.append(timed(lambda model=model: model.fit(training)))
        warned += bool(model.summary()["warnings"])
        history, given = model.summary()["delays"] + 1, test.copy()
        given[:, history:, :-1] = np.nan
        ours.append(error(np.array(model.forecast(given)), test, history))
    if model.summary()["feedthrough"]:  # pykoop has none, so it is given each input a row early
        training, test = [*map(early, training)], np.array([*map(early, test)])
    theirs = {
        each: error(peers.pykoop_free_runs(training, test, *each), test, each[0] + 1)
        for each in rivals
    }
    count, (kind, size), _ = best = min(theirs, key=theirs.get)
    found = f"{', '.join(f'{each:.3g}' for each in ours)}, each within {max(seconds):.0f} s"
    found += f", {warned} warned; "
    found += f"pykoop {theirs[best]:.3g} ({kind} {size}, {count} delays; best of {len(theirs)})"
    found += "".join(f", cubic {theirs[k]:.3g}" for k in theirs if k[1] == LIFTINGS[2] != best[1])
    met = max(ours) <= (target or theirs[best]) and max(seconds) <= SECONDS
    return case, f"{target or 'no worse'}; {SECONDS} s", found, met


def linear_plant() -> Row:
    rng = np.random.default_rng(0)
    a, b, x = 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), [np.zeros(4)]
    for each in (u := rng.normal(size=(2000, 2)))[:-1]:
        x.append(a @ x[-1] + b @ each)
    system = EDMD(inputs=[5, 6]).fit(np.c_[x, u]).state_space()
    worst = max(np.abs(system.A[1:5, 1:5] - a).max(), np.abs(system.B[1:5] - b).max())
    return "a linear plant: the largest error in A and B", "exact", f"{worst:.0e}", worst < 1e-8
