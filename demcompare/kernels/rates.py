"""A line through each cell's heights in time, without the blunders.

`heights` has a layer for each survey, by date, less any one surface. A survey's error at a cell is its `noise` times
the cell's `factor`.

A height that lies off the line of the others is not yet a blunder: ground may change all at once, and then stays so. It
is dropped only if the dates on both sides deny it, or if it is ragged, as clouds and spikes are and ground is not. The
first and the last date have only one side, so a pit or a heap that one of them alone shows stays in the rate.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine, summing_kernel

LEAST_DATES = 3
REACH = 3
"""How far from a cell the heights decide whether it has a blunder."""
RATE, STANDARD_ERROR, COUNT, MEAN_YEAR, MEAN_HEIGHT, LEVERAGE = range(6)
LINE_TERMS = 6
"""The layers of a line. A date's share in the rate is its weight, times its years from the mean, times LEVERAGE."""
SHARES = ("area", "residual", "share", "size", "size_squares", "blunders")
"""What is summed for each zone and survey. `size` is that of a cell's share in the rate, times its area and factor."""
CHANGES = ("area", "volume", "size", "size_squares")
"""Likewise for the change since the earliest survey. `size` is a cell's area times its factor."""

_ON_THE_LINE, _SMOOTH, _RAGGED, _DENIED = 0, 1, 2, 4
"""A height's state. The last two are bits, of which it may have either."""
_WORTH_A_LOOK, _OFF_THE_LINE = 4.5, 4.0
"""In sigmas: from the line of least squares, and from the robust one."""
_PARTNERS = 8
"""The most dates that each is set against for the robust line, whose cost must not grow with their square."""
_BEND_OVER_NOISE, _BEND_OVER_CELL, _BEND_OVER_DEPARTURE = 4.0, 0.2, 0.02
"""A ragged cell's second difference is beyond all of these."""
_TURN_OVER_CELL = 0.05
"""In place of `_BEND_OVER_CELL` on a crest or in a trough. Heaps and pits bend, but have few of those."""
_RAGGED_SHARE = 0.6
_CLOUD = 50.0
"""Metres. Ground that has been steady does not rise by more before the last survey."""


@subroutine
def _fit(
    heights: Array, years: Array, noise: Array, factor: Array, row: int, span: range, work: Array, out: Array
) -> None:
    """Weighted least squares for some cells of a row. `work[0]` is left positive where a height lies far off the line.

    No loop touches more than a few arrays, or it would not vectorise.
    """
    start, stop = span.start, span.stop
    work[:, : stop - start] = 0
    total, by_year, by_square, by_height, by_both, count = work[0], work[1], work[2], work[3], work[4], work[5]
    for survey in range(len(years)):
        own, weight, year = heights[survey, row, start:stop], 1 / noise[survey] ** 2, years[survey]
        for i in range(len(own)):
            counted = weight if own[i] == own[i] else 0.0
            total[i] += counted
            by_year[i] += counted * year
            by_square[i] += counted * year * year
        for i in range(len(own)):
            height = weight * own[i] if own[i] == own[i] else 0.0
            count[i] += 1.0 if own[i] == own[i] else 0.0
            by_height[i] += height
            by_both[i] += height * year
    rate, mean_year = out[RATE, row, start:stop], out[MEAN_YEAR, row, start:stop]
    mean, leverage = out[MEAN_HEIGHT, row, start:stop], out[LEVERAGE, row, start:stop]
    factors, errors, counts = factor[row, start:stop], out[STANDARD_ERROR, row, start:stop], out[COUNT, row, start:stop]
    worst, misfit, of_mean, at_first, squares = work[0], work[1], work[2], work[3], work[4]
    for i in range(stop - start):
        inverse = 1 / total[i]
        lever = 1 / (by_square[i] - by_year[i] * by_year[i] * inverse) if count[i] >= LEAST_DATES else np.nan
        mean_year[i], mean[i], leverage[i] = by_year[i] * inverse, by_height[i] * inverse, lever
        rate[i] = (by_both[i] - by_year[i] * by_height[i] * inverse) * lever
        worst[i], misfit[i], of_mean[i], at_first[i] = 0.0, 0.0, inverse, mean[i] - rate[i] * mean_year[i]
    for survey in range(len(years)):
        own, weight, year = heights[survey, row, start:stop], 1 / noise[survey] ** 2, years[survey]
        for i in range(len(own)):
            square = weight * (own[i] - at_first[i] - rate[i] * year) ** 2
            squares[i] = square
            misfit[i] += square if square == square else 0.0
        for i in range(len(own)):
            # A date that pulls the line to itself has a smaller residual.
            free = 1 + 1e-6 - weight * (of_mean[i] + (year - mean_year[i]) ** 2 * leverage[i])
            worst[i] += 1.0 if squares[i] > (_WORTH_A_LOOK * factors[i]) ** 2 * free else 0.0
    for i in range(stop - start):
        variance, freedom = np.float64(factors[i]) ** 2, count[i] - 2
        # Scatter that chance cannot explain is unsteady change, which makes any rate less certain.
        beyond = max(misfit[i] - variance * (freedom + 4 * np.sqrt(2 * freedom) + 2), 0.0) / freedom
        errors[i], counts[i] = np.sqrt((variance + beyond) * leverage[i]), count[i]


