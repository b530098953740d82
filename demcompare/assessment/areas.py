"""The accuracy map, and its worst squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demcompare.analyses.plugin import Measured, among
from demcompare.analyses.regions import ChosenMapCells, MapCells, figures_of_squares
from demcompare.arrays import Array
from demcompare.geo.squares import Squares
from demcompare.records import Number, Record
from demcompare.results.drawing import Drawing
from demcompare.stats.tally import Summary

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


def gross_limit(measured: Measured) -> float:
    """On the map, an error is gross by the rule 3rmse."""
    return 3 * measured.overall.moments.figures()["rmse"]


@dataclass(frozen=True)
class AccuracyMap:
    squares: Squares
    numbers: Array
    """The numbers of the squares that have errors."""
    figures: Array
    """A row for each of `MAP_BANDS`, and a column for each of those squares."""
    worst_first: Array
    """The columns of the squares that are well filled, by falling LE95."""

    @classmethod
    def of(cls, measured: Measured, fine: tuple[Squares, Summary] | None = None) -> AccuracyMap:
        """`fine` is what a pass of `FineMap` gave, if the squares were too many for sketches."""
        if fine is not None:
            squares, (numbers, figures) = fine[0], figures_of_squares(fine[1])
        else:
            cells = among(measured.analyses, ChosenMapCells) or measured.analysis(MapCells)
            regions = measured.regions(cells.table)
            squares, numbers, figures = cells.squares, regions.numbers, regions.map_bands(gross_limit(measured))
        filled = np.flatnonzero(figures[0] >= np.median(figures[0]) / 10)
        order = filled[np.argsort(-figures[3, filled], kind="stable")]
        return cls(squares, numbers, figures, order)

    def draw(self, drawing: Drawing) -> None:
        grid, exact = self.squares.grid, self.figures[0].max() < 1 << 24
        bands = np.full((len(self.figures), grid.cells), np.nan, np.float32 if exact else np.float64)
        bands[0] = 0
        bands[:, self.numbers] = self.figures
        drawing.put_raster("map", grid, bands.reshape(-1, *grid.shape))

    def area(self, place: int) -> Area:
        """The square at this place in the ranking, where 0 is the worst."""
        column = self.worst_first[place]
        cell = self.squares.cells.cut(self.squares.window(int(self.numbers[column])))
        (n, median, nmad, le95, share), (x, y) = self.figures[:, column].tolist(), cell.centre
        figures = {"median": median, "nmad": nmad, "le95": le95, "gross_fraction": share}
        return Area(rank=place + 1, x=x, y=y, bounds=list(cell.bounds), n=int(n), **figures)

    @property
    def typical(self) -> Area:
        return self.area(len(self.worst_first) // 2)

    @cached_property
    def worst(self) -> list[Area]:
        return [area for area in map(self.area, range(min(_WORST_AREAS, len(self.worst_first)))) if area.le95]
