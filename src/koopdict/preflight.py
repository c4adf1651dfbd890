"""Mistakes in a composed config that show before torch is imported, which takes seconds.

The objects refuse all of them again when they are built, and more besides.
"""

from typing import Any

from koopdict import settings as rules
from koopdict.data.labels import as_list, states_among
from koopdict.errors import InputError
from koopdict.formulas.law import read_any_law, read_law
from koopdict.formulas.spelling import check_parameters
from koopdict.formulas.syntax import parse

# Keys that users think of as part of the data or the solver, but that an estimator takes.
FOR_THE_ESTIMATOR: dict[str, dict[str, Any]] = {
    "data": {"lag": 1, "stride": 1, "inputs": None},
    "solver": {"batch_size": None},
}


def check_config(settings: dict[str, Any]) -> None:
    """Refuse bad values, formulas that cannot be read, and paths that lead nowhere."""
    if not isinstance(settings["seed"], int) or settings["seed"] < 0:
        raise InputError(f"seed must be a whole number ≥ 0, not {settings['seed']!r}.")
    for key, kind in {"apply": "model", "ckpt_path": "checkpoint"}.items():
        if settings[key]:
            rules.check_file(str(settings[key]), kind)
    dictionary, solver = _ours(settings, "dictionary"), _ours(settings, "solver")
    for key in ("n", "degree"):
        if dictionary.get(key) is not None:
            rules.check_size(dictionary[key], f"dictionary.{key}")
    _symbols(dictionary)
    if settings["apply"]:
        return
    if "path" in dictionary:
        read_any_law(rules.law_text(dictionary["path"], dictionary.get("text")))
    if "name" in solver:
        rules.check_solver(**{key: solver[key] for key in ("name", "lr", "l1") if key in solver})
    data = {k: v for k, v in _ours(settings, "data").items() if k != "noise"}  # a simulator's own
    for group in data, dictionary, solver, _ours(settings, "estimator"):
        rules.check_settings(group)
    rules.check_settings(settings["trainer"])
    kind = settings["estimator"]["_target_"].rpartition(".")[2]
    for key, default in FOR_THE_ESTIMATOR["data"].items():
        if settings["data"].get(key, default) != default and key not in settings["estimator"]:
            raise InputError(f"data.{key} means nothing to {kind}. Leave it out.")


def check_names(settings: dict[str, Any], record: Any) -> None:
    """Refuse inputs that are no columns, and names in an ODE's terms that misspell one."""
    estimator, dictionary = _ours(settings, "estimator"), _ours(settings, "dictionary")
    if "inputs" not in estimator:
        return
    states_among(record.names, estimator["inputs"])
    if (
        estimator["_target_"] == "koopdict.SINDy"
        and hasattr(record, "time_name")
        and "path" not in dictionary
    ):
        symbols = _symbols(dictionary)
        declared = [name for key in ("init", "bounds") for name in _keys(dictionary.get(key))]
        unmeasured = [f"{name}_t" for name in record.names]
        unmeasured += as_list(estimator.get("hidden"))
        known = {name.casefold() for name in [*record.names, *unmeasured, record.time_name, "t"]}
        others = [name for name in symbols if name.casefold() not in known and name not in declared]
        check_parameters(others, [], record.names, symbols)


def names_in_use(settings: dict[str, Any]) -> list[str]:
    """List the names by which the model may mean a column, so that the reader keeps those."""
    estimator, dictionary = _ours(settings, "estimator"), _ours(settings, "dictionary")
    names = [*as_list(estimator.get("inputs")), *_symbols(dictionary)]
    if "path" in dictionary:
        text = rules.law_text(dictionary["path"], dictionary.get("text"))
        of_fields = estimator.get("_target_") == "koopdict.PDEFind"
        names += (read_law(text, fields=()) if of_fields else read_any_law(text)).names
    if isinstance(noise := estimator.get("noise"), dict):
        names += [name for name in noise.values() if isinstance(name, str)]
    return names


def _ours(settings: dict[str, Any], group: str) -> dict[str, Any]:
    """Give a group's settings, unless they are for a class of the user's own."""
    own = settings.get(group) or {}
    return own if str(own.get("_target_")).startswith("koopdict.") else {}


def _symbols(dictionary: dict[str, Any]) -> list[str]:
    """List the names in the dictionary's formulas, if it has any."""
    if dictionary.get("terms") is None:
        return []
    lists = rules.terms_by_equation(dictionary["terms"]).values()
    return [name for texts in lists for text in texts for name in parse(text).names]


def _keys(values: Any) -> list[str]:
    return list(values) if isinstance(values, dict) else []
