"""What must be added to a DEM's coordinates and heights to fit the reference, and reading it from correction.json."""

from __future__ import annotations

import cmath
import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pydantic
from pydantic import Field, FiniteFloat, model_validator

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.io import store
from demcompare.io.output import places
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.moved import forwarding
from demcompare.options.groups import Correcting
from demcompare.records import Number, Record
from demcompare.registration.frame import Frame
from demcompare.registration.terms.dome import Dome
from demcompare.registration.terms.field import ShiftField
from demcompare.registration.terms.rigid import Lean, Tilt
from demcompare.registration.terms.systematic import Systematic
from demcompare.registration.terms.term import Places, Term
from demcompare.registration.terms.terrain import Curvature, Height
from demcompare.registration.terms.waves import Waves
from demcompare.results.folder import CORRECTION, recover

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 3
"""The newest format. A correction is stored in the oldest that holds it: 2 with a rotation, and 3 with `terms`."""
StoredTerm = Annotated[Dome | Waves | Height | Curvature | ShiftField | Lean, Field(discriminator="kind")]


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
    """In metres. The tilt and all further terms are functions of the position after the shift."""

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
    terms: list[StoredTerm] = Field(default_factory=list)
    """Those of `--remove`, and the lean of a rigid turn."""
    left_out: list[str] = Field(default_factory=list)
    """The kinds that were asked for, but would have made held-out ground worse or cannot be told on this ground."""
    frame: Frame
    standard_error: StandardErrors = StandardErrors()
    converged: bool = True
    iterations: int = 0
    sample_cells: int = 0
    inlier_share: Number = None

    @model_validator(mode="before")
    @classmethod
    def _in_its_format(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and (fields.get("terms") or fields.get("rotation")):
            return fields | {"format": 3 if fields.get("terms") else 2}
        return fields

    def apply(self, dem: Any, *, resampling: str = "auto", chunk: int | None = None, **metadata: Any) -> xr.DataArray:
        """The corrected DEM on the cells that it had, so that xarray aligns the two.

        It may be any part of the DEM that the correction was estimated for: each term stays where it was fitted.

        Parameters
        ----------
        dem : DataArray, path, list of paths or Source
        resampling : str, default "auto"
            How the moved cells come back onto the grid: "nearest", "bilinear" or "cubic". "auto" is bilinear.
        chunk : int, optional
            The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
        **metadata
            `dem_crs`, `dem_unit` and the like, as in `compare`.

        Returns
        -------
        xarray.DataArray
            Lazy, in metres above the DEM's own vertical datum. NaN on the rim that the shift uncovers.

        Examples
        --------
        >>> correction = demcompare.compare("later.tif", "earlier.tif", coregister=True).correction
        >>> moved = correction.apply("later.tif")
        """
        # Imported here, since that module builds on this one.
        from demcompare.registration.corrected_dem import applied

        return applied(self, dem=dem, resampling=resampling, chunk=chunk, **metadata)

    def _with(self, **fields: Any) -> Correction:
        """A copy with these fields, in the format that it then needs."""
        return Correction.model_validate(dict(self) | fields | {"format": 1})

    @property
    def all_terms(self) -> list[Term]:
        """All that is applied cell by cell, but for `dz`."""
        return [*filter(None, (self.tilt, self.systematic)), *self.terms]

    def _move(self, places: Places) -> Array:
        """The metres east and north of its shift and rotation."""
        change = self.rotation.change if self.rotation else np.zeros((2, 2))
        return np.asarray(change @ np.array([places.east, places.north]) + [[self.dx], [self.dy]])


def shifted(dem: Mosaic, correction: Correction) -> Mosaic:
    """The DEM with its georeference moved; nothing is resampled."""
    if bool(dem.crs) != bool(correction.frame.wkt):
        raise InputError(f"Only one of {dem.name} and the correction has a CRS. Give it with --dem-crs.")
    local = [*(["rotation"] if correction.rotation else []), *(term.kind for term in correction.all_terms)]
    if local and correction.frame.is_far_from(dem.extents):
        raise InputError(
            f"{dem.name} lies far from where this correction was estimated, "
            f"and its {local[0]} means nothing there. "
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
    asked += options.further_terms if isinstance(options, Correcting) else []
    if asked:
        raise InputError(f"--correction applies a saved correction. Leave out {' and '.join(asked)}, or it.")
    return read_correction(options.correction)


__getattr__ = forwarding({"Curve": "registration.terms.term"})
