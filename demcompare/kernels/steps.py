"""Straight lines along which the heights jump.

These kernels find the lines that cross the rows at 45 degrees or more. For the others, swap rows and columns in the
`layout`, which is the flat index of a window's first cell, its strides from row to row and from column to column, and
its height and width. A line's column counts the edges of cells, so at column 5 it lies between the cells 4 and 5.

The jump at an edge is the rise across it, less the mean of the rises beside it, as for a seam. An edge votes, with the
sign of its jump, if no jump near it is larger. So the search needs no scale, and a high wall counts as a low one does.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine

Layout = tuple[int, int, int, int, int]

MARGIN = 8
"""The cells that must lie around the window."""
_LEAST_JUMP = 0.04
_BAND, _SCANS, _SLOPES = 72, 24, 97
"""In each band of about so many rows, a few are scanned, and their votes are added along lines of each slope."""
_LANES = 128
"""A loop over bytes takes so many at a time, and the rest one by one, which is far slower."""
_LEAST_VOTES, _SEEDS_IN_BAND, _SEEDS_APART = 11, 24, 4
_LEAST_ROWS = 28
"""That must vote for a line, when all are asked."""
_LEAST_SHARE, _VOID_COST, _PATIENCE = 0.3, 0.05, 16.0
"""A line gains 1 less the first for a row that votes for it, and loses the first or second for another row. It is
followed until it has lost the third."""


@subroutine
def _jump(a: float, b: float, c: float, d: float) -> float:
    return np.float32(1.5) * (c - b) - np.float32(0.5) * (d - a)  # type: ignore[return-value]


@kernel
def _vote(heights: Array, sizes: Array, signs: Array, votes: Array) -> None:
    """Each edge's vote goes to its own column and the next, since a line of the search is up to a cell off.

    heights: float32[w + 2 * MARGIN]
    sizes: float32[w + 2 * MARGIN], overwritten
    signs: int8[w + 2 * MARGIN], overwritten
    votes: int8[w], written
    """
    for i in range(heights.size - 3):
        jump = _jump(heights[i], heights[i + 1], heights[i + 2], heights[i + 3])
        sizes[i] = abs(jump) if jump == jump else np.float32(0)
        signs[i] = 1 if jump > 0 else -1
    for i in range(heights.size - 9):
        before, after = max(sizes[i], sizes[i + 1], sizes[i + 2]), max(sizes[i + 4], sizes[i + 5], sizes[i + 6])
        signs[i + 3] *= sizes[i + 3] > max(before, after, np.float32(_LEAST_JUMP))
    for i in range(votes.size):
        votes[i] = signs[i + MARGIN - 2] + signs[i + MARGIN - 3]


@kernel
def _most_votes(votes: Array, offsets: Array, most: Array) -> None:
    """For each column in the middle of a band: the most votes, of either sign, that a line through it has.

    votes: int8[n]
    offsets: uint64[_SLOPES, _SCANS], where each line through the first column meets each scan in `votes`
    most: int8[w], written
    """
    total = np.empty(most.size, np.int8)
    most[:] = 0
    for slope in range(_SLOPES):
        total[:] = 0
        for k in range(0, _SCANS, 6):
            a, b, c = offsets[slope, k], offsets[slope, k + 1], offsets[slope, k + 2]
            d, e, f = offsets[slope, k + 3], offsets[slope, k + 4], offsets[slope, k + 5]
            for i in range(np.uint64(total.size)):
                total[i] += votes[a + i] + votes[b + i] + votes[c + i] + votes[d + i] + votes[e + i] + votes[f + i]
        for i in range(total.size):
            most[i] = max(most[i], total[i], np.int8(-total[i]))


@kernel
def find_seeds(z: Array, layout: Layout) -> Array:
    """Short lines with many votes, the best of each band. Each has its first and last row, its column midway between
    them, its slope in columns to a row, and its sign.

    z: float[n]
    """
    origin, down, across, height, width = layout
    bands = max(round(height / _BAND), 1)
    rows = min(height / bands, 1.5 * _BAND)
    heights, sizes = np.empty(width + 2 * MARGIN, np.float32), np.empty(width + 2 * MARGIN, np.float32)
    signs, most = np.empty(width + 2 * MARGIN, np.int8), np.empty(-(-width // _LANES) * _LANES, np.int8)
    pitch = most.size + 2 * _BAND
    votes = np.zeros(_SCANS * pitch, np.int8)
    scans, offsets = np.empty(_SCANS, np.int64), np.empty((_SLOPES, _SCANS), np.uint64)
    for k in range(_SCANS):
        scans[k] = int((k + 0.5) * rows / _SCANS)
        for slope in range(_SLOPES):
            aside = (2 * slope / (_SLOPES - 1) - 1) * (scans[k] - (int(rows) - 1) / 2)
            offsets[slope, k] = k * pitch + int(_BAND + 0.5 + aside)
    seeds, count = np.empty((bands * _SEEDS_IN_BAND, 5)), 0
    for band in range(bands):
        top = band * height // bands
        for k in range(_SCANS):
            start = origin + (top + scans[k]) * down - MARGIN * across
            for i in range(heights.size):
                heights[i] = z[np.uint64(start + i * across)]
            _vote(heights, sizes, signs, votes[k * pitch + _BAND :][:width])
        _most_votes(votes, offsets, most)
        for _ in range(_SEEDS_IN_BAND):
            best = np.int8(0)
            for i in range(most.size):
                best = max(best, most[i])
            if best < _LEAST_VOTES:
                break
            column, slope, total = 0, -1, 0
            while most[column] < best:
                column += 1
            while abs(total) < best:
                slope, total = slope + 1, 0
                for k in range(_SCANS):
                    total += votes[offsets[slope, k] + np.uint64(column)]
            seed = seeds[count]
            seed[0], seed[1], seed[2] = top, top + int(rows) - 1, column - 0.5
            seed[3], seed[4] = 2 * slope / (_SLOPES - 1) - 1, total / best
            most[max(column - _SEEDS_APART, 0) : column + _SEEDS_APART + 1] = 0
            count += 1
    return seeds[:count]


@subroutine
def _voting_edge(z: Array, layout: Layout, row: int, column: float, sign: float) -> float:
    """The edge within a cell of that column that votes with this sign. -1 if there is none, and NaN in a void."""
    origin, down, across, _, width = layout
    if not -1 < column < width:
        return -1.0
    left = int(np.floor(column))
    at = origin + row * down + left * across
    a, b, c, d, e = z[at - 2 * across], z[at - across], z[at], z[at + across], z[at + 2 * across]
    first, second = sign * _jump(a, b, c, d), sign * _jump(b, c, d, e)
    if first != first and second != second:
        return np.nan
    edge, jump = (left + 1, second) if second > first or first != first else (left, first)
    at += (edge - left - 3) * across
    b, c, d = z[np.uint64(at - 2 * across)], z[np.uint64(at - across)], z[np.uint64(at)]
    beaten = jump < _LEAST_JUMP
    for other in range(1, 8):
        a, b, c, d = b, c, d, z[np.uint64(at + other * across)]
        beaten |= abs(_jump(a, b, c, d)) > jump
    return -1.0 if beaten else float(edge)


@subroutine
def _add(sums: Array, row: float, column: float) -> None:
    sums[0] += 1
    sums[1] += row
    sums[2] += column
    sums[3] += row * row
    sums[4] += row * column


@subroutine
def _fit(sums: Array) -> tuple[float, float]:
    """The least-squares line's column in row 0, and its slope."""
    slope = (sums[0] * sums[4] - sums[1] * sums[2]) / (sums[0] * sums[3] - sums[1] * sums[1])
    return (sums[2] - slope * sums[1]) / sums[0], slope


