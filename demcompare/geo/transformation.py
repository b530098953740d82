"""From one frame to another, by one operation that the calling process chooses.

Left to itself, PROJ picks an operation point by point, from those whose grids the process can see. A worker with other
grids would then give other figures, without a word. So the choice is made once, for the whole area, and workers get its
pipeline. One that lacks a grid fails rather than falling back.

PROJ ties most national frames to WGS 84 or ETRS89, but not to the realisations of those, such as ITRF2014. It then
offers only a ballpark, which is 100 m off on a classical map. So such a way is put together here, from PROJ's own legs.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyproj

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid

Area = tuple[float, float, float, float]
"""West, south, east and north, in degrees."""
ITRF2014, _ITRF2020, _ETRS89 = "EPSG:9000", "EPSG:9990", "EPSG:4258"
_ON_EACH_PLATE = ("EPSG:6325", "EPSG:6322", "EPSG:6318")
"""NAD83's realisations for the Marianas, the Pacific and America. The extent of the last takes in Hawaii too."""
_REALISATIONS = (
    (_ETRS89, ("EPSG:9067",), 0.1),
    ("EPSG:4617", ("EPSG:8255",), 0.1),
    ("EPSG:4759", _ON_EACH_PLATE[-1:], 0.2),
    ("EPSG:4152", _ON_EACH_PLATE, 1.0),
    ("EPSG:4269", _ON_EACH_PLATE, 1.0),
)
"""ETRS89, NAD83(CSRS), NAD83(NSRS2007), NAD83(HARN) and NAD83: the realisations that are tied to the ITRF, and the
metres that those may differ by."""
_BETWEEN_ITRFS, _WITHIN_WGS_84 = 0.05, 2.0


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
    if (group := crss.operations_between(source, target, area)) is None:
        return [], [], np.inf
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
    direct = _best(grid, grid.crs, target, epoch)
    # PROJ reaches WGS 84 (G2139) and the like through plain WGS 84, and so leaves out the drift.
    if _error(direct) < _WITHIN_WGS_84:
        return direct
    for detour in _detours(grid.crs, target, epoch):
        if detour.is_rough and _is_known(direct):
            break
        if (joined := detour.over(grid, epoch)) is not None and _error(joined) < _error(direct):
            # A national deformation model would do better than WGS 84.
            return replace(joined, lacking=joined.lacking or (direct.lacking if detour.is_rough else ()))
    if direct.operation is None:
        grids = " and ".join(direct.lacking)
        remedy = f"Install the PROJ grid {grids}" if grids else "If one is wrong, correct it with a flag"
        raise InputError(f"PROJ has no way from {crss.label(grid.crs)} to {crss.label(target)} here. {remedy}.")
    return direct


def _is_known(move: Transformation) -> bool:
    return move.operation is not None and not move.operation.is_ballpark


def _error(move: Transformation) -> float:
    """As stated, in metres."""
    return (move.operation.accuracy or 0.0) if move.operation and _is_known(move) else np.inf


def _best(grid: Grid, source: str, target: str, epoch: float | None) -> Transformation:
    """Of PROJ's own operations over the grid. It has none if none is usable."""
    usable, grids, better = operations(crss.parsed(source), crss.parsed(target), area_of(grid))
    if not usable:
        return Transformation(source, target, None, epoch, tuple(grids))
    # Any later leg of a detour starts in longitudes and latitudes.
    probes = crss.project(*probes_of(grid), grid.crs, grid.crs if source == grid.crs else crss.LON_LAT)
    best, reached = usable[0], -1.0
    for operation in usable:
        # A shift grid that ends at a coast must not yield to a guess that reaches everywhere.
        count = 0.5 if operation.is_ballpark else int(np.isfinite(operation.apply(*probes, epoch)[0]).sum())
        best, reached = (operation, count) if count > reached else (best, reached)
        if reached == len(probes[0]):
            break
    worth_having = best.is_ballpark or 0 <= better < (best.accuracy or 0)
    return Transformation(source, target, best, epoch, tuple(grids) if worth_having else ())


@dataclass(frozen=True)
class _Detour:
    """Legs that PROJ knows. The frame that one ends in is taken for the one that the next starts in."""

    legs: tuple[tuple[str, str], ...]
    error: float
    """The metres that this may cost."""
    is_rough: bool = False
    """Whether it goes through WGS 84, which stands for any modern frame, and so ignores the drift of the plates."""

    def backward(self) -> _Detour:
        return replace(self, legs=tuple(leg[::-1] for leg in self.legs[::-1]))

    def over(self, grid: Grid, epoch: float | None) -> Transformation | None:
        steps, lacking = list[Operation](), list[str]()
        for leg in self.legs:
            move = _best(grid, *leg, epoch)
            if move.operation is None or not _is_known(move):
                return None
            # By way of WGS 84, PROJ would tie frames in Iceland or Africa to the European plate.
            if not self.is_rough and "WGS 84" in move.operation.name and not all(map(crss.is_dynamic, leg)):
                return None
            steps.append(move.operation)
            lacking += move.lacking
        gaps = (
            (crss.frame_name(end), crss.frame_name(start)) for (_, end), (start, _) in itertools.pairwise(self.legs)
        )
        taken = ["" if end == start else f"{end} taken as {start}" for end, start in gaps]
        names = (name for step, gap in zip(steps, [*taken, ""], strict=True) for name in (step.name, gap))
        parts = (step.pipeline.removeprefix("+proj=pipeline +step ") for step in steps)
        operation = Operation(
            " +step ".join(["+proj=pipeline", *parts]),
            " + ".join(name for name in names if name and not name.startswith("Null geographic offset")),
            round(self.error + sum(step.accuracy or 0 for step in steps), 3),
            steps[0].folders,
        )
        return Transformation(self.legs[0][0], self.legs[-1][1], operation, epoch, tuple(lacking))


def _realised(crs: str) -> tuple[bool, bool]:
    return crss.is_dynamic(crs), bool(crss.family_of(crs))


def _detours(source: str, target: str, epoch: float | None) -> Iterator[_Detour]:
    """Best first. Without an epoch, a frame's realisation is of no use: the plate may be anywhere."""
    if _realised(source) > _realised(target):
        yield from (detour.backward() for detour in _detours(target, source, epoch))
        return
    lon_lat = crss.parsed(target).geodetic_crs
    assert lon_lat is not None
    last = lon_lat.to_wkt(), target
    if crss.is_dynamic(target) and epoch is not None:
        for family, realisations, error in _REALISATIONS:
            for realisation in realisations:
                yield _Detour(((source, family), (realisation, ITRF2014), last), error)
        yield _Detour(((source, _ITRF2020), last), _BETWEEN_ITRFS)
    if crss.family_of(target) == _ETRS89:
        yield _Detour(((source, _ETRS89), last), _REALISATIONS[0][2])
    if crss.family_of(target):
        yield _Detour(((source, crss.LON_LAT), last), _WITHIN_WGS_84, is_rough=True)
    yield _Detour(((source, crss.LON_LAT), (crss.LON_LAT, target)), 0.0, is_rough=True)
