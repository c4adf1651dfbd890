"""The scikit-learn style estimators, which the command line drives too."""

from __future__ import annotations

from pathlib import Path

from torch import nn

from koopdict.estimators.edmd import EDMD
from koopdict.estimators.pdefind import PDEFind
from koopdict.estimators.sindy import SINDy
from koopdict.models.storage import read_model

__all__ = ["EDMD", "PDEFind", "SINDy", "load"]


def load(path: str | Path, dictionary: nn.Module | None = None) -> EDMD | SINDy | PDEFind:
    """Open a saved model as a fitted estimator. The file cannot run code.

    `dictionary` is needed only for a module of your own that cannot be rebuilt from the file.
    """
    content = read_model(path, dictionary)
    kind = {"EDMD": EDMD, "SINDy": SINDy, "PDEFind": PDEFind}[content["estimator"]]
    estimator = kind(**content["settings"])
    estimator.model_, estimator.summary_ = content["model"], content["summary"]
    estimator.history_ = content["history"]
    return estimator
