"""Ranking by heights at points. The points are read once, and looked up in every model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Summarising
from demcompare.analyses.terrain import Terrain, overall
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.errors import NothingToCompare
from demcompare.geo.transformation import transformation
from demcompare.geo.window import Window
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.stats.sketch import Sketch, centre_of
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.points.passes import MOST_HELD
from demcompare.workflows.points.residuals import STATUSES, PointSurvey, Residuals, on_grid
from demcompare.workflows.rank.finishing import Found
from demcompare.workflows.rank.planning import ACTIVITY, PlannedRanking
from demcompare.workflows.rank.scene import RankStep, RankSums
from demcompare.workflows.rank.squares import QUANTITIES, Grouping


def measure_at_points(planned: PlannedRanking, engine: Engine) -> Found:
    corrections = [each.correction(engine)[0] if each.corrects else None for each in planned.at_points]
    options, placed = [each.options for each in planned.at_points], planned.placed(corrections)
    surveys = [
        PointSurvey.of(given, survey.dem, survey.points, correction)
        for given, survey, correction in zip(options, planned.surveys, corrections, strict=True)
    ]
    grid, move = placed.scene.grid, transformation(placed.scene.grid, surveys[0].crs, surveys[0].move.epoch)
    step, sums, held, read = None, None, list[Array](), 0
    summaries, counts = [Summary() for _ in surveys], np.zeros((2, len(surveys) + 1), np.int64)
    engine.progress.begin(ACTIVITY)
    for batch in filter(None, surveys[0].batches(engine)):
        found = [survey.residuals(batch, engine, given) for survey, given in zip(surveys, options, strict=True)]
        (columns, rows), read = on_grid(batch.x, batch.y, move, grid), read + len(batch.x) + batch.outside
        engine.progress.count(read)
        inside = (columns >= 0) & (columns < grid.shape[1]) & (rows >= 0) & (rows < grid.shape[0])
        used = np.array([each.status == 0 for each in found]) & inside
        expected = np.isin(found[0].status, [0, STATUSES.index("on_void"), STATUSES.index("outside")]) & inside
        expected &= found[0].probes.selected
        counts += [*used.sum(axis=1), expected.sum()], [*(each.probes.untagged.sum() for each in found), 0]
        if not (common := used.all(axis=0)).any():
            continue
        errors = np.array([each.dh[common] for each in found])
        step = step or RankStep(placed.squares, [*map(centre_of, errors)], has_reference=True)
        sums = sums or step.start()
        _add(sums, errors, placed.squares.holding(columns[common], rows[common]), found[0], common)
        held = [*held, errors] if counts[0].min() <= MOST_HELD else []
        for number, (each, centre) in enumerate(zip(found, step.centres, strict=True)):
            running = Summarising("statistics", Context(grid, grid.cells, centre), (Terrain,)).start()
            running.add_points(replace(each, status=~common).errors())
            summaries[number] = merge(summaries[number], running.summary())
    if step is None or sums is None:
        raise NothingToCompare(
            f"No point of {surveys[0].source.name} is valid in all of the models. Check --reference-crs, and the masks."
        )
    sums.own_cells, sums.untagged = counts
    sketches = [
        overall(each, Context(grid, grid.cells, centre)) for each, centre in zip(summaries, step.centres, strict=True)
    ]
    sketches = [*map(Sketch.exact, np.hstack(held))] if held else sketches
    return Found(
        placed,
        step,
        sums.summary(),
        [Statistics(**describe(each)) for each in sketches],
        corrections,
        surveys[0].labels,
    )


def _add(sums: RankSums, errors: Array, squares: Array, first: Residuals, common: Array) -> None:
    """Slopes are those of the first model."""
    sums.add_products(errors)
    order = np.argsort(squares, kind="stable")
    numbers, starts, sizes = (
        each.tolist() for each in np.unique(squares[order], return_index=True, return_counts=True)
    )
    boxes = [
        (number, Window(0, 1, start, start + size)) for number, start, size in zip(numbers, starts, sizes, strict=True)
    ]
    tangents = np.where(first.probes.groups == NO_SLOPE, np.nan, first.probes.tangents)[common][None, order]
    groupings = [Grouping.by_slope(tangents), Grouping.by_class(first.classes[common][None, order])]
    for number, own in enumerate(errors):
        sums.sketches.add(len(QUANTITIES) * number, own[None, order], groupings, boxes)
    for number in numbers:
        # More points may come to any square, so none is ever complete.
        sums.sketches.count(number, 0, of=1)
