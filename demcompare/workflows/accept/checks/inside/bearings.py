"""Lengths and directions on the ground, of what is measured in columns and rows."""

import math

from demcompare.geo import ground
from demcompare.geo.grid import Grid

_COMPASS = "north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"


class Bearings:
    """Cells are taken to have the size that they have in the middle of the grid."""

    def __init__(self, grid: Grid) -> None:
        self.width, self.height = ground.central_cell_size(grid)
        a, b, _, d, e, _ = grid.transform
        self._axes = complex(d, a) / math.hypot(a, d), complex(e, b) / math.hypot(b, e)

    def of(self, right: float, down: float) -> float:
        """Degrees clockwise from grid north, of a move by so many metres along the rows and down the columns."""
        move = right * self._axes[0] + down * self._axes[1]
        return math.degrees(math.atan2(move.imag, move.real)) % 360


def compass_point(bearing: float) -> str:
    return _COMPASS[round(bearing / 45) % 8]
