"""The result of filtering a surface model to bare earth."""

from __future__ import annotations

from typing import TYPE_CHECKING

from demcompare.align.stack import DEM
from demcompare.bare_earth.filtering import Filtering
from demcompare.bare_earth.removal import Removal
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import GridDescription, InputDescription
from demcompare.inputs.models import open_model
from demcompare.records import Record
from demcompare.results.base import Result
from demcompare.results.origin import Reopened
from demcompare.workflows.ground.options import GroundOptions

if TYPE_CHECKING:
    import xarray as xr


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

    def _reopened(self) -> Reopened:
        """Both are the surface model. The bare earth is in `files`."""
        options = self._origin.options(GroundOptions, self.settings)
        dsm = Aligned.of({DEM: open_model(options.dem)}, options)
        return Reopened(dsm, dsm)

    def _rasters(self) -> xr.Dataset:
        dsm = self._reopened().delivered
        self._refuse_changed(dsm.parts)
        options = dsm.options
        assert isinstance(options, GroundOptions)
        return Filtering(dsm, options, None, "dtm.tif").lazily(options.wanted)

    def _in_brief(self) -> str:
        return f"{self.ground.objects:,} of {self.ground.cells:,} cells were objects"
