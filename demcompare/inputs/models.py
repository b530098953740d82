"""From a source to a height model, of which only the headers are read."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.transformation import area_of
from demcompare.io.locations import Location
from demcompare.io.rasters import stac
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.io.rasters.xyz import XyzReader
from demcompare.options.fields import is_path
from demcompare.options.source import Input

_MOST_BOXES = 2000


def open_model(source: Input, beside: Sequence[stac.Box] | None = None) -> Mosaic:
    """Of a catalogue, only the items that meet a box `beside` it are opened."""
    return open_mosaic(source, _meeting(beside))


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


def open_together(*sources: Input) -> list[Mosaic]:
    """Models that are compared where they overlap. Catalogues come last: the others tell which items to open."""
    catalogues = [source for source in sources if is_catalogue(source.data)]
    opened = {source: open_mosaic(source) for source in sources if source not in catalogues}
    extents = [boxes_of(model) for model in opened.values()] if catalogues else []
    for source in catalogues if len(catalogues) > 1 else ():
        data = source.data if stac.is_object(source.data) else Location(os.fspath(source.data))
        boxes = [box for _, box in stac.Catalogue(source.variable).tiles(data)]
        extents.append(None if None in boxes else [box for box in boxes if box])
    tests = [_meeting(boxes) for boxes in extents]
    opened |= {source: open_mosaic(source, lambda box: all(test(box) for test in tests)) for source in catalogues}
    return [opened[source] for source in sources]


def names_of(models: Sequence[Input], *, unique: bool = True) -> list[str]:
    """Each source's own name, or else its path less the secrets of a URL. An array or a list is named by its place."""
    names = [
        source.name or (str(Location(os.fspath(source.data))) if is_path(source.data) else f"model {number}")
        for number, source in enumerate(models, 1)
    ]
    if unique and (twice := [name for name in names if names.count(name) > 1]):
        raise InputError(f"{twice[0]} is given twice. Give each model once, and under a name of its own.", role="dem")
    return names


def open_unless_points(*sources: Input) -> list[Mosaic] | InputError | None:
    """The models, if the last source is a raster. If it is points: why it is no raster, or None.

    A table or a GeoPackage may be either, so it is tried as a raster first.
    """
    from demcompare.io.features.points import are_in_memory, holds_points

    data = sources[-1].data
    if is_catalogue(data) or not (is_path(data) and holds_points(str(data))):
        return None if are_in_memory(data) else open_together(*sources)
    try:
        last = open_mosaic(sources[-1])
    except InputError as error:
        return error
    return None if _is_scattered(last) else [*(open_model(source, boxes_of(last)) for source in sources[:-1]), last]


def _is_scattered(model: Mosaic) -> bool:
    """Checkpoints at whole metres also make a grid, mostly of voids."""
    tile, reader = model.tiles[0], model.tiles[0].reader
    is_table = isinstance(reader, XyzReader) and len(model.tiles) == 1 and reader.location.suffix != ".xyz"
    return is_table and 2 * getattr(reader, "points", 0) < tile.grid.cells
