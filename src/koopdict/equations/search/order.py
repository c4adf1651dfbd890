"""An order of the variables that comes from their values, and not from the columns of a table.

Wherever the search takes only the first few of something, or treats two variables unlike, it goes
by this order. Neither a unit nor the order of the rows changes it.
"""

from collections.abc import Mapping

import numpy as np


def in_order_of_the_data(variables: Mapping[str, np.ndarray]) -> list[str]:
    """List the names of (points,) variables, from the one whose size varies most."""
    return sorted(variables, key=lambda name: _steadiness(variables[name]))


def _steadiness(values: np.ndarray) -> float:
    """Give the mean size over the root mean square: 1 for a constant, and near 0 for a spike."""
    sizes = np.abs(values)
    root_mean_square = np.sqrt(np.square(sizes).mean())
    return sizes.mean() / root_mean_square if root_mean_square > 0 else 1.0
