"""The shift that the errors' dependence on aspect points to."""

import math

import numpy as np

from demcompare.analyses.plugin import ErrorAnalysis, Groups, Measured
from demcompare.analyses.terrain import LEAST_CELLS, Terrain
from demcompare.kernels.terrain import SECTORS, SLOPE_EDGES
from demcompare.records import Number, Record


class ShiftHint(Record):
    """A rough correction in metres along the grid's axes, and the scatter that it would explain."""

    dx: Number
    dy: Number
    explained: Number
    r_squared: Number


class LikelyShift(ErrorAnalysis):
    name = "shift hint"
    needs = (Terrain,)

    def finalise(self, measured: Measured) -> ShiftHint | None:
        return _fitted(measured.groups)


def _fitted(groups: Groups) -> ShiftHint | None:
    """A shift d makes dh = gradient . d. Fitted to each group's median, within each slope class."""
    rows = []
    for slope in range(1, len(SLOPE_EDGES)):
        sectors = []
        for sector in range(SECTORS):
            sketch = groups([slope * SECTORS + sector])
            if sketch is not None and sketch.moments.n >= LEAST_CELLS / 4:
                middle = sketch.distribution.quantile(0.5).value
                sectors.append((sector * math.tau / SECTORS, sketch.covariate_mean, middle, sketch.moments.n))
        if len(sectors) >= 3:
            bearing, tangent, median, n = np.array(sectors).T
            rise = -tangent * np.sinc(1 / SECTORS)
            columns = np.column_stack([rise * np.sin(bearing), rise * np.cos(bearing), median])
            rows.append(np.column_stack([(columns - np.average(columns, axis=0, weights=n)) * np.sqrt(n)[:, None], n]))
    if sum(map(len, rows)) < SECTORS:
        return None
    table = np.vstack(rows)
    shift = np.linalg.lstsq(table[:, :2], table[:, 2], rcond=0.05)[0]
    explained, total = float(((table[:, :2] @ shift) ** 2).sum()), float((table[:, 2] ** 2).sum())
    scatter = math.sqrt(explained / table[:, 3].sum())
    return ShiftHint(dx=shift[0], dy=shift[1], explained=scatter, r_squared=explained / total if total else None)
