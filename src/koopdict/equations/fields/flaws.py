"""Where a measured field cannot be differentiated: in gaps, on fronts, and at a sharp start."""

import numpy as np
from scipy import ndimage, sparse

from koopdict.equations.regression.derivatives import (
    LONG_AXIS,
    along,
    differences,
    noise_level,
    reach,
    roughness,
)
from koopdict.errors import InputError

_UNRESOLVED = 3e-3  # of a field's spread, in a high difference; less does no harm
_UNUSUAL = 8  # times the upper fifth of those differences; white noise stays within 5
_BOX = 9  # points along each axis: the width of the stencil
_ACROSS = 4 * _BOX + 1  # points, of which a front or two take less than half
_LASTING = (
    4  # times the usual difference; a box halves that of a front, and cuts a spike's to a fifth
)
_ROUNDING = 1e-9  # of a field's size, which is all the roughness that a constant has
_SHARPER = 3  # times the usual miss of the early snapshots
_PATCH_SWEEPS = 10  # of averaging over neighbours, which smooth the patch in a gap
_HALF = 2  # points on each side, in a stencil of five


def filled(run: np.ndarray, grids: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Fill the NaN in (times, *space, fields), and mark the (times, *space) that stay in doubt.

    A dropout between measured neighbours gets their cubic. A wider gap only gets a smooth patch.
    """
    if not np.isnan(run).any():
        return run, np.zeros(run.shape[:-1], bool)
    run = run.copy()
    # One filled value may leave another alone. The ends come last, as they are extrapolated.
    for margin in _HALF, _HALF, 0:
        for axis, grid in enumerate(grids):
            if len(grid) > 2 * _HALF + 1:
                _fill_dropouts(run, grid, axis, margin)
    in_doubt = np.isnan(run).any(-1)
    for field in np.moveaxis(run, -1, 0):
        _patch_gaps(field)
    return run, in_doubt


def _fill_dropouts(run: np.ndarray, grid: np.ndarray, axis: int, margin: int) -> None:
    """Fill, in place, each NaN that is alone in its stencil and not within `margin` of an end.

    It gets the value at which the fourth difference vanishes.
    """
    matrix = differences(grid, 4, _HALF)
    along_the_axis = (-1, *[1] * (run.ndim - axis - 1))
    is_missing = np.isnan(run)
    missing_in_stencil = along(abs(matrix).sign(), is_missing.astype(float), axis)
    is_inside = np.pad(np.ones(len(grid) - 2 * margin, bool), margin).reshape(along_the_axis)
    is_dropout = is_missing & (missing_in_stencil == 1) & is_inside
    of_neighbours = along(matrix, np.nan_to_num(run), axis)
    cubic = -of_neighbours / matrix.diagonal().reshape(along_the_axis)
    run[is_dropout] = cubic[is_dropout]


def _patch_gaps(field: np.ndarray) -> None:
    """Fill, in place, each NaN with the nearest measured value, and then smooth those."""
    is_missing = np.isnan(field)
    if is_missing.all():
        raise InputError("A field has no measured value. Leave it out.")
    if not is_missing.any():
        return
    nearest = ndimage.distance_transform_edt(
        is_missing, return_distances=False, return_indices=True
    )
    field[:] = field[*nearest]
    for _ in range(_PATCH_SWEEPS):
        field[is_missing] = ndimage.uniform_filter(field, 3)[is_missing]


def unresolved(run: np.ndarray, grids: list[np.ndarray]) -> np.ndarray:
    """Mark the (times, *space) where a field is far rougher than elsewhere, as at a step."""
    marks = np.zeros(run.shape[:-1], bool)
    for field in np.moveaxis(run, -1, 0):
        harmless = max(_UNRESOLVED * field.std(), _ROUNDING * np.abs(field).max())
        for axis, grid in enumerate(grids):
            if len(grid) >= LONG_AXIS:
                sizes = roughness(field, grid, axis)
                usual = np.quantile(sizes, 0.8)
                is_rough = sizes > max(harmless, _UNUSUAL * usual)
                if is_rough.any():
                    marks |= is_rough & _is_more_than_noise(sizes, usual, axis)
    return marks


def _is_more_than_noise(sizes: np.ndarray, usual: float, axis: int) -> np.ndarray:
    """Mark where the (times, *space) sizes of differences along an axis may be those of a front.

    Noise has large values too, if its tails are heavy or its level varies. But a front lasts, and
    so stands out even in the mean over a box; and it is thin, with smooth ground on both sides.
    """
    in_a_box = np.sqrt(ndimage.uniform_filter(np.square(sizes), _BOX).clip(0))
    beside = ndimage.uniform_filter(ndimage.median_filter(sizes, _ACROSS, axes=[axis]), _BOX)
    return in_a_box > _LASTING * np.maximum(usual, beside)


def sharp_start(run: np.ndarray, times: np.ndarray) -> int:
    """Count the first snapshots that the later ones do not lead back to.

    Smoothing would spread their error over all times. A snapshot's miss is the largest third
    difference in the five that begin with it, scaled to keep the size of white noise.
    """
    if len(times) < LONG_AXIS:
        return 0
    first_quarter = differences(times, 3, _HALF)[: len(times) // 4 + _HALF + 1]
    matrix = sparse.diags_array(1 / sparse.linalg.norm(first_quarter, axis=1)) @ first_quarter
    count = 0
    for field in np.moveaxis(run, -1, 0):
        sizes = np.abs(along(matrix, field, 0))
        misses = sizes.reshape(len(sizes), -1).max(1)[_HALF:]
        tolerated = max(
            _UNRESOLVED * field.std(),
            _UNUSUAL * noise_level(field, times, 0),
            _SHARPER * np.median(misses),
        )
        first_smooth = int(np.argmin(misses > tolerated))
        count = max(count, first_smooth)
    return count


def widened(marks: np.ndarray) -> np.ndarray:
    """Extend marks to every point whose differences reach them."""
    if not marks.any():
        return marks
    return ndimage.maximum_filter(marks, [2 * reach(n) + 1 for n in marks.shape])
