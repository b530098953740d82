"""From what the pass found to the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.analyses import terrain
from demcompare.analyses.overview import overview_grid
from demcompare.analyses.plausibility import Plausibility
from demcompare.analyses.plugin import Measured
from demcompare.arrays import Array
from demcompare.assessment.verdict import verdict
from demcompare.assessment.warnings import vertical_offset, wrong_ratio
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.inputs.pair import OpenedPair
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import lost_at_seams, untagged_voids
from demcompare.records import Notice
from demcompare.registration.correction import Correction
from demcompare.registration.warnings import about_correction
from demcompare.results.drawing import Drawing
from demcompare.stats.correlation import Covariance
from demcompare.stats.histogram import histogram
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary
from demcompare.stats.variogram import Semivariance, fit_covariance
from demcompare.workflows.change.measuring import Measuring
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.planning import PlannedChange
from demcompare.workflows.change.registration_error import FittedTerms
from demcompare.workflows.change.result import Change, CorrelatedError, ErrorModel, Lag, StableGround, ZoneChange
from demcompare.workflows.change.sample import StableSample
from demcompare.workflows.change.volumes import Volumes
from demcompare.workflows.change.warnings import about_stable_ground, about_zones

_MOST_DRAWN = 2000


@dataclass(frozen=True)
class Prepared:
    """All that is known before the pass."""

    planned: PlannedChange
    pair: OpenedPair
    correction: Correction | None
    zones: PlacedZones | None
    sample: StableSample
    before: Sketch | None
    step: Measuring


def finish(prepared: Prepared, summary: Summary, stable: Measured, notices: Sequence[Notice]) -> Change:
    planned, pair, correction, step = prepared.planned, prepared.pair, prepared.correction, prepared.step
    options, grid, sample = planned.options, pair.scene.grid, prepared.sample
    semivariances = step.stable.semivariances(summary)
    model = fit_covariance(semivariances, ground.central_cell_size(grid), 2 * ground.radius(grid))
    fitted = FittedTerms.of(
        correction if planned.estimates else None, grid, sample, step.sigmas.of(sample.terrain), model
    )
    volumes = Volumes.of(step.zones, summary, prepared.zones)
    figures = volumes.figures(model, grid, correction, FittedTerms.stored(planned.saved) if planned.saved else fitted)
    if options.years:
        figures |= {
            f"{name}_rate{end}": figures[name + end] / options.years
            for name in ("mean", "volume")
            for end in ("", "_se")
        }
    names = [*(planned.outlines.names if planned.outlines else ()), "total"]
    rows = zip(names, np.column_stack(list(figures.values())), strict=True)
    *zones, total = (ZoneChange(name=name, **dict(zip(figures, row.tolist(), strict=True))) for name, row in rows)
    overall = Statistics(**describe(stable.overall))
    before = Statistics(**describe(prepared.before)) if prepared.before else None
    within, beyond = summary["stable"].counts.tolist()
    outcomes = [
        rule.judge_statistics(
            Statistics(**describe(terrain.sketch_of(stable.groups, rule.slopes))) if rule.slopes else overall
        )
        for rule in planned.rules
    ]
    result = Change(
        format=correction.format if correction else 1,
        settings=describe_settings(options),
        warnings=[],
        inputs=pair.describe_inputs(),
        grid=pair.describe_grid(),
        zones=zones or [total.model_copy(update={"name": "overlap"})],
        total=total,
        stable=StableGround(
            source="given" if options.stable else "outside the zones" if zones else "the whole overlap",
            cells=overall.n,
            outlier_share=beyond / max(within + beyond, 1),
            histogram=histogram(stable.overall.distribution),
            histogram_before=histogram(prepared.before.distribution) if prepared.before else None,
        ),
        overall=overall,
        correction=correction,
        before=before,
        error_model=_described(step, model, semivariances),
        **verdict(outcomes),
    )
    doubts, voids, models = Plausibility.finalise(stable), summary["voids"].counts.tolist(), (pair.dem, pair.reference)
    sampled = before and Statistics(**describe(Sketch.exact(sample.errors)))
    result.warnings.extend(
        [
            *pair.notices(),
            *planned.notices,
            *untagged_voids(models, voids[:2]),
            *lost_at_seams(models, voids[2:]),
            *wrong_ratio(doubts.ratio, doubts.ratio_share),
            *vertical_offset(overall, pair.dem.datum, pair.reference.datum),
            *about_correction(correction, before, sampled or overall, rotation=options.rotation),
            *about_stable_ground(result, volumes, step.stable.whole(summary), math.sqrt(fitted.covariance[0, 0])),
            *about_zones(result, volumes),
            *notices,
        ]
    )
    result._outlines = _geometries(prepared.zones, grid)
    result._drawing = _drawing(summary, grid, prepared.zones)
    return result


def _described(step: Measuring, model: Covariance, found: Sequence[Semivariance]) -> ErrorModel:
    def lag(distance: float, alike: list[Semivariance]) -> Lag:
        value, fitted = np.mean([(each.value, each.under(model)) for each in alike], axis=0)
        return Lag(distance=distance, pairs=sum(each.pairs for each in alike), semivariance=value, fitted=fitted)

    cells = sorted((each for each in found if each.edge == 1), key=lambda each: each.distance(model.cell))
    edges, side = sorted({each.edge for each in found} - {1}), math.sqrt(math.prod(model.cell))
    return ErrorModel(
        spread=step.sigmas.model,
        nugget=model.nugget,
        ranges=[
            CorrelatedError(shape=each.shape, range=each.range, variance=share) for each, share in model.structures
        ],
        variogram=[lag(each.distance(model.cell), [each]) for each in cells],
        squares=[lag(edge * side, [each for each in found if each.edge == edge]) for edge in edges],
    )


def _geometries(zones: PlacedZones | None, grid: Grid) -> tuple[Array, str]:
    if zones is None:
        corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * np.array(grid.shape)[::-1, None]
        return np.array(
            [shapely.MultiPolygon([shapely.Polygon(np.column_stack(grid.transform.apply(*corners)))])]
        ), grid.crs
    outlines = zones.outlines
    whole = np.full(len(outlines.names), None, object)
    return shapely.multipolygons(outlines.polygons, indices=outlines.owners, out=whole), outlines.crs


def _drawing(summary: Summary, grid: Grid, zones: PlacedZones | None) -> Drawing:
    drawing, (coarse, stride) = Drawing(), overview_grid(grid)
    if (tally := summary.get("overview")) is None:
        return drawing
    bands = np.full((3, coarse.cells), np.nan, np.float32)
    bands[:, tally.keys] = tally.sums.T
    drawing.put_raster("change", coarse, bands.reshape(3, *coarse.shape))
    if zones is not None:
        sizes = shapely.area(zones.polygons)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]
        rings = shapely.get_rings(
            shapely.simplify(zones.polygons[largest[sizes[largest] > (5 * stride) ** 2]], stride / 2)
        )
        points, ring = shapely.get_coordinates(rings, return_index=True)
        line = np.insert(points, np.flatnonzero(np.diff(ring)) + 1, np.nan, axis=0)
        drawing.arrays["outlines"] = np.array(grid.transform.apply(line[:, 0], line[:, 1]))
    return drawing
