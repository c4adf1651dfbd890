"""What an unknown function trades off against, as it does against k in k*f, or in f - k*x."""

from collections.abc import Sequence

import numpy as np

from koopdict.equations.functions.bands import correlation_root, size_of
from koopdict.equations.functions.responses import FunctionResponse
from koopdict.numerics.least_squares import span

# A loose prior for the function's change: its amplitude in sizes of the function, and its
# correlation length in ranges of an argument.
_AMPLITUDE, _LENGTH = 3.0, 0.5
_LARGE = 0.2  # of the function's size; a prior that allows less still says something
_UNRESOLVED = 1e-3  # of a response: so much is left by the grid and the integrator alone
_TAKES_PART = 0.1  # of the largest response among the unknowns that move together


def traded_with(
    response: FunctionResponse, values: np.ndarray, unknowns: Sequence[str]
) -> list[str]:
    """Name the unknowns whose effect a change of the function, from these `values`, would undo.

    A few Gaussians cannot follow such a change exactly, so the fit's own curvature does not show
    it. Here the function may change in any smooth way, under a loose prior. What then still holds
    a combination of the unknowns has two parts: the misfit that remains, and that prior. If the
    prior's part is the larger, and the function may change much, the data have no say.
    """
    columns = response.columns(unknowns)
    basis, to_unknowns = span(columns)
    root = correlation_root(response.grid, [_LENGTH] * len(response.grid.moving))
    of_the_prior = response.of_points @ root * _AMPLITUDE * size_of(values)
    left, sizes, right = np.linalg.svd(of_the_prior, full_matrices=False)
    within = left.T @ basis
    undone = sizes**2 / (1 + sizes**2)  # the share of each direction's response

    of_the_data = basis - left @ (undone[:, None] * within)
    of_the_change = (sizes / (1 + sizes**2))[:, None] * within
    directions = np.linalg.svd(np.vstack([of_the_data, of_the_change]), full_matrices=False)[2]
    traded = np.zeros(len(unknowns), bool)
    for direction in directions:
        misfit = np.linalg.norm(of_the_data @ direction)
        prior = np.linalg.norm(of_the_change @ direction)
        change = _AMPLITUDE * size_of(root @ right.T @ of_the_change @ direction)  # in sizes
        if misfit < _UNRESOLVED or (misfit < prior and change > _LARGE * prior):
            parts = np.abs(to_unknowns @ direction) * np.linalg.norm(columns, axis=0)
            traded |= parts > _TAKES_PART * parts.max()
    return [name for name, is_traded in zip(unknowns, traded) if is_traded]
