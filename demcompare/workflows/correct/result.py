"""The result of `correct`. With a reference it is a comparison."""

from pathlib import Path
from typing import Any

from demcompare.inputs.descriptions import InputDescription
from demcompare.registration.correction import Correction
from demcompare.registration.stored import write_correction
from demcompare.results.base import Result
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy


class Corrected(Result):
    """A saved correction, applied to a DEM that has no reference."""

    command: str = "correct"
    dem: InputDescription
    correction: Correction

    def _write_extras(self, folder: Path) -> None:
        write_correction(self.correction, folder)


def from_stored(stored: dict[str, Any]) -> Result:
    return (PointAccuracy if "points" in stored else Comparison if "overall" in stored else Corrected).model_validate(
        stored
    )
