"""From options to a height model, of which only the headers are read."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.geo import crs as crss
from demcompare.geo.transformation import area_of
from demcompare.io.locations import Location
from demcompare.io.rasters import stac
from demcompare.io.rasters.mosaic import Mosaic, is_path, open_mosaic
from demcompare.io.rasters.tile import Overrides
from demcompare.io.rasters.xyz import XyzReader

_MOST_BOXES = 2000


def overrides_of(options: Any, role: str) -> Overrides:
    """From the options that start with the word `role`."""

    def text(name: str) -> str | None:
        value = getattr(options, f"{role}_{name}", None)
        return None if value is None else os.fspath(value) if is_path(value) else str(value)

    crs, nodata = getattr(options, f"{role}_crs"), getattr(options, f"{role}_nodata")
    return Overrides(role, crs, nodata, text("unit"), text("vertical"), text("variable"), text("positive"))


def open_model(options: Any, role: str, beside: Sequence[stac.Box] | None = None) -> Mosaic:
    """Of a catalogue, only the items that meet a box `beside` it are opened."""
    return open_mosaic(getattr(options, role), overrides_of(options, role), _meeting(beside))


def _meeting(boxes: Sequence[stac.Box] | None) -> Callable[[stac.Box], bool]:
    if boxes is None:
        return lambda box: True
    table = np.reshape(boxes, (-1, 4))
    return lambda box: bool(stac.boxes_meet(box, table.T).any())


def is_catalogue(source: Any) -> bool:
    return stac.is_object(source) or (is_path(source) and stac.is_stac(Location(os.fspath(source))))


def boxes_of(model: Mosaic) -> list[stac.Box] | None:
    """Around its files and the cells that resampling takes; None if it has no place on Earth."""
    grids = model.extents if len(model.extents) <= _MOST_BOXES else [own_grid(model)]
    boxes = [area_of(grid.cut(grid.window.padded(2, 2))) if crss.is_on_earth(grid.crs) else None for grid in grids]
    return None if None in boxes else [box for box in boxes if box]


def open_together(inputs: Sequence[tuple[Any, Overrides]]) -> list[Mosaic]:
    """Models that are compared where they overlap. Catalogues come last: the others tell which items to open."""
    opened = {index: open_mosaic(*each) for index, each in enumerate(inputs) if not is_catalogue(each[0])}
    catalogues = {index: each for index, each in enumerate(inputs) if index not in opened}
    extents = [boxes_of(model) for model in opened.values()] if catalogues else []
    for source, overrides in catalogues.values() if len(catalogues) > 1 else ():
        listed = stac.Catalogue(overrides.variable).tiles(
            source if stac.is_object(source) else Location(os.fspath(source))
        )
        extents.append(None if any(box is None for _, box in listed) else [box for _, box in listed if box])
    tests = [_meeting(each) for each in extents]
    for index, (source, overrides) in catalogues.items():
        opened[index] = open_mosaic(source, overrides, lambda box: all(test(box) for test in tests))
    return [opened[index] for index in range(len(inputs))]


def open_pair(options: Any) -> tuple[Mosaic, Mosaic]:
    dem, reference = open_together(
        [(getattr(options, role), overrides_of(options, role)) for role in ("dem", "reference")]
    )
    return dem, reference


def is_scattered(model: Mosaic) -> bool:
    """Checkpoints at whole metres also make a grid, mostly of voids."""
    tile, reader = model.tiles[0], model.tiles[0].reader
    is_table = isinstance(reader, XyzReader) and len(model.tiles) == 1 and reader.location.suffix != ".xyz"
    return is_table and 2 * getattr(reader, "points", 0) < tile.grid.cells
