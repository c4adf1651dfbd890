"""A posed problem, and the regression on which its dictionary is trained."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from koopdict.data.labels import states_among
from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import LAWS, Kind, Plan, Settings
from koopdict.equations.posing.law import law_in
from koopdict.equations.regression.objective import Residual
from koopdict.equations.regression.projection import Projection
from koopdict.equations.regression.rows import Regression
from koopdict.equations.search.order import in_order_of_the_data
from koopdict.equations.search.scan import scan
from koopdict.errors import InputError
from koopdict.formulas.spelling import respell
from koopdict.training.objective import NothingToTrain, Problem

MAX_DENSE_NUMBERS = 2**28  # points × terms: 2 GiB, of which a fit holds a few copies
_STARTING_POINTS = 200_000  # enough to tell a dictionary the ranges of its variables


@dataclass(frozen=True, kw_only=True)
class Posed(Problem):
    """A model without coefficients, and all that the later stages need to find them."""

    settings: Settings
    kind: Kind
    model: Equations
    wide_rows: Regression  # the rows, with the `coordinates` and the `fluxes` as last variables
    derivative: str  # how the left-hand sides were had
    measurements: Measurements | None = None  # of an ODE
    coordinates: Sequence[str] = ()  # that the dictionary lacks, and grown terms may hold
    fluxes: Sequence[str] = ()  # terms whose values the rows hold ready
    draw_noisier_rows: Callable[[], Regression] | None = None  # where the noise biases the rows
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def plan(self, is_interrupted: bool) -> Plan:
        if self.kind in LAWS:
            has_listed_terms = bool(law_in(self.settings.dictionary)[1] or self.model.space)
            return Plan.of_a_law(self.settings, has_listed_terms)
        return Plan.of_terms(self.settings, self.kind, self.model.dictionary, is_interrupted)

    @cached_property
    def noisier_rows(self) -> Regression:
        """The wide rows, of the same data with as much noise again."""
        assert self.draw_noisier_rows is not None
        return self.draw_noisier_rows()

    @property
    def data(self) -> Measurements:
        """The measurements, where there must be some."""
        assert self.measurements is not None
        return self.measurements

    @property
    def order(self) -> list[str]:
        """The variables as the data rank them. A field's derivatives have their own order."""
        if self.model.space:
            return []
        columns = self.wide_rows.points.numpy().T
        return in_order_of_the_data(dict(zip(self.model.arguments, columns)))

    @property
    def is_positive(self) -> bool:
        """Whether the measurements fall below 0 by noise at most, as amounts do."""
        data = self.measurements
        return data is not None and bool(np.all(data.extremes[0] > -0.5 * data.spread))


def posed_as_a_regression(
    record: Any,
    settings: Settings,
    model: Equations,
    wide_rows: Regression,
    lags: Mapping[str, float] | None = None,
    **known: Any,
) -> Posed:
    """Start and scan a model's dictionary on its rows, which were shifted by any `lags`.

    `known` holds the other fields of `Posed`.
    """
    dictionary, rng = model.dictionary, np.random.default_rng(settings.seed)
    rows = wide_rows.of_variables(len(model.arguments))
    training = rows.split(settings.validation_fraction)[0]
    allowed = dictionary.allowed(model.names)
    if len(training) <= allowed.sum(0).max():
        raise InputError(
            f"{len(training)} usable samples are too few for {allowed.sum(0).max()} terms in "
            "one equation. Give more samples (as rows), or fewer terms."
        )
    model = replace(model)  # a copy forgets the parameters that it has read
    dictionary.start(rows.sample(_STARTING_POINTS), rng)
    if isinstance(dictionary, Terms) and lags:
        values = {**dictionary.describe()["parameters"], **lags}
        dictionary.assign(dictionary.raw.new_tensor(list(values.values())))
    dictionary.check_finite(rows.points)
    if settings.scans(dictionary):
        scan(model, training, rng)
    return Posed(
        record=record,
        objective=Residual(Projection(dictionary, training), allowed, settings.solver),
        rows=rows,
        held_out_share=settings.validation_fraction,
        rng=rng,
        settings=settings,
        model=model,
        wide_rows=wide_rows,
        **known,
    )


def posed_as_a_law(
    record: Any,
    settings: Settings,
    kind: Kind,
    model: Equations,
    data: Measurements,
    warnings: Sequence[str],
) -> Posed:
    """A law has no regression to train. Its rows only serve a checkpoint to know the data by."""
    table = torch.from_numpy(np.nan_to_num(np.c_[data.times, data.readings, data.inputs]))
    rows = Regression(table, table[:, 1:2])
    return Posed(
        record=record,
        objective=NothingToTrain(settings.solver),
        rows=rows,
        held_out_share=settings.validation_fraction,
        rng=np.random.default_rng(settings.seed),
        settings=settings,
        kind=kind,
        model=model,
        wide_rows=rows,
        derivative="none",
        measurements=data,
        notes=data.notes,
        warnings=warnings,
    )


def second_order_among(columns: Sequence[str], settings: Settings) -> list[str]:
    """List the states whose equation is for their second derivative."""
    states, order = states_among(columns, settings.inputs), settings.order
    if not isinstance(order, Mapping):
        return states if order == 2 else []
    orders = dict(zip(respell(list(order), states), order.values()))
    if not set(orders) <= set(states):
        raise InputError(f"order must be by the states {', '.join(states)}, not {order!r}.")
    return [name for name in states if orders.get(name) == 2]


def check_memory(points: int, dictionary: Dictionary) -> None:
    """Refuse a fit whose table of terms would not fit in memory."""
    terms = len(dictionary.names())
    learned = sum(each.numel() for each in dictionary.learned())
    if terms * learned > MAX_DENSE_NUMBERS:
        raise InputError(
            f"{terms:,} terms with {learned:,} learned numbers have too many slopes to hold. "
            "Use fewer terms or variables, or set trainable=False."
        )
    numbers = points * (terms + int(dictionary.dependence().sum()))
    if numbers > MAX_DENSE_NUMBERS:
        raise InputError(
            f"The terms and their slopes at {points:,} points take {numbers / 2**27:.1f} GiB, "
            f"and the limit is {MAX_DENSE_NUMBERS // 2**27} GiB. Use fewer terms, or every "
            f"{math.ceil(numbers / MAX_DENSE_NUMBERS)}th sample."
        )
