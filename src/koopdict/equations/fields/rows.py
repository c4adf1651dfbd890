"""The rows of a regression from measured fields, without those that touch one of their `flaws`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopdict.data.records import Fields
from koopdict.equations.fields.flaws import filled, sharp_start, unresolved, widened
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.derivatives import (
    along,
    differences,
    field_noise,
    noise_level,
    noise_like,
    smooth,
)
from koopdict.equations.regression.differentiation import differentiate
from koopdict.equations.regression.forms import Form
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import GAPS, Variables
from koopdict.errors import InputError

_FEWEST_LEFT = 0.2  # of the rows; with fewer, it is better to narrow the windows
_NARROWINGS = (1.0, 0.7, 0.5, 0.35)  # of the windows, until enough of them fit between the gaps
_CLEAN = 1e-6  # of a field's spread: with less noise, smoothing would only add an error


@dataclass(frozen=True)
class Run:
    """One run of a model's fields, with its gaps filled in."""

    values: np.ndarray  # (times, *space, fields)
    times: np.ndarray
    space: list[np.ndarray]
    is_missing: np.ndarray  # (times, *space, columns): where nothing was measured
    gaps: np.ndarray  # (times, *space): where the values are a mere patch
    rough: np.ndarray  # likewise: at fronts that the grid does not resolve
    skipped: int  # first snapshots that were too sharp for the grid

    def within(self, times: slice, *space: slice) -> Run:
        """Keep some times, and a box in space if one is given."""
        box = (times, *space)
        return replace(
            self,
            values=self.values[box],
            times=self.times[times],
            space=[x[part] for x, part in zip(self.space, space)] if space else self.space,
            is_missing=self.is_missing[box],
            gaps=self.gaps[box],
            rough=self.rough[box],
        )


def prepared(model: Equations, fields: Fields) -> list[Run]:
    """Fill the gaps, mark the fronts, drop a sharp start, and add the rates for second order."""
    evolving = [model.columns.index(name) for name in model.names]
    runs = []
    for measured, times in zip(fields.runs, fields.times):
        grids = [times, *fields.space]
        values, gaps = filled(measured, grids)
        rough = unresolved(values[..., evolving], grids) & ~widened(gaps)
        skipped = sharp_start(values[..., evolving], times)
        run = Run(values, times, fields.space, np.isnan(measured), gaps, rough, skipped)
        run = run.within(slice(skipped, None))
        runs.append(replace(run, values=with_rates(model, run.values, run.times)))
    # The liveliest run comes first, since it sets the windows.
    return sorted(runs, key=lambda run: -run.values[..., evolving].std(0).sum())


