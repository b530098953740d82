"""Slope and aspect by Horn's method, and heights in bins."""

import math

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel

SLOPE_EDGES = (0.0, 0.05, 0.10, 0.15, 0.20, 0.30, 0.40, 0.50, 0.60, 0.80, 1.00, 1.50)
SECTORS = 8
NO_SLOPE = len(SLOPE_EDGES) * SECTORS
"""Terrain groups are slope class * SECTORS + sector, with sector 0 for flat cells; then this one."""

# Whole-metre heights often give a slope exactly on an edge, and rounding must not put it below.
_SQUARED_EDGES = tuple(edge**2 * (1 - 1e-12) for edge in SLOPE_EDGES[1:])
FLAT_SQUARED = _SQUARED_EDGES[0]
"""Cells with a smaller squared gradient have no aspect."""
_HALF_SECTOR = math.tan(math.pi / 8)

BINS_PER_METRE = 8
HEIGHT_BINS = 2 * 16384 * BINS_PER_METRE


@kernel
def _gradient_row(above: Array, level: Array, below: Array, matrix: Array, east: Array, north: Array) -> None:
    m0, m1, m2, m3 = matrix[0] / 8, matrix[1] / 8, matrix[2] / 8, matrix[3] / 8
    for i in range(east.size):
        falling = np.float64(below[i + 2]) - np.float64(above[i])
        rising = np.float64(above[i + 2]) - np.float64(below[i])
        # Horn's weights leave out the centre, but a void there must still spoil the result.
        centre = np.float64(level[i + 1]) * 0.0
        per_column = falling + rising + 2 * (np.float64(level[i + 2]) - np.float64(level[i])) + centre
        per_row = falling - rising + 2 * (np.float64(below[i + 1]) - np.float64(above[i + 1]))
        east[i] = m0 * per_column + m1 * per_row
        north[i] = m2 * per_column + m3 * per_row


@kernel
def gradient(z: Array, to_gradient: Array, east: Array, north: Array) -> None:
    """Rise per metre east and north. `z` has one more cell than the outputs on every side."""
    for row in range(east.shape[0]):
        _gradient_row(z[row], z[row + 1], z[row + 2], to_gradient[row], east[row], north[row])


@kernel
def classify_terrain(z: Array, to_gradient: Array, halo: int, groups: Array, tangents: Array) -> None:
    """The terrain group and tan(slope) of each cell. `z` begins `halo` cells before the outputs."""
    height, width = groups.shape
    east, north = np.empty(width), np.empty(width)
    for row in range(height):
        top, left = row + halo - 1, halo - 1
        _gradient_row(z[top, left:], z[top + 1, left:], z[top + 2, left:], to_gradient[row], east, north)
        group, tangent = groups[row], tangents[row]
        for i in range(width):
            x, y = east[i], north[i]
            square = x * x + y * y
            steepness = 0
            for edge in _SQUARED_EDGES:
                steepness += square >= edge
            # Downhill is against the gradient. This is the sector on the east side, 0 to 4.
            turn = 2 if abs(y) < _HALF_SECTOR * abs(x) else (1 if abs(x) >= _HALF_SECTOR * abs(y) else 0)
            turn = 4 - turn if y > 0 else turn
            sector = (SECTORS - turn) & 7 if x > 0 else turn
            known = square == square
            group[i] = (steepness * SECTORS + sector if steepness > 0 else 0) if known else NO_SLOPE
            tangent[i] = np.sqrt(np.float32(square)) if known else np.float32(0)


@kernel
def add_to_heights(z: Array, offsets: Array, halo: int, totals: Array) -> None:
    """Count and sum the valid offsets by the height bin of `z`, which begins `halo` cells earlier."""
    height, width = offsets.shape
    bins = np.empty(width, np.uint32)
    for row in range(height):
        heights, line = z[row + halo, halo:], offsets[row]
        for i in range(width):
            position = np.floor(np.float64(heights[i]) * BINS_PER_METRE) + HEIGHT_BINS // 2
            position = position if position > 0 else 0.0
            bins[i] = np.int32(position if position < HEIGHT_BINS else HEIGHT_BINS - 1.0)
        for i in range(width):
            if line[i] == line[i]:
                totals[bins[i], 0] += 1
                totals[bins[i], 1] += line[i]