@subroutine
def _median(values: Array, count: int) -> float:
    """Of the first so many, which it sorts."""
    if count > 4 * _PARTNERS:
        values[:count].sort()
    for i in range(1, count):
        value, place = values[i], i
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return float(values[count // 2] + values[(count - 1) // 2]) / 2


@subroutine
def _departures(z: Array, t: Array, count: int, scratch: Array, out: Array) -> None:
    """From Siegel's line of repeated medians. Of three dates, each is set against the line through the other two."""
    if count == LEAST_DATES:
        for j in range(count):
            one, other = (j + 1) % count, (j + 2) % count
            out[j] = z[j] - z[one] - (z[other] - z[one]) * (t[j] - t[one]) / (t[other] - t[one])
        return
    partners = min(count - 1, _PARTNERS)
    for j in range(count):
        for number in range(partners):
            other = j + (number + 1) * count // (partners + 1)
            other -= count if other >= count else 0
            scratch[number] = (z[other] - z[j]) / (t[other] - t[j])
        out[j] = _median(scratch, partners)
    slope = _median(out, count)
    for j in range(count):
        out[j] = scratch[j] = z[j] - slope * t[j]
    level = _median(scratch, count)
    for j in range(count):
        out[j] -= level


@subroutine
def _bends_beyond(heights: Array, one: int, other: int, row: int, column: int, limit: float, cell: float) -> bool:
    """Whether the difference of two surveys has a larger second difference either way, or no neighbours to tell."""
    own, known = heights[one, row, column] - heights[other, row, column], False
    for down in range(2):
        across = 1 - down
        before = heights[one, row - down, column - across] - heights[other, row - down, column - across] - own
        after = heights[one, row + down, column + across] - heights[other, row + down, column + across] - own
        if abs(before + after) > max(limit, cell * (_TURN_OVER_CELL if before * after > 0 else _BEND_OVER_CELL)):
            return True
        known |= before + after == before + after
    return not known


@kernel
def _judge(
    heights: Array, years: Array, noise: Array, bends: Array, factor: Array, cell: float, cells: Array, states: Array
) -> None:
    """Gives each date of these cells its state, from the cell's own heights and those next to it."""
    surveys = np.empty(len(years), np.int64)
    work = np.empty((5, len(years)))
    z, t, off, limits, scratch = work[0], work[1], work[2], work[3], work[4]
    for place in cells:
        row, column, count = place // heights.shape[2], place % heights.shape[2], 0
        for survey in range(len(years)):
            height = heights[survey, row, column]
            if height == height:
                surveys[count], z[count], t[count], scratch[count] = survey, height, years[survey], noise[survey]
                count += 1
        usual = _median(scratch, count)
        _departures(z, t, count, scratch, off)
        for j in range(count):
            scratch[j] = abs(off[j])
        scatter = 1.4826 * _median(scratch, count) * count / (count - 2) if count > LEAST_DATES else 0.0
        best = -1
        for j in range(count):
            limits[j] = _OFF_THE_LINE * max(np.sqrt(noise[surveys[j]] ** 2 + usual**2) * factor[row, column], scatter)
            if abs(off[j]) <= limits[j] and (best < 0 or bends[surveys[j]] < bends[surveys[best]]):
                best = j
        second = best
        for j in range(count):
            if abs(off[j]) <= limits[j]:
                continue
            if count == LEAST_DATES:
                best, second = (j + 1) % count, (j + 2) % count
            before, after, likeness, gap = j - 1, j + 1, 0.0, np.inf
            for beside in (before, after):
                if count > LEAST_DATES and 0 <= beside < count:
                    likeness = max(likeness, min(off[beside] / off[j], off[j] / off[beside]))
                    gap = min(gap, abs(off[beside] - off[j]))
            while before >= 0 and abs(off[before]) > limits[before]:
                before -= 1
            while after < count and abs(off[after]) > limits[after]:
                after += 1
            alone, denied = count > LEAST_DATES and likeness < 0.5, j == count - 1 and off[j] > _CLOUD
            if before >= 0 and after < count:
                denied = max(z[j] - max(z[before], z[after]), min(z[before], z[after]) - z[j]) > limits[j] / 2
            ragged = best >= 0 and gap > limits[j]
            for partner in (surveys[best], surveys[second]):
                by_chance = np.sqrt(bends[surveys[j]] ** 2 + bends[partner] ** 2) * factor[row, column]
                limit = max(_BEND_OVER_NOISE * by_chance, _BEND_OVER_DEPARTURE * abs(off[j]))
                ragged = ragged and _bends_beyond(heights, surveys[j], partner, row, column, limit, cell)
            states[surveys[j], row, column] = (_RAGGED if ragged else _SMOOTH) + (_DENIED if alone and denied else 0)


@subroutine
def _mostly_ragged(states: Array, row: int, column: int) -> bool:
    """Of the cells around one that lie off their lines. A wall bends a row or two, and a cloud all."""
    off = ragged = 0
    for near in range(row - REACH + 1, row + REACH):
        for state in states[near, column - REACH + 1 : column + REACH]:
            off += state != _ON_THE_LINE
            ragged += state & _RAGGED != 0
    return ragged > _RAGGED_SHARE * off


@kernel
def fit_lines(
    heights: Array, years: Array, noise: Array, bends: Array, factor: Array, cell: float, out: Array, dropped: Array
) -> None:
    """The lines hold but for a rim of `REACH` cells. `bends` is the median size of each survey's second differences.

    heights: float32[surveys, h, w]
    years, noise, bends: float64[surveys]
    factor: float32[h, w]
    out: float64[LINE_TERMS, h, w], written
    dropped: int8[surveys, h, w], updated: 0 for a height that is used
    """
    _, height, width = heights.shape
    work, doubtful, count = np.empty((6, width)), np.empty(height * width, np.int64), 0
    for row in range(height):
        _fit(heights, years, noise, factor, row, range(width), work, out)
        for column in range(1, width - 1 if 0 < row < height - 1 else 0):
            if work[0, column]:
                doubtful[count] = row * width + column
                count += 1
    states = np.zeros(heights.shape, np.int8)
    _judge(heights, years, noise, bends, factor, cell, doubtful[:count], states)
    measured = np.empty(len(years), np.float32)
    for place in doubtful[:count]:
        row, column, changed = place // width, place % width, False
        if min(row, column, height - 1 - row, width - 1 - column) < REACH:
            continue
        for survey in range(len(years)):
            state, measured[survey] = states[survey, row, column], heights[survey, row, column]
            ragged = state != _ON_THE_LINE and _mostly_ragged(states[survey], row, column)
            if ragged or state >= _DENIED:
                dropped[survey, row, column] = _RAGGED if ragged else _DENIED
                heights[survey, row, column], changed = np.nan, True
        if changed:
            _fit(heights, years, noise, factor, row, range(column, column + 1), work, out)
            for survey in range(len(years)):
                heights[survey, row, column] = measured[survey]


@summing_kernel
def add_shares(
    runs: Array,
    corner: tuple[int, int],
    heights: Array,
    dropped: Array,
    years: Array,
    noise: Array,
    factor: Array,
    lines: Array,
    area: Array,
    out: Array,
    rated: Array,
) -> None:
    """Add to the `SHARES` of each owner and survey. The runs and `area` begin at `corner` of the other arrays.

    runs: int64[n, 4]
    heights, dropped, years, noise, factor, lines: as `fit_lines` leaves them
    area: float64[h, w]
    out: float64[owners, surveys, len(SHARES)], updated
    rated: float64[owners], updated: the area that has rates
    """
    for run in range(len(runs)):
        owner, row, start, stop = runs[run, 0], corner[0] + runs[run, 1], runs[run, 2], runs[run, 3]
        areas, start, stop = area[runs[run, 1], start:stop], corner[1] + start, corner[1] + stop
        rate, mean_year = lines[RATE, row, start:stop], lines[MEAN_YEAR, row, start:stop]
        mean, leverage = lines[MEAN_HEIGHT, row, start:stop], lines[LEVERAGE, row, start:stop]
        factors, with_rates = factor[row, start:stop], 0.0
        for i in range(len(rate)):
            with_rates += areas[i] if rate[i] == rate[i] else 0.0
        rated[owner] += with_rates
        for survey in range(len(years)):
            own, blunders = heights[survey, row, start:stop], dropped[survey, row, start:stop]
            used = residuals = shares = sizes = squares = lost = 0.0
            for i in range(len(own)):
                since = years[survey] - mean_year[i]
                residual = own[i] - mean[i] - (rate[i] * since if rate[i] == rate[i] else 0.0)
                known = (residual == residual) & (rate[i] == rate[i]) & (blunders[i] == 0)
                share = areas[i] * since * leverage[i] if known else 0.0
                used += areas[i] if known else 0.0
                residuals += areas[i] * residual if known else 0.0
                shares += share
                sizes += abs(share) * factors[i]
                squares += (share * factors[i]) ** 2
                lost += areas[i] * residual if (blunders[i] == _RAGGED) & (residual == residual) else 0.0
            weight, sums = 1 / noise[survey] ** 2, out[owner, survey]
            for index, value in enumerate(
                (used, residuals, weight * shares, weight * sizes, weight**2 * squares, lost)
            ):
                sums[index] += value


@summing_kernel
def add_changes(runs: Array, corner: tuple[int, int], heights: Array, factor: Array, area: Array, out: Array) -> None:
    """Add to the `CHANGES` of each owner and survey. The arguments are as for `add_shares`."""
    for run in range(len(runs)):
        owner, row, start, stop = runs[run, 0], corner[0] + runs[run, 1], runs[run, 2], runs[run, 3]
        areas, start, stop = area[runs[run, 1], start:stop], corner[1] + start, corner[1] + stop
        earliest, factors = heights[0, row, start:stop], factor[row, start:stop]
        for survey in range(len(heights)):
            own = heights[survey, row, start:stop]
            common = volume = sizes = squares = 0.0
            for i in range(len(own)):
                change = own[i] - earliest[i]
                known = areas[i] if change == change else 0.0
                common += known
                volume += known * change if change == change else 0.0
                sizes += known * factors[i]
                squares += (known * factors[i]) ** 2
            for index, value in enumerate((common, volume, sizes, squares)):
                out[owner, survey, index] += value
