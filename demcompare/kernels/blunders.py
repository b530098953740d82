"""Sheer steps in a map of change, and the shape of the areas that they set apart."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel

CELLS, OFFSET, RELIEF_LATER, RELIEF_EARLIER, STEPS_LATER, STEPS_EARLIER = range(6)
PAIRS, UNEVEN, TORN, LEVEL, RIM, SHEER, RISE, OPEN = range(6, 14)
TRIPLES, BENDS, DENTS, CRESTS, WIDE_TRIPLES, WIDE_BENDS, WIDE_DENTS, WIDE_CRESTS, COLUMNS = range(14, 23)
"""The columns of a table of areas.

Over its `CELLS` are summed the size of the `OFFSET`, and each model's largest step to a neighbour (`RELIEF`) and
squared steps (`STEPS`). Of its `PAIRS` of neighbours, so many differ a little (`UNEVEN`), by a sheer step (`TORN`), or
in one model not at all (`LEVEL`). Of its `TRIPLES` in a row or column, `BENDS` are not straight, and the middle of
`DENTS` has a smaller offset than both ends, and that of `CRESTS` a larger. Of the cell edges on its `RIM`, so many are
`SHEER`, and their steps add up to `RISE`. Other edges are `OPEN` to a void. The cells of `WIDE_TRIPLES` lie three
apart.
"""

_MOST_OF_A_STEP = 100


@kernel
def score_steps(
    runs: Array, dh: Array, limit: float, gross: float, corner: tuple[int, int], edge: int, scores: Array
) -> None:
    """For each square of `edge` cells: how many times the steps at its cells hold `limit`, plus its cells over `gross`.

    The runs begin at `corner` of the first square.

    runs: int64[n, 4]
    dh: float64[h + 2, w + 2], with a frame of one cell
    scores: int64[squares down, squares across], updated
    """
    for run in range(len(runs)):
        row, start, stop = runs[run, 1] + 1, runs[run, 2] + 1, runs[run, 3] + 1
        own, above, below = dh[row, start:stop], dh[row - 1, start:stop], dh[row + 1, start:stop]
        before, after, found = dh[row, start - 1 : stop - 1], dh[row, start + 1 : stop + 1], False
        for i in range(len(own)):
            found |= (abs(own[i] - above[i]) > limit) | (abs(own[i] - below[i]) > limit) | (abs(own[i]) > gross)
            found |= (abs(own[i] - before[i]) > limit) | (abs(own[i] - after[i]) > limit)
        for i in range(len(own) if found else 0):
            score = int(abs(own[i]) > gross)
            for other in (above[i], below[i], before[i], after[i]):
                if abs(own[i] - other) > limit:
                    score += int(min(abs(own[i] - other) / limit, _MOST_OF_A_STEP))
            if score:
                scores[(corner[0] + row - 1) // edge, (corner[1] + start - 1 + i) // edge] += score


@kernel
def paint_trends(runs: Array, lines: Array, heights: Array, out: Array) -> None:
    """Each owner's line at its cells' heights: an intercept, a slope, and the two heights beyond which it is level.

    runs: int64[n, 4]
    lines: float64[owners, 4]
    heights: float32[h, w]
    out: float32[h, w], updated
    """
    for run in range(len(runs)):
        line, row = lines[runs[run, 0]], runs[run, 1]
        for column in range(runs[run, 2], runs[run, 3]):
            out[row, column] = line[0] + line[1] * min(max(heights[row, column], line[2]), line[3])


@kernel
def blank_steps(dh: Array, limit: float, gentle: Array) -> None:
    """Set NaN on both cells of each step over `limit`, and on their neighbours, which closes small gaps in a rim.

    dh: float32[h, w]
    gentle: float32[h, w], updated
    """
    height, width = dh.shape
    for row in range(height):
        for column in range(width):
            for down, along in ((0, 1), (1, 0)):
                inside = row + down < height and column + along < width
                if inside and abs(dh[row + down, column + along] - dh[row, column]) > limit:
                    gentle[max(row - 1, 0) : row + down + 2, max(column - 1, 0) : column + along + 2] = np.nan


@kernel
def beyond_nearby(values: Array, trusted: Array, reach: int, out: Array) -> None:
    """How far each other cell lies above or below the trusted ones nearby, or from 0 if there are none.

    Every cell takes the value of the nearest trusted one, and is held against the range of those within `reach`. So a
    wall lies between its foot and its top, and is beyond neither.

    values: float32[h, w]
    trusted: bool[h, w]
    out: float32[h, w], zeros, updated
    """
    height, width = values.shape
    nearest, reached = np.zeros((height, width), np.float32), trusted.copy()
    queue, first, last = np.empty((height * width, 2), np.int32), 0, 0
    for row in range(height):
        for column in range(width):
            if trusted[row, column]:
                nearest[row, column] = values[row, column]
                above, below = trusted[max(row - 1, 0), column], trusted[min(row + 1, height - 1), column]
                before, after = trusted[row, max(column - 1, 0)], trusted[row, min(column + 1, width - 1)]
                if not (above and below and before and after):
                    queue[last, 0], queue[last, 1], last = row, column, last + 1
    while first < last:
        row, column, first = queue[first, 0], queue[first, 1], first + 1
        for r, c in ((row - 1, column + 0), (row + 1, column + 0), (row + 0, column - 1), (row + 0, column + 1)):
            if 0 <= r < height and 0 <= c < width and not reached[r, c]:
                nearest[r, c], reached[r, c] = nearest[row, column], True
                queue[last, 0], queue[last, 1], last = r, c, last + 1
    for row in range(height):
        for column in range(width):
            value = values[row, column]
            if not trusted[row, column] and value == value:
                low = high = nearest[row, column]
                for r in range(max(row - reach, 0), min(row + reach + 1, height)):
                    for c in range(max(column - reach, 0), min(column + reach + 1, width)):
                        low, high = min(low, nearest[r, c]), max(high, nearest[r, c])
                out[row, column] = value - min(max(value, low), high)


@kernel
def describe_areas(
    labels: Array, dh: Array, earlier: Array, offsets: Array, uneven: float, sheer: float, torn: float, table: Array
) -> None:
    """Fill a row for each label but 0. The three limits are those of a step in dh.

    labels: int32[h, w]
    dh, earlier, offsets: float32[h, w]
    table: float64[labels + 1, COLUMNS], zeros, updated
    """
    height, width = dh.shape
    for row in range(height):
        for column in range(width):
            label = labels[row, column]
            if not label:
                continue
            sums, own, in_later, in_earlier = table[label], dh[row, column], 0.0, 0.0
            for r, c in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
                if not (0 <= r < height and 0 <= c < width and dh[r, c] == dh[r, c]):
                    sums[OPEN] += 1
                    continue
                step, before = abs(dh[r, c] - own), abs(earlier[r, c] - earlier[row, column])
                after = abs(dh[r, c] - own + (earlier[r, c] - earlier[row, column]))
                in_later, in_earlier = max(in_later, after), max(in_earlier, before)
                sums[STEPS_LATER] += after**2
                sums[STEPS_EARLIER] += before**2
                if labels[r, c] == label:
                    sums[PAIRS] += 1
                    sums[UNEVEN] += step > uneven
                    sums[TORN] += step > torn
                    sums[LEVEL] += min(before, after) < 1e-3 * step
                else:
                    sums[RIM] += 1
                    sums[SHEER] += step > sheer
                    sums[RISE] += step
            sign = np.sign(offsets[row, column])
            for down, along, at in ((0, 1, TRIPLES), (1, 0, TRIPLES), (0, 3, WIDE_TRIPLES), (3, 0, WIDE_TRIPLES)):
                if down <= row < height - down and along <= column < width - along:
                    first, last = (row - down, column - along), (row + down, column + along)
                    if labels[first] == label and labels[last] == label:
                        sums[at] += 1
                        rises = sign * (dh[first] - own), sign * (dh[last] - own)
                        sums[at + BENDS - TRIPLES] += abs(rises[0] + rises[1]) > uneven
                        sums[at + DENTS - TRIPLES] += min(rises) > uneven
                        sums[at + CRESTS - TRIPLES] += max(rises) < -uneven
            sums[CELLS] += 1
            sums[OFFSET] += abs(offsets[row, column])
            sums[RELIEF_LATER] += in_later
            sums[RELIEF_EARLIER] += in_earlier
