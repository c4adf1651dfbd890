"""Spectra of rare states and noisy sensors, beside a hidden Markov model and optimised DMD."""

from collections.abc import Iterator

import numpy as np

from benchmarks import peers
from benchmarks.measure import Row, merged, timed
from koopdict import EDMD
from koopdict.systems import sensors

SEEDS = range(100, 120)


def rows() -> Iterator[Row]:
    yield rare_states()
    yield from two_states()
    yield force_traces()
    yield from map(ring_down, (1, 2))


def rare_states() -> Row:
    parts = []
    for inputs in 1, 2, 4, 8, 20:
        errors = []
        for seed in SEEDS[:10]:
            x, labels = sensors.rare_state(1 + seed % 5, inputs, seed)
            errors.append(
                EDMD().fit(x).timescales_[0] / sensors.counted_timescales(labels, 1)[0] - 1
            )
        parts.append((f"{(worst := np.abs(errors).max()):.1%}", worst < 0.1))
    case = (
        "a state visited 1 to 5 times, in 1, 2, 4, 8 and 20 inputs: the largest error of 10 seeds"
    )
    return merged(case, "within 10% of counting", parts)


def spread(ratios: list[float]) -> str:
    errors = np.abs(np.array(ratios) - 1)
    return f"median error {np.median(errors):.1%}, largest {errors.max():.1%}"


def slowest(settings: dict, traces: list[np.ndarray], truth: float) -> tuple[str, list, float]:
    """Fit each trace. Gives the figures as text, the ratios to the truth, and the coverage."""
    models = [EDMD(lag="auto", **settings) for _ in traces]
    seconds = np.median([timed(lambda m=m, x=x: m.fit(x)) for m, x in zip(models, traces)])
    ratios = [model.timescales_[0] / truth for model in models]
    limits = [model.summary()["eigenpairs"][1]["timescale_interval"] for model in models]
    covered = np.mean([(low or np.inf) < truth < (high or np.inf) for low, high in limits])
    warned = sum(bool(model.summary()["warnings"]) for model in models)
    text = f"{spread(ratios)}; {covered:.0%} covered; {warned} warned; {seconds:.1f} s"
    return text, ratios, covered


def two_states() -> Iterator[Row]:
    generators = [np.random.default_rng(seed) for seed in SEEDS]
    labels = [sensors.switch(rng, 20_000, 200) for rng in generators]
    traces = [2.0 * each + rng.normal(size=len(each)) for each, rng in zip(labels, generators)]
    cases = {
        'two states behind noise of half their gap, `lag="auto"`': {},
        "the same by `experiment=spectrum`": {"delays": "auto"},
    }
    for case, settings in cases.items():
        text, ratios, covered = slowest(settings, traces, 200)
        met = np.abs(np.array(ratios) - 1).max() < 0.35 and covered >= 0.85
        yield case, "within 35%; 85% covered", text, met
    found = []
    seconds = timed(lambda: found.extend(map(peers.hidden_markov_timescale, traces))) / len(traces)
    case = "the same by deeptime's hidden Markov model, told of two Gaussian states"
    yield case, "", f"{spread(np.array(found) / 200)}; {seconds:.1f} s", None
    counted = [sensors.counted_timescales(each, 1)[0] / 200 for each in labels]
    yield "the same by counting the true labels", "", spread(counted), None


def force_traces() -> Row:
    traces = [sensors.force_trace(seed, 10**6, 10**4, relaxation=10) for seed in SEEDS[:10]]
    case = "a million samples of a bead that relaxes in 10, on a tether that switches in 10,000"
    return case, "", slowest({"delays": "auto"}, traces, 10**4)[0], None


def ring_down(channels: int) -> Row:
    signals = [sensors.ring_down(seed, channels, noise=0.2) for seed in SEEDS]
    summaries = [EDMD(lag="auto", delays="auto", dt=0.05).fit(x).summary() for x in signals]
    ours = np.array([summary["eigenpairs"][1]["growth_rate"] / -0.1 for summary in summaries])
    theirs = [peers.optimised_dmd_growth_rate(x, 0.05) / -0.1 for x in signals]
    warned = np.mean([bool(summary["warnings"]) for summary in summaries])
    return (
        f"the damping of a ring-down at 20% noise, in {channels} channel{'s' * (channels > 1)}",
        "within 10%; 15% warned at most",
        f"{spread(ours)}; {warned:.0%} warned; optimised DMD: {spread(theirs)}",
        np.abs(ours - 1).max() < 0.1 and warned <= 0.15,
    )
