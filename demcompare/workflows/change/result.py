"""The result of measuring change."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import shapely
from pydantic import PrivateAttr

from demcompare.align.placing import polygons_in_cells
from demcompare.align.polygons import Zones
from demcompare.align.stack import DEM, REFERENCE
from demcompare.arrays import Array
from demcompare.assessment.rules import Judged
from demcompare.engine.rasters import DerivedRaster
from demcompare.errors import InputError
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import ComparisonGrid, Inputs
from demcompare.io.output.residuals import write_columns
from demcompare.records import Number, Record
from demcompare.registration.applying import corrected
from demcompare.registration.naming import Diagnosed
from demcompare.results.base import Result
from demcompare.results.features import FeatureTable
from demcompare.results.origin import Reopened
from demcompare.stats.correlation import Shape
from demcompare.stats.histogram import Histogram
from demcompare.stats.spread import SpreadModel
from demcompare.stats.statistics import Statistics
from demcompare.workflows.change.blocks import ZONES, ChangedCells, Sigmas
from demcompare.workflows.change.hypsometry import COLUMNS, HYPSOMETRY
from demcompare.workflows.change.options import ChangeOptions
from demcompare.workflows.change.outliers import Outliers, RemovedOutliers

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ZONE_FILES = "zones.csv", "zones.gpkg", f"{HYPSOMETRY}.csv"


class Budget(Record):
    """The parts of a volume's standard error, in m³. They add in quadrature."""

    noise: float
    correction: float
    """From the uncertainty of the terms that were fitted."""
    bias: float
    """From what remains on stable ground, and follows the terrain or the position."""
    fill: float


def largest_part(budget: Budget) -> str:
    return max(budget, key=lambda part: part[1])[0]


class ZoneChange(Record):
    """In metres, m², m³ and tonnes. `_se` is one standard error, and 1.96 of them make a 95% interval.

    Gains and losses are both positive: `volume` is `gain` - `loss`, plus any `filled_volume`.
    """

    name: int | float | str | None
    area: float
    valid_fraction: float
    mean: Number = None
    mean_se: Number = None
    volume: Number = None
    volume_se: Number = None
    gain: Number = None
    gain_se: Number = None
    loss: Number = None
    loss_se: Number = None
    detected_gain: Number = None
    detected_gain_se: Number = None
    detected_loss: Number = None
    detected_loss_se: Number = None
    filled_volume: Number = None
    mean_rate: Number = None
    mean_rate_se: Number = None
    volume_rate: Number = None
    volume_rate_se: Number = None
    mass: Number = None
    mass_se: Number = None
    budget: Budget | None = None


def largest(zones: Sequence[ZoneChange], most: int) -> list[ZoneChange]:
    """All zones in their order if they are few, and else those with the largest volumes."""
    return list(zones) if len(zones) <= most else sorted(zones, key=lambda zone: -abs(zone.volume or 0))[:most]


class CorrelatedError(Record):
    shape: Shape
    range: float
    """Metres at which its correlation has fallen to 5%, or to 0 if it is spherical."""
    variance: float
    """In units of sigma squared."""


class Lag(Record):
    """Half the variance of a difference in dh / sigma."""

    distance: float
    pairs: int
    semivariance: float
    fitted: float


class ErrorModel(Record):
    spread: SpreadModel
    nugget: float
    ranges: list[CorrelatedError]
    variogram: list[Lag]
    """Between cells, along rows and along columns."""
    squares: list[Lag]
    """Between the means of neighbouring squares, whose side is the distance."""


class StableGround(Record):
    source: Literal["given", "outside the zones", "the whole overlap"]
    cells: int
    outlier_share: float
    """The share of its cells that lie beyond six sigma."""
    plateau_cells: int = 0
    """Those that were left out for being level, as water is."""
    histogram: Histogram
    histogram_before: Histogram | None = None


class OfZones(Result):
    """A result whose `zones` each have a name, figures and an outline."""

    if TYPE_CHECKING:
        zones: Sequence[Any]

    _outlines: tuple[Array, str] | None = PrivateAttr(default=None)
    """Each zone's geometry, and their CRS."""
    _LAYERS = ("zones",)

    def _main_table(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self._columns).set_index("name").rename_axis("zone")

    def _features(self, name: str) -> FeatureTable | None:
        if self._outlines is None:
            return super()._features(name)
        return FeatureTable(self._columns, self._outlines[1], self._outlines[0])

    @property
    def _labels(self) -> Array:
        labels = [zone.name for zone in self.zones]
        if all(isinstance(label, int) for label in labels):
            return np.array(labels)
        return np.array([None if label is None else str(label) for label in labels], object)

    @property
    def _columns(self) -> dict[str, Array]:
        return {"name": self._labels}

    def _write_extras(self, folder: Path) -> None:
        write_columns(columns := self._columns, folder / ZONE_FILES[0])
        if self._outlines is not None:
            FeatureTable(columns, self._outlines[1], self._outlines[0]).write(folder / ZONE_FILES[1], "MultiPolygon")


