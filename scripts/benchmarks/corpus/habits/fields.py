"""Fields with habits. Each point has a sensor of its own."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.corpus.fields import (
    DESIGNS,
    NOISES,
    RIGHT,
    box_of,
    draw_law,
    draw_start,
    rate_error,
    sampled,
)
from benchmarks.corpus.habits import sensors, sizes
from benchmarks.corpus.habits.problem import HabitProblem
from benchmarks.corpus.habits.sizes import Habits
from benchmarks.corpus.laws import Generator
from benchmarks.fields.systems import Case, Law
from koopdict import PDEFind

TIMES = np.linspace(0, 2, 81)  # as in the clean corpus
PROBES = 8  # in the design "eight sensors", the only one that a logger would record
PATCHES = 4  # the largest wavenumber of a lacking term's pattern, as of the starts


def unlisted(seed: int, rng: Generator) -> HabitProblem:
    design = str(rng.choice(DESIGNS))
    box = box_of(design)
    known = draw_law(rng, box.axes, is_simple=not design.startswith("a "))
    start = draw_start(known, design, rng)
    plain = box.solve(known, start, TIMES, 2)
    habits = sizes.draw_habits(rng, _senseless(plain, design))

    u = plain.fields["u"]
    speed = sizes.mean_speed(TIMES, u).mean()
    time_scale = u.std() / speed
    law = _whole_law(known, habits, speed / u.mean(), time_scale, rng)
    pattern = box.random(PATCHES, rng)

    def solve(start: list[np.ndarray], t: np.ndarray) -> Case:
        starts = dict(zip(known, start)) | {"p": pattern / pattern.std(), "w": start[0]}
        return box.solve(law, [starts[name] for name in law], t, 2)

    t = TIMES
    if "dense logging" in habits:
        t = np.linspace(0, TIMES[-1], round(habits["dense logging"] / PROBES))
    case = solve(start, t)
    unit = sensors.count_unit(habits, [case.fields[name] for name in known])
    truth = _as_judged(case, known, unit)
    other = _as_judged(solve(draw_start(known, design, rng), TIMES), known, unit)

    felt = truth.fields
    if "lag" in habits:
        felt = {name: sensors.lagged(t, felt[name], habits["lag"] * time_scale) for name in felt}
    seen = sampled(replace(truth, fields=felt), design)
    noise = rng.choice(NOISES)
    readings = {
        name: sensors.read([values], habits, noise, values.std(), rng)[0]
        for name, values in seen.fields.items()
    }
    grid = {"x": [seen.grid[axis] for axis in box.axes], "t": seen.grid["t"]}
    error = partial(rate_error, case=other)
    return HabitProblem(habits, truth, PDEFind(), readings, grid, error, RIGHT)


def _senseless(case: Case, design: str) -> list[str]:
    senseless = ["jumps", "short runs"]
    if design != "eight sensors":
        senseless.append("dense logging")
    if any(values.min() < 0 for values in case.fields.values()):
        senseless.append("counts")
    return senseless


def _whole_law(
    known: Law, habits: Habits, relative_speed: float, time_scale: float, rng: Generator
) -> Law:
    """Add growth in a fixed pattern p, or an exchange with a phase w that does not move."""
    law = {name: dict(terms) for name, terms in known.items()}
    if "lacking term" in habits:
        law["u"]["p*u"] = habits["lacking term"] * relative_speed
        law["p"] = {}
    if "lacking state" in habits:
        exchange = habits["lacking state"] / time_scale
        relaxation = 1 / (sizes.LACKING_TIME.draw(rng) * time_scale)
        law["u"] |= {"u": law["u"].get("u", 0) - exchange, "w": exchange}
        law["w"] = {"u": relaxation, "w": -relaxation}
    return law


def _as_judged(case: Case, known: Law, unit: float) -> Case:
    """Keep the known fields and their whole rates, `unit` times as large."""
    fields = {name: unit * case.fields[name] for name in known}
    rates = {name: unit * case.rates[name] for name in known}
    return replace(case, fields=fields, rates=rates)