def with_rates(model: Equations, run: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Append to (times, *space, columns) the rates of the fields of second order."""
    rates = []
    for name in model.second_order:
        field = run[..., model.columns.index(name)]
        if noise_level(field, times, 0) > _CLEAN * field.std():
            field = smooth(field, times, 0)
        rates.append(along(differences(times, 1), field, 0)[..., None])
    return np.concatenate([run, *rates], axis=-1) if rates else run


def noisier(run: Run, rng: np.random.Generator) -> np.ndarray:
    """Give a run's (times, *space, fields) values, each with as much noise again as it has."""
    grids = [run.times, *run.space]
    noises = [noise_like(field, grids, rng) for field in np.moveaxis(run.values, -1, 0)]
    return run.values + np.stack(noises, -1)


def noise_and_spread(runs: list[Run], places: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Give the (places,) noise of some fields in the liveliest run, and their spread in all."""
    liveliest = runs[0]
    grids = [liveliest.times, *liveliest.space]
    noise = [field_noise(liveliest.values[..., j], grids) for j in places]
    values = np.concatenate([run.values[..., places].reshape(-1, len(places)) for run in runs])
    deviations = values.std(0)
    sizes = np.where(deviations > 0, deviations, np.abs(values).max(0))
    return np.array(noise), np.where(sizes > 0, sizes, 1)


def field_rows(
    model: Equations,
    fields: Fields,
    method: str,
    coordinates: Sequence[str] = (),
    fluxes: Sequence[Form] = (),
    with_more_noise: bool = False,
) -> tuple[Regression, str, list[str]]:
    """Differentiate the fields. Also gives the method taken, and notes on what was left out.

    The `coordinates` follow the dictionary's variables, and then come the `fluxes`. If too few
    rows are clear of gaps and fronts, the windows narrow; and then the fronts are put up with.
    `with_more_noise` gives the very same rows, of fields to which their noise was added once more.
    """
    names = [*model.arguments, *coordinates, *(form.text for form in fluxes)]
    variables = Variables(model.fields, fields.space, "t", names, fluxes)
    runs = prepared(model, fields)
    twins = None
    if with_more_noise:
        rng = np.random.default_rng(0)
        twins = [noisier(run, rng) for run in runs]
    gaps_and_fronts = [run.gaps | run.rough for run in runs]
    gaps_only = [run.gaps for run in runs]
    for marks, narrowing in itertools.product((gaps_and_fronts, gaps_only), _NARROWINGS):
        found = _clear_rows(model, variables, runs, marks, method, narrowing, twins)
        if found.share > _FEWEST_LEFT:
            break
    if not found.share:
        raise InputError(
            "Every window touches a gap in the field. Fill some gaps in, or cut them off."
        )

    notes = [
        f"The start is too sharp for the grid; snapshots left out: {skipped}."
        for skipped in dict.fromkeys(run.skipped for run in runs)
        if skipped
    ]
    if found.share < 1:
        notes.append(
            f"{1 - found.share:.0%} of the rows touch a gap or a front that the grid does not "
            "resolve, and were left out."
        )
    return found.rows, found.method, [*notes, found.note]


@dataclass(frozen=True)
class _ClearRows:
    rows: Regression
    method: str  # that was taken
    note: str  # on why
    share: float  # of all rows


def _clear_rows(
    model: Equations,
    variables: Variables,
    runs: list[Run],
    marks: list[np.ndarray],
    method: str,
    narrowing: float,
    twins: list[np.ndarray] | None,
) -> _ClearRows:
    """Differentiate, and leave out the rows that touch one of each run's (times, *space) marks.

    The marks go along as one more field. So they are cut and averaged just as the data are.
    """
    values = [run.values for run in runs]
    has_marks = any(each.any() for each in marks)
    if has_marks:
        values = _with_marks(values, marks)
        twins = _with_marks(twins, marks) if twins else None
        fields = [*variables.fields, GAPS]
        variables = replace(variables, fields=fields, names=[*variables.names, GAPS])
    # A field of second order takes part too, since it shows the noise that its smoothed rate hides.
    evolving = [model.fields.index(name) for name in [*model.driven, *model.second_order]]
    times = [run.times for run in runs]
    terms = len(model.dictionary.names())
    rows, taken, note = differentiate(
        variables, values, times, evolving, method, terms, narrowing, twins
    )
    rows = rows.of_first(len(model.names))
    share = 1.0
    if has_marks:
        rows, share = _without_marked(rows)
    return _ClearRows(rows, taken, note, share)


def _with_marks(runs: list[np.ndarray], marks: list[np.ndarray]) -> list[np.ndarray]:
    return [np.concatenate([run, widened(each)[..., None]], -1) for run, each in zip(runs, marks)]


def _without_marked(rows: Regression) -> tuple[Regression, float]:
    """Drop the last variable, and the rows in which it is not 0. Also gives the share left."""
    touches = rows.integrate(rows.points[:, -1:]).reshape(rows.values.shape[:-1])
    is_clear = touches == 0
    if rows.windows:  # those keep their grid, and are set to 0
        mask = is_clear[..., None]
        rows = replace(rows, grid=rows.grid[..., :-1], values=rows.values * mask, mask=mask)
    else:
        rows = replace(rows, grid=rows.grid[is_clear][:, :-1], values=rows.values[is_clear])
    return rows, float(is_clear.double().mean())
