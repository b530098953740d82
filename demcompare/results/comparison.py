"""The result of comparing two rasters."""

import json
from pathlib import Path
from typing import Literal

from demcompare.analyses.cells import CellAccount
from demcompare.analyses.clusters import Cluster
from demcompare.analyses.loss import InterpolationLoss
from demcompare.analyses.relative import RelativeAccuracy
from demcompare.analyses.systematic import ShiftHint, Trends
from demcompare.analyses.terrain import Frequencies
from demcompare.io.output import files
from demcompare.records import Record
from demcompare.registration.correction import Correction, StandardErrors
from demcompare.results.assessment import Assessment
from demcompare.results.base import GridDescription, InputDescription, Result
from demcompare.results.ground import Removal
from demcompare.stats.histogram import Histogram
from demcompare.stats.statistics import Statistics


class ComparisonGrid(GridDescription):
    source: Literal["dem", "reference"]
    """Whose cells these are."""
    confined_to: Literal["dem", "reference"] | None
    """The model whose tiles were taken as the overlap, where they cover far less than the other."""


class Inputs(Record):
    dem: InputDescription
    reference: InputDescription


class Delivered(Record):
    """More about the errors before the correction."""

    histogram: Histogram
    systematic: Trends


class TileShift(Record):
    """The correction for one square of the area. x, y and bounds are in the CRS of the grid."""

    x: float
    y: float
    bounds: list[float]
    dx: float
    dy: float
    dz: float
    horizontal_determined: bool
    standard_error: StandardErrors
    converged: bool


class Comparison(Assessment):
    """Every error is the DEM minus the reference, in metres. Attributes mirror metrics.json.

    If the DEM was corrected or filtered, `before` holds the errors as delivered, and all else is after.
    """

    command: str = "compare"
    inputs: Inputs
    grid: ComparisonGrid
    cells: CellAccount
    heights: Frequencies
    interpolation_loss: InterpolationLoss
    relative: RelativeAccuracy
    systematic: Trends
    shift_hint: ShiftHint | None
    correction: Correction | None = None
    ground: Removal | None = None
    """What the ground filter removed, if the DEM was filtered first."""
    before: Statistics | None = None
    delivered: Delivered | None = None
    shift_field: list[TileShift] | None = None
    gross_clusters: list[Cluster] | None = None

    def _write_extras(self, folder: Path) -> None:
        super()._write_extras(folder)
        if self.correction is not None:
            _write_correction(self.correction, folder)
        for name, rows in (("shift_field", self.shift_field), ("gross_errors", self.gross_clusters)):
            if rows is not None:
                from demcompare.io.output.geopackage import write_boxes

                write_boxes(folder / f"{name}.gpkg", self.grid.wkt or "", [row.to_dict() for row in rows])


class Corrected(Result):
    """A saved correction, applied to a DEM that has no reference."""

    command: str = "correct"
    dem: InputDescription
    correction: Correction

    def _write_extras(self, folder: Path) -> None:
        _write_correction(self.correction, folder)


def _write_correction(correction: Correction, folder: Path) -> None:
    files.write_text(folder / "correction.json", json.dumps(correction.to_dict(), indent=1) + "\n")


class Truth(Record):
    """The faults put into the demo's DEM, in metres. dx, dy and dz are the correction that undoes its shift."""

    dx: float
    dy: float
    dz: float
    noise: float
    noise_per_slope: float
    stripes: float
    forest_share: float
    forest_height: float
    blunders: int


class Demo(Comparison):
    """Class 1 is open ground, and class 2 forest."""

    truth: Truth

    def truth_and_found(self) -> list[tuple[str, float, float]]:
        assert self.correction is not None
        truth, (open_ground, forest) = self.truth, self.classes
        return [
            ("Correction east (m)", truth.dx, self.correction.dx),
            ("Correction north (m)", truth.dy, self.correction.dy),
            ("Correction up (m)", truth.dz, self.correction.dz),
            ("Height of the forest (m)", truth.forest_height, (forest.median or 0) - (open_ground.median or 0)),
            ("Blunders over 30 m", truth.blunders, sum(abs(each.worst_dh) > 30 for each in self.gross_clusters or [])),
        ]
