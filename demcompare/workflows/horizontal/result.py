"""The result of measuring horizontal accuracy."""

from typing import Any, Literal

from demcompare.assessment.rules import Judged
from demcompare.inputs.descriptions import GridDescription, InputDescription
from demcompare.records import Record
from demcompare.results.features import FeatureTable, flattened
from demcompare.workflows.horizontal.displacements import Displacements, SampledBuilding, Site


class FootprintsDescription(Record):
    path: str
    kind: Literal["polygons", "corner pairs"]
    crs: str
    features: int
    """Or rows of the table."""
    unusable: int
    """Features that are no polygon, or rows that lack a coordinate."""
    outside: int


class HorizontalInputs(Record):
    dem: InputDescription
    dtm: InputDescription | None
    """None if the DSM was filtered, or the corners were given."""
    footprints: FootprintsDescription


class BuildingAccount(Record):
    """Footprints that touch are one building."""

    total: int
    used: int
    axis_parallel: int
    """Of those used."""
    corners: int
    dropped: dict[str, int]


class HorizontalAccuracy(Displacements):
    sites: list[Site]


class Horizontal(Judged):
    """Every error is the position in the DSM minus that on the map, in metres. Attributes mirror metrics.json."""

    command: str = "horizontal"
    sign: str = "dem - reference"
    caveat: str = (
        "The figures include the map's own error, so they bound the DSM's from above, but only if the DSM was not "
        "made with the help of these footprints."
    )
    inputs: HorizontalInputs
    grid: GridDescription
    buildings: BuildingAccount
    horizontal: HorizontalAccuracy
    sample: list[SampledBuilding]
    """Up to 2,000 of the buildings used, placed in the DSM's CRS."""

    _LAYERS = ("buildings", "sample")

    def _features(self, name: str) -> FeatureTable | None:
        return FeatureTable.of_records(self.sample, self.grid.wkt) if name == "sample" else super()._features(name)

    def _main_table(self) -> Any:
        import pandas as pd

        rows = [*(site.to_dict() for site in self.horizontal.sites), self.horizontal.to_dict() | {"name": "all"}]
        table = pd.DataFrame(map(flattened, rows)).astype({"name": str}).set_index("name").rename_axis("site")
        return table.loc[:, ~table.columns.str.contains("histogram|sites")]

    def _in_brief(self) -> str:
        overall = self.horizontal
        means = f"mean east {overall.east.mean:.3g} m and north {overall.north.mean:.3g} m"
        return f"{overall.n:,} buildings, {means}, rmse {overall.plane.rmse:.3g} m"
