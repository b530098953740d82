"""The result of ranking."""

from pathlib import Path
from typing import Any

from pydantic import Field

from demcompare.assessment.rules import Judged
from demcompare.inputs.descriptions import GridDescription, InputDescription
from demcompare.inputs.points import PointsDescription
from demcompare.records import Number, Record
from demcompare.registration.correction import Correction
from demcompare.stats.ranking import Friedman
from demcompare.stats.statistics import Statistics

SQUARES = "squares.gpkg"


class Criteria(Record):
    """Of the differences to the reference. `avd` is the mean absolute deviation about their mean."""

    n: int
    avd: Number
    std: Number
    rmse: Number
    mae: Number
    le90: Number


class AllCriteria(Record):
    """Height is in metres, and the others in percent. Points have only heights."""

    height: Criteria | None = None
    slope: Criteria | None = None
    roughness: Criteria | None = None


class RankedModel(Record):
    """Without a reference, only `std_alone` says how good it is."""

    name: str
    mean_rank: Number = None
    wins: Number = None
    """The share of the squares in which it is best. Those that tie share theirs."""
    coverage: Number
    """The share of the reference's cells or points, or else of all models' cells, at which it has a height."""
    std_alone: Number = None
    overall: Statistics | None = None
    criteria: AllCriteria | None = None
    correction: Correction | None = None
    input: InputDescription


class ModelPair(Record):
    a: str
    b: str
    differ: bool


class GroupRanking(Record):
    n: int
    mean_ranks: dict[str, float]
    best: list[str]
    """The first, and all that cannot be told from it."""
    friedman: Friedman


class SlopeRanking(GroupRanking):
    from_: float = Field(alias="from")
    to: float | None


class ClassRanking(GroupRanking):
    value: int | float | str


class Ranking(Judged):
    """Every error is a model minus the reference. Attributes mirror metrics.json."""

    command: str = "rank"
    sign: str = "dem - reference"
    reference: InputDescription | PointsDescription | None
    grid: GridDescription
    common: int
    """The cells or points that all models have. Only these count."""
    squares: int
    models: list[RankedModel]
    """The best first."""
    friedman: Friedman | None = None
    pairs: list[ModelPair] = []
    slopes: list[SlopeRanking] = []
    classes: list[ClassRanking] = []

    _LAYERS = ("squares",)
    _MAIN_TABLE = "models", "name"

    def _write_extras(self, folder: Path) -> None:
        if "squares" in self._held.tables and not (folder / SQUARES).exists():
            self._held.tables["squares"].write(folder / SQUARES, "Polygon")

    def _main_table(self) -> Any:
        table = super()._main_table()
        assert table is not None
        return table.loc[:, ~table.columns.str.match("input_|correction_(frame|format)")].rename_axis("model")

    def _in_brief(self) -> str:
        return f"best first: {', '.join(model.name.rstrip('/').rpartition('/')[2] for model in self.models)}"
