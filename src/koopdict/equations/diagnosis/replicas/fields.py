"""Replicas of a field that was fitted by a regression: its stretches' solutions, with fresh noise.

A regression on thousands of points takes next to nothing from the errors, so nothing is taken from
the replicas. Besides white noise, each point may have an offset, as sensors and pixels do. Offsets
differ from one point to the next, and that tells them from a misfit, which is smooth.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from koopdict.equations.diagnosis.replicas import flexible
from koopdict.equations.diagnosis.replicas.records import OF_THE_ROUNDING, Records, n_records
from koopdict.equations.fields.stretches import Advanced
from koopdict.equations.regression.derivatives import rounding_noise
from koopdict.equations.verdict import Verdict

_MOST_POINTS = 100  # of one stretch
# Times the verdict's allowance for noisy starts and inputs, which rests on a single draw of them.
_FORESEEN = 2


def records_of_a_field(
    stretches: Sequence[Advanced], verdict: Verdict, rng: np.random.Generator
) -> Iterator[Records]:
    """Give each field's records. A series is the course at one point, during one stretch."""
    for field, name in enumerate(verdict.names):
        courses = [course for each in stretches for course in _courses(each, field)]
        if not courses:
            continue
        ages, measured, solution = np.concatenate(courses).T
        series = np.repeat(np.arange(len(courses)), list(map(len, courses)))
        errors = measured - solution
        variance = np.square(errors).mean()
        of_offsets = min(_variance_of_offsets(stretches, field), variance)

        count = n_records(len(errors))
        white = rng.normal(0, math.sqrt(variance - of_offsets), (count, len(errors)))
        offsets = rng.normal(0, math.sqrt(of_offsets), (count, len(courses)))
        all_errors = np.vstack([errors, white + offsets[:, series]])
        rounding = rounding_noise(np.diff(measured))
        foreseen = _FORESEEN * np.broadcast_to(verdict.allowance, len(verdict.names))[field]
        yield Records(
            column=name,
            series=series,
            readings=solution + all_errors,
            errors=all_errors,
            levels=np.zeros((0, len(errors))),  # the standard errors allow for any sizes
            terms=np.vstack([flexible.bumps(solution[None]), flexible.transients(ages)]),
            misfit=math.sqrt(variance),
            harmless=max(verdict.harmless[field], foreseen, OF_THE_ROUNDING * rounding),
        )


def _courses(stretch: Advanced, field: int) -> list[np.ndarray]:
    """List, for some points, the (times, 3) age, reading and solution after the start."""
    n_times = len(stretch.times)
    measured = stretch.measured[..., field].reshape(n_times, -1).T
    solution = stretch.solution[..., field].reshape(n_times, -1).T
    ages = stretch.times - stretch.times[0]
    is_compared = np.isfinite(measured - solution) & (ages > 0)
    points = np.flatnonzero(is_compared.any(1))
    return [
        np.column_stack([ages, measured[point], solution[point]])[is_compared[point]]
        for point in points[:: len(points) // _MOST_POINTS + 1]
    ]


def _variance_of_offsets(stretches: Sequence[Advanced], field: int) -> float:
    """Measure what is rough in space, yet stays from one snapshot to the next."""
    products = []
    for stretch in stretches:
        errors = (stretch.measured - stretch.solution)[1:, ..., field]
        rough = np.diff(errors, n=2, axis=1) / math.sqrt(6)  # which keeps a white variance
        products.append((rough[1:] * rough[:-1]).ravel())
    finite = np.concatenate(products)
    finite = finite[np.isfinite(finite)]
    return max(float(finite.mean()), 0.0) if len(finite) else 0.0
