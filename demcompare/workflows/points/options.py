"""The options of `points`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

from demcompare.options.command import Command
from demcompare.options.fields import Flag
from demcompare.options.groups import (
    Acceptance,
    Classes,
    Dem,
    Masks,
    Output,
    ReferenceHeights,
    Running,
    Significance,
    Trimming,
)


@dataclass(frozen=True)
class PointsOptions(Running, Significance, Acceptance, Trimming, Classes, Masks, ReferenceHeights, Dem, Output):
    points: Annotated[
        Any, Flag("A text table, a vector file, or LAS or LAZ files. The --reference flags describe it.", path=True)
    ]
    _: KW_ONLY
    x_column: Annotated[
        str | int | None, Flag("The column of the easting or longitude, by name or number.", "Points", "COLUMN")
    ] = None
    y_column: Annotated[str | int | None, Flag("The column of the northing or latitude.", "Points", "COLUMN")] = None
    z_column: Annotated[str | int | None, Flag("The column or field of the height.", "Points", "COLUMN")] = None
    lidar_class: Annotated[
        Sequence[str | int],
        Flag("A lidar class to use, or 'all'. Repeatable. Default: 2, ground.", "Points", "N", repeatable=True),
    ] = ()
    residuals: Annotated[bool | None, Flag("Write each point's residual. Default: up to 500,000 points.", "Output")] = (
        None
    )


COMMAND = Command(
    PointsOptions, "Assess a DEM against checkpoints or a lidar cloud.", "dem.tif survey.csv -o out --sigma-spec 0.1"
)
