"""The plan of a survey."""

from typing import Any

from demcompare.inputs.descriptions import GridDescription
from demcompare.records import Number, Record
from demcompare.results.base import Result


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


def from_stored(stored: dict[str, Any]) -> Result:
    return Plan.model_validate(stored)
