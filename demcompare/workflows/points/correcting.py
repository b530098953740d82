"""The correction of a DEM to points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.align.stack import DEM
from demcompare.engine.engine import Engine
from demcompare.engine.plan import PlannedPass
from demcompare.engine.probing import probe_all
from demcompare.engine.riders import Once
from demcompare.io.features.point_source import Batch
from demcompare.registration.coregistration import frame_of
from demcompare.registration.correction import Correction
from demcompare.registration.heights import Terms
from demcompare.registration.to_points import MOST_POINTS, correction_to_points
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.points.holding import rows_in, rows_of
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import Residuals
from demcompare.workflows.points.survey import PointSurvey
from demcompare.workflows.points.warnings import check_enough

DRAWING, _DRAWN = "Drawing points", 200_000


def drawing_pass(survey: PointSurvey, name: str = DRAWING) -> PlannedPass:
    return PlannedPass(name=name, riders=["a sample for the correction"], cells=survey.planned_records)


def corrected(
    survey: PointSurvey, engine: Engine, terms: Terms, saved: Correction | None = None, name: str = DRAWING
) -> tuple[PointSurvey, Statistics]:
    """The survey with its correction, and the errors before it. `name` is that of the pass."""
    drawn = _drawn(survey, engine, name)
    check_enough(survey, drawn.counts().tolist(), np.array([drawn.batch.x, drawn.batch.y]))
    points = np.array([drawn.columns, drawn.rows, drawn.heights])[:, drawn.used[:MOST_POINTS]].copy()
    correction = saved or correction_to_points(survey.stack[DEM], frame_of(survey.dem), points, terms, engine)
    return survey.corrected(correction), Statistics(**describe(Sketch.exact(drawn.dh[drawn.used])))


def _draw(block: PointBlock) -> Summary:
    batch, chance = block.batch, np.random.PCG64(block.partition).advance(block.first)
    good = np.arange(len(batch.x)) if batch.poor is None else np.flatnonzero(~batch.poor)
    lots = np.random.Generator(chance).random(len(good)) + ~block.on_grid[good]
    drawn = rows_of(block, good, [batch.x, batch.y, batch.z], _DRAWN, lots)
    return {"drawn": drawn, "outside": Tally.dense(np.array([batch.outside]))}


def _drawn(survey: PointSurvey, engine: Engine, name: str) -> Residuals:
    """Good points in a random order, those on the DEM's grid first. They keep their errors however large."""
    drawing, lookup = Once(name, lambda _: [PointAnalysis(name, _draw)]), replace(survey.lookup, max_dh=None)
    PartitionRunner(engine, survey.source, [lookup], None).carry(name, [drawing])
    x, y, z = rows_in(drawing.summary, "drawn").by_rank().columns if drawing.summary else np.empty((3, 0))
    batch = Batch(x, y, z, outside=int(drawing.summary["outside"].counts[0]) if drawing.summary else 0)
    places = lookup.place(x, y)
    return lookup.residuals(batch, places, probe_all(lookup.stack, engine, *places))
