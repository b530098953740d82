"""Sharp peaks in the spectra of patches of heights.

The spectrum is that of the Laplacian, since it is about level for most terrain. A wave is given as its cycles from row
to row and from column to column.
"""

from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import subroutine, summing_kernel, summing_subroutine

_CLIP = 4
"""Times a patch's mean absolute Laplacian. Walls and ditches would otherwise drown the rest."""
_HILLS = 0.6
"""A wave is not held against those with less than this share of its frequency, where hills have their power."""


@summing_kernel
def halve(z: Array, top: int, left: int, means: Array) -> None:
    """The means of 2 x 2 cells, from that row and column on.

    z: float[H, W]
    means: float32[h, w], written
    """
    for row in range(means.shape[0]):
        upper, lower, line = z[top + 2 * row, left:], z[top + 2 * row + 1, left:], means[row]
        for i in range(line.size):
            line[i] = np.float32(0.25) * (upper[2 * i] + upper[2 * i + 1] + lower[2 * i] + lower[2 * i + 1])


@summing_kernel
def cut_patches(z: Array, corners: Array, patches: Array, weights: Array) -> None:
    """The Laplacian of each patch: clipped, tapered by half a sine, and 0 in voids. It must lie a cell inside `z`.

    z: float[H, W]
    corners: int64[n, 2], the first row and column of each
    patches: float32[n, h, w], written
    weights: float64[n], written: the taper's sum over the cells that have a Laplacian
    """
    count, height, width = patches.shape
    taper = np.empty(height * width, np.float32)
    across = np.sin(np.pi * (np.arange(width) + 0.5) / width)
    for row in range(height):
        down = np.sin(np.pi * (row + 0.5) / height)
        for i in range(width):
            taper[row * width + i] = down * across[i]
    heights, cells, one, pitch = z.reshape(-1), patches.reshape(count, -1), np.uint64(1), np.uint64(z.shape[1])
    for number in range(count):
        patch = cells[number]
        for row in range(height):
            start, to = np.uint64((corners[number, 0] + row) * z.shape[1] + corners[number, 1]), np.uint64(row * width)
            for i in range(np.uint64(width)):
                at = start + i
                around = heights[at - one] + heights[at + one] + heights[at - pitch] + heights[at + pitch]
                patch[to + i] = np.float32(4) * heights[at] - around
        total, weight = np.float32(0), np.float32(0)
        for i in range(patch.size):
            valid = patch[i] == patch[i]
            patch[i] = patch[i] if valid else np.float32(0)
            total += abs(patch[i]) * taper[i]
            weight += taper[i] if valid else np.float32(0)
        limit, weights[number] = np.float32(_CLIP * total / max(float(weight), 1.0)), weight
        for i in range(patch.size):
            patch[i] = min(max(patch[i], -limit), limit) * taper[i]


@subroutine
def _power(spectrum: Array, row: int, column: int) -> float:
    """Of any bin within a turn of the spectrum, of which only the half with the first columns is stored."""
    height, width = spectrum.shape[0], 2 * (spectrum.shape[1] - 1)
    if column < 0 or 2 * column > width:
        row, column = -row, -column if column < 0 else width - column
    value = spectrum[row - height if row >= height else row + height if row <= -height else row, column]
    return value.real**2 + value.imag**2  # type: ignore[no-any-return]


@subroutine
def _between_bins(before: float, peak: float, after: float) -> float:
    """How far a peak lies from its bin. This is exact for the taper, given the three powers."""
    ratio = np.sqrt(min(max(before, after) / peak, 1.0))
    return max((3 * ratio - 1) / (2 + 2 * ratio), 0.0) * (1 if after > before else -1)


@subroutine
def _apart(bins: int, size: int) -> int:
    return min(bins % size, -bins % size)


