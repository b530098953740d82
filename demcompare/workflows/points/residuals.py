"""Points against a DEM: each one's error, or the reason why it has none."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.align.mapping import enclosing
from demcompare.align.probe import Probes, on_grid, within
from demcompare.align.stack import CLASSES, Stack
from demcompare.analyses.breakdown import group_numbers
from demcompare.arrays import Array
from demcompare.geo.transformation import Transformation
from demcompare.geo.window import Window
from demcompare.inputs.groupings import CURVATURE, Grouping
from demcompare.io.features.point_source import Batch, Bounds
from demcompare.io.features.point_types import PointType
from demcompare.io.rasters.decoding import FILL_GAP, IMPOSSIBLE_METRES, USUAL_METRES, VOID_CODES, is_nines

STATUSES = (
    "used",
    "no_position",
    "no_height",
    "poor_quality",
    "control",
    "bathymetric",
    "outside",
    "on_void",
    "masked",
    "beyond_max_dh",
)
"""A point is `used` unless one of the other statuses applies. It then gets the first that does."""
LEFT_OUT = {
    "no_position": "no position",
    "no_height": "no height",
    "poor_quality": "poor quality",
    "control": "control point",
    "bathymetric": "bathymetric",
    "outside": "outside the DEM",
    "on_void": "on a void",
    "masked": "outside the area, or masked",
    "beyond_max_dh": "beyond --max-dh",
}
RESIDUAL_EDGES = (-2.0, -1.0, -0.5, -0.2, 0.2, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Residuals:
    batch: Batch
    columns: Array
    rows: Array
    heights: Array
    """The points' own heights, in metres."""
    probes: Probes
    classes: Array
    status: Array
    numbers: Array
    """Each point's group, with a column for each grouping."""

    @functools.cached_property
    def dh(self) -> Array:
        return np.asarray(self.probes.heights - self.heights)

    @functools.cached_property
    def used(self) -> Array:
        """The indices of the points that are compared."""
        return np.flatnonzero(self.status == 0)

    def counts(self) -> Array:
        """How many points have each status."""
        counts = np.bincount(self.status, minlength=len(STATUSES))
        counts[STATUSES.index("outside")] += self.batch.outside
        return counts


def residual_class(dh: Array) -> Array:
    """An error on an edge belongs to the class nearer zero."""
    return np.where(dh > 0, np.searchsorted(RESIDUAL_EDGES, dh, "left"), np.searchsorted(RESIDUAL_EDGES, dh, "right"))


@dataclass(frozen=True)
class Lookup:
    """All that a task needs to find the residuals of points against one DEM."""

    stack: Stack
    window: Window
    """The cells for which the stack has its tiles and polygons."""
    move: Transformation
    """From the DEM's CRS to that of the points."""
    metres: float
    nodata: float | Literal["none"] | None
    max_dh: float | None
    groupings: tuple[Grouping, ...]

    def place(self, x: Array, y: Array) -> Array:
        """The columns and rows of these points on the DEM's grid."""
        return np.array(on_grid(x, y, self.move, self.stack.grid))

    def within(self, bounds: Bounds | None) -> Lookup:
        """With only the tiles and polygons that points within these bounds need."""
        if bounds is None or not np.isfinite(bounds).all():
            return self
        lattice = self.place(*map(np.ravel, np.meshgrid(*(np.linspace(*ends, 9) for ends in bounds))))
        if not np.isfinite(lattice).all():
            return self
        # The margin allows for edges that the projection bends, and for bounds that were rounded.
        margin = 2 + np.ptp(lattice, 1).max() / 100
        if not (window := enclosing(lattice[0], lattice[1], margin)):
            return self
        return replace(self, stack=self.stack.subset(window.padded(4, 4)), window=window)

    def covers(self, columns: Array, rows: Array) -> bool:
        grid = self.stack.grid.window
        return self.window == grid or not (within(grid, columns, rows) & ~within(self.window, columns, rows)).any()

    def residuals(self, batch: Batch, places: Array, probes: Probes, classes: Array | None = None) -> Residuals:
        """`classes` are the numbers of the points' own, if they have any."""
        heights = batch.z * self.metres
        void = ~np.isfinite(heights) | (batch.z == self.nodata)
        if self.nodata != "none":
            void |= _are_fills(batch.z, heights, probes.heights)
        heights[void] = np.nan
        types = np.zeros(len(void)) if batch.types is None else batch.types
        reasons = [
            ~np.isfinite(batch.x + batch.y),
            void,
            np.zeros_like(void) if batch.poor is None else batch.poor,
            types == PointType.CONTROL,
            types == PointType.BVA,
            ~probes.inside,
            np.isnan(probes.heights),
            ~probes.selected,
            np.abs(probes.heights - heights) > (self.max_dh or np.inf),
        ]
        status = np.select(reasons, np.arange(1, len(STATUSES), dtype=np.uint8), np.uint8(0))
        classes = probes.layers.get(CLASSES, np.full(len(status), np.nan)) if classes is None else classes
        layers = probes.layers | {CLASSES: classes, CURVATURE: probes.curvatures}
        numbers = group_numbers(self.groupings, (probes.groups, probes.tangents), heights, layers.__getitem__)
        return Residuals(batch, places[0], places[1], heights, probes, classes, status, numbers.T)


def class_numbers(values: Array, numbers: dict[ClassValue, int]) -> Array:
    """The numbers of the class names in a column. Names that are new are added to `numbers`."""
    import pandas as pd

    codes, distinct = pd.factorize(values)
    labels = [class_value(_as_number(value)) for value in distinct]
    of_codes = [np.nan if label in (None, "") else numbers.setdefault(label or 0, len(numbers)) for label in labels]
    if len(numbers) > MOST_CLASSES:
        raise too_many_classes("The --class-field column")
    return np.asarray(np.array([*of_codes, np.nan])[codes])


def _are_fills(stored: Array, heights: Array, of_dem: Array) -> Array:
    """The rasters' codes for voids, and other nines where they are no usual height and far from the DEM's."""
    far = ((heights < USUAL_METRES[0]) | (heights > USUAL_METRES[1])) & (np.abs(heights - of_dem) > FILL_GAP)
    nines = list(filter(is_nines, np.unique(stored[far]).tolist()))
    impossible = np.abs(heights) >= IMPOSSIBLE_METRES
    return np.asarray(np.isin(stored, VOID_CODES) | impossible | (far & np.isin(stored, nines)))


def _as_number(value: object) -> object:
    """Class codes in a text table are numbers, unless a leading zero or the like would be lost."""
    text = str(value).removesuffix(".0")
    is_number = isinstance(value, str) and text.isascii() and text.isdigit() and len(text) < 16
    return int(text) if is_number and str(int(text)) == text else value
