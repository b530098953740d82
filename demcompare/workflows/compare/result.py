"""The result of comparing two rasters."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from demcompare.align.stack import DEM
from demcompare.analyses.area_weights import AreaWeights, ByArea
from demcompare.analyses.cells import CellAccount, Cells
from demcompare.analyses.gross_clusters import Cluster
from demcompare.analyses.loss import InterpolationLoss, Loss
from demcompare.analyses.relative import Pairs, RelativeAccuracy
from demcompare.analyses.shift_hint import LikelyShift, ShiftHint
from demcompare.analyses.systematic import SystematicErrors, Trends
from demcompare.analyses.terrain import Frequencies, Heights
from demcompare.assessment.areas import Area
from demcompare.assessment.result import Assessment
from demcompare.bare_earth.removal import Removal
from demcompare.engine.rasters import dh_raster
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.checks import Doubts
from demcompare.inputs.descriptions import ComparisonGrid, Inputs
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.store.answers import ABSENT
from demcompare.io.versions import first_seen
from demcompare.options.groups import Alignment, GroundFilter, Masks, Pair
from demcompare.records import Number, Record
from demcompare.registration.applying import corrected
from demcompare.registration.corrected_dem import rasters_of_correct
from demcompare.registration.naming import Diagnosed
from demcompare.registration.shift_field import TileShift
from demcompare.results.features import FeatureTable
from demcompare.results.origin import Reopened
from demcompare.stats.histogram import Histogram
from demcompare.stats.statistics import Statistics

if TYPE_CHECKING:
    import xarray as xr

TERRAIN_MODEL = "dtm.tif"


@dataclass(frozen=True)
class _Shaping(GroundFilter, Pair, Alignment):
    """The options that the cells of dh follow from."""


class Delivered(Record):
    """More about the errors before the correction."""

    histogram: Histogram
    systematic: Annotated[Trends, SystematicErrors]


class Comparison(Diagnosed, Assessment):
    """Every error is the DEM minus the reference, in metres. Attributes mirror metrics.json.

    If the DEM was corrected or filtered, `before` holds the errors as delivered, and all else is after.
    """

    command: str = "compare"
    inputs: Inputs
    grid: ComparisonGrid
    cells: Annotated[CellAccount, Cells]
    heights: Annotated[Frequencies, Heights]
    interpolation_loss: Annotated[InterpolationLoss, Loss]
    relative: Annotated[RelativeAccuracy, Pairs]
    systematic: Annotated[Trends, SystematicErrors]
    shift_hint: Annotated[ShiftHint | None, LikelyShift]
    doubts: Doubts | None = None
    by_area: Annotated[ByArea | None, AreaWeights] = None
    """Where the cells' areas differ by over a tenth."""
    coverage: Number = None
    """The share of the expected cells in which the DEM has a height."""
    worst_area: Area | None = None
    """The square with the highest LE95, if there are rules: one that is met overall may hide it."""
    ground: Removal | None = None
    """What the ground filter removed, if the DEM was filtered first."""
    before: Statistics | None = None
    delivered: Delivered | None = None
    shift_field: list[TileShift] | None = None
    gross_clusters: list[Cluster] | None = None

    _LAYERS = ("worst_areas", "shift_field", "gross_errors")

    def _reopened(self) -> Reopened:
        options = self._origin.options(_Shaping, self.settings)
        pair = delivered = Aligned.pair(options.dem, options.reference, options)
        if self.ground is not None:
            pair = Aligned.of({**pair.models, DEM: self._bare_earth(pair[DEM], options)}, options)
        return Reopened(delivered, corrected(pair, {DEM: self.correction}) if self.correction else pair)

    def _bare_earth(self, dsm: Mosaic, options: GroundFilter) -> Mosaic:
        """From the result's folder, or else filtered again as its cells are asked for."""
        # Imported here, since its kernels and SciPy would slow every start.
        from demcompare.bare_earth.filtering import Filtering

        filtering = Filtering(Aligned.of({DEM: dsm}, Masks()), options, None, TERRAIN_MODEL)
        written = self._folder.place_of(TERRAIN_MODEL)
        return filtering.reopened(written if written and first_seen(written) != ABSENT else filtering.lazily(["dtm"]))

    def _rasters(self) -> xr.Dataset:
        if self.command == "correct":
            return rasters_of_correct(self, self.correction)
        run = self._reopened()
        self._refuse_changed(run.delivered.parts)
        return run.lazily({"dh": dh_raster(run.aligned.grid, self.settings.get("max_dh"))})

    def _features(self, name: str) -> FeatureTable | None:
        rows = {"shift_field": self.shift_field, "gross_errors": self.gross_clusters}.get(name)
        return super()._features(name) if rows is None else FeatureTable.of_records(rows, self.grid.wkt)

    def _write_extras(self, folder: Path) -> None:
        super()._write_extras(folder)
        for name, rows in (("shift_field", self.shift_field), ("gross_errors", self.gross_clusters)):
            if rows is not None:
                FeatureTable.of_records(rows, self.grid.wkt).write(folder / f"{name}.gpkg", "Polygon")
