"""Horizontal errors from corners that a user has digitised."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io.features.corner_pairs import CornerPairs
from demcompare.io.output.geopackage import GeoPackage
from demcompare.workflows.horizontal.displacements import NO_SITE, DisplacementList
from demcompare.workflows.horizontal.result import BuildingAccount, FootprintsDescription
from demcompare.workflows.horizontal.sites import SiteAreas


def average_pairs(
    path: str, pairs: CornerPairs, crs: str, areas: SiteAreas, package: GeoPackage | None
) -> tuple[DisplacementList, BuildingAccount, FootprintsDescription]:
    """A building's error is the mean over its corners. A corner of no building stands for one."""
    grid, complete = areas.grid, np.isfinite(pairs.coordinates).all(axis=1)
    seen, mapped = (_on_grid(pairs.coordinates[:, at : at + 2], crs, grid) for at in (0, 2))
    columns, rows = grid.transform.invert(seen[:, 0], seen[:, 1])
    kept = complete & (columns >= 0) & (columns <= grid.shape[1]) & (rows >= 0) & (rows <= grid.shape[0])
    if not kept.any():
        raise InputError(
            f"No corner of {path}, taken to be in {crss.label(crs)}, lies on the DSM. Check that x and y are not "
            "swapped, and give their CRS with --footprints-crs."
        )
    seen, mapped, steps = seen[kept], mapped[kept], ground.steps(grid, rows[kept] - 0.5)
    across, down = grid.transform._replace(c=0.0, f=0.0).invert(*(seen - mapped).T)
    east, north = (
        across * steps.row_east + down * steps.column_east,
        across * steps.row_north + down * steps.column_north,
    )
    blank = np.full(len(kept), "", object)
    names, places = ((blank if each is None else each)[kept] for each in (pairs.buildings, pairs.sites))
    # Each site may number its buildings from 1.
    keys = [repr((place, name) if name else row) for row, (place, name) in enumerate(zip(places, names, strict=True))]
    _, firsts, owners, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(owners, values) / counts for values in (*mapped.T, east, north)])
    sites = areas.at(means[:, :2])
    if not areas.files:
        areas = replace(areas, names=sorted(set(places) - {""}))
        sites = np.array([areas.names.index(place) if place else NO_SITE for place in places[firsts]])
    displacements = DisplacementList(areas.names)
    displacements.add(firsts, means[:, :2], means[:, 2:], sites)
    if package is not None:
        fields = {"building": firsts, "name": names[firsts], "site": areas.labels(sites), "corners": counts}
        errors = {"east": means[:, 2], "north": means[:, 3], "plane": np.hypot(*means[:, 2:].T)}
        package.add("buildings", "Point", shapely.points(means[:, :2]), fields | errors)
        package.add(
            "corners", "Point", shapely.points(seen), {"building": firsts[owners], "east": east, "north": north}
        )
    account = BuildingAccount(total=len(counts), used=len(counts), axis_parallel=0, corners=len(seen), dropped={})
    return (
        displacements,
        account,
        FootprintsDescription(
            path=path,
            kind="corner pairs",
            crs=crss.label(crs),
            features=len(kept),
            unusable=int((~complete).sum()),
            outside=int((complete & ~kept).sum()),
        ),
    )


def _on_grid(points: Array, crs: str, grid: Grid) -> Array:
    x, y = crss.project(points[:, 0], points[:, 1], crs, grid.crs)
    return np.column_stack([crss.unwrapped(x, grid.crs, grid.centre[0]), y])
