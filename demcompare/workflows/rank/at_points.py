"""Ranking by heights at points. Each partition is read once, and its points are looked up in every model."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.probe import within
from demcompare.analyses.points import by_group
from demcompare.arrays import Array
from demcompare.engine.riders import Once, Rider
from demcompare.errors import NothingToCompare
from demcompare.geo.grid import Grid
from demcompare.geo.squares import Squares
from demcompare.geo.transformation import Transformation
from demcompare.kernels.criteria import add_products
from demcompare.stats.rows import Rows
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.points import passes
from demcompare.workflows.points.holding import Holding, Sketching, Table
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import STATUSES, on_grid
from demcompare.workflows.rank.criteria import QUANTITIES, CellGroups
from demcompare.workflows.rank.measuring import Criteria

_EXPECTED = [0, STATUSES.index("on_void"), STATUSES.index("outside")]
"""The statuses of points at which a model should have a height."""


@dataclass(frozen=True, eq=False)
class _CommonGrid:
    grid: Grid
    move: Transformation
    squares: Squares

    def _places(self, block: PointBlock) -> Array:
        return np.array(on_grid(block.batch.x, block.batch.y, self.move, self.grid))

    def table(self, block: PointBlock) -> tuple[Array, list[Array]]:
        """At the points that all models have: the square, the first model's slope and class, and each one's error."""
        first, places = block.residuals[0], block.once(self._places)
        common = np.all([within(self.grid.window, *places), *(model.status == 0 for model in block.residuals)], axis=0)
        squares = np.zeros(len(common))
        squares[common] = self.squares.holding(*places[:, common])
        return np.flatnonzero(common), [
            squares,
            first.probes.slopes,
            first.classes,
            *(model.dh for model in block.residuals),
        ]

    def count(self, block: PointBlock) -> Summary:
        """How many points each model has, and how many it should have."""
        first, inside = block.residuals[0], within(self.grid.window, *block.once(self._places))
        valid = [
            *(model.status == 0 for model in block.residuals),
            np.isin(first.status, _EXPECTED) & first.probes.selected,
        ]
        counts = (np.array(valid) & inside).sum(axis=1)
        return {"products": Tally.dense(counts, np.zeros((len(counts),) * 2))}


def _criteria(table: Sequence[Array] | Array, criteria: Criteria) -> Summary:
    """More points may come to any square, so none is counted as complete."""
    squares, tangents, classes, *errors = table
    offsets, sums = np.array(errors) - np.array(criteria.centres)[:, None], criteria.start()
    keys, overall = keys_of(offsets).reshape(offsets.shape), SketchTable(np.array(criteria.centres))
    add_products(offsets, sums.products)
    for square, own in by_group(squares, np.arange(len(squares))).items():
        series = ((len(QUANTITIES) * model, keys[model, own], offsets[model, own]) for model in range(len(errors)))
        slopes = CellGroups.by_slope(tangents[own].astype(np.float32))
        sums.sketches.add(square, series, slopes, CellGroups.by_class(classes[own]))
    models = np.repeat(np.arange(len(errors), dtype=np.uint16), len(squares))
    overall.add(models, keys, offsets, np.zeros(offsets.size, np.float32))
    return sums.summary() | overall.summary("overall")


def _of_batch(table: Table, block: PointBlock, criteria: Criteria) -> Summary:
    points, columns = table(block)
    return _criteria([column[points] for column in columns], criteria) if len(points) else {}


def criteria_at_points(
    runner: PartitionRunner, activity: str, move: Transformation, uncentred: Criteria, *more: Rider
) -> tuple[Criteria, Summary, list[Statistics]]:
    """The criteria with their centres, their summary, and each model's errors. `move` leads to the points' CRS."""
    common, centred = _CommonGrid(uncentred.squares.cells, move, uncentred.squares), list[Criteria]()
    sketches = Once(
        "criteria", lambda _: [PointAnalysis("criteria", functools.partial(_of_batch, common.table), (centred[0],))]
    )

    def centred_on(rows: Rows) -> Criteria:
        return replace(uncentred, centres=[*map(centre_of, rows.columns[3:])])

    def sketching(sample: Rows) -> Once:
        centred.append(centred_on(sample))
        return sketches

    holding = Holding("criteria", common.table, passes.MOST_HELD, sampled=True)
    counts = Once("counts", lambda _: [PointAnalysis("counts", common.count)])
    runner.carry(activity, [Sketching(holding, runner, sketching), holding, counts, *more])
    if holding.rows:
        criteria, table = centred_on(holding.rows), holding.rows.columns
        summary, overall = _criteria(table, criteria), [*map(Sketch.exact, table[3:])]
    elif sketches.summary:
        criteria, summary = centred[0], sketches.summary
        overall = [pooled(summary, "overall", centre, [model]) for model, centre in enumerate(criteria.centres)]
    else:
        raise NothingToCompare(
            f"No point of {runner.source.name} is valid in all of the models. Check --reference-crs, and the masks."
        )
    return criteria, merge(summary, counts.summary), [Statistics(**describe(sketch)) for sketch in overall]
