"""The options of `points`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Assessing, Dem, PathText, PointListing, Significance, Trimming
from demcompare.options.source import Input


@dataclass(frozen=True)
class PointsOptions(PointListing, Significance, Assessing, Trimming, Dem):
    points: Annotated[
        Input,
        Flag(
            "A table, workbook, Parquet or vector file, LAS, LAZ or altimetry. --points-... flags describe it, and so "
            "do --reference-... flags.",
            path=True,
            role="reference",
            second_role="points",
        ),
    ]
    _: KW_ONLY
    standard: Annotated[
        PathText | None,
        Flag("usgs-ql0 to usgs-ql3, asprs-<N>cm, or a TOML file of your own.", "Acceptance", "NAME", path=True),
    ] = None
    coregister: Annotated[bool, Flag("Estimate and apply the 3D shift first.", "Correction")] = False
    tilt: Annotated[bool, Flag("Estimate and apply a tilt, as well as the shift.", "Correction")] = False
    correction: Annotated[
        Any, Flag("Apply this saved correction.json instead of estimating.", "Correction", "FILE", path=True)
    ] = None


COMMAND = Command(
    PointsOptions,
    "Assess a DEM against checkpoints, a lidar cloud or altimetry.",
    "dem.tif survey.csv -o out --sigma-spec 0.1",
)
