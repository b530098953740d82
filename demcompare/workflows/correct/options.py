"""The options of `correct`."""

from dataclasses import dataclass
from typing import Annotated

from demcompare.options.command import Command
from demcompare.options.fields import Flag, Source
from demcompare.options.groups import (
    Acceptance,
    Alignment,
    Breakdowns,
    Classes,
    CorrectingBySquares,
    Dem,
    Masks,
    Output,
    PointColumns,
    ReferenceMetadata,
    Running,
)


@dataclass(frozen=True)
class CorrectOptions(
    PointColumns,
    Running,
    Acceptance,
    Breakdowns,
    CorrectingBySquares,
    Classes,
    Masks,
    ReferenceMetadata,
    Dem,
    Alignment,
    Output,
):
    reference: Annotated[
        Source | None, Flag("The more accurate model, or points. Not needed with --correction.", path=True)
    ] = None


COMMAND = Command(
    CorrectOptions,
    "Estimate shift, tilt and systematic errors, and write OUT/corrected.tif.",
    "dem.tif reference.tif -o out --tilt",
)
