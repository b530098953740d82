"""The smoothed Laplacian of a model, for all cells of a window or as the filters for sampled ones."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.biases import REACH

SMOOTHINGS = (0.7, 1.6)
"""In cells, of the two curvatures that errors are set against."""
_TRUNCATED = 2.5


def gaussian(cells: float) -> Array:
    reach = int(np.ceil(_TRUNCATED * cells - 1e-6))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / cells) ** 2)


def reach_of(metres: float, spacing: Array) -> int:
    """The cells around each that its smoothed curvature takes."""
    return len(gaussian(metres / spacing.min())) // 2 + 1


def filters(spacing: Array) -> Array:
    """For `shape_at`."""

    def padded(weights: Array) -> Array:
        return np.pad(weights, REACH - 1 - len(weights) // 2)

    in_cells = np.outer(SMOOTHINGS, spacing.min() / spacing)
    return np.array([np.outer(padded(gaussian(down)), padded(gaussian(along))) for along, down in in_cells])


def smoothed_curvature(heights: Array, metres: float, spacing: Array) -> Array:
    """In 1/m, from the cells that have four neighbours. It is 0 where none is near."""
    from scipy import ndimage

    framed = np.pad(heights.astype(np.float64), 1, constant_values=np.nan)
    twice = 2 * framed[1:-1, 1:-1]
    bends = (framed[1:-1, :-2] - twice + framed[1:-1, 2:]) / spacing[0] ** 2
    bends += (framed[:-2, 1:-1] - twice + framed[2:, 1:-1]) / spacing[1] ** 2
    both = np.array([np.nan_to_num(bends), ~np.isnan(bends)])
    for axis, cell in zip((2, 1), spacing, strict=True):
        both = ndimage.correlate1d(both, gaussian(metres / cell), axis, mode="constant")
    return np.asarray(both[0] / np.where(both[1] > 0, both[1], np.inf))
