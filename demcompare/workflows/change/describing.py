"""What a result of `change` keeps beside its figures: the model of the errors, the zones' outlines, and the map."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import shapely

from demcompare.analyses.overview import overview_grid
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.results.drawing import Drawing
from demcompare.stats.correlation import Covariance
from demcompare.stats.tally import Summary
from demcompare.stats.variogram import Semivariance
from demcompare.workflows.change.measuring import Measuring
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.result import CorrelatedError, ErrorModel, Lag

_MOST_DRAWN = 2000


def describe_errors(step: Measuring, model: Covariance, semivariances: Sequence[Semivariance]) -> ErrorModel:
    def lag(distance: float, alike: list[Semivariance]) -> Lag:
        value, fitted = np.mean([(pairs.value, pairs.under(model)) for pairs in alike], axis=0)
        return Lag(distance=distance, pairs=sum(pairs.pairs for pairs in alike), semivariance=value, fitted=fitted)

    cells = sorted((pairs for pairs in semivariances if pairs.edge == 1), key=lambda pairs: pairs.distance(model.cell))
    edges, side = sorted({pairs.edge for pairs in semivariances} - {1}), math.sqrt(math.prod(model.cell))
    return ErrorModel(
        spread=step.sigmas.model,
        nugget=model.nugget,
        ranges=[
            CorrelatedError(shape=structure.shape, range=structure.range, variance=share)
            for structure, share in model.structures
        ],
        variogram=[lag(pairs.distance(model.cell), [pairs]) for pairs in cells],
        squares=[lag(edge * side, [pairs for pairs in semivariances if pairs.edge == edge]) for edge in edges],
    )


def geometries(zones: PlacedZones | None, grid: Grid) -> tuple[Array, str]:
    if zones is None:
        corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * np.array(grid.shape)[::-1, None]
        return np.array(
            [shapely.MultiPolygon([shapely.Polygon(np.column_stack(grid.transform.apply(*corners)))])]
        ), grid.crs
    outlines = zones.outlines
    whole = np.full(len(outlines.names), None, object)
    return shapely.multipolygons(outlines.polygons, indices=outlines.owners, out=whole), outlines.crs


def drawing_of(summary: Summary, grid: Grid, zones: PlacedZones | None) -> Drawing:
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
