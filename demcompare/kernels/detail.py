"""How much fine detail the heights of a delivered tile have. Each kernel reads only a sample of the rows."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine, summing_kernel, summing_subroutine

NODE = 4
"""The edge of the squares of cells that `mark_planes` tests."""
_ROWS_OF_A_BLOCK, _SAMPLED_CELLS = 6, 1024
_LEVEL = 8
"""The mark of a level cell. It is more than the marks of a node can otherwise add up to."""
_GOLDEN = 0.6180339887
_STEPS = (1.0, 0.5, 0.3048, 0.25, 0.1, 0.0625, 0.05, 0.03048, 0.02, 0.01, 0.005, 0.003048)


@subroutine
def _bend(before: float, here: float, after: float) -> float:
    return abs((before - here) + (after - here))


@summing_subroutine
def _fourth_differences(z: Array, first: int, count: int, apart: int) -> tuple[float, int]:
    """The sum of the absolute differences that have heights, and their number. `z` is flat."""
    far_back, back, here = z[first - 2 * apart :], z[first - apart :], z[first:]
    on, far_on = z[first + apart :], z[first + 2 * apart :]
    total, valid = np.float32(0), np.float32(0)
    for i in range(count):
        # Differences first, so that float32 loses nothing on a mountain.
        near = np.float32(back[i] - here[i]) + np.float32(on[i] - here[i])
        far = np.float32(far_back[i] - here[i]) + np.float32(far_on[i] - here[i])
        size = abs(far - np.float32(4) * near)
        total += size if size == size else np.float32(0)
        valid += np.float32(size == size)
    return float(total), int(valid)


@summing_subroutine
def _between_neighbours(z: Array, first: int, count: int) -> tuple[float, float, float, float]:
    """The sums of absolute second differences at lags 1 and 2, of the cells equal to the next, and of those counted."""
    far_back, back, here, on, far_on = z[first - 2 :], z[first - 1 :], z[first:], z[first + 1 :], z[first + 2 :]
    zero = nears = fars = equal = valid = np.float32(0)
    for i in range(count):
        near, far = np.float32(_bend(back[i], here[i], on[i])), np.float32(_bend(far_back[i], here[i], far_on[i]))
        known = near + far >= zero
        nears += near if known else zero
        fars += far if known else zero
        equal += np.float32(known & (here[i] == on[i])) + np.float32(known & (here[i] == back[i]))
        valid += np.float32(known)
    return np.float64(nears), np.float64(fars), np.float64(equal) / 2, np.float64(valid)


@summing_kernel
def block_roughness(z: Array, rows: Array, columns: Array, roughness: Array, fine: Array) -> None:
    """Means of absolute differences along the rows and the columns of each block. NaN where it has too few heights.

    z: float[h, w], with a frame of twice the longest lag
    rows, columns: int[m + 1], int[n + 1], the edges of the blocks in z
    roughness: float[lags, m, n], set to the fourth differences at lags of 1, 2, 4 and so on
    fine: float[3, m, n], set to the rows' second differences at lags 1 and 2, and the share of cells equal to the next
    """
    flat, width = z.reshape(-1), z.shape[1]
    lags, blocks = len(roughness), len(columns) - 1
    for down in range(len(rows) - 1):
        sums, counts, fine_sums = np.zeros((blocks, lags)), np.zeros((blocks, lags)), np.zeros((blocks, 4))
        for sample in range(_ROWS_OF_A_BLOCK):
            # Evenly spaced rows could all fall on the lines of a coarser grid.
            row = rows[down] + int((0.2 + sample * _GOLDEN) % 1 * (rows[down + 1] - rows[down]))
            for across in range(blocks):
                first, count = row * width + columns[across], columns[across + 1] - columns[across]
                # Along rows only: so few would meet the creases of an old grid's rows too often, or too seldom.
                for start in (first, first + 2 * width):
                    for index, value in enumerate(_between_neighbours(flat, start, count)):
                        fine_sums[across, index] += value
                for apart in (1, width):
                    for level in range(lags):
                        total, valid = _fourth_differences(flat, first, count, apart << level)
                        sums[across, level] += total
                        counts[across, level] += valid
        for across in range(blocks):
            least = _ROWS_OF_A_BLOCK * (columns[across + 1] - columns[across]) / 2
            for level in range(lags):
                enough = counts[across, level] >= least
                roughness[level, down, across] = sums[across, level] / counts[across, level] if enough else np.nan
            for index in range(3):
                fine[index, down, across] = fine_sums[across, index] / fine_sums[across, 3]


@kernel
def rounding_step(z: Array) -> float:
    """The step that nine in ten second differences are multiples of, leaving out zeros. It is 0 if under 3 mm.

    Unlike the heights themselves, their differences still show the step after a change of datum.
    """
    height, width = z.shape
    multiples, bent = np.zeros(len(_STEPS)), 0
    for sample in range(_SAMPLED_CELLS):
        row, column = sample * height // _SAMPLED_CELLS, int(sample * _GOLDEN % 1 * (width - 2))
        bend = abs(np.float64(z[row, column]) - 2 * np.float64(z[row, column + 1]) + np.float64(z[row, column + 2]))
        if bend > _STEPS[-1] / 2:
            bent += 1
            for i in range(len(_STEPS)):
                times = bend / _STEPS[i]
                multiples[i] += (times > 0.5) & (abs(times - np.rint(times)) < 0.15)
    for i in range(len(_STEPS)):
        if multiples[i] > 0.9 * bent:
            return float(_STEPS[i])
    return 0.0


@kernel
def mark_planes(z: Array, halo: int, tolerance: Array, square: int, nodes: Array) -> int:
    """Count how many of four cells, side by side in every fourth row, lie on a sloping plane of 5 x 5 cells.

    Gives the highest sum of these counts in a square of so many nodes.

    z: float[h, w], with a frame of `halo` cells, at least five
    tolerance: float[1], of the type of z, for second differences
    nodes: int8[m, n], set; to -1 where all four are level
    """
    limit, width = tolerance[0], NODE * nodes.shape[1]
    marks, sums, most = np.empty(width, np.uint8), np.zeros(nodes.shape[1], np.int16), 0
    for node_row in range(len(nodes)):
        row = halo + NODE * node_row + NODE // 2
        far_up, up, line = z[row - 2, halo - 2 :], z[row - 1, halo - 2 :], z[row, halo - 2 :]
        down, far_down = z[row + 1, halo - 2 :], z[row + 2, halo - 2 :]
        for i in range(width):
            here = line[i + 2]
            plane = (_bend(line[i + 1], here, line[i + 3]) <= limit) & (_bend(line[i], here, line[i + 4]) <= limit)
            for j in range(3):
                plane &= _bend(up[i + 1 + j], here, down[i + 3 - j]) <= limit
                plane &= _bend(far_up[i + 2 * j], here, far_down[i + 4 - 2 * j]) <= limit
            level = (far_up[i] == here) & (far_up[i + 4] == here)
            marks[i] = np.uint8(plane & ~level) + np.uint8(_LEVEL) * np.uint8(plane & level)
        counts = nodes[node_row]
        for i in range(len(counts)):
            total = marks[4 * i] + marks[4 * i + 1] + marks[4 * i + 2] + marks[4 * i + 3]
            counts[i] = -1 if total == 4 * _LEVEL else total % _LEVEL
            sums[i] += max(counts[i], 0)
        if (node_row + 1) % square == 0 or node_row + 1 == len(nodes):
            for first in range(0, len(sums), square):
                most = max(most, sums[first : first + square].sum())
            sums[:] = 0
    return most
