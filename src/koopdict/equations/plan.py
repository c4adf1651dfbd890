"""What the settings mean for each kind of fit: whether they count, and which steps they allow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, NamedTuple

from torch import nn

from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.model.equations import Equations
from koopdict.errors import InputError
from koopdict.training.solver import Solver


class Kind(StrEnum):
    """The kinds of fit. Terms may end as a regression or a force, and a field as a sparse one."""

    TARGETS = "targets"  # the left-hand sides were measured
    FUNCTIONS = "functions"  # a regression on derivatives, with a dictionary that is no formulas
    REGRESSION = "regression"  # the same with formulas
    TERMS = "terms"  # formulas, chosen and fitted by their solutions
    FORCE = "force"  # the same under a random force
    LAW = "law"
    LAW_WITH_FORCE = "law with force"
    FIELD = "field"  # a regression on a field's derivatives
    SPARSE_FIELD = "sparse field"  # chosen and fitted by its solution
    FIELD_LAW = "field law"  # written, and fitted by its solution along a line
    WEAK_LAW = "weak field law"  # the same in more dimensions, by a regression


LAWS = Kind.LAW, Kind.LAW_WITH_FORCE, Kind.FIELD_LAW, Kind.WEAK_LAW
FORCES = Kind.FORCE, Kind.LAW_WITH_FORCE
FIELDS = Kind.FIELD, Kind.SPARSE_FIELD


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `SINDy` and `PDEFind`."""

    dictionary: nn.Module | None = None
    variables: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    targets: Sequence[str] | None = None
    order: int | Mapping[str, int] = 1
    hidden: Sequence[str] | None = None
    noise: str | Mapping[str, float | str] = "auto"
    stochastic: bool | None = None
    refine: bool | None = None
    sparse: bool = True
    search: bool | None = None
    criterion: str = "significance"
    derivative: str = "auto"
    solver: Solver = field(default_factory=Solver)
    max_steps: int | None = None
    batch_size: int | None = None
    validation_fraction: float = 0.0
    seed: int = 0
    verbose: bool = False

    def changed(self) -> dict[str, Any]:
        """Give the settings that are not at their defaults. An empty list counts as None."""
        defaults, changed = Settings(), {}
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if name == "order" and isinstance(value, Mapping):
                value = max(value.values(), default=1)
            is_empty = isinstance(value, Sequence) and not value
            if not is_empty and repr(value) != repr(getattr(defaults, name)):
                changed[name] = value
        return changed

    def scans(self, dictionary: Dictionary) -> bool:
        """Tell whether the terms' parameters are searched for over their whole range."""
        is_asked = self.solver.exact if self.search is None else self.search
        has_parameters = isinstance(dictionary, Terms) and bool(dictionary.learned())
        # With hidden states, the rows of a regression are a mere guess.
        return is_asked and has_parameters and self.max_steps != 0 and not self.hidden


_L1 = "l1"  # stands, among the values of a rule, for any solver with that penalty


class Rule(NamedTuple):
    """What some kinds of fit do with a setting that is not at its default."""

    action: str  # "refuse", "warn" or "note"
    kinds: Sequence[Kind]
    reason: str
    values: Sequence[Any] = ()  # that it is about; by default, all
    where: Callable[[Equations], bool] | None = None  # if it is about some models only

    def applies(self, kind: Kind, value: Any, model: Equations | None) -> bool:
        if isinstance(value, Solver) and value.l1:
            value = _L1
        is_about_the_value = not self.values or value in self.values
        is_about_the_model = self.where is None or (model is not None and self.where(model))
        return kind in self.kinds and is_about_the_value and is_about_the_model


def _has_no_parameters(model: Equations) -> bool:
    return not (isinstance(model.dictionary, Terms) and model.dictionary.learned())


def _has_no_gaps(model: Equations) -> bool:
    return not model.law.open


def _has_no_choice(model: Equations) -> bool:
    """A law with stochastic=True and no dW has the terms of its force to choose."""
    return _has_no_gaps(model) and (model.force is None or bool(model.law.forces))


NEEDS_TIMES = "order, hidden, delay and refine need states over time. Give t in place of y."
NEEDS_FORMULAS = "order, hidden, delay and refine need formulas: Terms, Monomials, or their sum."
A_LAW_SAYS_SO = (
    "A Law says itself which states are hidden or of second order, and is fitted to states over "
    "time. Leave order, hidden, refine and y out."
)
_NEEDS_A_SOLUTION = (
    Rule("refuse", [Kind.TARGETS], NEEDS_TIMES),
    Rule("refuse", [Kind.FUNCTIONS], NEEDS_FORMULAS),
)
_NOT_TRAINED = Rule("note", LAWS, "a law is not trained, but fitted from many starts")
_WEIGHS_SOLUTIONS = "it weighs a fit of formulas to measurements over time, or of a Law"

