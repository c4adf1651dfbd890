"""scikit-learn's `set_output`, which labels what `transform` gives.

Its own mixin would rename the argument x, and take a list of trajectories for one table.
"""

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from koopdict.errors import InputError
from koopdict.koopman.spectrum.model import Spectrum

_CONTAINERS = ("default", "pandas", "polars")


class LabelledOutput:
    """Gives eigenfunctions as arrays, or as tables with a name for each."""

    model_: Spectrum
    n_components: int | None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Have `transform` give "pandas" or "polars" tables, or by "default" arrays."""
        if transform not in (None, *_CONTAINERS):
            raise InputError(
                f"transform must be one of {', '.join(_CONTAINERS)}, not {transform!r}."
            )
        if transform:
            self._sklearn_output_config = {"transform": transform}  # `clone` copies this name
        return self

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the (r,) eigenfunctions."""
        check_is_fitted(self)
        count = len(self.model_.eigenvalues[: self.n_components])
        return np.array([f"eigenfunction_{number + 1}" for number in range(count)], dtype=object)

    def _labelled(self, values: np.ndarray, source: Any) -> Any:
        """Put (samples, r) values in the chosen container, with their source table's index."""
        own = getattr(self, "_sklearn_output_config", {})
        container = own.get("transform", get_config()["transform_output"])
        if container == "default":
            return values
        from sklearn.preprocessing import FunctionTransformer

        names = self.get_feature_names_out()
        wrapper = FunctionTransformer(lambda _: values, feature_names_out=lambda *_: names)
        wrapper.set_output(transform=container)
        return wrapper.fit_transform(source if hasattr(source, "columns") else values)
