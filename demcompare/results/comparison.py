"""The result of comparing two rasters."""

from typing import Literal

from demcompare.analyses.cells import CellAccount
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.loss import InterpolationLoss
from demcompare.analyses.relative import RelativeAccuracy
from demcompare.analyses.terrain import AspectAnalysis, Frequencies, SlopeAnalysis
from demcompare.records import Record
from demcompare.results.base import GridDescription, InputDescription, Result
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


class Comparison(Result):
    """Every error is the DEM minus the reference, in metres. Attributes mirror metrics.json."""

    command: str = "compare"
    sign: str = "dem - reference"
    inputs: Inputs
    grid: ComparisonGrid
    cells: CellAccount
    exact: bool
    """Whether the overall quantile figures are exact, rather than from the sketch."""
    overall: Statistics
    slope: SlopeAnalysis
    aspect: AspectAnalysis
    classes: list[ClassStatistics]
    heights: Frequencies
    interpolation_loss: InterpolationLoss
    relative: RelativeAccuracy
    histogram: Histogram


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
