"""From a record and the settings to started features, and the pairs that they see."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import nn

from koopdict.data.records import Series
from koopdict.dictionaries import Coordinates, Dictionary, Gaussians, Projected, as_dictionary
from koopdict.errors import InputError
from koopdict.koopman.learning.features import Features
from koopdict.koopman.reduction.sizing import choose_size
from koopdict.koopman.reduction.tica import Reduction, reduce
from koopdict.koopman.samples.delays import count_delays, delayed
from koopdict.koopman.samples.pairs import Pairs
from koopdict.settings import check_size

FEW_INPUTS = 4  # Gaussians can cover so many dimensions; more are projected
START_SAMPLES = 5000
_FEWEST_PAIRS = 20  # to cross-validate: one in each block
_TRAINING_PAIRS = 10_000  # a projected dictionary's few hundred numbers need no more
_SPARE = 16  # coordinates that a projection may turn towards
_LARGEST_LOSS = 0.5  # of the inputs' variance in an SVD, before the user is told


@dataclass(frozen=True)
class Start:
    """Features, before training."""

    features: Features
    variables: list[str]  # of the record, as the dictionary spells them
    delays: int
    series: Series  # as the features see it: delayed, then encoded
    pairs: Pairs  # of that series
    training: Pairs  # from which w is learned
    is_default: bool  # whether indicators may join the dictionary, since nobody has chosen it
    reduction: Reduction | None = None
    notes: list[str] = field(default_factory=list)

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


def start(settings: Any, record: Series, rng: np.random.Generator) -> Start:
    """Place a copy of an `EDMD`'s dictionary on the data, behind its delays and its projection."""
    given: nn.Module = Gaussians(None) if settings.dictionary is None else settings.dictionary
    dictionary = as_dictionary(copy.deepcopy(given))
    variables = dictionary.spell(record.names)
    if isinstance(dictionary, Gaussians) and dictionary.periodic is not None:
        angles = Gaussians(1, periodic=dictionary.periodic).build(variables).angles
        record = replace(record, periodic=angles)
    automatic = settings.delays == "auto"
    delays = count_delays(record, settings.lag) if automatic else int(settings.delays)
    notes = [f"Delays, as forecasts ask for them: {delays}."] * automatic
    series = delayed(replace(record, names=variables), delays)
    pairs = Pairs.of(series, settings.lag, settings.stride)
    projects = _projects(settings.projection, dictionary, pairs, delays)
    if isinstance(dictionary, Gaussians) and (projects or delays):
        dictionary.periodic = None  # the series now tells which columns are angles
    is_default = _is_free(dictionary) and dictionary.n is None and not delays
    if not projects:
        features = _placed(dictionary, series, pairs, len(pairs), rng)
        return Start(features, variables, delays, series, pairs, pairs, is_default, notes=notes)
    features, reduction, training = _projected(settings, dictionary, series, delays, rng)
    pairs = Pairs.of(reduction.series, settings.lag, settings.stride)
    notes.append(_projection_note(features.dictionary, len(series.names)))
    return Start(
        features, variables, delays, reduction.series, pairs, training, is_default, reduction, notes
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
    return _is_free(dictionary) and (pairs.variables > FEW_INPUTS or bool(delays and sized))


def _is_free(dictionary: Any) -> bool:
    """Tell whether these are Gaussians with nothing given in the inputs' units."""
    return type(dictionary) is Gaussians and dictionary.centres is dictionary.bandwidth is None


def _projected(
    settings: Any, dictionary: Any, series: Series, delays: int, rng: np.random.Generator
) -> tuple[Features, Reduction, Pairs]:
    """Give the features, the coordinates that they see, and the pairs to train on."""
    directions = None if settings.projection == "auto" else int(settings.projection)
    # Windows that overlap predict each other trivially, so what persists is judged across a gap.
    lag, stride = settings.lag + delays, settings.stride
    count = len(Pairs.of(series, lag, stride))
    _check_count(count, _FEWEST_PAIRS, "a projection")
    # TICA lends the best of d noise directions a squared correlation of 4 d / pairs. Spare ones
    # would pass that off as a held-out gain.
    spare = _SPARE if not delays and 4 * len(series.names) < 0.02 * count else 0
    reduction = reduce(series, lag, stride, settings.reversible, max(spare, directions or 0))
    if (directions or 0) > len(reduction.series.names):
        raise InputError(
            f"projection is {directions}, but the data support only "
            f'{len(reduction.series.names)} directions. Lower it, or set it to "auto".'
        )
    training = Pairs.of(reduction.series, lag, stride).interleaved(_TRAINING_PAIRS)
    if _is_free(dictionary):
        _check_count(count, 2 * (dictionary.n or 0), f"{dictionary.n} functions")
        rank, seed = max(reduction.rank, directions or 1), int(rng.integers(2**31))
        features = choose_size(
            dictionary, training, count, rank, directions, settings.reversible, seed
        )
    else:
        whole = Projected(dictionary, directions) if directions else dictionary
        features = _placed(whole, reduction.series, training, count, rng)
    if (used := len(features.dictionary.variables)) < training.variables:
        return features, reduction.leading(used), training.leading(used)
    return features, reduction, training


def _placed(
    dictionary: Dictionary, series: Series, training: Pairs, count: int, rng: np.random.Generator
) -> Features:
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
