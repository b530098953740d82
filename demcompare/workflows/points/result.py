"""The result of assessing a DEM against points."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from demcompare.assessment.result import Assessment
from demcompare.inputs.descriptions import InputDescription
from demcompare.inputs.points import PointsDescription
from demcompare.io.output.residuals import FILES, residual_files
from demcompare.records import Record
from demcompare.registration.corrected_dem import rasters_of_correct, reopened_dem
from demcompare.registration.correction import Correction
from demcompare.results.origin import Reopened
from demcompare.stats.hypotheses import PointTests
from demcompare.stats.statistics import Statistics

if TYPE_CHECKING:
    import xarray as xr


class PointInputs(Record):
    dem: InputDescription
    reference: PointsDescription


class PointAccount(Record):
    """Each point is in exactly one of the kinds after `total`."""

    total: int
    used: int
    outside: int
    on_void: int
    no_height: int
    no_position: int
    poor_quality: int = 0
    control: int = 0
    bathymetric: int = 0
    """Both by their `point_type`."""
    masked: int
    beyond_max_dh: int


class ResidualClasses(Record):
    """The points in Hejmanowska's classes. There is one more count than edges, and the two ends are open."""

    edges: list[float]
    counts: list[int]


class TrackStatistics(Statistics):
    """Of one beam or granule. Beyond 2^20 points the quantiles are from a small sketch, and have no bound."""

    name: str


class WorstPoint(Record):
    name: str
    x: float
    y: float
    """In the CRS of the grid."""
    z: float
    dh: float


class PointAccuracy(Assessment):
    """Every error is the DEM minus the point's height, in metres. Attributes mirror metrics.json."""

    command: str = "points"
    inputs: PointInputs
    points: PointAccount
    tests: PointTests
    residual_classes: ResidualClasses
    correction: Correction | None = None
    before: Statistics | None = None
    """The errors before the correction, of up to 200,000 points. All else is after."""
    beams: list[TrackStatistics] | None = None
    granules: list[TrackStatistics] | None = None
    worst_points: list[WorstPoint] = []
    """The used points with the largest errors, the worst first."""

    _LAYERS = ("residuals", "worst_areas")

    def _reopened(self) -> Reopened:
        return reopened_dem(self, self.correction)

    def _rasters(self) -> xr.Dataset:
        return rasters_of_correct(self, self.correction) if self.command == "correct" else super()._rasters()

    def _write_extras(self, folder: Path) -> None:
        super()._write_extras(folder)
        self._write_residuals(folder)

    def _write_residuals(self, folder: Path) -> None:
        if not (folder / FILES[0]).exists() and (table := self._held.tables.get("residuals")) is not None:
            with residual_files(folder, table.crs) as append:
                append(table.columns)
