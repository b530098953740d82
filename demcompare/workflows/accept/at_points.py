"""The errors at the points, for each tile of the delivery."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.polygons import PolygonLayer
from demcompare.analyses.difference import by_group
from demcompare.arrays import Array
from demcompare.engine.riders import PassRunner, Rider
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, coarsened, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.accept.checks.evidence.rules import TileStatistics
from demcompare.workflows.accept.delivery import Delivery, moved_between
from demcompare.workflows.points import passes
from demcompare.workflows.points.holding import Holding, rows_of
from demcompare.workflows.points.partitions import PointAnalysis, PointBlock
from demcompare.workflows.points.survey import PointSurvey

_TILES = "tiles"
_ENDS = {"min_at": 1, "max_at": -1}
"""The sign that ranks each extreme first."""


def with_tile_numbers(survey: PointSurvey, delivery: Delivery, readable: Sequence[int]) -> PointSurvey:
    """Adds a layer that has the number of each file. Where tiles overlap, the first has supplied the height."""
    stack, numbers = survey.stack, np.array(readable)
    outlines = moved_between(delivery.footprints[numbers], delivery.frame, stack.grid)
    # A point on the outer half of a tile's last cells has its height from the neighbour too.
    layer = PolygonLayer.of(shapely.buffer(outlines, -0.499, join_style="mitre"), numbers, stack.grid.window)
    return replace(survey, lookup=replace(survey.lookup, stack=replace(stack, layers={**stack.layers, _TILES: layer})))


def _in_tiles(block: PointBlock) -> tuple[Array, list[Array]]:
    residuals = block.residuals[0]
    tiles = residuals.probes.layers[_TILES]
    columns = [tiles, residuals.dh, residuals.columns, residuals.rows]
    return np.flatnonzero((residuals.status == 0) & ~np.isnan(tiles)), columns


def _errors_by_tile(block: PointBlock) -> dict[int, Array]:
    points, (tiles, dh, _, _) = _in_tiles(block)
    return by_group(tiles[points], dh[points])


def _centres(block: PointBlock) -> Summary:
    """A count and the bits of a centre make one number, so that merging keeps the centre of the most points."""
    errors = _errors_by_tile(block)
    counts = np.array([len(dh) for dh in errors.values()])
    bits = np.array([centre_of(dh[:: len(dh) // 4099 + 1]) for dh in errors.values()], np.float32).view(np.uint32)
    return {"centres": Tally.of(np.array([*errors]), counts, highs=np.minimum(counts, 1 << 20) * 2.0**32 + bits)}


def _sketches(block: PointBlock, centres: Array) -> Summary:
    summary: Summary = {}
    points, (tiles, errors, *place) = _in_tiles(block)
    for tile, own in by_group(tiles[points], points).items():
        dh = errors[own]
        for end, sign in _ENDS.items():
            summary[f"{tile}/{end}"] = rows_of(block, own, place, 1, sign * dh)
        table, offsets = SketchTable(centres[tile : tile + 1]), dh - centres[tile]
        table.add(np.zeros(len(dh), np.uint16), keys_of(offsets), offsets, np.zeros(len(dh), np.float32))
        summary |= table.summary(str(tile))
        summary[f"{tile}/counts"] = coarsened(summary[f"{tile}/counts"])
    return summary


class PointsByTile(Rider):
    """Each tile's errors at the points. Few errors are kept by its `holding`, and many get small sketches.

    A tile may lie far from the others, so the first pass finds a centre for each, and the next fills the sketches.
    """

    expected = ("", "errors by tile")

    def __init__(self) -> None:
        self.holding = Holding(self.expected[1], _in_tiles, passes.MOST_HELD)
        self._centres: Array | None = None
        self._summary: Summary | None = None

    def next_analyses(self, runner: PassRunner) -> list[PointAnalysis]:
        self._grid = runner.stack.grid
        if self._centres is None:
            return [PointAnalysis("centres of tiles", _centres)]
        wanted = self.holding.overflows and self._summary is None
        return [PointAnalysis(self.expected[1], _sketches, (self._centres,))] if wanted else []

    def receive(self, summary: Summary) -> None:
        if self._centres is not None:
            self._summary = summary
            return
        tally = summary.get("centres") or Tally.of(np.empty(0), np.empty(0), highs=np.empty(0))
        self._centres = np.full(tally.keys.max(initial=0) + 1, np.nan)
        self._centres[tally.keys] = (tally.highs[:, 0] % 2.0**32).astype(np.uint32).view(np.float32)

    def statistics(self) -> dict[int, Statistics]:
        """The statistics of each tile that has points, by the number of its file."""
        statistics: dict[int, Statistics] = {}
        if self.holding.rows:
            tiles, dh, *place = self.holding.rows.columns
            for tile, own in by_group(tiles, np.arange(len(tiles))).items():
                ends = {end: [axis[own[np.argmin(sign * dh[own])]] for axis in place] for end, sign in _ENDS.items()}
                statistics[tile] = self._described(Sketch.exact(dh[own]), ends)
        if self._summary and self._centres is not None:
            for tile in np.flatnonzero(~np.isnan(self._centres)).tolist():
                ends = {end: list(self._summary[f"{tile}/{end}"].sums[0]) for end in _ENDS}
                sketch = pooled(self._summary, str(tile), self._centres[tile], [0], coarse=True)
                statistics[tile] = self._described(sketch, ends)
        return statistics

    def _described(self, sketch: Sketch | None, ends: Mapping[str, Sequence[float]]) -> TileStatistics:
        """`ends` has the column and row of each extreme."""
        places = {end: self._grid.transform.apply(column, row) for end, (column, row) in ends.items()}
        return TileStatistics.model_validate(describe(sketch) | places | {"crs": self._grid.crs})
