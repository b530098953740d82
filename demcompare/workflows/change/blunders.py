"""What tells a blunder, such as a cloud, a fill or a spike, from real change.

Real change joins the ground around it by a slope, as a heap or a glacier does, or else is smooth between its walls, as
a building is. A blunder does neither: it stands clear all round, and is ragged or a single cell.

Sheer steps cut a map of change into pieces. Those that agree with the zone's trend against height are trusted, and so
are smooth ones. What lies far beyond the trusted cells nearby forms areas, and each area is judged as a whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.kernels import blunders as shape
from demcompare.kernels.sheer import label_pieces

_SIGMAS, _SIGMAS_IF_UNEVEN = 4.0, 2.0
_STEEPEST, _CLEAR, _UNEVEN = 1.25, 2.0, 0.1
"""In cell widths. The first is just over tan 50°."""
_ALWAYS_CLEAR, _GROSS = 60.0, 150.0
"""In metres. The first stands in for `_CLEAR` on large cells. Nothing real has walls of the second all round."""
_REACH = 3
"""Cells from a wall to the trusted ground on both its sides."""
_LARGEST_SPIKE, _LEAST_SMOOTH = 4, 9
"""In cells. Resampling spreads one over four, and fewer than nine may be smooth by chance."""
_DENTED, _TURNING, _BENT, _LUMPY = 0.08, 0.05, 0.6, 0.1
"""Shares of an area's triples of cells."""
_TORN, _MOSTLY, _LEVEL = 0.1, 0.5, 0.9
"""Shares of its pairs of cells."""
_ALL_ROUND, _ENCLOSED = 0.7, 1 / 3
"""Shares of its rim that are sheer, without and with what is hidden."""
_SLENDER, _OVER_RELIEF = 1.5, 1.5
"""Its mean offset, in times its width and in times the steps that both models have there."""


class Limits(NamedTuple):
    """Differences in change, in metres."""

    cell: float
    sigma: float
    noise: float
    uneven: float
    sheer: float
    clear: float
    gross: float

    @classmethod
    def of(cls, grid: Grid, sigma: float) -> Limits:
        """For the longer side of its cells, and this standard deviation of dh on stable ground."""
        cell = max(ground.central_cell_size(grid))
        noise, uneven = _SIGMAS * sigma, _UNEVEN * cell + _SIGMAS_IF_UNEVEN * sigma
        sheer = noise + _STEEPEST * cell
        clear = max(sheer, noise + min(_CLEAR * cell, _ALWAYS_CLEAR))
        return cls(cell, sigma, noise, uneven, sheer, clear, max(_GROSS, 2 * clear))


class Blunders(NamedTuple):
    offsets: Array
    """How far each cell of a blunder lies from the change nearby. Elsewhere it is 0."""
    in_earlier: Flags
    """Those that are the earlier model's fault."""


def find_blunders(dh: Array, earlier: Array, trend: Array, limits: Limits) -> Blunders:
    """`trend` is the change that each cell's zone has at its height. All arrays are float32."""
    from scipy import ndimage

    residuals, offsets = dh - trend, np.zeros_like(dh)
    shape.beyond_nearby(residuals, _trusted(dh, earlier, residuals, limits), _REACH, offsets)
    labels, count = ndimage.label(np.abs(offsets) > limits.clear, np.ones((3, 3)))
    areas = _Areas.of(labels, count, dh, earlier, offsets, limits)
    # 1 for the later model, and 2 for the earlier: the one at fault has the steps.
    faults = areas.are_blunders * (1 + (areas.sums[shape.STEPS_EARLIER] > areas.sums[shape.STEPS_LATER]))
    faults = faults.astype(np.uint8)[labels]
    if faults.any():
        # Resampling blends a blunder into the cells beside it.
        flanks = (labels == 0) & (np.abs(offsets) > limits.noise + limits.uneven)
        faults[flanks] = ndimage.maximum_filter(faults, 3)[flanks]
    return Blunders(offsets * (faults > 0), faults == 2)


