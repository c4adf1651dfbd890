"""Differences, noise, smoothing and windows along one axis of a grid, evenly spaced or not."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

LONG_AXIS = 32  # points, from which on the stencils are of eighth order
_SHORT_AXIS = 12  # points, below which they are of second order; in between, of fourth
_EVEN = 1e-8  # of the mean step: steps that differ by less are equal but for rounding
STEPS_PER_HALF_WINDOW = 3  # windows overlap so much that more of them would add nothing

_MEDIAN, _UPPER_DECILE = 0.6745, 1.645  # of a standard normal's size
_WHITE = 0.75  # of the fourth differences' level, which the eighth must keep
_MOST_CHANGING = 0.8  # of the steps of readings that count as rounded

_SPLINE_DEGREE = 5
_SIZE_RATIO = 1.3  # from one count of splines that is tried to the next
_EXTRA_DETAIL = 1.5  # a fit averages noise away but not bias, so it gets more splines than a curve
_RAGGED = 0.3  # of the median step: differences magnify the noise of samples that are closer
_KEPT_NUMBERS = 10**6  # points × bases, beyond which those would take too much memory
Splines = dict[tuple[int, int], tuple[sparse.csr_array, np.ndarray]]


def reach(length: int, order: int = 1) -> int:
    """Count the points on each side in a stencil: eighth order, where the axis is long enough."""
    for_higher_derivatives = (order - 1) // 2
    if length >= LONG_AXIS:
        return 4 + for_higher_derivatives
    if length >= _SHORT_AXIS:
        return 2 + for_higher_derivatives
    return 1 + for_higher_derivatives


def half_width(length: int, order: int, periodic: bool = False) -> int:
    """Count the same along space, where it is of fourth order at least, or sixth if periodic."""
    of_fourth_order = (order + 3) // 2
    narrowest = of_fourth_order + 1 if periodic else of_fourth_order
    widest = (length - 1) // 2
    return min(max(reach(length, order), narrowest), widest)


def inner(length: int, order: int, wider: int = 0) -> slice:
    """Leave out the ends of an axis, whose one-sided stencils are the least accurate."""
    margin = min(reach(length, order) + wider, length // 4) if order else 0
    return slice(margin, length - margin)


def differences(grid: np.ndarray, order: int, half: int | None = None) -> sparse.csr_array:
    """Give the (n, n) matrix of a derivative on an (n,) grid, one-sided at the ends."""
    n = len(grid)
    width = min(2 * (half or reach(n, order)) + 1, n)
    first_columns = np.clip(np.arange(n) - width // 2, 0, n - width)
    columns = first_columns[:, None] + np.arange(width)
    steps = np.diff(grid)
    if np.ptp(steps) <= _EVEN * steps.mean():  # then only a point's place in its stencil matters
        offsets = (np.arange(width) - np.arange(width)[:, None]) * steps.mean()
        weights = _stencil_weights(offsets, order)[np.arange(n) - first_columns]
    else:
        weights = _stencil_weights(grid[columns] - grid[:, None], order)
    return _banded(weights, columns, n)


def _stencil_weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """Give the (stencils, width) weights for a derivative at 0, from values at these offsets.

    They make it exact for each power sᵏ below the width: Σⱼ wⱼ sⱼᵏ = dᵒʳᵈᵉʳ sᵏ at the offset 0.
    Here s runs from about −1 to 1 over the stencil, which is well conditioned even at an end.
    """
    middle = offsets.mean(1, keepdims=True)
    unit = np.ptp(offsets, axis=1, keepdims=True) / 2
    degrees = np.arange(offsets.shape[1])
    powers = ((offsets - middle) / unit)[:, None, :] ** degrees[:, None]
    falling_factorials = [math.perm(k, order) for k in degrees]
    derivatives = falling_factorials * (-middle / unit) ** (degrees - order).clip(0)
    return np.linalg.solve(powers, derivatives[..., None])[..., 0] / unit**order


def _banded(weights: np.ndarray, columns: np.ndarray, n: int) -> sparse.csr_array:
    """Give the (rows, n) matrix that has (rows, width) weights in as many columns."""
    rows, width = columns.shape
    row_starts = width * np.arange(rows + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (rows, n))


def along(matrix: sparse.csr_array, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix to one axis of an array."""
    moved = np.moveaxis(values, axis, 0)
    result = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, axis)


