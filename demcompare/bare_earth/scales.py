"""The ground filter's sizes and limits, from its three options and the size of the cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.options.groups import GroundFilter

_GROUP = 2.0
"""Metres. Finer cells are filtered in groups of about this size, by their lowest, which sees through most crowns."""
_CARRIED = 0.9
"""Beyond the radius of a house, a drop that goes on at this share of its rate is a hillside and not a roof."""
SHRUB, HOUSE, BLOCK = 4.0, 8.0, 18.0
"""Radii in metres. Beyond the last, which is Pingel's, windows grow twice as fast, and only walls make an object."""
_REGROWN = 20.0
_MOST_GROUPS_ACROSS = 600
RIM = 2


@dataclass(frozen=True)
class Scales:
    """The filter's parameters in groups of cells."""

    group: tuple[int, int]
    reaches: Array
    """The radius of each window, in metres."""
    steps: Array
    """Metres between groups along a row, a column and the two diagonals."""
    tolerance: float
    slope: float

    @classmethod
    def of(cls, options: GroundFilter, grid: Grid) -> Scales:
        cell = np.array(ground.central_cell_size(grid)[::-1])
        group = np.maximum(np.round(_GROUP / cell), 1)
        size = cell * group
        step = float(size.max())
        if options.max_object_size > _MOST_GROUPS_ACROSS * size.min():
            raise InputError(
                f"--max-object-size {options.max_object_size:g} would take too much memory on this grid. "
                f"Give at most {math.floor(_MOST_GROUPS_ACROSS * size.min())}, and mask what is larger with --exclude."
            )
        reaches = [step]
        while 2 * reaches[-1] < options.max_object_size:
            reaches.append(reaches[-1] + step * (1 if reaches[-1] < BLOCK or step > 1.5 * _GROUP else 2))
        steps = np.array([size[1], size[0], math.hypot(*size), math.hypot(*size)])
        return cls(
            (int(group[0]), int(group[1])), np.array(reaches), steps, options.height_tolerance, options.slope_tolerance
        )

    @property
    def step(self) -> float:
        return float(self.reaches[0])

    @property
    def radii(self) -> Array:
        """Rows and columns of each window."""
        return np.round(self.reaches[:, None] / self.steps[1::-1]).astype(int)

    def windows_to(self, radius: float) -> int:
        """How many of the windows reach that far, to the nearest; at least one."""
        return max(int((self.reaches < radius + self.step / 2).sum()), 1)

    @property
    def limits(self) -> Array:
        """The drop that each window may cause, beyond the share `carried` of the one before."""
        return np.asarray(self.tolerance + self.slope * np.diff(self.reaches, prepend=0))

    @property
    def carried(self) -> Array:
        growths = np.diff(self.reaches, prepend=0)
        return np.where(self.reaches > HOUSE, _CARRIED * growths / np.append(self.step, growths[:-1]), 0)

    @property
    def jumps(self) -> Array:
        """The lowest wall along each axis."""
        return self.tolerance + self.slope * self.steps

    @property
    def outlier_depth(self) -> float:
        return 2 + self.step / 2 + self.tolerance

    @property
    def outlier_reach(self) -> int:
        return max(round(HOUSE / self.step), 2)

    @property
    def rounds(self) -> int:
        """Of regrowth."""
        return max(round(_REGROWN / self.step), 1)

    @property
    def across(self) -> int:
        """Groups across the largest window: how far an opening and a ray reach."""
        return 2 * int(self.radii.max()) + 1

    @property
    def fill_reach(self) -> int:
        return 2 * self.across // 3 + 1

    @property
    def margins(self) -> tuple[int, int]:
        """Groups around a window in which objects must be known, and in which heights must be."""
        objects = self.fill_reach + 2 * RIM + 5
        judging = self.across + max(self.across, 2 * self.rounds) + 2
        return objects, objects + judging + 6 * self.outlier_reach + 2 * RIM
