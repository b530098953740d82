"""The options of `compare`."""

from dataclasses import dataclass
from typing import Annotated, Literal

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Alignment, Assessing, CorrectingBySquares, GroundFilter, Pair, PathText, Trimming

_Corners = str | tuple[float, float, float, float] | None


@dataclass(frozen=True, kw_only=True)
class CompareOptions(GroundFilter, Assessing, CorrectingBySquares, Trimming, Pair, Alignment):
    coregister: Annotated[bool, Flag("Estimate and apply the 3D shift first.", "Correction")] = False
    filter_ground: Annotated[bool, Flag("Filter the DEM to bare earth first, into OUT/dtm.tif.", "Ground filter")] = (
        False
    )
    save_dh: Annotated[
        PathText | None,
        Flag("Write dh to this .tif or .zarr, or as tiles under this .vrt.", "Output", "PATH", path=True, written=True),
    ] = None
    find_gross_errors: Annotated[
        Literal["3rmse", "3sigma", "5std", "10std", "saati"] | None,
        Flag(
            "Write the mask, and list the largest clusters, by the rule 3rmse, 3sigma, 5std, 10std or saati.",
            "Output",
            "RULE",
        ),
    ] = None
    window: Annotated[_Corners, Flag("Draw contours in this window too.", "Output", "X1,Y1,X2,Y2")] = None
    profile: Annotated[_Corners, Flag("Draw a profile along this line too.", "Output", "X1,Y1,X2,Y2")] = None


COMMAND = Command(CompareOptions, "Compare a DEM with a reference, over every cell.", "dem.tif reference.tif -o out")
