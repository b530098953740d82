"""The mean and the RMSE by area, on a grid whose cells shrink towards the pole. All other figures count cells."""

import math
from functools import lru_cache

import numpy as np

from demcompare.analyses.difference import BlockErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.kernels.errors import add_row_sums
from demcompare.records import Record
from demcompare.stats.tally import Summary, Tally

_WORTH_TELLING = 1.1


class ByArea(Record):
    mean: float
    rmse: float
    cell_ratio: float
    """The area of the largest compared cell over that of the smallest."""


def _areas(grid: Grid, rows: Array) -> Array:
    steps = ground.steps(grid, rows)
    return np.asarray(steps.along_row * steps.along_column)


@lru_cache(maxsize=8)
def _cells_differ(grid: Grid) -> bool:
    areas = _areas(grid, np.linspace(0, grid.shape[0] - 1, 33))
    return bool(areas.max() > _WORTH_TELLING * areas.min())


class AreaWeights(ErrorAnalysis):
    name = "area weights"

    def begin(self) -> None:
        self._sums, self._smallest, self._largest = np.zeros(3), math.inf, 0.0

    @property
    def is_wanted(self) -> bool:
        return _cells_differ(self.difference.grid)

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            areas = _areas(errors.block.grid, np.arange(errors.window.top, errors.window.bottom))
            sums = np.zeros((len(areas), 3))
            add_row_sums(errors.offsets, sums)
            self._sums += areas @ sums
            used = areas[sums[:, 0] > 0]
            self._smallest, self._largest = min(self._smallest, used.min()), max(self._largest, used.max())

    def summary(self) -> Summary:
        ends = np.array([self._smallest]), np.array([self._largest])
        return {"areas": Tally.of(np.zeros(1, np.int64), np.ones(1, np.int64), self._sums[None], *ends)}

    def finalise(self, measured: Measured) -> ByArea | None:
        tally, centre = measured.summary.get("areas"), measured.difference.centre
        if tally is None or (ratio := float(tally.highs[0, 0] / tally.lows[0, 0])) <= _WORTH_TELLING:
            return None
        mean, square = tally.sums[0, 1:] / tally.sums[0, 0]
        rmse = math.sqrt(max(square + centre * (2 * mean + centre), 0))
        return ByArea(mean=centre + mean, rmse=rmse, cell_ratio=ratio)
