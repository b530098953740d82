"""The result of `correct`. With a reference it is a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from demcompare.inputs.descriptions import InputDescription
from demcompare.registration.corrected_dem import rasters_of_correct, reopened_dem
from demcompare.registration.correction import Correction
from demcompare.results.base import Result
from demcompare.results.origin import Reopened
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy

if TYPE_CHECKING:
    import xarray as xr


class Corrected(Result):
    """A saved correction, applied to a DEM that has no reference."""

    command: str = "correct"
    dem: InputDescription
    correction: Correction

    def _reopened(self) -> Reopened:
        return reopened_dem(self, self.correction)

    def _rasters(self) -> xr.Dataset:
        return rasters_of_correct(self, self.correction)

    def _in_brief(self) -> str:
        return ", ".join(f"{name} {getattr(self.correction, name):+.4g} m" for name in ("dx", "dy", "dz"))


def from_stored(stored: dict[str, Any]) -> Result:
    kind = PointAccuracy if "points" in stored else Comparison if "overall" in stored else Corrected
    return kind.model_validate(stored)
