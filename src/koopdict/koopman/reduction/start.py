"""From a record and the settings to started features, and the pairs that they see."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from torch import nn

from koopdict.data.records import Series
from koopdict.dictionaries import Coordinates, Dictionary, Gaussians, Projected, as_dictionary
from koopdict.errors import InputError
from koopdict.koopman.learning.features import Features
from koopdict.koopman.reduction.sizing import choose_size, oscillates
from koopdict.koopman.reduction.tica import Reduction, reduce
from koopdict.koopman.samples.delays import count_delays, delayed
from koopdict.koopman.samples.pairs import Pairs
from koopdict.settings import check_size

FEW_INPUTS = 4  # Gaussians can cover so many dimensions; more are projected
START_SAMPLES = 5000
_FEWEST_PAIRS = 20  # to cross-validate: one in each block
_TRAINING_PAIRS = 10_000  # a projected dictionary's few hundred numbers need no more
_FEWEST_WINDOWS = 300  # that do not overlap, for a dozen Gaussians of delays
_SPARE = 16  # coordinates that a projection may turn towards
_LARGEST_LOSS = 0.5  # of the inputs' variance in an SVD, before the user is told


@dataclass(frozen=True)
class Start:
    """Features, before training."""

    features: Features
    variables: list[str]  # of the record, as the dictionary spells them
    lag: int
    delays: int
    windows: Series  # the record, delayed
    series: Series  # as the features see it: those windows, encoded if there is a reduction
    pairs: Pairs  # of that series
    training: Pairs  # from which w is learned
    takes_indicators: bool  # they may join a dictionary that nobody has chosen
    is_legacy: bool  # a checkpoint of version 2 or less ends as its release ended it
    reduction: Reduction | None
    is_cycle: bool  # whether the slowest processes of that reduction oscillate
    notes: list[str]

    @cached_property
    def window_pairs(self) -> Pairs:
        """The same pairs before they were encoded."""
        return Pairs.of(self.windows, self.lag, self.pairs.stride)

    def at(self, lag: int) -> Start:
        """Give the same features, with the pairs of another lag."""
        return replace(self, lag=lag, pairs=Pairs.of(self.series, lag, self.pairs.stride))

    @property
    def searched(self) -> float:
        """How many directions TICA picked from, in effect: the more, the stronger its noise."""
        if self.reduction is None:
            return 0
        # Any filter of a window persists, so with delays only cross-validation tells signal.
        return math.inf if self.delays and not self.reduction.rank else self.reduction.searched

    @property
    def left_out(self) -> list[str]:
        """Say what an SVD has dropped, if that is much."""
        if self.reduction is None or self.reduction.lost < _LARGEST_LOSS:
            return []
        return [
            "The inputs are too many for TICA on these data, so an SVD went first. It left out "
            f"{self.reduction.lost:.0%} of their variance, and any slow process that lies only "
            "there. Fewer inputs, or more samples, lose less."
        ]


def start(settings: Any, record: Series, rng: np.random.Generator, version: int) -> Start:
    """Place a copy of an `EDMD`'s dictionary on the data, behind its delays and its projection.

    A checkpoint of an earlier format `version` needs the dictionary that its release chose.
    """
    given: nn.Module = Gaussians(None) if settings.dictionary is None else settings.dictionary
    dictionary: Any = as_dictionary(copy.deepcopy(given))
    variables = dictionary.spell(record.names)
    record = with_angles(record, dictionary)
    lag = 1 if settings.lag == "auto" else settings.lag  # the choice comes after training
    is_legacy, automatic = version < 3, settings.delays == "auto"
    delays = count_delays(record, lag, not is_legacy) if automatic else int(settings.delays)
    notes = [f"Delays, as forecasts ask for them: {delays}."] * automatic
    windows = delayed(replace(record, names=variables), delays)
    series, pairs = windows, Pairs.of(windows, lag, settings.stride)
    is_default = is_free(dictionary) and dictionary.n is None
    projects = _projects(settings.projection, dictionary, pairs, delays)
    if isinstance(dictionary, Gaussians) and (projects or delays):
        dictionary.periodic = None  # the series now tells which columns are angles

    is_left_open = is_default and (settings.lag, settings.projection) == ("auto", "auto")
    reduction, is_cycle = None, False
    if projects or (is_left_open and len(pairs) >= _FEWEST_PAIRS):
        reduction = _reduced(settings, windows, lag, delays)
        is_cycle = oscillates(reduction, lag + delays * is_legacy, settings.stride)
        # Gaussians of a single transient are only functions of time, and fake other processes.
        is_short = delays > 0 and len(pairs) < _FEWEST_WINDOWS * (delays + 1) and not is_legacy
        is_linear = is_left_open if is_cycle else is_short and settings.projection == "auto"
        if is_default and is_linear and reduction.rank:
            dictionary, reduction, projects = Coordinates(), reduction.leading(reduction.rank), True

    if projects and reduction:
        arguments = settings, dictionary, reduction, lag + delays, is_cycle
        features, training = _projected(*arguments, rng)
        if (used := len(features.dictionary.variables)) < training.variables:
            reduction, training = reduction.leading(used), training.leading(used)
        series, pairs = reduction.series, Pairs.of(reduction.series, lag, settings.stride)
        notes.append(_projection_note(features.dictionary, len(windows.names)))
    else:
        features, training = placed(dictionary, windows, pairs, len(pairs), rng), pairs
    has_gaussians = any(features.dictionary.bounded())
    return Start(
        features=features,
        variables=variables,
        lag=lag,
        delays=delays,
        windows=windows,
        series=series,
        pairs=pairs,
        training=training,
        takes_indicators=is_default and has_gaussians and not (delays or is_legacy),
        is_legacy=is_legacy,
        reduction=reduction if projects else None,
        is_cycle=is_cycle,
        notes=notes,
    )


def with_angles(record: Series, dictionary: Dictionary) -> Series:
    """Let Gaussians that name the angles overrule the record."""
    if not isinstance(dictionary, Gaussians) or dictionary.periodic is None:
        return record
    return replace(
        record, periodic=Gaussians(1, periodic=dictionary.periodic).build(record.names).angles
    )


def _projects(projection: Any, dictionary: Dictionary, pairs: Pairs, delays: int) -> bool:
    """Settle "auto": a dictionary that is tied to the inputs themselves keeps seeing them."""
    if projection != "auto":
        return projection is not None
    if len(pairs) - delays < _FEWEST_PAIRS:
        return False
    if isinstance(dictionary, Coordinates):
        return len(pairs) < 2 * pairs.variables
    sized = getattr(dictionary, "n", 0) is None
    return is_free(dictionary) and (pairs.variables > FEW_INPUTS or bool(delays and sized))


def is_free(dictionary: Any) -> TypeGuard[Any]:
    """Tell whether these are Gaussians with nothing given in the inputs' units."""
    return type(dictionary) is Gaussians and dictionary.centres is dictionary.bandwidth is None


