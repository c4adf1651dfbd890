"""Hundreds of drawn problems that guard the equation engine: a rule must help here to be kept.

`laws` and `composed` draw the systems, `problems` their measurements, and `trials` judges fits.
`fields` and `forced` do all that for PDEs and for random forces. `habits` draws all these kinds
again with the habits of real data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import mean

from benchmarks.corpus import habits
from benchmarks.corpus.composed import composition, network
from benchmarks.corpus.fields import DESIGNS, attempt_field
from benchmarks.corpus.forced import attempt_forced, attempt_forced_law
from benchmarks.corpus.laws import KINDS
from benchmarks.corpus.problems import designed, draw
from benchmarks.corpus.scores import row, targets
from benchmarks.corpus.trials import RIGHT, Trial, attempt, error_as_written, error_of_operon
from benchmarks.measure import Row

# The unseen seeds are for the end of a piece of work, and never for tuning.
SEEDS = {"usual": range(420), "quick": range(210), "unseen": range(7000, 7420)}


def rows(seeds: str = "usual") -> Iterator[Row]:
    yield from clean_rows(seeds)
    yield from habits.rows(seeds)


def clean_rows(seeds: str) -> Iterator[Row]:
    attempt(draw(0))  # the first fit pays for imports and the compiler
    trials = [attempt(draw(seed)) for seed in SEEDS[seeds]]
    for kind in KINDS:
        yield row(kind, [each for each in trials if each.problem.kind == kind])
    for flaw, name in {"gaps": "gaps", "outliers": "outliers", "hidden": "a hidden state"}.items():
        yield row(f"with {name}", [each for each in trials if each.problem.flaw == flaw])
    yield row("terms listed", [each for each in trials if each.problem.terms])
    yield row("no terms", [each for each in trials if not each.problem.terms])
    for kind in on_composed_laws, on_networks:
        own, comparisons = kind(SEEDS[seeds][::7])
        trials += own
        yield from comparisons
    yield row("all ODEs", trials)
    forced = sum("dW" in "".join(each.equations) for each in trials)
    yield "of those, given a random force", "under 2%", str(forced), forced < 0.02 * len(trials)
    forces = list(map(attempt_forced, SEEDS[seeds][::10]))
    yield row("random forces", forces)
    written = list(map(attempt_forced_law, SEEDS[seeds][::10]))
    yield row("laws with dW", written)
    coverage = mean(covered for each in written for covered in each.result.covered)
    yield "their intervals that cover", "90%", f"{coverage:.0%}", coverage >= 0.9
    fields = list(map(attempt_field, SEEDS[seeds][: len(SEEDS[seeds]) // 7]))
    for design in dict.fromkeys(DESIGNS):
        yield row(f"fields: {design}", [each for each in fields if each.design == design])
    yield row("all fields", fields)
    yield from targets("the clean corpus", [*trials, *forces, *written, *fields])


def on_composed_laws(seeds: Sequence[int]) -> tuple[list[Trial], list[Row]]:
    problems = [designed(seed, composition, noise=0.005, runs=3, samples=100) for seed in seeds]
    grown = [attempt(replace(each, terms=None)) for each in problems]
    found, listed = (sum(t.error < RIGHT for t in own) for own in (grown, map(attempt, problems)))
    theirs = sum(error_of_operon(each) < RIGHT for each in grown)
    measured = f"{found} right with no terms, {listed} with them listed; Operon: {theirs}"
    comparison = "the same", "90% of those listed", measured, found >= 0.9 * listed
    return grown, [row("composed laws, no terms", grown), comparison]


def on_networks(seeds: Sequence[int]) -> tuple[list[Trial], list[Row]]:
    problems = [designed(seed, network, noise=0.03, runs=3, samples=25) for seed in seeds]
    grown = [attempt(replace(each, terms=None)) for each in problems]
    found = sum(each.error < 0.02 for each in grown)
    known = sum(error_as_written(each) < 0.02 for each in problems)
    measured = f"{found} within 2% with no terms, {known} with the reactions known"
    comparison = "the same", "85%", measured, found >= 0.85 * len(seeds)
    return grown, [row("networks, no terms", grown), comparison]
