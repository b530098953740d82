"""The result of filtering a surface model to bare earth."""

from demcompare.records import Figure, Record
from demcompare.results.base import GridDescription, InputDescription, Result


class GroundInputs(Record):
    dem: InputDescription


class Removal(Record):
    """What the filter did to the valid cells."""

    cells: int
    ground: int
    objects: int
    ground_fraction: Figure
    mean_object_height: Figure
    max_object_height: Figure


class Ground(Result):
    """Attributes mirror metrics.json."""

    command: str = "ground"
    inputs: GroundInputs
    grid: GridDescription
    ground: Removal
    files: list[str]
    """The rasters in the output folder."""
