"""Laws with one unknown function: its error, its band, its formula, and two other ways to it."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from benchmarks.functions import fields, laws, peers, truths
from benchmarks.measure import Row
from koopdict.formulas.syntax import NUMPY, parse

LAWS = 40
SEED = 2026  # the method was developed on the seeds 1 to 3
_NUMBER = re.compile(r"(?<![\w.^])\d+\.?\d*(?:e[-+]?\d+)?|(?<=\^)\d+\.\d+")  # but no whole power
_EXACT = 1e-5  # the relative error of a formula of the true form, once its numbers are refitted


@dataclass(frozen=True)
class Outcome:
    label: str
    error: float
    covered: float  # the share of the grid on which the band holds the truth
    constants_covered: list[bool]
    is_named: bool | None  # None where the truth is no short formula
    seconds: float
    of_peers: list[float]  # the errors of fewer and more fixed Gaussians, and of a network
    summary: dict


def rows() -> Iterator[Row]:
    drawn(0, seed=1)[2].fit()  # the first fit pays for imports and the compiler
    outcomes = [outcome(number, SEED) for number in range(LAWS)]
    errors = np.array([[each.error, *each.of_peers] for each in outcomes])
    ours, fixed, thrice, network = (
        f"median {np.median(column):.1%}, worst {column.max():.0%}" for column in errors.T
    )
    yield (
        f"{LAWS} laws: the function's error",
        "median under 3%",
        ours,
        np.median(errors[:, 0]) < 0.03,
    )
    yield "the same with as many fixed Gaussians", "", fixed, None
    yield "the same with three times as many", "", thrice, None
    yield "the same with a small neural network", "", network, None
    for argument in "the time", "a state", "space":
        among = [each.error for each in outcomes if each.label.startswith(argument)]
        yield (
            f"the {len(among)} functions of {argument}",
            "",
            f"median {np.median(among):.1%}",
            None,
        )

    covered = np.mean([each.covered for each in outcomes])
    yield "the range on which the band holds the truth", "85%", f"{covered:.0%}", covered >= 0.85
    constants = [is_within for each in outcomes for is_within in each.constants_covered]
    yield "constants within their intervals", "", f"{sum(constants)} of {len(constants)}", None
    named = [each.is_named for each in outcomes if each.is_named is not None]
    yield "short truths named", "2 of 3", f"{sum(named)} of {len(named)}", np.mean(named) >= 2 / 3
    n_warned = sum(bool(each.summary["warnings"]) for each in outcomes)
    yield "fits that warn", "", f"{n_warned} of {LAWS}", None
    seconds = [each.seconds for each in outcomes]
    timing = f"median {np.median(seconds):.1f} s, longest {max(seconds):.0f} s"
    yield "time", "median at most 15 s", timing, np.median(seconds) <= 15


def drawn(number: int, seed: int) -> tuple[str, truths.Truth, laws.Study]:
    """The laws take turns, and two of three truths are short formulas."""
    kinds = {"the time": laws.OF_THE_TIME, "a state": laws.OF_A_STATE, "space": fields.OF_SPACE}
    every = [(argument, law) for argument, of_it in kinds.items() for law in of_it]
    rng = np.random.default_rng([seed, number])
    turn, place = divmod(number, len(every))
    truth = truths.irregular(rng) if (turn + place) % 3 == 2 else truths.short(rng)
    argument, law = every[place]
    return f"{argument}: {law.__name__}, {truth.name}", truth, law(rng, truth)


def outcome(number: int, seed: int) -> Outcome:
    label, truth, study = drawn(number, seed)
    started = time.process_time()
    estimator = study.fit()
    seconds = time.process_time() - started
    summary = estimator.summary()
    found = summary["functions"]["f"]
    points = np.linspace(*study.visited, 101)
    true = study.function(points)

    def on_the_points(key: str) -> np.ndarray:
        return np.interp(points, found["grid"][study.argument], np.array(found[key], float))

    intervals = {name: np.array(summary["intervals"][name], float) for name in study.constants}
    return Outcome(
        label=label,
        error=float(np.linalg.norm(on_the_points("value") - true) / np.linalg.norm(true)),
        covered=float(np.mean((on_the_points("low") <= true) & (true <= on_the_points("high")))),
        constants_covered=[
            intervals[name][0] <= value <= intervals[name][1]
            for name, value in study.constants.items()
        ],
        is_named=truth.n_numbers and has_the_form(found["formula"], truth, study, points),
        seconds=seconds,
        of_peers=peers.errors_of_peers(study, estimator, points),
        summary=summary,
    )


def has_the_form(
    formula: str | None, truth: truths.Truth, study: laws.Study, points: np.ndarray
) -> bool:
    """Tell whether other numbers make a formula the truth itself, with at most one too many."""
    if formula is None:
        return False
    texts = [text for text in _NUMBER.findall(formula) if text != "1"]
    names = iter(f"k{j}" for j in range(len(texts)))
    form = parse(_NUMBER.sub(lambda match: "1" if match[0] == "1" else next(names), formula))
    true = study.function(points)

    def errors(numbers: np.ndarray) -> np.ndarray:
        known = {f"k{j}": x for j, x in enumerate(numbers)} | {study.argument: points}
        return np.nan_to_num(form.evaluate(known, NUMPY) - true) / np.linalg.norm(true)

    best = least_squares(errors, list(map(float, texts)), x_scale="jac", gtol=1e-14)
    return len(texts) <= truth.n_numbers + 1 and np.linalg.norm(best.fun) < _EXACT
