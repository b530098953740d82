"""The options of `correct`."""

from dataclasses import dataclass
from typing import Annotated

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import (
    Alignment,
    Assessing,
    CorrectingBySquares,
    Dem,
    PointColumns,
    RasterFormat,
    Trimming,
)
from demcompare.options.source import Input


@dataclass(frozen=True)
class CorrectOptions(RasterFormat, PointColumns, Assessing, CorrectingBySquares, Trimming, Dem, Alignment):
    reference: Annotated[
        Input | None,
        Flag("The more accurate model, or points. Not needed with --correction.", path=True, role="reference"),
    ] = None


COMMAND = Command(
    CorrectOptions,
    "Estimate shift, tilt and systematic errors, and write OUT/corrected.tif.",
    "dem.tif reference.tif -o out --tilt",
)
