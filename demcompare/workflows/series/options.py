"""The options of `series`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import date, datetime
from typing import Annotated, Any, Literal

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Alignment, Correcting, Masks, PathText, Planning, RasterFormat, Zoning
from demcompare.options.source import Input


@dataclass(frozen=True)
class SeriesOptions(Zoning, RasterFormat, Correcting, Masks, Alignment, Planning):
    dems: Annotated[
        tuple[Input, ...],
        Flag(
            "Three or more surveys, in any order and form; or one folder, catalogue or array that holds them.",
            "",
            "DEM",
            path=True,
            repeatable=True,
            role="dem",
        ),
    ]
    _: KW_ONLY
    dates: Annotated[
        str | Sequence[str | datetime | date] | None,
        Flag("The surveys' dates, in their order. Default: from STAC, or from their names.", "Surveys", "D,D,..."),
    ] = None
    previous: Annotated[
        PathText | None,
        Flag(
            "An earlier result, whose pairs are not aligned again. Default: the one in OUT.",
            "Surveys",
            "OUT",
            path=True,
            affects_figures=False,
        ),
    ] = None
    grid: Annotated[
        Literal["coarser", "dem", "reference"],
        Flag(
            "Whose cells to use: the coarsest, the latest survey's (dem) or the earliest's (reference).",
            "Comparison grid",
            "coarser|dem|reference",
        ),
    ] = "coarser"
    coregister: Annotated[bool, Flag("Fit the surveys to the earliest on stable ground first.", "Correction")] = True
    correction: Annotated[
        Any, Flag("Apply the corrections of this earlier series instead of estimating.", "Correction", "OUT", path=True)
    ] = None
    rasters: Annotated[bool, Flag("Write rate.tif, rate_se.tif and count.tif.", "Output", affects_figures=False)] = True


COMMAND = Command(
    SeriesOptions,
    "Measure rates and volumes from three or more surveys.",
    "dem_20200601.tif dem_20220614.tif dem_20240530.tif -o out --zones glaciers.gpkg",
)
