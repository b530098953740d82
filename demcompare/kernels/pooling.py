"""Between a grid and a coarser one whose cells are whole groups of its cells."""

import math

from demcompare.arrays import Flags, Floats
from demcompare.kernels.jit import kernel


@kernel
def pool(heights: Floats, rows: int, columns: int, lowest: Floats, highest: Floats, mean: Floats) -> None:
    """Over the valid cells of each group; NaN where it has none.

    heights: float32[m * rows, n * columns]
    lowest, highest, mean: float32[m, n], written
    """
    for j in range(lowest.shape[0]):
        for i in range(lowest.shape[1]):
            low, high, total, count = math.inf, -math.inf, 0.0, 0
            for row in range(j * rows, (j + 1) * rows):
                for column in range(i * columns, (i + 1) * columns):
                    value = heights[row, column]
                    if not math.isnan(value):
                        low, high, total, count = min(low, value), max(high, value), total + value, count + 1
            lowest[j, i] = low if count else math.nan
            highest[j, i] = high if count else math.nan
            mean[j, i] = total / count if count else math.nan


@kernel
def replace_objects(
    heights: Floats,
    top: int,
    left: int,
    rows: int,
    columns: int,
    floor: Floats,
    ceiling: Floats,
    terrain: Floats,
    objects: Flags,
) -> None:
    """Flag the cells above their group's ceiling or below its floor, and give them the coarse terrain, read bilinearly.

    `top` and `left` place `heights` in the cells of the groups, of which there is one more on every side.

    heights: float32[h, w], updated
    floor, ceiling, terrain: float32[m, n]
    objects: bool[h, w], updated
    """
    for row in range(heights.shape[0]):
        j, v = divmod(2 * (row + top) + 1 - rows, 2 * rows)
        for column in range(heights.shape[1]):
            value = heights[row, column]
            group = (row + top) // rows, (column + left) // columns
            if not (value > ceiling[group] or value < floor[group]):
                continue
            i, u = divmod(2 * (column + left) + 1 - columns, 2 * columns)
            total, weights = 0.0, 0
            for down in range(2):
                for right in range(2):
                    weight = (v if down else 2 * rows - v) * (u if right else 2 * columns - u)
                    if not math.isnan(terrain[j + down, i + right]):
                        total, weights = total + weight * terrain[j + down, i + right], weights + weight
            heights[row, column] = total / weights if value < floor[group] else min(value, total / weights)
            objects[row, column] = True
