"""Grids and models as they are stored in a result."""

from collections.abc import Iterable, Sequence
from typing import Literal

from pydantic import Field

from demcompare.align.datums import Conversion
from demcompare.align.overlap import own_grid
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Operation, Transformation
from demcompare.io.rasters.mosaic import Mosaic, source_name
from demcompare.options.source import Input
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


class AppliedOperation(Record):
    """One of PROJ's, between two frames or two vertical datums."""

    name: str
    accuracy: Number
    """As stated, in metres."""
    pipeline: str


class InputDescription(Record):
    path: str
    tiles: int
    grid: GridDescription
    vertical_datum: str | None
    unit: str
    """As stored. All figures are in metres."""
    resampling: str = "none"
    conversions: list[str] = []
    frame: str | None = None
    epoch: Number = None
    transformations: list[AppliedOperation] = []
    vertical_shift: float | str | None = None
    """The metres, or the grid, that the user gave, if it was applied."""
    name: str | None = None
    date: str | None = None
    """Both as its `Source` gives them."""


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


def describe_operations(operations: Iterable[Operation | None]) -> list[AppliedOperation]:
    applied = dict.fromkeys(filter(None, operations))
    return [AppliedOperation(name=step.name, accuracy=step.accuracy, pipeline=step.pipeline) for step in applied]


def describe_shift(source: Input) -> float | str | None:
    shift = source.vertical_shift
    return source_name([shift]) if isinstance(shift, str) else shift


def describe_model(
    model: Mosaic, resampling: str = "none", conversion: Conversion | None = None, moves: Sequence[Transformation] = ()
) -> InputDescription:
    conversion = conversion or Conversion()
    scalings = dict.fromkeys((tile.decoding.scale, tile.decoding.offset) for tile in model.tiles)
    conversions = [f"heights from {unit} to m" for unit in model.units if unit != "m"]
    conversions += [
        f"metres = stored value x {scale:.10g} + {offset + 0:.10g}"
        for scale, offset in scalings
        if (scale, offset) != (1, 0)
    ][:10]
    positions = [
        f"positions by {operation.name}" + (f", good to {operation.accuracy:g} m" if operation.accuracy else "")
        for move in moves
        if (operation := move.operation)
    ]
    return InputDescription(
        path=model.name,
        tiles=len({tile.name for tile in model.tiles}),
        grid=describe_grid(own_grid(model)),
        vertical_datum=model.datum.name if model.datum else None,
        unit=", ".join(dict.fromkeys(model.units)),
        resampling=resampling,
        conversions=[*conversions, *positions, *conversion.words],
        frame=crss.frame_name(model.crs) or None if model.crs else None,
        epoch=model.epoch,
        vertical_shift=describe_shift(model.source) if conversion.adjustments else None,
        name=model.source.name,
        date=model.source.date,
        transformations=describe_operations([*(move.operation for move in moves), *conversion.operations]),
    )