class Change(OfZones, Diagnosed, Judged):
    """dh is the later model minus the earlier, in metres. Attributes mirror metrics.json."""

    command: str = "change"
    sign: str = "later - earlier"
    inputs: Inputs
    grid: ComparisonGrid
    zones: list[ZoneChange]
    """In the layer's order."""
    total: ZoneChange
    """Over the cells that lie in any zone, each counted once."""
    stable: StableGround
    overall: Statistics
    """dh on stable ground."""
    before: Statistics | None = None
    """dh on a sample of the stable ground, before the correction."""
    error_model: ErrorModel
    outliers: RemovedOutliers | None = None

    def to_json(self) -> str:
        """The text of metrics.json, with a line for each zone: there may be hundreds of thousands.

        Examples
        --------
        >>> print(demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg").to_json())
        """
        head = Result.to_json(self.model_copy(update={"zones": []})).partition('\n "zones": [')
        lines = ",".join(f"\n  {json.dumps(zone.to_dict(), allow_nan=False)}" for zone in self.zones)
        return "".join([*head[:2], lines, head[2]])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each list in the result as a pandas table, by name, and the `hypsometry` of the zones.

        Examples
        --------
        >>> demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg").tables()["hypsometry"]
        """
        import pandas as pd

        return super().tables() | ({HYPSOMETRY: pd.DataFrame(self._hypsometry)} if HYPSOMETRY in self._drawing else {})

    def _reopened(self) -> Reopened:
        options = self._origin.options(ChangeOptions, self.settings, without=("zones", "stable"))
        pair = Aligned.pair(options.later, options.earlier, options)
        aligned = corrected(pair, {DEM: self.correction}, unchanged=REFERENCE) if self.correction else pair
        return Reopened(pair, self._without_outliers(aligned))

    def _without_outliers(self, aligned: Aligned) -> Aligned:
        if self.outliers is None or not self.outliers.cells:
            return aligned
        stack = aligned.stack
        if self.settings.get("zones"):
            if (zones := self._features("zones")) is None:
                raise InputError(
                    "It takes the zones to find the outliers again, and no folder of this result has zones.gpkg. Run "
                    "it again, or open the rasters that it wrote."
                )
            parts, owners = shapely.get_parts(zones.geometries, return_index=True)
            polygons, index = polygons_in_cells(parts, zones.crs, stack.grid, ZONE_FILES[1])
            stack = replace(stack, layers={ZONES: Zones.of(polygons, owners[index])})
        outliers = Outliers.from_stored(stack, self.outliers, self.settings.get("max_dh"))
        return replace(aligned, stack=outliers.left_out_of(aligned.stack))

    def _rasters(self) -> xr.Dataset:
        run = self._reopened()
        self._refuse_changed(run.delivered.parts)
        return run.lazily(self._derived(run))

    def _derived(self, run: Reopened) -> dict[str, DerivedRaster]:
        return ChangedCells(Sigmas(self.error_model.spread), self.settings.get("max_dh")).rasters(run.aligned.grid)

    def _in_brief(self) -> str:
        total = self.total
        volume = "no volume"
        if total.volume is not None:
            volume = f"volume {total.volume:,.0f} m\u00b3 (standard error {total.volume_se or 0:,.0f})"
        return f"{self.sign} in {len(self.zones):,} zone(s): {volume}"

    @property
    def _hypsometry(self) -> dict[str, Array]:
        zones, *figures = self._drawing.arrays[HYPSOMETRY]
        return dict(zip(COLUMNS, [self._labels[zones.astype(int)], *figures], strict=True))

    @property
    def _columns(self) -> dict[str, Array]:
        wanted = {"filled": "fill", "rate": "years", "mass": "density"}
        unasked = [word for word, option in wanted.items() if self.settings.get(option) is None]
        names = [name for name in ZoneChange.model_fields if not any(word in name for word in unasked)]
        columns = {"name": self._labels}
        names = [name for name in names if name not in ("name", "budget")]
        columns |= {name: np.array([getattr(zone, name) for zone in self.zones], float) for name in names}
        for part in Budget.model_fields if self.total.budget else ():
            columns[f"budget_{part}"] = np.array([getattr(zone.budget, part, None) for zone in self.zones], float)
        return columns

    def _write_extras(self, folder: Path) -> None:
        super()._write_extras(folder)
        if HYPSOMETRY in self._drawing:
            write_columns(self._hypsometry, folder / ZONE_FILES[2])
