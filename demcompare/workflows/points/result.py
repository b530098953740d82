"""The result of assessing a DEM against points."""

from typing import Any

from demcompare.assessment.result import Assessment
from demcompare.inputs.descriptions import InputDescription
from demcompare.inputs.points import PointsDescription
from demcompare.records import Record
from demcompare.results.base import Result
from demcompare.stats.hypotheses import PointTests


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


def from_stored(stored: dict[str, Any]) -> Result:
    return PointAccuracy.model_validate(stored)
