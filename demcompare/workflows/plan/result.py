"""The plan of a survey."""

from demcompare.inputs.descriptions import GridDescription
from demcompare.records import Number, Record
from demcompare.results.base import Result
from demcompare.results.features import FeatureTable


class PlannedTest(Record):
    n: int
    critical: int | float
    """A variance in m², or a count."""
    level: Number
    """The exact chance of passing a DEM that is just at the specification."""
    power: Number
    """The exact chance of passing a DEM with the expected accuracy."""
    n_for_power: int
    """The smallest n that truly reaches the wanted power."""


class Position(Record):
    name: str
    x: float
    y: float


class Plan(Result):
    """How many checkpoints a test needs, and where they may lie."""

    command: str = "plan"
    variance_test: PlannedTest
    quantile_test: PlannedTest
    grid: GridDescription | None = None
    positions: list[Position]

    _LAYERS = ("checkpoints",)
    _MAIN_TABLE = "positions", "name"

    def _features(self, name: str) -> FeatureTable | None:
        return FeatureTable.of_records(self.positions, self.grid.wkt) if self.grid else None

    def _in_brief(self) -> str:
        return f"{self.variance_test.n} checkpoints for normal errors, and {self.quantile_test.n_for_power} for any"
