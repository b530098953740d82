"""The result of filtering a surface model to bare earth."""

from demcompare.bare_earth.removal import Removal
from demcompare.inputs.descriptions import GridDescription, InputDescription
from demcompare.records import Record
from demcompare.results.base import Result


class GroundInputs(Record):
    dem: InputDescription


class Ground(Result):
    """What the ground filter removed. Attributes mirror metrics.json."""

    command: str = "ground"
    inputs: GroundInputs
    grid: GridDescription
    ground: Removal
    files: list[str]
    """The rasters in the output folder."""

    def _in_brief(self) -> str:
        return f"{self.ground.objects:,} of {self.ground.cells:,} cells were objects"
