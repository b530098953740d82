"""The options of `ground`."""

from dataclasses import dataclass
from typing import Annotated

from demcompare.options.command import Command
from demcompare.options.fields import Flag
from demcompare.options.ground import GroundFilter, SurfaceModel
from demcompare.options.groups import Masks, Output, Running


@dataclass(frozen=True, kw_only=True)
class GroundOptions(Running, Masks, GroundFilter, SurfaceModel, Output):
    save_ndsm: Annotated[bool, Flag("Also write OUT/ndsm.tif, the heights above the ground.", "Output")] = False
    save_objects: Annotated[bool, Flag("Also write OUT/objects.tif: 1 where removed, 0 on ground.", "Output")] = False


COMMAND = Command(GroundOptions, "Filter a surface model to bare earth.", "dsm.tif -o out")