@kernel
def follow(z: Array, layout: Layout, seeds: Array) -> Array:
    """Follows each seed both ways for as long as the rows vote for it, and fits its line anew on the way.

    Each line has its first and last row, its column in row 0, its slope, its sign, and the rows that voted for it.

    z: float[n]
    seeds: float64[m, 5], from `find_seeds`
    """
    height, width = layout[3:]
    lines, count, sums = np.empty((len(seeds), 6)), 0, np.empty(5)
    for seed in seeds:
        middle, slope, sign = (seed[0] + seed[1]) / 2, seed[3], seed[4]
        column, known = seed[2] - slope * middle, False
        for line in lines[:count]:
            near = abs(line[2] + line[3] * middle - seed[2]) < 2 and abs(line[3] - slope) < 0.1
            known |= near and line[4] == sign and line[0] <= middle <= line[1]
        if known:
            continue
        sums[:] = 0
        for row in range(int(seed[0]), int(seed[1]) + 1):
            edge = _voting_edge(z, layout, row, column + slope * row, sign)
            if edge >= 0:
                _add(sums, row, edge)
        if sums[0] < _LEAST_ROWS:
            continue
        line, centre = lines[count], int(sums[1] / sums[0])
        column, slope = _fit(sums)
        line[0], line[1], line[4], line[5] = centre, centre, sign, 0
        for end, way in ((1, 1), (0, -1)):
            row, lost, pending = centre + end, 0.0, 0
            while 0 <= row < height and -1 < column + slope * row < width and lost < min(4 + line[5] / 4, _PATIENCE):
                edge = _voting_edge(z, layout, row, column + slope * row, sign)
                lost += _VOID_COST if edge != edge else _LEAST_SHARE - (edge >= 0)
                if edge >= 0:
                    pending += 1
                    if not seed[0] <= row <= seed[1]:
                        _add(sums, row, edge)
                if lost < 0:
                    line[end], line[5], lost, pending = row, line[5] + pending, 0.0, 0
                    column, slope = _fit(sums)
                    line[2], line[3] = column, slope
                row += way
        count += line[5] >= _LEAST_ROWS
    return lines[:count]
