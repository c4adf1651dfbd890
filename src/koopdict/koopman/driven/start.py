"""From a record and the settings to the started features of a driven system."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from koopdict.data.labels import as_list, states_among
from koopdict.data.records import Series
from koopdict.dictionaries import Coordinates, Gaussians, Lifted, as_dictionary
from koopdict.errors import InputError
from koopdict.koopman.driven import excitation
from koopdict.koopman.driven.layout import Layout
from koopdict.koopman.driven.objective import FreeRun
from koopdict.koopman.learning.features import Features
from koopdict.koopman.reduction.start import START_SAMPLES, is_free, placed, with_angles
from koopdict.koopman.samples.delays import delayed, is_affordable
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.samples.stretches import Stretches
from koopdict.training.solver import Solver

_LADDER = (0, 1, 2, 3, 5, 8, 12, 20)
_WORTH = 0.2  # the gain in the logarithm of the squared error for which delays are added
_EXACT = 20.0  # such a score means errors of 5e-5 standard deviations
_WIDER = 3.0  # than the spacing of the centres: a law is smoother than an eigenfunction
_ALLOWED = {"projection": ("auto", None), "n_states": (None, 0)}  # other values are for spectra


@dataclass(frozen=True)
class DrivenStart:
    """Features, before training, and the data that they see."""

    features: Features
    layout: Layout
    record: Series  # with the inputs checked
    windows: Series  # that, delayed
    rows: Stretches  # from which w is learned
    notes: list[str]

    @property
    def variables(self) -> list[str]:
        """Of the record, as the dictionary spells them."""
        return self.record.names

    def objective(self, solver: Solver) -> FreeRun:
        """Give the objective for a copy of the features."""
        sample = self.rows.sample(START_SAMPLES)
        return FreeRun(copy.deepcopy(self.features), self.layout, sample, solver)


def start_driven(settings: Any, record: Series, rng: np.random.Generator) -> DrivenStart:
    """Place a copy of an `EDMD`'s dictionary on the windows of its states and past inputs."""
    given = as_dictionary(Gaussians(None) if settings.dictionary is None else settings.dictionary)
    states = states_among(record.names, settings.inputs)
    is_input = [name not in states for name in record.names]
    record = replace(with_angles(record, given), names=given.spell(record.names))
    _check_settings(settings, record)
    record, seed = with_inputs(record, is_input), int(rng.integers(2**31))
    has_feedback = excitation.has_feedback(record, is_input)

    def begin(dictionary: nn.Module, delays: int) -> DrivenStart:
        layout = Layout(is_input, record.angles, delays, feedthrough=False)
        begun = _begin(dictionary, record, layout, settings.validation_fraction, seed)
        if has_feedback or not excitation.acts_at_once(begun.features, layout, begun.windows):
            return begun
        return replace(begun, layout=replace(layout, feedthrough=True))

    delays, notes = settings.delays, []
    if delays == "auto":
        delays = _count_delays(begin, given, record)
        notes.append(f"Delays, as free runs ask for them: {delays}.")
    begun = begin(given, int(delays))
    notes.append(f"Inputs: {', '.join(np.compress(is_input, record.names))}.")
    if begun.layout.feedthrough:
        notes.append("An input already acts on the state in its own row.")
    if has_feedback:
        notes.append("The inputs respond to the state, so they are taken to act from the next row.")
    return replace(begun, notes=notes)


def _check_settings(settings: Any, record: Series) -> None:
    if settings.lag not in (1, "auto"):
        raise InputError(
            "A row's input acts until the next row, so a model with inputs has a lag of 1. For "
            f"longer steps, give every {settings.lag}th row, with each input's mean over its step."
        )
    given = [key for key, allowed in _ALLOWED.items() if getattr(settings, key) not in allowed]
    given += ["reversible"] * bool(settings.reversible) + ["weights"] * bool(record.weights)
    if given := given + ["the solver's l1"] * bool(settings._solver.l1):
        names = ", ".join(as_list(settings.inputs))
        raise InputError(f"A model that {names} drives has no use for {given[0]}. Leave it out.")


def with_inputs(series: Series, is_input: list[bool]) -> Series:
    """Refuse missing inputs, and hold each pair's input to its y, which may lack those columns."""
    check_inputs(series.trajectories, series.names, is_input)
    series = replace(series, periodic=(np.array(series.angles) & ~np.array(is_input)).tolist())
    if series.targets is None:
        return series
    targets, states = [np.array(x, dtype=float) for x in series.trajectories], ~np.array(is_input)
    for whole, y in zip(targets, series.targets):
        if y.shape[1] not in (len(states), states.sum()):
            raise InputError(f"The targets must be the {states.sum()} states, one row later.")
        whole[:, states] = y[:, states] if y.shape[1] == len(states) else y
    return replace(series, targets=targets)


def check_inputs(tables: list[np.ndarray], names: list[str], is_input: Any) -> None:
    """Refuse (samples, columns) tables in which an input is missing."""
    for number, table in enumerate(tables):
        for row, column in np.argwhere(np.isnan(table[:, is_input]))[:1]:
            where = f" of trajectory {number + 1}" * (len(tables) > 1)
            raise InputError(
                f"The input {np.compress(is_input, names)[column]} is missing in row {row + 1}"
                f"{where}, and a driven model needs every input. Fill it in, for instance with the "
                "value before it, or split the run there."
            )


def _begin(
    given: nn.Module, record: Series, layout: Layout, fraction: float, seed: int
) -> DrivenStart:
    windows, dictionary = delayed(record, layout.delays), copy.deepcopy(given)
    if isinstance(dictionary, Gaussians):
        dictionary.periodic = None  # the series tells which columns are angles
    lifted = Lifted(None if isinstance(dictionary, Coordinates) else dictionary, layout.memory)
    pairs = Pairs.of(windows, 1)
    features = placed(lifted, windows, pairs, len(pairs), np.random.default_rng(seed))
    if is_free(dictionary):
        dictionary.start_widths.mul_(_WIDER)
    return DrivenStart(features, layout, record, windows, Stretches.of(pairs, fraction), [])


def _score(begun: DrivenStart) -> float:
    training, held_out = begun.rows.split(1)
    return begun.objective(Solver()).score(training, held_out or training)


def _count_delays(
    begin: Callable[[nn.Module, int], DrivenStart], given: nn.Module, record: Series
) -> int:
    """Choose the delays by the held-out free runs of untrained models, and of linear ones.

    Their own errors hide what a longer memory gains. So a system that needs any delays gets the
    next count after the fewest that score well, unless those are exact already.
    """
    scores = []
    for delays in _LADDER:
        if delays and not is_affordable(record, 1, delays, len(record.names)):
            break
        try:
            scores.append(max(_score(begin(each, delays)) for each in (given, Coordinates())))
        except InputError:  # the dictionary has outgrown the data
            break
        if scores[-1] > _EXACT:
            return delays
    rung = next((i for i, score in enumerate(scores) if score >= max(scores) - _WORTH), 0)
    return _LADDER[min(rung + 1, len(scores) - 1)] if rung else 0
