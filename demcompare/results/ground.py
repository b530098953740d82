"""The result of filtering a surface model to bare earth."""

from demcompare.records import Number, Record
from demcompare.results.base import GridDescription, InputDescription, Result


class GroundInputs(Record):
    dem: InputDescription


class Removal(Record):
    """What the filter did to the valid cells."""

    cells: int
    ground: int
    objects: int
    ground_fraction: Number
    mean_object_height: Number
    max_object_height: Number


class Ground(Result):
    """Attributes mirror metrics.json."""

    command: str = "ground"
    inputs: GroundInputs
    grid: GridDescription
    ground: Removal
    files: list[str]
    """The rasters in the output folder."""