def roughness(values: np.ndarray, grid: np.ndarray, axis: int, half: int = 0) -> np.ndarray:
    """Give the size of a high difference at each point, scaled to keep that of white noise."""
    half = half or reach(len(grid))
    in_steps = (grid - grid[0]) / np.diff(grid).mean()
    matrix = differences(in_steps, 2 * half, half)
    normalised = sparse.diags_array(1 / sparse.linalg.norm(matrix, axis=1)) @ matrix
    return np.abs(along(normalised, values, axis))


def noise_level(values: np.ndarray, grid: np.ndarray, axis: int) -> float:
    """Estimate the deviation of white noise from high differences, in which a signal cancels."""
    level = float(np.median(roughness(values, grid, axis)) / _MEDIAN)
    return max(level, rounding_noise(np.diff(values, axis=axis)))


def rounding_noise(steps: np.ndarray) -> float:
    """Give q / √12 (Sheppard, 1898) where many steps are 0, and q is the smallest of the others."""
    sizes = np.abs(steps[steps != 0])
    # A step or two are a switch, and no sign of a last digit.
    looks_rounded = 2 < len(sizes) < _MOST_CHANGING * steps.size
    return float(sizes.min()) / math.sqrt(12) if looks_rounded else 0.0


def noise_levels(field: np.ndarray, grids: list[np.ndarray]) -> list[float]:
    """Estimate a field's noise along each axis. One that was filtered shows less than the others.

    A signal that an axis hardly resolves also shows there. But it fades as the differences get
    higher, which white noise does not. Such an axis, or a short one, gets the lowest level.
    """
    levels = [noise_level(field, grid, axis) for axis, grid in enumerate(grids)]

    def is_white(axis: int) -> bool:
        if len(grids[axis]) < LONG_AXIS:
            return False
        fourth_differences = roughness(field, grids[axis], axis, half=2)
        return bool(levels[axis] > _WHITE * np.median(fourth_differences) / _MEDIAN)

    return [level if is_white(axis) else min(levels) for axis, level in enumerate(levels)]


def field_noise(field: np.ndarray, grids: list[np.ndarray]) -> float:
    """Give a field's noise as a root mean square, also where it grows with the signal.

    The median understates such noise. So where one axis shows clearly more than another, the
    level is read from the upper decile, up to twice the median's.
    """
    levels = noise_levels(field, grids)
    axis = int(np.argmax(levels))
    level = levels[axis]
    if level <= 2 * min(levels):
        return float(level)
    upper = np.quantile(roughness(field, grids[axis], axis), 0.9) / _UPPER_DECILE
    return float(np.clip(upper, level, 2 * level))


