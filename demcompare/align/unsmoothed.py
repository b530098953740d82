"""Values between cells that are as noisy as the cells themselves.

Midway between four cells, bilinear interpolation halves independent noise and cubic takes a third off. Here a
biquadratic runs through the nearest 3 x 3 cells, and so much of their checkerboard pattern is added that the squares of
the nine weights sum to 1. Terrain has next to none of that pattern, and a cubic surface has none at all.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import SAME_CELL

_AT_ONCE = 1 << 13


def unsmoothed(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """Called as the kernels of `interpolate` are. Off a cell's centre, all nine cells must be known."""
    height, width = source.shape
    cells = np.ascontiguousarray(source).ravel()
    for start in range(0, len(out), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        (column, along), (row, down) = _nearest(columns[some]), _nearest(rows[some])
        inside = (row > top) & (row < top + height - 1) & (column > left) & (column < left + width - 1)
        middle = np.where(inside, (row - top) * width + column - left, 0).astype(np.intp)
        own = cells.take(middle)
        lines, bends = [], []
        for line in (middle - width, middle, middle + width):
            before, level, after = (cells.take(line + step, mode="clip") - own for step in (-1, 0, 1))
            bends.append(before + after - 2 * level)
            lines.append(level + along * (after - before + along * bends[-1]) / 2)
        above, level, below = lines
        rise = level + down * (below - above + down * (above + below - 2 * level)) / 2
        rise += _checkerboard_share(along**2, down**2) * (bends[0] + bends[2] - 2 * bends[1])
        out[some] = np.where(inside, np.where((along == 0) & (down == 0), own, own + rise), np.nan)


def _nearest(positions: Array) -> tuple[Array, Array]:
    """The cell that holds each position, and how far that is past its centre."""
    cells = np.floor(positions + SAME_CELL)
    past = positions - cells - 0.5
    return cells, np.where(np.abs(past) > SAME_CELL, past, 0).astype(np.float32)


def _checkerboard_share(x: Array, y: Array) -> Array:
    """Solves |w + share k|² = 1, for the biquadratic's weights w and the pattern k. `x` and `y` are squared offsets."""
    kept, product = (1 - 1.5 * x * (1 - x)) * (1 - 1.5 * y * (1 - y)), (3 * x - 2) * (3 * y - 2)
    return np.asarray((np.sqrt(product**2 + 36 * (1 - kept)) - product) / 36)