def _reduced(settings: Any, windows: Series, lag: int, delays: int) -> Reduction:
    """Find the coordinates that a projection may see."""
    directions = 0 if settings.projection == "auto" else int(settings.projection)
    # Windows that overlap predict each other trivially, so what persists is judged across a gap.
    count = len(Pairs.of(windows, lag + delays, settings.stride))
    _check_count(count, _FEWEST_PAIRS, "a projection")
    # TICA lends the best of d noise directions a squared correlation of 4 d / pairs. Spare ones
    # would pass that off as a held-out gain.
    spare = _SPARE if not delays and 4 * len(windows.names) < 0.02 * count else 0
    wanted = max(spare, directions)
    reduction = reduce(windows, lag + delays, settings.stride, settings.reversible, wanted)
    if directions > len(reduction.series.names):
        raise InputError(
            f"projection is {directions}, but the data support only "
            f'{len(reduction.series.names)} directions. Lower it, or set it to "auto".'
        )
    return reduction


def _projected(
    settings: Any,
    dictionary: Any,
    reduction: Reduction,
    lag: int,
    is_cycle: bool,
    rng: np.random.Generator,
) -> tuple[Features, Pairs]:
    """Give the features of the reduced series, and the pairs to train on."""
    directions = None if settings.projection == "auto" else int(settings.projection)
    pairs = Pairs.of(reduction.series, lag, settings.stride)
    count, training = len(pairs), pairs.interleaved(_TRAINING_PAIRS)
    if not is_free(dictionary):
        whole = Projected(dictionary, directions) if directions else dictionary
        return placed(whole, reduction.series, training, count, rng), training
    _check_count(count, 2 * (dictionary.n or 0), f"{dictionary.n} functions")
    rank, seed = max(reduction.rank, directions or 1), int(rng.integers(2**31))
    sizes = count, rank, directions, is_cycle
    return choose_size(dictionary, training, *sizes, settings.reversible, seed), training


def placed(
    dictionary: Dictionary, series: Series, training: Pairs, count: int, rng: np.random.Generator
) -> Features:
    """Start a dictionary on the `training` pairs, if the series' `count` pairs are enough."""
    dictionary.build(dictionary.spell(series.names), series.angles)
    size, dimensions = len(dictionary.names()), training.variables
    check_size(size, "The number of functions in the dictionary")
    _check_count(
        count, max(2 * size, dimensions + 2, 4), f"{size} functions in {dimensions} dimensions"
    )
    sample = training.sample(START_SAMPLES)
    dictionary.start(sample, rng)
    dictionary.check_finite(sample)
    features = Features(dictionary)
    features.start(sample)
    return features


def _check_count(pairs: int, needed: int, purpose: str) -> None:
    if pairs < needed:
        raise InputError(
            f"{pairs} pairs of samples are too few for {purpose}. Give more samples (as rows), "
            "or use a smaller dictionary."
        )


def _projection_note(dictionary: Dictionary, inputs: int) -> str:
    if not isinstance(dictionary, Projected):
        seen = f"the slowest {len(dictionary.variables)} of TICA's coordinates, so it is linear"
    else:
        seen = f"{len(dictionary.dictionary.names())} functions of {dictionary.directions} learned"
        seen += " direction" + "s" * (dictionary.directions > 1)
        seen += f", and the slowest {dictionary.coordinates} of TICA's" * (
            dictionary.coordinates > 0
        )
    return f"The {inputs} inputs were projected: the dictionary holds {seen}."
