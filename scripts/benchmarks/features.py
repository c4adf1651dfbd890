"""Koopman models of many inputs, beside deeptime's TICA, k-means and Markov state model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from deeptime.decomposition import VAMP

from benchmarks import peers
from benchmarks.measure import DATA, NO_DATA, Row, merged, race
from koopdict import EDMD
from koopdict.data.molecules import read_molecule
from koopdict.data.records import Series
from koopdict.data.tables import read_table
from koopdict.systems import mixtures


def rows() -> Iterator[Row]:
    clean = mixtures.wells(runs=30)
    for extra in 10, 50, 200:
        runs, names = mixtures.rotated(clean, extra), [f"x{i}" for i in range(extra + 2)]
        series = Series(trajectories=runs, names=names)
        yield compare(f"triple well in {extra} fast inputs", series, 20, 5, 0.05)
    # A run of its own would hold all of a rare state or none, so every fifth stretch is held out.
    series = mixtures.peptide(runs=30)[0]
    pieces = [piece for run in series.trajectories for piece in np.split(run, 10)]
    series.trajectories = [pieces[i] for i in np.argsort(np.arange(300) % 5 == 2, kind="stable")]
    yield compare("rare events in 8 angles", series, 240, 25, 0.15)
    if not DATA.is_dir():
        yield NO_DATA
        return
    folder = DATA / "alanine_dipeptide"
    series = read_molecule(folder / "*.dcd", folder / "ala2.pdb", "distances", selection="mass > 2")
    series.trajectories = [np.array(each, dtype=float) for each in series.trajectories]
    yield compare(f"alanine's {len(series.names)} distances", series, 2, 10, 0.05)
    yield passage_times(series, 10)
    yield biased_run()


def compare(case: str, series: Series, count: int, lag: int, tolerance: float) -> Row:
    """Fit to the first `count` trajectories, and score on the rest."""
    training, model = replace(series, trajectories=series.trajectories[:count]), EDMD(lag=lag)
    plain = [np.c_[np.cos(x), np.sin(x)] if series.periodic else x for x in series.trajectories]
    ours, theirs = race(
        lambda: model.fit_record(training), lambda: peers.recipe(plain[:count], lag), rounds=2
    )
    chain, microstates = peers.recipe(plain[:count], lag)
    found, expected = model.timescales_[0], chain.timescales(1)[0]
    parts = [
        (f"timescale {found:.1f} against {expected:.1f}", abs(found / expected - 1) < tolerance)
    ]

    # Both are cut to the processes that outlast the lag. With its noise, a large model would lose.
    rank = max(1, int((model.timescales_ > lag).sum()))
    slow = [each[:, 1 : rank + 1] for each in model.transform(series.trajectories)]
    values = [np.where(model.eigenvalues_[1 : rank + 1].imag < 0, f.imag, f.real) for f in slow]
    score = held_out_score(values, count, lag, rank)
    rival = held_out_score([np.eye(100)[microstates(x)] for x in plain], count, lag, rank)
    parts.append((f"VAMP-E {score:.4f} against {rival:.4f}", score >= rival))
    parts.append((f"{ours:.2f} s, {ours / theirs:.1f}× the time", ours <= 3 * theirs))

    sides = (
        tuple(np.vstack([x[cut] for x in part]) for cut in (slice(-lag), slice(lag, None)))
        for part in (plain[:count], plain[count:])
    )
    curve = peers.vampnet_curve(*sides, 6 * ours, rank=rank)
    reached = curve[curve[:, 1] >= score, 0]
    if len(reached):
        parts.append((f"a VAMPNet takes {reached[0] / ours:.1f}× as long", reached[0] >= 5 * ours))
    else:
        parts.append((f"a VAMPNet reaches {curve[:, 1].max():.4f}", True))
    return merged(case, f"timescale within {tolerance:.0%}, and the three above", parts)


def held_out_score(values: list[np.ndarray], count: int, lag: int, rank: int) -> float:
    """Give deeptime's VAMP-E on the trajectories after the first `count`."""
    trained, test = (
        VAMP(lagtime=lag, dim=rank, epsilon=1e-7).fit(part).fetch_model()
        for part in (values[:count], values[count:])
    )
    return trained.score("E", test_model=test)


def passage_times(series: Series, lag: int) -> Row:
    ours = EDMD(lag=lag, n_states=2).fit_record(series)
    chain, microstates = peers.recipe(series.trajectories, lag)
    sets, x = chain.pcca(2).sets, series.trajectories[0]
    in_first = np.isin(microstates(x), chain.count_model.state_symbols[sets[0]])
    if np.mean(in_first == (ours.memberships(x).argmax(1) == 0)) < 0.5:
        sets = sets[::-1]
    found = np.array(ours.summary()["passage_times"])[[0, 1], [1, 0]]
    expected = np.array([chain.mfpt(*sets), chain.mfpt(*sets[::-1])])
    measured = "{:.0f} and {:.0f} against {:.0f} and {:.0f}".format(*found, *expected)
    return (
        "alanine's passage times, in ps",
        "within 15%",
        measured,
        np.abs(found / expected - 1).max() < 0.15,
    )


def biased_run() -> Row:
    record = read_table(
        DATA / "biased_run" / "COLVAR", columns=["p.x", "p.y"], bias="opes.bias", kT=1
    )
    main = max(EDMD().fit_record(record).summary()["states"], key=lambda state: state["population"])
    measured = f"{main['population']:.1%}, with {main['share_of_samples']:.0%} of the frames"
    return (
        "an OPES run: the main basin's population",
        "above 99%",
        measured,
        main["population"] > 0.99,
    )
