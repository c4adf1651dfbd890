"""Drawn equations of one field or two, some with only five snapshots or eight sensors."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.corpus.laws import Generator, around
from benchmarks.corpus.trials import outcome
from benchmarks.fields.systems import Case, Law, Periodic, laplacian
from koopdict import InputError, PDEFind

RIGHT = 0.1  # the largest relative error of a rate, on a field that was not fitted
DESIGNS = "a line", "five snapshots", "a line", "eight sensors", "a plane"
NOISES = 0, 0.005, 0.01, 0.02, 0.05


@dataclass(frozen=True)
class FieldTrial:
    design: str
    law: Law
    error: float
    equations: list[str]
    warnings: list[str]
    seconds: float

    @property
    def outcome(self) -> str:
        return outcome(self.error < RIGHT, self.warnings)


def draw_law(rng: Generator, axes: str, is_simple: bool) -> Law:
    """Give diffusion with some transport, some reaction and, unless `is_simple`, a higher order."""
    transports = [{}, {"u_x": around(rng, 0.5)}, {"u*u_x": -around(rng, 0.7)}]
    rate = around(rng, 0.8)
    reactions = [{}, {"u": -rate / 2}, {"u": rate, "u^2": -rate}, {"u": rate, "u^3": -rate}]
    own = laplacian("u", around(rng, 0.1), axes) | rng.choice(transports) | rng.choice(reactions)
    kind = rng.choice(["plain", "dispersive", "fourth", "coupled"])
    if is_simple or kind == "plain":
        return {"u": own}
    if kind == "coupled":
        other = laplacian("v", around(rng, 0.05), axes) | {"v": -rate / 2, "u*v": around(rng, 0.7)}
        return {"u": own | {"u*v": -around(rng, 0.7)}, "v": other}
    higher = (
        {"u_xxx": around(rng, 0.05)} if kind == "dispersive" else {"u_xxxx": -around(rng, 0.01)}
    )
    return {"u": own | (higher if axes == "x" else {})}


def box_of(design: str) -> Periodic:
    return Periodic(2 * np.pi, *((48, 2) if design == "a plane" else (128, 1)))


def draw_start(law: Law, design: str, rng: Generator) -> list[np.ndarray]:
    finest = 2 if design == "eight sensors" else 4
    return [0.6 + 0.55 * box_of(design).random(finest, rng) for _ in law]


def attempt_field(seed: int) -> FieldTrial:
    rng, design = np.random.default_rng([seed, 2]), DESIGNS[seed % len(DESIGNS)]
    box = box_of(design)
    law, t = draw_law(rng, box.axes, not design.startswith("a ")), np.linspace(0, 2, 81)
    case, other = (box.solve(law, draw_start(law, design, rng), t, 2) for _ in range(2))
    measured = sampled(case, design).noisy(rng.choice(NOISES), seed)
    space = [measured.grid[axis] for axis in box.axes]
    model, started = PDEFind(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            model.fit(measured.fields, x=space, t=measured.grid["t"])
        except InputError as refusal:
            return FieldTrial(
                design, law, np.inf, [], [str(refusal)], time.process_time() - started
            )
    seconds = time.process_time() - started
    error = rate_error(model, other)
    return FieldTrial(design, law, error, model.equations(3), model.summary()["warnings"], seconds)


def rate_error(model: PDEFind, case: Case) -> float:
    """Give the worst relative error of a field's rate, away from the edges."""
    space = [points for axis, points in case.grid.items() if axis != "t"]
    rates = model.predict(case.fields, x=space, t=case.grid["t"])
    rates = rates if isinstance(rates, dict) else {"u": rates}
    inside = slice(None), *[slice(6, -6)] * len(space)
    return max(
        np.linalg.norm((rates[name] - true)[inside]) / np.linalg.norm(true[inside])
        for name, true in case.rates.items()
    )


def sampled(case: Case, design: str) -> Case:
    everything = slice(None)
    times, points = {
        "five snapshots": (slice(None, None, 20), slice(None, None, 2)),
        "eight sensors": (everything, slice(0, 64, 8)),
        "a plane": (slice(None, None, 2), everything),
    }.get(design, (everything, everything))
    fields = {name: u[times, points] for name, u in case.fields.items()}
    grid = case.grid | {"t": case.grid["t"][times], "x": case.grid["x"][points]}
    return replace(case, fields=fields, grid=grid)
