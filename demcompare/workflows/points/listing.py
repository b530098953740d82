"""Each point's residual, as a row of a table."""

import itertools

import numpy as np

from demcompare.align.layers import class_value
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.io.features.point_source import Batch
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES, PointSurvey, Residuals, residual_class
from demcompare.workflows.points.result import WorstPoint

_MOST_WORST = 50
_CLASS_NAMES = np.array(
    ["below -2", *(f"from {a:g} to {b:g}" for a, b in itertools.pairwise(RESIDUAL_EDGES)), "above 2"], object
)


def _names(batch: Batch, chosen: Array, earlier: int) -> Array:
    """Points without names are numbered from 1."""
    names = earlier + 1 + chosen if batch.names is None else batch.names[chosen]
    return np.array(["" if name is None else str(name) for name in names.tolist()], object)


def worst_points(so_far: list[WorstPoint], residuals: Residuals, grid: Grid, earlier: int) -> list[WorstPoint]:
    dh, least = residuals.dh, abs(so_far[-1].dh) if len(so_far) == _MOST_WORST else -1
    larger = np.flatnonzero((residuals.status == 0) & (np.abs(dh) > least))
    if len(larger) > _MOST_WORST:
        larger = larger[np.abs(dh[larger]) >= np.partition(np.abs(dh[larger]), -_MOST_WORST)[-_MOST_WORST]]
    chosen = larger[np.argsort(-np.abs(dh[larger]), kind="stable")[:_MOST_WORST]]
    x, y = grid.transform.apply(residuals.columns[chosen], residuals.rows[chosen])
    rows = zip(_names(residuals.batch, chosen, earlier), x, y, residuals.heights[chosen], dh[chosen], strict=True)
    new = [WorstPoint(**dict(zip(WorstPoint.model_fields, row, strict=True))) for row in rows]
    return sorted(so_far + new, key=lambda each: -abs(each.dh))[:_MOST_WORST]


def listing(residuals: Residuals, survey: PointSurvey, earlier: int) -> dict[str, Array]:
    batch, probes, dh, labels = residuals.batch, residuals.probes, residuals.dh, survey.labels
    numbers, index = np.unique(residuals.classes, return_inverse=True)
    classes = [
        "" if np.isnan(each) else str(class_value(each) if labels is None else labels[int(each)]) for each in numbers
    ]
    tracks = np.array(batch.track_names, object).reshape(-1, 2)
    return {
        "name": _names(batch, np.arange(len(dh)), earlier),
        "x": batch.x,
        "y": batch.y,
        "z": residuals.heights,
        "dem": probes.heights,
        "dh": dh,
        "residual_class": np.where(np.isnan(dh), "", _CLASS_NAMES[residual_class(dh)]),
        "tan_slope": np.where(probes.groups == NO_SLOPE, np.nan, probes.tangents).astype(np.float64).round(5),
        "class": np.array(classes, object)[index],
        "status": np.array(STATUSES, object)[residuals.status],
        **({} if batch.tracks is None else {"granule": tracks[batch.tracks, 0], "beam": tracks[batch.tracks, 1]}),
    }
