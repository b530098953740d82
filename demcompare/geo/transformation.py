"""From one frame to another, by one operation that the calling process chooses.

Left to itself, PROJ picks an operation point by point, from those whose grids the process can see. A worker with other
grids would then give other figures, without a word. So the choice is made once, for the whole area, and workers get its
pipeline. One that lacks a grid fails rather than falling back.
"""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from pyproj.transformer import AreaOfInterest, TransformerGroup

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid

Area = tuple[float, float, float, float]
"""West, south, east and north, in degrees."""


@dataclass(frozen=True)
class Operation:
    """One of PROJ's coordinate operations, in a form that can be sent to a worker."""

    pipeline: str
    name: str
    accuracy: float | None
    """As stated, in metres."""
    folders: tuple[str, ...]
    """Where the calling process looks for grids."""

    @classmethod
    def of(cls, proj: pyproj.Transformer) -> Operation:
        steps = [step for step in proj.description.split(" + ") if not re.match("axis order|Conversion from", step)]
        users = pyproj.datadir.get_user_data_dir()  # type: ignore[attr-defined]
        folders = (*pyproj.datadir.get_data_dir().split(os.pathsep), users)
        return cls(proj.to_proj4(), " + ".join(steps), proj.accuracy if proj.accuracy >= 0 else None, folders)

    @property
    def is_ballpark(self) -> bool:
        return "ballpark" in self.name.lower()

    @property
    def shifts_frames(self) -> bool:
        """Whether it shifts frames in three dimensions. A shift that is meant for maps sets the heights aside."""
        return "proj=helmert" in self.pipeline and "+v_3" not in self.pipeline

    def apply(self, x: Array, y: Array, epoch: float | None, *, backward: bool = False) -> tuple[Array, Array, Array]:
        crss.find_system_grids()
        try:
            return crss.transformed(_compiled(self.pipeline, self.folders), x, y, epoch, backward=backward)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"A worker cannot apply '{self.name}', which the calling process chose ({error}). Install the same "
                "PROJ grids on all workers."
            ) from error


@lru_cache(maxsize=64)
def _compiled(pipeline: str, folders: tuple[str, ...]) -> pyproj.Transformer:
    def with_folder(name: re.Match[str]) -> str:
        paths = (os.path.join(folder, name[0]) for folder in folders)
        return next((f'"{path}"' for path in paths if os.path.isfile(path)), name[0])

    return pyproj.Transformer.from_pipeline(re.sub(r"(?<=grids=)[^\s,]+(?!\S)", with_folder, pipeline))


def operations(source: pyproj.CRS, target: pyproj.CRS, area: Area | None) -> tuple[list[Operation], list[str], float]:
    """The usable operations, best first. Also the missing grids and the accuracy of the best unusable one."""
    crss.find_system_grids()
    with warnings.catch_warnings(action="ignore"):
        group = TransformerGroup(source, target, always_xy=True, area_of_interest=area and AreaOfInterest(*area))
    lacking = next(iter(group.unavailable_operations), None)
    grids = [grid.short_name for grid in lacking.grids if not grid.available] if lacking else []
    # An optional grid (@name) would be skipped without a word.
    usable = [operation for operation in map(Operation.of, group.transformers) if "=@" not in operation.pipeline]
    return usable, grids, lacking.accuracy if lacking else np.inf


def probes_of(grid: Grid) -> tuple[Array, Array]:
    """The x and y of a few points all over a grid."""
    return grid.transform.apply(*map(np.ravel, grid.window.points(9)))


def area_of(grid: Grid) -> Area | None:
    lon, lat = crss.project(*probes_of(grid), grid.crs, crss.LON_LAT)
    if not (known := np.isfinite(lon)).any():
        return None
    lon = crss.unwrapped(lon[known], crss.LON_LAT, float(lon[known][known.sum() // 2]))
    lat = np.clip(lat[known], -90, 90)
    west, east = (-180, 180) if np.ptp(lon) > 180 else crss.unwrapped(np.array([lon.min(), lon.max()]), crss.LON_LAT, 0)
    return float(west), float(lat.min()), float(east), float(lat.max())


@dataclass(frozen=True)
class Transformation:
    source: str
    target: str
    operation: Operation | None = None
    """None within one frame, where there is only one way."""
    epoch: float | None = None
    lacking: tuple[str, ...] = ()
    """The grids of a better operation, which are not installed."""

    def forward(self, x: Array, y: Array) -> tuple[Array, Array]:
        if self.operation is None:
            return crss.project(x, y, self.source, self.target)
        return self.operation.apply(x, y, self.epoch)[:2]

    def backward(self, x: Array, y: Array) -> tuple[Array, Array]:
        if self.operation is None:
            return crss.project(x, y, self.target, self.source)
        return self.operation.apply(x, y, self.epoch, backward=True)[:2]


def transformation(grid: Grid, target: str, epoch: float | None = None) -> Transformation:
    """The way from the grid's CRS, by the best operation of those that reach the most of the grid."""
    source = grid.crs
    if crss.same(source, target) or not (crss.is_on_earth(source) and crss.is_on_earth(target)):
        return Transformation(source, target)
    if crss.parsed(source).datum == crss.parsed(target).datum:
        return Transformation(source, target)
    crss.find_system_grids()
    return _chosen(grid, target, epoch, pyproj.datadir.get_data_dir())


@lru_cache(maxsize=256)
def _chosen(grid: Grid, target: str, epoch: float | None, search_path: str) -> Transformation:
    usable, grids, better = operations(crss.parsed(grid.crs), crss.parsed(target), area_of(grid))
    if not usable:
        remedy = f"Install the PROJ grid {' and '.join(grids)}" if grids else "If one is wrong, correct it with a flag"
        raise InputError(f"PROJ has no way from {crss.label(grid.crs)} to {crss.label(target)} here. {remedy}.")
    probes, best, reached = probes_of(grid), usable[0], -1.0
    for operation in usable:
        # A shift grid that ends at a coast must not yield to a guess that reaches everywhere.
        count = 0.5 if operation.is_ballpark else int(np.isfinite(operation.apply(*probes, epoch)[0]).sum())
        best, reached = (operation, count) if count > reached else (best, reached)
        if reached == len(probes[0]):
            break
    worth_having = best.is_ballpark or 0 <= better < (best.accuracy or 0)
    return Transformation(grid.crs, target, best, epoch, tuple(grids) if worth_having else ())
