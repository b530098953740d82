"""The options of `ground`."""

from dataclasses import dataclass
from typing import Annotated

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import GroundFilter, Masks, Planning, RasterFormat, SurfaceModel


@dataclass(frozen=True, kw_only=True)
class GroundOptions(RasterFormat, Masks, GroundFilter, SurfaceModel, Planning):
    save_ndsm: Annotated[bool, Flag("Also write OUT/ndsm.tif, the heights above the ground.", "Output")] = False
    save_objects: Annotated[bool, Flag("Also write OUT/objects.tif: 1 where removed, 0 on ground.", "Output")] = False

    @property
    def wanted(self) -> list[str]:
        """The names of its rasters."""
        asked = {"dtm": True, "ndsm": self.save_ndsm, "objects": self.save_objects}
        return [name for name in asked if asked[name]]


COMMAND = Command(GroundOptions, "Filter a surface model to bare earth.", "dsm.tif -o out")
