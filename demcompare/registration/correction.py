"""What must be added to a DEM's coordinates and heights to fit the reference, and reading it from correction.json."""

from __future__ import annotations

import cmath
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pydantic
from pydantic import Field, FiniteFloat, model_validator

from demcompare.arrays import Array, Floats
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.io import store
from demcompare.io.output import places
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Number, Record
from demcompare.results.folder import CORRECTION, recover

FORMAT = 2
"""The newest format. Only a correction with a rotation is stored in it, so that earlier releases read the others."""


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


class Curve(Record):
    """Metres to add at rising positions. Linear between them, and constant beyond."""

    positions: list[FiniteFloat]
    values: list[FiniteFloat]

    @model_validator(mode="after")
    def _usable(self) -> Curve:
        if not 0 < len(self.positions) == len(self.values) or (np.diff(self.positions) <= 0).any():
            raise ValueError("positions must rise, with one value each")
        return self


class Tilt(Record):
    """Metres to add for each metre east and north of the origin."""

    x: FiniteFloat
    y: FiniteFloat


class Rotation(Record):
    """A turn and a stretch of the coordinates about the origin, made before the shift. Heights keep their scale."""

    degrees: FiniteFloat
    """Anticlockwise."""
    scale: float = Field(gt=0.5, lt=2)

    @classmethod
    def of(cls, factor: complex) -> Rotation:
        return cls(degrees=math.degrees(cmath.phase(factor)), scale=abs(factor))

    @property
    def change(self) -> Array:
        """The matrix from a place to how far it moves."""
        factor = cmath.rect(self.scale, math.radians(self.degrees)) - 1
        return np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])


class Systematic(Record):
    """x and y are metres in the frame, and z is the DEM's own height."""

    height_scale: FiniteFloat
    """Metres to add for each metre above `mean_height`."""
    mean_height: FiniteFloat
    x: Curve | None = None
    y: Curve | None = None
    z: Curve | None = None


class StandardErrors(Record):
    dx: Number = None
    dy: Number = None
    dz: Number = None
    tilt_x: Number = None
    tilt_y: Number = None
    rotation: Number = None
    """In degrees."""
    scale: Number = None


class Correction(Record):
    """In metres. Tilt and systematic errors are functions of the position after the shift."""

    format: int = 1
    dx: FiniteFloat
    dy: FiniteFloat
    dz: FiniteFloat
    horizontal_determined: bool = True
    dx_degrees: Number = None
    dy_degrees: Number = None
    rotation: Rotation | None = None
    tilt: Tilt | None = None
    systematic: Systematic | None = None
    frame: Frame
    standard_error: StandardErrors = StandardErrors()
    converged: bool = True
    iterations: int = 0
    sample_cells: int = 0
    inlier_share: Number = None

    @model_validator(mode="before")
    @classmethod
    def _in_its_format(cls, fields: Any) -> Any:
        return fields | {"format": FORMAT} if isinstance(fields, dict) and fields.get("rotation") else fields


def shifted(dem: Mosaic, correction: Correction) -> Mosaic:
    """The DEM with its georeference moved; nothing is resampled."""
    if bool(dem.crs) != bool(correction.frame.wkt):
        raise InputError(f"Only one of {dem.name} and the correction has a CRS. Give it with --dem-crs.")
    if (correction.tilt or correction.systematic or correction.rotation) and correction.frame.is_far_from(dem.extents):
        raise InputError(
            f"{dem.name} lies far from where this correction was estimated, "
            f"and its {'rotation' if correction.rotation else 'tilt'} means nothing there. "
            "Check --correction and --dem-crs, or estimate one for this DEM."
        )
    moves = {crs: _move_near(grid, correction) for crs, grid in {extent.crs: extent for extent in dem.extents}.items()}
    return dem.moved(lambda grid: moves[grid.crs](grid))


