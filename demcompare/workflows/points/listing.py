"""Each point's residual, as a row of a table."""

import itertools

import numpy as np

from demcompare.align.layers import class_value
from demcompare.arrays import Array
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES, PointSurvey, Residuals, residual_class

_CLASS_NAMES = np.array(
    ["below -2", *(f"from {a:g} to {b:g}" for a, b in itertools.pairwise(RESIDUAL_EDGES)), "above 2"], object
)


def listing(residuals: Residuals, survey: PointSurvey, earlier: int) -> dict[str, Array]:
    batch, probes, dh, labels = residuals.batch, residuals.probes, residuals.dh, survey.labels
    numbers, index = np.unique(residuals.classes, return_inverse=True)
    classes = [
        "" if np.isnan(each) else str(class_value(each) if labels is None else labels[int(each)]) for each in numbers
    ]
    names = earlier + 1 + np.arange(len(dh)) if batch.names is None else batch.names
    tracks = np.array(batch.track_names, object).reshape(-1, 2)
    return {
        "name": np.array(["" if name is None else str(name) for name in names.tolist()], object),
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
