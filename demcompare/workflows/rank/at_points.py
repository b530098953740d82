"""Ranking by heights at points. The points are read once, and looked up in every model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Summarising
from demcompare.analyses.terrain import Overall, overall
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.errors import NothingToCompare
from demcompare.geo.transformation import transformation
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.stats.sketch import Sketch, centre_of, keys_of
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.points.passes import MOST_HELD
from demcompare.workflows.points.residuals import STATUSES, PointSurvey, Residuals, on_grid
from demcompare.workflows.rank.criteria import QUANTITIES, Grouping
from demcompare.workflows.rank.finishing import Found
from demcompare.workflows.rank.planning import ACTIVITY, PlannedRanking
from demcompare.workflows.rank.scene import RankStep, RankSums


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
        _add(
            sums,
            errors - np.array(step.centres)[:, None],
            placed.squares.holding(columns[common], rows[common]),
            found[0],
            common,
        )
        held = [*held, errors] if counts[0].min() <= MOST_HELD else []
        for number, (each, centre) in enumerate(zip(found, step.centres, strict=True)):
            running = Summarising("statistics", Context(grid, grid.cells, centre), (Overall,)).start()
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


def _add(sums: RankSums, offsets: Array, squares: Array, first: Residuals, common: Array) -> None:
    """Slopes are those of the first model. More points may come to any square, so none is counted as complete."""
    sums.add_products(offsets)
    tangents = np.where(first.probes.groups == NO_SLOPE, np.nan, first.probes.tangents)[common]
    order, classes = np.argsort(squares, kind="stable"), first.classes[common]
    for own in np.split(order, np.flatnonzero(np.diff(squares[order])) + 1):
        errors = ((len(QUANTITIES) * number, keys_of(each[own]), each[own]) for number, each in enumerate(offsets))
        sums.sketches.add(
            int(squares[own[0]]), errors, Grouping.by_slope(tangents[own]), Grouping.by_class(classes[own])
        )
