"""Area-weighted means of a raster. Positions are as in `interpolate`, but of the outputs' corners.

Between grids with parallel axes the weights separate, so rows are summed first and then columns. Otherwise an output
cell is a quadrilateral on the source. Its exact share of each source cell is found as font rasterisers find coverage:
each edge adds signed areas to a small buffer, and a running sum along each row gives the weights. An output is NaN
unless valid cells cover `LEAST_COVER` of it.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import SAME_CELL
from demcompare.kernels.jit import kernel, subroutine

LEAST_COVER = 0.9 - 1e-9


@subroutine
def _snapped(position: float) -> float:
    whole = np.floor(position + 0.5)
    return float(whole if abs(position - whole) <= SAME_CELL else position)


@kernel
def average_by_axes(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """Where each output edge has one position, in rising order, and all lie inside the source.

    source: float[h, w]
    columns: float64[n + 1]
    rows: float64[m + 1]
    out: float[m, n], written
    """
    sums, covers = np.empty(source.shape[1]), np.empty(source.shape[1])
    # Every row of outputs has the same shares of the columns. Those with fewer than the most get zeros.
    count, edges = out.shape[1], np.array([_snapped(position) for position in columns])
    most = int((np.ceil(edges[1:]) - np.floor(edges[:-1])).max())
    places, weights = np.empty((most, count), np.uint32), np.empty((most, count))
    for k in range(most):
        for i in range(count):
            column = np.floor(edges[i]) + k
            places[k, i] = min(column, np.ceil(edges[i + 1]) - 1) - left
            weights[k, i] = max(min(edges[i + 1], column + 1) - max(edges[i], column), 0.0)
    totals, covered = np.empty(count), np.empty(count)
    for j in range(out.shape[0]):
        y0, y1 = _snapped(rows[j]), _snapped(rows[j + 1])
        sums[:] = 0
        covers[:] = 0
        for row in range(int(np.floor(y0)), int(np.ceil(y1))):
            weight, line = min(y1, row + 1.0) - max(y0, float(row)), source[row - top]
            for i in range(line.size):
                valid = line[i] == line[i]
                sums[i] += weight * line[i] if valid else 0.0
                covers[i] += weight if valid else 0.0
        totals[:] = 0
        covered[:] = 0
        for k in range(most):
            for i in range(count):
                totals[i] += weights[k, i] * sums[places[k, i]]
                covered[i] += weights[k, i] * covers[places[k, i]]
        for i in range(count):
            enough = covered[i] >= LEAST_COVER * (edges[i + 1] - edges[i]) * (y1 - y0)
            out[j, i] = totals[i] / covered[i] if enough else np.nan


@subroutine
def _add_edge(x0: float, y0: float, x1: float, y1: float, changes: Array, stride: int) -> None:
    """Add a polygon's edge, so that sums of `changes` along a row give the signed area in each cell.

    changes: float64[>= rows * stride], updated
    """
    sign, one = 1.0 if y1 > y0 else -1.0, np.uint64(1)
    if y1 < y0:
        x0, y0, x1, y1 = x1, y1, x0, y0
    lean, least, most = (x1 - x0) / (y1 - y0), min(x0, x1), max(x0, x1)
    row, upper, entry = np.floor(y0), y0, x0
    while upper < y1:
        lower = min(y1, row + 1.0)
        leaving = min(max(x0 + lean * (lower - y0), least), most)
        start, end, height = min(entry, leaving), max(entry, leaving), sign * (lower - upper)
        column = np.floor(start)
        at = np.uint64(np.int64(row * stride + column))
        if end <= column + 1:
            behind = height * ((start + end) / 2 - column)
            changes[at] += height - behind
            changes[at + one] += behind
        else:
            rate = height / (end - start)
            while start < end:
                stop = min(end, column + 1.0)
                drop = rate * (stop - start)
                behind = drop * ((start + stop) / 2 - column)
                changes[at] += drop - behind
                changes[at + one] += behind
                start, column, at = stop, column + 1, at + one
        row, upper, entry = row + 1, lower, leaving


@kernel
def average(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """Over the quadrilateral between each output's four corners, with exact areas.

    source: float[h, w]
    columns, rows: float64[m + 1, n + 1]
    out: float[m, n], written
    """
    # Room for the largest quadrilateral that there could be. Only as much as has been needed is cleared.
    changes, cleared, one = np.empty(source.size + len(source)), 0, np.uint64(1)
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            xa, xb, xc, xd = columns[j, i], columns[j, i + 1], columns[j + 1, i + 1], columns[j + 1, i]
            ya, yb, yc, yd = rows[j, i], rows[j, i + 1], rows[j + 1, i + 1], rows[j + 1, i]
            out[j, i] = np.nan
            if not np.isfinite(xa + xb + xc + xd + ya + yb + yc + yd):
                continue
            x, y = np.floor(min(xa, xb, xc, xd)), np.floor(min(ya, yb, yc, yd))
            width, height = int(max(xa, xb, xc, xd) - x) + 1, int(max(ya, yb, yc, yd) - y) + 1
            if x < left or y < top or x + width > left + source.shape[1] or y + height > top + source.shape[0]:
                continue
            while cleared < height * (width + 1):
                changes[cleared], cleared = 0.0, cleared + 1
            _add_edge(xa - x, ya - y, xb - x, yb - y, changes, width + 1)
            _add_edge(xb - x, yb - y, xc - x, yc - y, changes, width + 1)
            _add_edge(xc - x, yc - y, xd - x, yd - y, changes, width + 1)
            _add_edge(xd - x, yd - y, xa - x, ya - y, changes, width + 1)
            total, cover, area, at = 0.0, 0.0, 0.0, np.uint64(0)
            for row in range(int(y) - top, int(y) - top + height):
                weight = 0.0
                for column in range(int(x) - left, int(x) - left + width):
                    weight, changes[at] = weight + changes[at], 0.0
                    value, area, at = source[np.uint64(row), np.uint64(column)], area + weight, at + one
                    counted = (value == value) & (abs(weight) > 1e-12)
                    total += weight * value if counted else 0.0
                    cover += weight if counted else 0.0
                changes[at], at = 0.0, at + one
            if cover / area >= LEAST_COVER:
                out[j, i] = total / cover