def _trusted(dh: Array, earlier: Array, residuals: Array, limits: Limits) -> Flags:
    gentle, labels = dh.copy(), np.empty(dh.shape, np.int32)
    shape.blank_steps(dh, limits.clear, gentle)
    count = label_pieces(gentle, np.inf, labels)
    cells = np.bincount(labels.ravel(), minlength=count + 1)
    apart = 2 * np.bincount(labels[np.abs(residuals) > limits.clear], minlength=count + 1) > cells
    pieces = _Areas.of(labels * apart[labels], count, dh, earlier, residuals, limits)
    trusted = ~apart | ((cells >= _LEAST_SMOOTH) & ~pieces.are_ragged & ~pieces.are_gross)
    trusted[0] = False
    return np.asarray(trusted[labels])


class _Areas(NamedTuple):
    sums: Array
    """A row for each column of `kernels.blunders`, with an entry for each label."""
    limits: Limits

    @classmethod
    def of(cls, labels: Array, count: int, dh: Array, earlier: Array, offsets: Array, limits: Limits) -> _Areas:
        table = np.zeros((count + 1, shape.COLUMNS))
        shape.describe_areas(labels, dh, earlier, offsets, limits.uneven, limits.sheer, limits.clear, table)
        return cls(table.T, limits)

    def _over(self, part: int, share: float, whole: int) -> Flags:
        return np.asarray(self.sums[part] > share * self.sums[whole])

    @property
    def are_ragged(self) -> Flags:
        """Roofs have crests but are straight between them, and the benches of a quarry bend but go only down."""
        sums, cells = self.sums, self.sums[shape.CELLS]
        turning = sums[shape.DENTS] + sums[shape.CRESTS] > _TURNING * sums[shape.TRIPLES]
        dented, bent = self._over(shape.DENTS, _DENTED, shape.TRIPLES), self._over(shape.BENDS, _BENT, shape.TRIPLES)
        # A cloud that was matched in windows of several cells is smooth within each.
        lumpy = self._over(shape.WIDE_DENTS, _LUMPY, shape.WIDE_TRIPLES)
        lumpy &= self._over(shape.WIDE_CRESTS, _LUMPY, shape.WIDE_TRIPLES)
        lumpy &= self._over(shape.WIDE_BENDS, _BENT, shape.WIDE_TRIPLES)
        # A small area has too few triples to tell.
        slender = sums[shape.OFFSET] > _SLENDER * self.limits.cell * cells**1.5
        small = (cells <= _LARGEST_SPIKE) | (slender & self._over(shape.UNEVEN, _MOSTLY, shape.PAIRS))
        return np.asarray(dented | lumpy | (bent & turning) | small)

    @property
    def are_gross(self) -> Flags:
        return self._over(shape.OFFSET, self.limits.gross, shape.CELLS)

    @property
    def are_blunders(self) -> Flags:
        sums, limits, gross = self.sums, self.limits, self.are_gross
        rim, sheer, ragged = sums[shape.RIM], sums[shape.SHEER], self.are_ragged
        # Where voids or the window's edge hide most of the rim, it takes more.
        enclosed = sheer >= _ENCLOSED * (rim + sums[shape.OPEN])
        torn = self._over(shape.DENTS, _DENTED, shape.TRIPLES) & self._over(shape.TORN, _TORN, shape.PAIRS)
        walled_or_level = self._over(shape.RISE, limits.gross / 2, shape.RIM) | self._over(
            shape.LEVEL, _LEVEL, shape.PAIRS
        )
        # Two sound models differ by the whole height of a cliff or a tree that both have, but in other cells.
        explained = sums[shape.OFFSET] <= _OVER_RELIEF * np.minimum(
            sums[shape.RELIEF_LATER], sums[shape.RELIEF_EARLIER]
        )
        unreal = (ragged & (enclosed | gross)) | torn | (gross & walled_or_level)
        return np.asarray(unreal & (sheer >= _ALL_ROUND * rim) & ~explained)
