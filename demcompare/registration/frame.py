"""The coordinates that a correction is given in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import FiniteFloat, model_validator

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.records import Number, Record


class Frame(Record):
    """Metres east and north of an origin, along the axes of a CRS."""

    wkt: str
    origin: tuple[FiniteFloat, FiniteFloat]
    metres_per_unit: tuple[FiniteFloat, FiniteFloat]
    """For lon/lat, at the origin."""
    radius: Number = None
    """Metres from the origin to the corners of the DEM that the correction was estimated for."""

    @model_validator(mode="after")
    def _usable(self) -> Frame:
        if min(self.metres_per_unit) <= 0:
            raise ValueError("metres_per_unit must be positive")
        if self.wkt:
            crss.from_option(self.wkt, "The CRS")
        return self

    @classmethod
    def of(cls, grid: Grid) -> Frame:
        x, y = grid.centre
        per_unit = ground.metres_per_unit_at(grid.crs, x, y)
        return cls(wkt=grid.crs, origin=(x, y), metres_per_unit=per_unit, radius=ground.radius(grid))

    def metres(self, x: Array, y: Array, crs: str) -> tuple[Array, Array]:
        x, y = crss.project(x, y, crs, self.wkt)
        east = crss.unwrapped(x, self.wkt, self.origin[0]) - self.origin[0]
        return east * self.metres_per_unit[0], (y - self.origin[1]) * self.metres_per_unit[1]

    def in_degrees(self, dx: float, dy: float) -> dict[str, Any]:
        """The fields of a correction that give its shift in degrees, on lon/lat."""
        turn = crss.full_turn(self.wkt)
        return {
            name: turn and metres / per_unit * 360 / turn
            for name, metres, per_unit in zip(("dx_degrees", "dy_degrees"), (dx, dy), self.metres_per_unit, strict=True)
        }

    def is_far_from(self, grids: Sequence[Grid]) -> bool:
        """Whether every one of them lies more than three radii from the origin."""
        if not self.radius:
            return False
        for grid in grids:
            east, north = self.metres(np.array(grid.centre[0]), np.array(grid.centre[1]), grid.crs)
            if math.hypot(east, north) - ground.radius(grid) <= 3 * self.radius:
                return False
        return True

    def from_metres(self, grid: Grid, place: tuple[float, float] | None = None) -> Array:
        """The matrix from metres east and north to columns and rows, at a column and a row or else at the centre."""
        column, row = place or (grid.shape[1] / 2, grid.shape[0] / 2)
        columns, rows = column + np.array([0.0, 0.5, 0.0]), row + np.array([0.0, 0.0, 0.5])
        points = np.array(self.metres(*grid.transform.apply(columns, rows), grid.crs))
        return np.asarray(np.linalg.inv(2 * (points[:, 1:] - points[:, :1])))

    def spacing(self, grid: Grid) -> Array:
        """The metres between a grid's columns and between its rows."""
        return np.asarray(np.hypot(*np.linalg.inv(self.from_metres(grid))))
