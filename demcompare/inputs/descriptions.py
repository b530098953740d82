"""Grids and models as they are stored in a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from demcompare.align.overlap import own_grid
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Number, Record


class GridDescription(Record):
    crs: str | None
    """A code such as EPSG:25832, or a name; `wkt` defines it."""
    wkt: str | None = Field(repr=False)
    width: int
    height: int
    transform: list[float]
    """a, b, c, d, e, f in rasterio's order."""
    bounds: list[float]
    """West, south, east, north."""
    cell_size: list[Number]
    """Metres along a row and along a column, at the centre."""


class InputDescription(Record):
    path: str
    tiles: int
    grid: GridDescription
    vertical_datum: str | None
    unit: str
    """As stored. All figures are in metres."""
    resampling: str = "none"
    conversions: list[str] = []


class ComparisonGrid(GridDescription):
    source: Literal["dem", "reference"]
    """Whose cells these are."""
    confined_to: Literal["dem", "reference"] | None
    """The model whose tiles were taken as the overlap, where they cover far less than the other."""


class Inputs(Record):
    dem: InputDescription
    reference: InputDescription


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
