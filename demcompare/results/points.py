"""The results of assessing against points, and of planning a survey."""

from demcompare.records import Number, Record
from demcompare.results.assessment import Assessment
from demcompare.results.base import GridDescription, InputDescription, Result
from demcompare.stats.hypotheses import PointTests


class PointsDescription(Record):
    path: str
    crs: str | None
    columns: str
    unit: str
    vertical_datum: str | None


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
    masked: int
    beyond_max_dh: int


class ResidualClasses(Record):
    """Hejmanowska's. There is one more count than edges, and the two ends are open."""

    edges: list[float]
    counts: list[int]


class PointAccuracy(Assessment):
    """Every error is the DEM minus the point's height, in metres. Attributes mirror metrics.json."""

    command: str = "points"
    inputs: PointInputs
    points: PointAccount
    tests: PointTests
    residual_classes: ResidualClasses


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
    command: str = "plan"
    variance_test: PlannedTest
    quantile_test: PlannedTest
    grid: GridDescription | None = None
    positions: list[Position]