def noise_like(field: np.ndarray, grids: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Draw white noise that is as large as a field's own, point by point.

    Its high differences get random signs, as in the wild bootstrap. They are taken along the
    smoothest axis, since the others may show signal too.
    """
    by_axis = (roughness(field, grid, axis) for axis, grid in enumerate(grids))
    sizes = min(by_axis, key=lambda each: np.square(each).mean())
    return sizes * rng.choice([-1.0, 1.0], sizes.shape)


def smooth(
    values: np.ndarray, grid: np.ndarray, axis: int, splines: Splines | None = None
) -> np.ndarray:
    """Project one axis onto splines. `splines` keeps the bases from one call to the next."""
    return smooth_alike([values], grid, axis, splines)[0]


def smooth_alike(
    arrays: list[np.ndarray], grid: np.ndarray, axis: int, splines: Splines | None = None
) -> list[np.ndarray]:
    """Project arrays onto as many splines as generalised cross-validation chooses for the first.

    With k splines on n points, the score is the squared residual over (n − k)². The count falls
    from n / 2 until the score has doubled. Values that need more than n / 2 stay as they are,
    unless the grid is ragged.
    """
    n = len(grid)
    most = n // 2
    projections = [_spline_projection(values, grid, axis, splines) for values in arrays]
    scores: dict[int, float] = {}
    size = most
    while size > _SPLINE_DEGREE + 1:
        scores[size] = float(np.square(projections[0](size) - arrays[0]).sum()) / (n - size) ** 2
        if scores[size] > 2 * min(scores.values()):
            break
        size = int(size / _SIZE_RATIO)
    if not scores:
        return arrays
    size = int(_EXTRA_DETAIL * min(scores, key=scores.__getitem__))
    steps = np.diff(grid)
    is_ragged = steps.min() < _RAGGED * np.median(steps)
    if size > most and not is_ragged:
        return arrays
    return [project(min(size, most)) for project in projections]


def _spline_projection(
    values: np.ndarray, grid: np.ndarray, axis: int, splines: Splines | None
) -> Callable[[int], np.ndarray]:
    """Give a way from a count of splines to their least-squares fit of the values."""
    moved = np.moveaxis(values, axis, 0)
    mean = values.mean()
    centred = moved.reshape(len(grid), -1) - mean
    grid_key = hash(grid.tobytes())

    def project(size: int) -> np.ndarray:
        basis, bands = (splines or {}).get((grid_key, size)) or _spline_basis(grid, size)
        if splines is not None and len(grid) * len(splines) <= _KEPT_NUMBERS:
            splines[grid_key, size] = basis, bands
        weights = solveh_banded(bands, basis.T @ centred, lower=True)
        return np.moveaxis((basis @ weights + mean).reshape(moved.shape), 0, axis)

    return project


def _spline_basis(grid: np.ndarray, size: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Give the (n, size) B-splines and the bands of their Gram matrix."""
    n = len(grid)
    places = np.linspace(0, n - 1, size - _SPLINE_DEGREE + 1)  # equally many points between knots
    knots = np.pad(np.interp(places, np.arange(n), grid), _SPLINE_DEGREE, mode="edge")
    # SciPy's own least-squares spline takes time that grows with the square of the length.
    basis = BSpline.design_matrix(grid, knots, _SPLINE_DEGREE)
    gram = basis.T @ basis
    bands = np.array([np.pad(gram.diagonal(k), (0, k)) for k in range(_SPLINE_DEGREE + 1)])
    bands[0] *= 1 + 1e-14  # keeps it positive definite in spite of rounding
    return basis, bands


def windows(grid: np.ndarray, half: int, power: int = 4) -> sparse.csr_array:
    """Give (windows, n) quadrature weights of bumps (1 − s²)^power that span 2 `half` steps.

    A bump vanishes smoothly at its ends, so its integral against a derivative equals that of
    its own derivative against the data: the weak form.
    """
    n = len(grid)
    width = min(2 * half - 1, n)  # the points at which a bump is not 0
    stride = math.ceil(half / STEPS_PER_HALF_WINDOW)
    count = math.ceil((n - width) / stride) + 1
    first_columns = np.linspace(0, n - width, count).round().astype(int)
    columns = first_columns[:, None] + np.arange(width)

    extended = np.pad(grid, 1, mode="reflect", reflect_type="odd")
    before = extended[:-2]  # each point's neighbours
    after = extended[2:]
    left_end = before[columns[:, :1]]
    right_end = after[columns[:, -1:]]
    s = (2 * grid[columns] - left_end - right_end) / (right_end - left_end)
    weights = (1 - s**2) ** power * (after - before)[columns]  # by the trapezoidal rule
    return _banded(weights / weights.sum(1, keepdims=True), columns, n)
