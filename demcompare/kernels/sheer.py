"""Sheer steps between the cells of a delivered tile, and what they enclose."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.flooding import root_of
from demcompare.kernels.jit import kernel, subroutine

CELLS, ABOVE, BELOW, OPEN, RISE, TOP, BOTTOM, LEFT, RIGHT = range(9)
"""The columns of a table of pieces. Of the cell edges on a piece's rim, it is `ABOVE` what lies beyond at so many,
`BELOW` it at so many, and `OPEN` to a void or the outside at the rest. `RISE` is the sum of the steps' sizes."""

_CHUNK = 64
"""So many cells are screened at once, in a loop that vectorises."""


@subroutine
def _steps_over(first: Array, second: Array, least: float) -> int:
    count = np.int32(0)
    for i in range(first.size):
        count = np.int32(count + np.int32(abs(first[i] - second[i]) > least))
    return count  # type: ignore[return-value]


@kernel
def has_step(z: Array, least: float) -> bool:
    """Whether two cells side by side differ by over `least`.

    z: float[h, w]
    """
    narrow = z.dtype.type(least)
    for row in range(len(z)):
        line = z[row]
        if _steps_over(line[:-1], line[1:], narrow) or (row and _steps_over(line, z[row - 1], narrow)):
            return True
    return False


@kernel
def label_pieces(z: Array, link: float, labels: Array) -> int:
    """Number from 1 the pieces whose cells are linked, also diagonally, by steps of up to `link`. Gives their count.

    z: float[h, w]
    labels: int32[h, w], written. Voids get 0
    """
    height, width = z.shape
    parents, runs = np.empty(z.size + 1, np.int32), 0
    for row in range(height):
        line, own, above, theirs = z[row], labels[row], z[row - 1], labels[row - 1]
        start = 0
        while start < width:
            stop = start + 1
            if line[start] != line[start]:
                own[start], start = 0, stop
                continue
            while stop < width and abs(line[stop] - line[stop - 1]) <= link:
                stop += 1
            runs += 1
            parents[runs], joined = runs, 0
            own[start:stop] = runs
            for i in range(max(start - 1, 0), min(stop + 1, width) if row else 0):
                if theirs[i] != joined:
                    for j in range(max(i - 1, start), min(i + 2, stop)):
                        if abs(above[i] - line[j]) <= link:
                            joined = theirs[i]
                            first, second = root_of(parents, joined), root_of(parents, runs)
                            parents[max(first, second)] = min(first, second)
            start = stop
    # A parent comes before its children, so it has its final number by then.
    parents[0] = count = 0
    for run in range(1, runs + 1):
        count += parents[run] == run
        parents[run] = count if parents[run] == run else parents[parents[run]]
    for row in range(height):
        own = labels[row]
        for i in range(width):
            own[i] = parents[np.uint32(own[i])]
    return count


@subroutine
def _add_edge(table: Array, first: int, second: int, rise: float) -> None:
    """Counts a cell edge between two pieces, of which the first is higher by `rise`."""
    if rise != rise:
        table[max(first, second), OPEN] += 1
    else:
        table[first if rise > 0 else second, ABOVE] += 1
        table[second if rise > 0 else first, BELOW] += 1
        table[first, RISE] += abs(rise)
        table[second, RISE] += abs(rise)


@kernel
def describe_pieces(z: Array, labels: Array, table: Array) -> None:
    """Fill a row for each label. Row 0 means nothing.

    z: float[h, w]
    labels: int32[h, w]
    table: float32[pieces + 1, 9], zeros, updated
    """
    height, width = z.shape
    for row in range(height):
        own, theirs, start = labels[row], labels[max(row - 1, 0)], 0
        while start < width:
            label, stop = own[start], start + 1
            while stop < width and own[stop] == label:
                stop += 1
            if not table[label, CELLS]:
                table[label, TOP], table[label, LEFT] = row, start
            table[label, CELLS] += stop - start
            table[label, OPEN] += (start == 0) + (stop == width) + (stop - start) * ((row == 0) + (row == height - 1))
            table[label, BOTTOM] = row + 1
            table[label, LEFT], table[label, RIGHT] = min(table[label, LEFT], start), max(table[label, RIGHT], stop)
            if stop < width:
                _add_edge(table, label, own[stop], z[row, stop - 1] - z[row, stop])
            start = stop
        for i in range(width if _steps_over(own, theirs, 0) else 0):
            if own[i] != theirs[i]:
                _add_edge(table, own[i], theirs[i], z[row, i] - z[row - 1, i])


@subroutine
def _wall(line: Array, i: int, least: float) -> float:
    """The rise of the wall between cells i and i + 1, or 0. Gridding may have spread it over the next step too."""
    step = line[i + 1] - line[i]
    sign = 1.0 if step > 0 else -1.0
    first, last = i, i + 1
    before = sign * (line[i] - line[i - 1]) if i else np.nan
    after = sign * (line[i + 2] - line[i + 1]) if i + 2 < line.size else np.nan
    if before > abs(step) or after >= abs(step):
        return 0.0
    if before > 0 and not after > before:
        first -= 1
    elif after > 0:
        last += 1
    rise = sign * (line[last] - line[first])
    before = sign * (line[first] - line[first - 1]) if first else 0.0
    after = sign * (line[last + 1] - line[last]) if last + 1 < line.size else 0.0
    slopes = (before if before > 0 else 0.0) + (after if after > 0 else 0.0)
    return sign * rise if rise - slopes > least or rise > 2 * least else 0.0


@subroutine
def _follow(line: Array, i: int, last_up: int, least: float, span: int, tops: Array) -> int:
    """Takes in the step after cell i, and marks a top that ends there. Gives the last wall up that is open, or -1."""
    rise = _wall(line, i, least)
    if rise >= 0:
        return i if rise else last_up
    if last_up >= 0 and i - last_up <= span:
        near, far = line[last_up], line[i + 1]
        for j in range(last_up + 1, i + 1):
            if not line[j] > near + (far - near) * (j - last_up) / (i + 1 - last_up):
                return -1
        tops[last_up + 1 : i + 1] = True
    return -1


@kernel
def mark_tops(z: Array, least: float, span: int, tops: Array) -> None:
    """Mark the cells between a wall up and the next wall down, along rows and columns, if they stay above both feet.

    A wall is higher than `least`, and the two are at most `span` cells apart.

    z: float[h, w]
    tops: bool[h, w], all False, updated
    """
    height, width = z.shape
    half, in_columns = z.dtype.type(least / 2), np.full(width, -1)
    for row in range(height):
        line, below, in_row = z[row], z[min(row + 1, height - 1)], -1
        for start in range(0, width - 1 if _steps_over(line[:-1], line[1:], half) else 0, _CHUNK):
            stop = min(start + _CHUNK, width - 1)
            for i in range(start, stop if _steps_over(line[start:stop], line[start + 1 : stop + 1], half) else 0):
                if abs(line[i + 1] - line[i]) > half:
                    in_row = _follow(line, i, in_row, least, span, tops[row])
        for start in range(0, width if _steps_over(line, below, half) else 0, _CHUNK):
            stop = min(start + _CHUNK, width)
            for i in range(start, stop if _steps_over(line[start:stop], below[start:stop], half) else 0):
                if abs(below[i] - line[i]) > half:
                    in_columns[i] = _follow(z[:, i], row, in_columns[i], least, span, tops[:, i])