# Every setting, with the kinds of fit that do not honour it.
RULES: dict[str, Sequence[Rule]] = {
    "dictionary": [],
    "variables": [],
    "inputs": [
        Rule("note", LAWS, "a whole law says itself what its inputs are", where=_has_no_gaps)
    ],
    "targets": [
        Rule(
            "note",
            [Kind.REGRESSION, Kind.TERMS, Kind.FORCE],
            "it names the columns of a y that holds measured left-hand sides",
        )
    ],
    "order": [*_NEEDS_A_SOLUTION, Rule("refuse", LAWS, A_LAW_SAYS_SO)],
    "hidden": [
        *_NEEDS_A_SOLUTION,
        Rule("refuse", LAWS, A_LAW_SAYS_SO),
        Rule("refuse", [Kind.FORCE], "A random force needs a Law for its hidden states."),
        Rule(
            "refuse",
            [Kind.REGRESSION],
            "Only a fit to the measurements can find hidden states. Leave refine out.",
        ),
    ],
    "noise": [
        Rule("warn", [Kind.FUNCTIONS, Kind.REGRESSION], _WEIGHS_SOLUTIONS),
        Rule("note", [Kind.TARGETS], "a regression is always least squares", ["equal"]),
        Rule("warn", [Kind.TARGETS], _WEIGHS_SOLUTIONS),
    ],
    "stochastic": [
        Rule(
            "refuse",
            [Kind.LAW_WITH_FORCE],
            "The law has a random force. Remove its dW, or leave stochastic out.",
            [False],
        )
    ],
    "refine": [
        Rule("refuse", [Kind.TARGETS], NEEDS_TIMES, [True]),
        Rule("refuse", [Kind.FUNCTIONS], NEEDS_FORMULAS, [True]),
        Rule("refuse", LAWS, A_LAW_SAYS_SO, [False]),
        Rule(
            "refuse",
            [Kind.FORCE],
            "A random force needs a fit to the measurements. Leave refine out.",
            [False],
        ),
    ],
    "sparse": [Rule("note", LAWS, "the law has no ? to choose terms for", where=_has_no_choice)],
    "search": [
        Rule(
            "note",
            [kind for kind in Kind if kind not in LAWS],
            "no listed term has a parameter to search for",
            where=_has_no_parameters,
        )
    ],
    "criterion": [
        Rule("note", [Kind.FORCE, *LAWS], "the likelihood, not a regression, chose the terms")
    ],
    "derivative": [
        Rule("note", [Kind.TARGETS, *FORCES, Kind.LAW, Kind.FIELD_LAW], "no derivative was needed")
    ],
    "solver": [
        _NOT_TRAINED,
        Rule("warn", [Kind.FORCE], "a drift has no L1 penalty, so all its terms were kept", [_L1]),
    ],
    "max_steps": [_NOT_TRAINED],
    "batch_size": [_NOT_TRAINED],
    "validation_fraction": [],
    "seed": [],
    "verbose": [],
}


def _applying(settings: Settings, kind: Kind, model: Equations | None = None) -> dict[str, Rule]:
    """Give, for each setting that a kind of fit does not honour, the first rule that says so."""
    applying: dict[str, Rule] = {}
    for name, value in settings.changed().items():
        for rule in RULES[name]:
            if rule.applies(kind, value, model):
                applying.setdefault(name, rule)
    return applying


def check_settings_for(settings: Settings, kind: Kind) -> None:
    """Refuse a setting that contradicts the kind of fit."""
    for rule in _applying(settings, kind).values():
        if rule.action == "refuse":
            raise InputError(rule.reason)


def unused_settings(settings: Settings, kind: Kind, model: Equations, action: str) -> list[str]:
    """Say which settings a kind of fit has ignored: those that are worth a "warn", or a "note"."""
    rules = _applying(settings, kind, model).items()
    return [f"{name} was ignored: {rule.reason}." for name, rule in rules if rule.action == action]


@dataclass(frozen=True)
class Plan:
    """What the stages after training may do."""

    selects: bool  # terms may be left out
    refits: bool  # the parameters may move again
    rescans: bool  # also to other optima
    grows: bool  # new terms may join
    by_condition: bool = False  # the price of a term is PDE-FIND's own
    l1: float = 0.0
    must_solve: bool = False  # the solutions are to be fitted, even where the regression is exact
    may_solve: bool = False  # they may be, where that helps
    may_be_random: bool = False  # a random force may be fitted, if the data show one
    caution: float = 0.0  # as for the `RegressionScorer`

    @classmethod
    def of_a_law(cls, settings: Settings, has_listed_terms: bool) -> Plan:
        return cls(
            selects=settings.sparse,
            refits=True,
            rescans=settings.search is not False,
            grows=not has_listed_terms,
            must_solve=True,
            may_solve=True,
        )

    @classmethod
    def of_terms(
        cls, settings: Settings, kind: Kind, dictionary: Dictionary, is_interrupted: bool
    ) -> Plan:
        solver = settings.solver
        selects = settings.sparse and not solver.l1
        # Only formulas have few enough parameters to be refitted hundreds of times.
        can_refit = isinstance(dictionary, Terms) and (selects or solver.exact)
        refits = can_refit and settings.max_steps != 0 and not is_interrupted
        can_solve = kind in (Kind.TERMS, Kind.FIELD) and not is_interrupted
        is_asked = settings.refine or settings.hidden or settings.noise != "auto"
        must_solve = kind == Kind.FORCE or (can_solve and bool(is_asked))
        return cls(
            selects=selects,
            refits=refits,
            rescans=refits and settings.scans(dictionary),
            grows=refits and selects and settings.dictionary is None,
            by_condition=settings.criterion == "pdefind" and kind != Kind.FORCE,
            l1=solver.l1,
            must_solve=must_solve,
            may_solve=must_solve or (can_solve and refits and settings.refine is None),
            may_be_random=kind == Kind.TERMS and settings.stochastic is None,
        )

    @property
    def selects_by_likelihood(self) -> bool:
        """Whether the solutions choose the terms, and not only their numbers."""
        return self.selects and not self.by_condition
