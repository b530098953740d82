"""Grids, models and options as they are stored in a result."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from demcompare.align.overlap import own_grid
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic, is_path
from demcompare.options.fields import flags_of
from demcompare.results.base import GridDescription, InputDescription


def describe_grid(grid: Grid) -> GridDescription:
    return GridDescription(
        crs=crss.label(grid.crs) if grid.crs else None,
        wkt=grid.crs or None,
        width=grid.shape[1],
        height=grid.shape[0],
        transform=list(grid.transform),
        bounds=list(grid.bounds),
        cell_size=list(ground.central_cell_size(grid)),
    )


def describe_model(model: Mosaic, resampling: str = "none", datum_steps: Sequence[str] = ()) -> InputDescription:
    scalings = dict.fromkeys((tile.decoding.scale, tile.decoding.offset) for tile in model.tiles)
    conversions = [f"heights from {unit} to m" for unit in model.units if unit != "m"]
    conversions += [
        f"metres = stored value x {scale:.10g} + {offset + 0:.10g}"
        for scale, offset in scalings
        if (scale, offset) != (1, 0)
    ][:10]
    return InputDescription(
        path=model.name,
        tiles=len({tile.name for tile in model.tiles}),
        grid=describe_grid(own_grid(model)),
        vertical_datum=model.datum.name if model.datum else None,
        unit=", ".join(dict.fromkeys(model.units)),
        resampling=resampling,
        conversions=[*conversions, *datum_steps],
    )


def describe_settings(options: Any) -> dict[str, Any]:
    """Every option as JSON."""

    def plain(value: Any, is_source: bool) -> Any:
        if isinstance(value, list | tuple):
            return [plain(each, is_source) for each in value]
        if is_path(value):
            path = os.fspath(value)
            return str(
                Location(
                    os.path.abspath(path)
                    if is_source and (os.path.exists(path) or "*" in path) and not Location(path).remote
                    else path
                )
            )
        if isinstance(value, float) and value - value != 0:
            return str(value)
        if value is None or isinstance(value, bool | int | float | dict):
            return value
        return value.to_wkt() if hasattr(value, "to_wkt") else f"<{type(value).__name__}>"

    flags = flags_of(type(options))
    names = (field.name for field in dataclasses.fields(options) if field.name not in ("output", "progress"))
    return {name: plain(getattr(options, name), flags[name][1].path) for name in sorted(names)}
