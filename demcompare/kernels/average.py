"""Area-weighted means of a raster. Positions are as in `interpolate`, but of the outputs' corners.

Between grids with parallel axes the weights separate, so rows are summed first and then columns. Otherwise an output
cell is a quadrilateral on the source. Its exact share of each source cell is found as font rasterisers find coverage:
each edge adds signed areas to a small buffer, and a running sum along each row gives the weights. An output is NaN
unless valid cells cover `LEAST_COVER` of it.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import SAME_CELL
from demcompare.kernels.jit import kernel

LEAST_COVER = 0.9 - 1e-9


@kernel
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
        for i in range(out.shape[1]):
            x0, x1 = _snapped(columns[i]), _snapped(columns[i + 1])
            total = cover = 0.0
            for column in range(int(np.floor(x0)), int(np.ceil(x1))):
                weight = min(x1, column + 1.0) - max(x0, float(column))
                total += weight * sums[column - left]
                cover += weight * covers[column - left]
            out[j, i] = total / cover if cover >= LEAST_COVER * (x1 - x0) * (y1 - y0) else np.nan


@kernel
def _add_edge(x0: float, y0: float, x1: float, y1: float, changes: Array) -> None:
    """Add a polygon's edge, so that sums of `changes` along a row give the signed area in each cell.

    changes: float64[h, w], updated
    """
    sign = 1.0 if y1 > y0 else -1.0
    if y1 < y0:
        x0, y0, x1, y1 = x1, y1, x0, y0
    if y1 == y0:
        return
    lean, least, most = (x1 - x0) / (y1 - y0), min(x0, x1), max(x0, x1)
    for row in range(int(y0), int(np.ceil(y1))):
        upper, lower = max(y0, float(row)), min(y1, row + 1.0)
        a = min(max(x0 + lean * (upper - y0), least), most)
        b = min(max(x0 + lean * (lower - y0), least), most)
        start, end = min(a, b), max(a, b)
        for column in range(int(start), int(end) + 1):
            enter, leave = max(start, float(column)), min(end, column + 1.0)
            drop = sign * (lower - upper) * ((leave - enter) / (end - start) if end > start else 1.0)
            behind = (enter + leave) / 2 - column
            changes[row, column] += drop * (1 - behind)
            changes[row, column + 1] += drop * behind


@kernel
def average(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """Over the quadrilateral between each output's four corners, with exact areas.

    source: float[h, w]
    columns, rows: float64[m + 1, n + 1]
    out: float[m, n], written
    """
    changes = np.zeros((8, 8))
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            xs = (columns[j, i], columns[j, i + 1], columns[j + 1, i + 1], columns[j + 1, i])
            ys = (rows[j, i], rows[j, i + 1], rows[j + 1, i + 1], rows[j + 1, i])
            out[j, i] = np.nan
            if np.isnan(xs[0] + xs[1] + xs[2] + xs[3]):
                continue
            x, y = int(np.floor(min(xs))), int(np.floor(min(ys)))
            width, height = int(np.floor(max(xs))) - x + 1, int(np.floor(max(ys))) - y + 1
            if x < left or y < top or x + width > left + source.shape[1] or y + height > top + source.shape[0]:
                continue
            if height >= changes.shape[0] or width + 1 >= changes.shape[1]:
                changes = np.zeros((height + 2, width + 3))
            for k in range(4):
                _add_edge(xs[k] - x, ys[k] - y, xs[(k + 1) % 4] - x, ys[(k + 1) % 4] - y, changes)
            total = cover = area = 0.0
            for row in range(height):
                line, change = source[y - top + row, x - left :], changes[row]
                weight = 0.0
                for column in range(width):
                    weight += change[column]
                    area += weight
                    if line[column] == line[column] and abs(weight) > 1e-12:
                        total += weight * line[column]
                        cover += weight
                change[: width + 2] = 0
            if cover / area >= LEAST_COVER:
                out[j, i] = total / cover