@summing_kernel
def find_peaks(spectra: Array, sought: Array, peaks: Array) -> None:
    """The highest of the sought bins of each spectrum: its wave, its contrast and its magnitude.

    The contrast is its power over the highest at two or three bins from it. So a ditch, whose spectrum is a ridge, has
    none. The magnitude is the wave's amplitude times the patch's weight.

    spectra: complex64[n, h, w / 2 + 1], of patches of an even width
    sought: float32[h, w / 2 + 1], 1 or 0
    peaks: float64[n, 4], all 0, updated
    """
    count, height, columns = spectra.shape
    width, powers, mask = 2 * (columns - 1), np.empty(height * columns, np.float32), sought.reshape(-1)
    # Floats that are not negative have the order of their bits, and a maximum of integers vectorises.
    bits, parts = powers.view(np.int32), spectra.reshape(count, -1).view(np.float32)
    for number in range(count):
        spectrum, values, highest, at = spectra[number], parts[number], np.int32(0), 0
        for i in range(powers.size):
            powers[i] = mask[i] * (values[2 * i] * values[2 * i] + values[2 * i + 1] * values[2 * i + 1])
        for i in range(powers.size):
            highest = max(highest, bits[i])
        while bits[at] < highest:
            at += 1
        if not 0 < powers[at] < np.inf:
            continue
        row, column, power, around = at // columns, at % columns, powers[at], 1e-6 * powers[at]
        # Near a period of two cells, the peak's own mirror image is beside it.
        mirrored = max(_apart(2 * row, height), _apart(2 * column, width))
        signed = row - height if 2 * row > height else row
        hills = ((signed / height) ** 2 + (column / width) ** 2) * _HILLS**2
        for j in range(-3, 4):
            for k in range(-3, 4):
                if mirrored <= 4 and max(_apart(2 * row + j, height), _apart(2 * column + k, width)) <= 1:
                    continue
                other = _power(spectrum, row + j, column + k)
                if max(abs(j), abs(k)) > 1:
                    counts = ((signed + j) / height) ** 2 + ((column + k) / width) ** 2 > hills
                else:
                    counts = other > 1.01 * power  # It was not sought, and makes this no peak.
                around = max(around, other if counts else 0)
        down = _between_bins(_power(spectrum, row - 1, column), power, _power(spectrum, row + 1, column))
        right = _between_bins(_power(spectrum, row, column - 1), power, _power(spectrum, row, column + 1))
        peak = peaks[number]
        peak[0], peak[1] = ((row + down) / height + 0.5) % 1 - 0.5, (column + right) / width
        peak[2], peak[3] = power / around, np.sqrt(power) * (2 if mirrored else 1)
        # What the taper takes from a peak between bins, nearly.
        peak[3] /= (1 - 0.86 * down**2) * (1 - 0.86 * right**2)


@summing_kernel
def label_alike(waves: Array, tolerance: float, labels: Array) -> None:
    """Patches with one wave get one label, from 1, if at most one other lies between them.

    waves: float64[h, w, 2], NaN for a patch without one
    labels: int64[h, w], all 0, updated
    """
    height, width = labels.shape
    pending, label = np.empty(labels.size, np.int64), 0
    for start in range(labels.size):
        row, column = divmod(start, width)
        if labels[row, column] or np.isnan(waves[row, column, 0]):
            continue
        label += 1
        labels[row, column], pending[0], count = label, start, 1
        while count:
            count -= 1
            row, column = divmod(pending[count], width)
            down, right = waves[row, column, 0], waves[row, column, 1]
            for j in range(max(row - 2, 0), min(row + 3, height)):
                for k in range(max(column - 2, 0), min(column + 3, width)):
                    if not labels[j, k] and waves_apart(down, right, waves[j, k, 0], waves[j, k, 1]) < tolerance:
                        labels[j, k], pending[count] = label, j * width + k
                        count += 1


@summing_subroutine
def waves_apart(down: Any, right: Any, other_down: Any, other_right: Any) -> Any:
    """Of numbers or arrays. A wave is its own opposite, and a whole cycle more from cell to cell changes nothing."""
    same = np.hypot((down - other_down + 0.5) % 1 - 0.5, (right - other_right + 0.5) % 1 - 0.5)
    return np.minimum(same, np.hypot((down + other_down + 0.5) % 1 - 0.5, (right + other_right + 0.5) % 1 - 0.5))
