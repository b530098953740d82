"""The accuracy map, and its worst squares."""

from __future__ import annotations

import numpy as np

from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Measured
from demcompare.analyses.regions import map_grid
from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.records import Number, Record
from demcompare.results.drawing import Drawing

MAP_BANDS = ("n", "median", "nmad", "le95", "gross_fraction")
_WORST_AREAS = 20


class Area(Record):
    """A cell of the accuracy map."""

    rank: int
    x: float
    y: float
    bounds: list[float]
    n: int
    median: Number
    nmad: Number
    le95: Number
    gross_fraction: Number


def map_areas(measured: Measured, drawing: Drawing) -> list[Area]:
    """Puts the accuracy map into the drawing, and gives its well-filled cells from the worst to the best."""
    grid, regions = map_grid(measured.context)[0], measured.regions
    figures = regions.figures(3 * measured.overall.moments.figures()["rmse"])
    table = np.array([figures[name] for name in ("n", "median", "nmad", "le95", "beyond")])
    bands = np.full((len(table), grid.cells), np.nan, np.float32 if table[0].max() < 1 << 24 else np.float64)
    bands[0] = 0
    bands[:, regions.numbers] = table
    drawing.put_raster("map", grid, bands.reshape(-1, *grid.shape))
    filled = np.flatnonzero(table[0] >= np.median(table[0]) / 10)
    return [
        _area(rank, measured.context, int(regions.numbers[i]), table[:, i])
        for rank, i in enumerate(filled[np.argsort(-table[3, filled], kind="stable")], 1)
    ]


def worst(areas: list[Area]) -> list[Area]:
    return [area for area in areas[:_WORST_AREAS] if area.le95]


def _area(rank: int, context: Context, number: int, figures: Array) -> Area:
    squares, edge = map_grid(context)
    row, column = divmod(number, squares.shape[1])
    cell = context.grid.cut(Window(0, edge, 0, edge).moved(row * edge, column * edge).clipped(context.grid.window))
    n, median, nmad, le95, share = figures.tolist()
    x, y = cell.centre
    return Area(
        rank=rank,
        x=x,
        y=y,
        bounds=list(cell.bounds),
        n=int(n),
        median=median,
        nmad=nmad,
        le95=le95,
        gross_fraction=share,
    )
