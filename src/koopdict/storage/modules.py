"""Storing a user's own nn.Module without pickling it.

A snapshot holds the weights, the plain attributes and the names of the classes. Rebuilding
imports nothing and calls no constructor: it uses only nn.Module classes that are loaded already.
"""

import copy
import sys
from functools import reduce
from typing import Any

import torch
from torch import nn

from koopdict.errors import InputError

_INTERNALS = frozenset(vars(nn.Module()))


def snapshot(module: nn.Module) -> dict[str, Any]:
    """Describe a module in tensors and plain values."""
    return {"state": dict(module.state_dict()), "structure": _structure(module)}


def rebuild(stored: dict[str, Any], given: nn.Module | None) -> nn.Module:
    """Make the module again, or load the stored weights into a copy of the `given` one."""
    if given is None:
        return _build(stored["structure"])
    module = copy.deepcopy(given).double()
    module.load_state_dict(stored["state"])
    return module


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def _structure(module: nn.Module) -> dict[str, Any]:
    attributes = {name: each for name, each in vars(module).items() if name not in _INTERNALS}
    hooked = module._forward_hooks or module._forward_pre_hooks
    return {
        "class": [type(module).__module__, type(module).__qualname__],
        "attributes": attributes if _is_plain(attributes) and not hooked else None,
        "parameters": dict(module._parameters),
        "buffers": dict(module._buffers),
        "transient": sorted(module._non_persistent_buffers_set),
        "children": {
            name: _structure(each) for name, each in module._modules.items() if each is not None
        },
    }


def _build(structure: dict[str, Any]) -> nn.Module:
    home, name = structure["class"]
    kind: Any = reduce(
        lambda owner, part: getattr(owner, "__dict__", {}).get(part),
        name.split("."),
        sys.modules.get(home),
    )
    known = isinstance(kind, type) and issubclass(kind, nn.Module)
    if not known or structure["attributes"] is None:
        cure = "Pass" if known else f"Import {home} before loading, or pass"
        raise InputError(
            f"The model's dictionary is your own {name}, whose code is not in the file. {cure} "
            f"a new one: load(path, dictionary={name}(...)), or on the command line "
            f"dictionary=custom dictionary._target_={home}.{name}."
        )
    module = object.__new__(kind)
    nn.Module.__init__(module)
    vars(module).update(structure["attributes"])
    module._parameters.update(structure["parameters"])
    module._buffers.update(structure["buffers"])
    module._non_persistent_buffers_set.update(structure["transient"])
    module._modules.update({key: _build(each) for key, each in structure["children"].items()})
    return module.eval()
