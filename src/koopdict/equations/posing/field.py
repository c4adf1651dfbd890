"""Posing fields: which derivatives are needed, how the edges behave, and the rows."""

import copy
import math
from functools import partial

import numpy as np
from torch import nn

from koopdict.data.labels import states_among
from koopdict.data.records import SPACE_NAMES, Fields
from koopdict.dictionaries import Dictionary, Terms, as_dictionary
from koopdict.dictionaries.terms import as_terms
from koopdict.equations.fields.flaws import filled
from koopdict.equations.fields.library import Standard
from koopdict.equations.fields.lines import edges_of
from koopdict.equations.fields.rows import field_rows
from koopdict.equations.fields.sparse import FEW
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import Kind, Settings, check_settings_for
from koopdict.equations.posing.posed import (
    MAX_DENSE_NUMBERS,
    Posed,
    check_memory,
    posed_as_a_regression,
    second_order_among,
)
from koopdict.equations.regression.forms import Form
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import Variables
from koopdict.errors import InputError

_FEWEST_ON_A_RING = 6  # points; the ends of fewer would often seem to join by chance
_EVEN = 0.1  # of the mean step: by so much, the steps of a few points on a ring may differ


def pose_field(fields: Fields, settings: Settings) -> Posed:
    check_settings_for(settings, Kind.FIELD)
    standard = standard_library(fields, settings)
    coordinates = [*SPACE_NAMES[: len(fields.space)], "t"]
    dictionary = _built(settings.dictionary or standard.terms(), fields, standard, coordinates)
    check_memory(sum(math.prod(run.shape[:-1]) for run in fields.runs), dictionary)
    edges = edges_in(fields, standard.fields)
    model = Equations(
        dictionary=dictionary,
        coefficients=np.zeros(0),
        names=standard.fields,
        kind="pde",
        columns=fields.names,
        time_name="t",
        space=fields.space,
        periodic=edges in ("periodic", "repeated"),
        second_order=standard.second,
        edges=edges,
    )
    if settings.refine and not is_solvable(model):
        raise InputError(
            "A field's solution is fitted only in one dimension of space, at first order in "
            "time, and for formulas. Leave refine out."
        )
    fluxes = {form.text: form for form in standard.forms() if form.is_flux}
    if settings.dictionary:  # nothing grows then
        coordinates, fluxes = [], {}
    forms = list(fluxes.values())
    rows, method, notes = field_rows(model, fields, settings.derivative, coordinates, forms)
    # The rates of second order are smoothed before the rows are made, which hides their noise.
    draw = partial(_noisier_rows, model, fields, settings.derivative, coordinates, forms)
    return posed_as_a_regression(
        fields,
        settings,
        model,
        rows,
        kind=Kind.FIELD,
        derivative=method,
        coordinates=coordinates,
        fluxes=list(fluxes),
        draw_noisier_rows=None if standard.second else draw,
        notes=notes,
    )


def _noisier_rows(
    model: Equations, fields: Fields, method: str, coordinates: list[str], fluxes: list[Form]
) -> Regression:
    return field_rows(model, fields, method, coordinates, fluxes, with_more_noise=True)[0]


def standard_library(fields: Fields, settings: Settings) -> Standard:
    """Give the terms that these fields are offered by default."""
    names = states_among(fields.names, settings.inputs)
    return Standard(
        fields=names,
        inputs=[name for name in fields.names if name not in names],
        second=second_order_among(fields.names, settings),
        axes="".join(SPACE_NAMES[: len(fields.space)]),
        highest=2 if min(map(len, fields.space)) <= FEW else 4,
        room=MAX_DENSE_NUMBERS // sum(run[..., 0].size for run in fields.runs),
    )


def is_solvable(model: Equations) -> bool:
    """Tell whether the likelihood can fit a field's solution."""
    return len(model.space) == 1 and not model.second_order and isinstance(model.dictionary, Terms)


def _built(
    given: nn.Module, fields: Fields, standard: Standard, coordinates: list[str]
) -> Dictionary:
    """Build a copy of a dictionary on the derivatives in use. Each one costs rows at the edges."""
    rates = [f"{name}_t" for name in standard.second]
    known = Variables.derivative_names([*fields.names, *rates], len(fields.space))
    axes = {name: along for name, (_, along) in known.items()}
    basic = [x for x, along in axes.items() if len(along) <= 2 and list(along) == sorted(along)]
    dictionary = as_terms(as_dictionary(copy.deepcopy(given)), basic)
    always = 1 if isinstance(dictionary, Terms) else 2  # the order up to which all are computed
    wanted = {*dictionary.mentions(), *(name for name in basic if len(axes[name]) <= always)}
    return dictionary.build([name for name in (*known, *coordinates) if name in wanted])


def edges_in(fields: Fields, names: list[str]) -> str:
    """Tell how the edges behave, from the liveliest run."""
    run, times = max(zip(fields.runs, fields.times), key=lambda pair: np.nanstd(pair[0]))
    without_gaps = filled(run, [times, *fields.space])[0]
    edges = edges_of(without_gaps[..., list(map(fields.names.index, names))])
    return edges if edges == "fixed" or all(map(_may_be_a_ring, fields.space)) else "moving"


def _may_be_a_ring(x: np.ndarray) -> bool:
    """A few sensors at uneven places, as down a borehole, do not go round."""
    steps = np.diff(x)
    return len(x) > FEW or (len(x) >= _FEWEST_ON_A_RING and np.ptp(steps) < _EVEN * steps.mean())
