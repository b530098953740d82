"""The options of `points`."""

from dataclasses import dataclass
from typing import Annotated, Any

from demcompare.options.command import Command
from demcompare.options.fields import Flag
from demcompare.options.groups import (
    Acceptance,
    Classes,
    Dem,
    Masks,
    Output,
    PointListing,
    ReferenceHeights,
    Running,
    Significance,
    Trimming,
)


@dataclass(frozen=True)
class PointsOptions(
    PointListing, Running, Significance, Acceptance, Trimming, Classes, Masks, ReferenceHeights, Dem, Output
):
    points: Annotated[
        Any,
        Flag("A table, workbook, Parquet or vector file, or LAS or LAZ. The --reference flags describe it.", path=True),
    ]


COMMAND = Command(
    PointsOptions, "Assess a DEM against checkpoints or a lidar cloud.", "dem.tif survey.csv -o out --sigma-spec 0.1"
)
