"""Values of a raster between its cells.

GDAL's warper gives results that depend on the window, which would make figures depend on the block size. Here positions
are columns and rows of the whole source, with cell centres at halves. The part of the source that is given starts at
(`top`, `left`); subtracting these only from whole indices keeps every result independent of the window.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import SAME_CELL
from demcompare.kernels.jit import kernel, subroutine


@subroutine
def split(position: float) -> tuple[int, float]:
    """The cell centre at or before a position, and the fraction of the way to the next."""
    index = np.floor(position - 0.5 + SAME_CELL)
    fraction = position - 0.5 - index
    return int(index), fraction if fraction > SAME_CELL else 0.0


@subroutine
def blend(first: float, second: float, fraction: float) -> np.float64:
    """A value with no weight does not count, even if it is missing."""
    start = np.float64(first)
    return start + fraction * (np.float64(second) - start) if fraction > 0 else start


@kernel
def nearest(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """The cell that holds each position. A position on a cell edge goes to the later cell.

    source: float[h, w]
    columns, rows: float64[n]
    out: float[n], written
    """
    height, width = source.shape
    for i in range(out.size):
        row, column = np.floor(rows[i] + SAME_CELL) - top, np.floor(columns[i] + SAME_CELL) - left
        inside = 0 <= row < height and 0 <= column < width
        out[i] = source[int(row), int(column)] if inside else np.nan


@kernel
def bilinear(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """From the four cells around each position. The source must reach a cell beyond every position.

    source: float[h, w]
    columns, rows: float64[n]
    out: float[n], written
    """
    height, width = source.shape
    for i in range(out.size):
        if not (top + 0.5 <= rows[i] < top + height - 1 and left + 0.5 <= columns[i] < left + width - 1):
            out[i] = np.nan
            continue
        row, down = split(rows[i])
        column, along = split(columns[i])
        r, c, one = np.uint64(row - top), np.uint64(column - left), np.uint64(1)
        first = blend(source[r, c], source[r + one, c], down)
        second = blend(source[r, c + one], source[r + one, c + one], down)
        out[i] = blend(first, second, along)


@kernel
def bilinear_by_axes(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """`bilinear` where each output column and row has one position, and all lie inside the source.

    source: float[h, w]
    columns: float64[n]
    rows: float64[m]
    out: float[m, n], written
    """
    starts, fractions = np.empty(columns.size, np.uint32), np.empty(columns.size)
    in_step = True
    for i in range(columns.size):
        column, fractions[i] = split(columns[i])
        starts[i] = column - left
        in_step &= starts[i] == starts[0] + i
    blended = np.empty(source.shape[1])
    for j in range(rows.size):
        row, down = split(rows[j])
        upper, lower, line = source[row - top], source[row - top + 1], out[j]
        for i in range(blended.size):
            blended[i] = blend(upper[i], lower[i], down)
        if in_step:
            run = blended[starts[0] :]
            for i in range(line.size):
                line[i] = blend(run[i], run[i + 1], fractions[i])
        else:
            for i in range(line.size):
                line[i] = blend(blended[starts[i]], blended[starts[i] + 1], fractions[i])


@subroutine
def cubic_weight(distance: float) -> float:
    """Keys' kernel with a = -0.5, as GDAL has it."""
    t = abs(distance)
    return (1.5 * t - 2.5) * t * t + 1 if t <= 1 else ((-0.5 * t + 2.5) * t - 4) * t + 2


@kernel
def cubic(source: Array, top: int, left: int, columns: Array, rows: Array, out: Array) -> None:
    """Cubic convolution. The source must reach two cells beyond every position.

    source: float[h, w]
    columns, rows: float64[n]
    out: float[n], written
    """
    height, width = source.shape
    for i in range(out.size):
        if not (top + 1.5 <= rows[i] < top + height - 2 and left + 1.5 <= columns[i] < left + width - 2):
            out[i] = np.nan
            continue
        row, down = split(rows[i])
        column, along = split(columns[i])
        total = 0.0
        for j in range(-1, 3):
            for k in range(-1, 3):
                weight = cubic_weight(j - down) * cubic_weight(k - along)
                if weight != 0:
                    total += weight * source[row - top + j, column - left + k]
        out[i] = total


@kernel
def spread(nodes: Array, step: int, top: int, left: int, out: Array) -> None:
    """Fill `out` bilinearly from nodes `step` cells apart. It starts (`top`, `left`) after the first.

    nodes: float64[>= (top + h - 1) // step + 2, >= (left + w - 1) // step + 2]
    out: float64[h, w], written
    """
    height, width = out.shape
    fractions = np.empty(step)
    for i in range(step):
        fractions[i] = i / step
    for row in range(height):
        node_row, down = (row + top) // step, fractions[(row + top) % step]
        done = 0
        while done < width:
            node, skipped = (done + left) // step, (done + left) % step
            first = blend(nodes[node_row, node], nodes[node_row + 1, node], down)
            rise = blend(nodes[node_row, node + 1], nodes[node_row + 1, node + 1], down) - first
            run, shares = out[row, done : done + step - skipped], fractions[skipped:]
            for i in range(run.size):
                run[i] = first + shares[i] * rise
            done += run.size