def _move_near(sample: Grid, correction: Correction) -> Callable[[Grid], Grid]:
    """One move for all tiles in a CRS, so that they stay on one lattice."""
    frame, change = correction.frame, correction.rotation.change if correction.rotation else np.zeros((2, 2))
    anchor, place, to_map = frame.origin, np.zeros(2), np.diag(1 / np.array(frame.metres_per_unit))
    if not crss.same(sample.crs, frame.wkt):
        anchor = sample.centre
        place = np.array(frame.metres(np.array(anchor[0]), np.array(anchor[1]), sample.crs))
        to_map = np.reshape(sample.transform, (2, 3))[:, :2] @ frame.from_metres(sample)
    dx, dy = (to_map @ (change @ place + (correction.dx, correction.dy))).tolist()
    if correction.rotation is None:
        return lambda grid: grid.moved(dx, dy)
    on_map = to_map @ change @ np.linalg.inv(to_map)

    def turned(grid: Grid) -> Grid:
        matrix = np.reshape(grid.transform, (2, 3))
        from_anchor = matrix - [[0, 0, anchor[0]], [0, 0, anchor[1]]]
        from_anchor[0, 2] += crss.unwrapped(np.array(grid.centre[0]), grid.crs, anchor[0]) - grid.centre[0]
        return replace(grid, transform=Transform(*(matrix + on_map @ from_anchor).ravel().tolist())).moved(dx, dy)

    return turned


@dataclass(frozen=True)
class HeightCorrection:
    """The vertical part of a correction, as an adjustment of a surface."""

    correction: Correction
    grid: Grid

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        tilt, systematic = self.correction.tilt, self.correction.systematic
        corrected: Floats = np.add(heights, self.correction.dz, dtype=np.float64)
        if tilt is None and systematic is None:
            return corrected
        z = heights.astype(np.float64)
        centres = np.meshgrid(np.arange(window.left, window.right) + 0.5, np.arange(window.top, window.bottom) + 0.5)
        x, y = self.correction.frame.metres(*self.grid.transform.apply(*centres), self.grid.crs)
        if tilt is not None:
            corrected += tilt.x * x + tilt.y * y
        if systematic is not None:
            corrected += systematic.height_scale * (z - systematic.mean_height)
            for curve, positions in ((systematic.x, x), (systematic.y, y), (systematic.z, z)):
                if curve is not None:
                    corrected += np.interp(positions, curve.positions, curve.values)
        return corrected

    def subset(self, window: Window) -> HeightCorrection:
        return self


def read_correction(given: object) -> Correction:
    """From correction.json or its folder. In Python it may also be a result's own `correction`."""
    if isinstance(given, Correction):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"correction cannot be a {type(given).__name__}. Give a path, or a result's correction.")
    folder, path = places.folder_and_file(given, CORRECTION)
    if places.is_remote(folder) or os.path.isdir(folder):
        recover(folder)
    else:
        path = folder
    try:
        stored = json.loads(store.read(path).decode("utf-8-sig"))
        if isinstance(stored, dict) and stored.get("format") not in (None, *range(1, FORMAT + 1)):
            raise InputError(
                f"{path} has format {stored['format']}, and this release reads up to {FORMAT}. Upgrade demcompare."
            )
        return Correction.model_validate(stored)
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        cause: object = error
        if isinstance(error, pydantic.ValidationError):
            cause = " ".join(map(str, (*error.errors()[0]["loc"], error.errors()[0]["msg"])))
        raise InputError(
            f"{path} is not a readable correction ({cause}). Give a correction.json from demcompare."
        ) from error


def saved_correction(options: Any, *, coregister: bool = False) -> Correction | None:
    """The saved correction that the options name, if any. They must not also ask for an estimate."""
    if options.correction is None:
        return None
    asked = ["--coregister"] if coregister else []
    asked += [f"--{name}" for name in ("tilt", "rotation", "systematic") if getattr(options, name, None)]
    if asked:
        raise InputError(f"--correction applies a saved correction. Leave out {' and '.join(asked)}, or it.")
    return read_correction(options.correction)
