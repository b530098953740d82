"""Choosing how the figures' 95% intervals are found."""

from __future__ import annotations

from demcompare.analyses.plugin import Measured
from demcompare.analyses.regions import MapCells
from demcompare.stats.area_intervals import Blocks, of_blocks
from demcompare.stats.bootstrap import Bootstrap, Confidence, widest
from demcompare.stats.point_intervals import of_points
from demcompare.stats.statistics import Statistics

_SURELY_CORRELATED = 0.9


def intervals(measured: Measured, overall: Statistics) -> tuple[Confidence, Bootstrap]:
    regions = measured.regions(MapCells.table)
    blocks = Blocks.of(regions, measured.analysis(MapCells).bootstrap_squares(regions.numbers))
    if measured.independent is None:
        ends, method = of_blocks(blocks, measured.overall.distribution, overall)
        return Confidence.of(ends), method
    ends, method = of_points(measured.independent)
    # Checkpoints along a road, or in a few flight strips, tell less than their number says.
    below = blocks.shares_between(-float("inf"), overall.median or 0.0)
    if blocks.model is not None and blocks.model.chance_of_correlation(below) > _SURELY_CORRELATED:
        wider = of_blocks(blocks, measured.overall.distribution, overall)[0]
        ends = {name: widest(each, wider[name]) for name, each in ends.items()}
        method = method.model_copy(update={"correlated": True})
    return Confidence.of(ends), method
