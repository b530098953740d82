"""The options of each command."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le

from demcompare.options.fields import Flag, Source
from demcompare.options.ground import GroundFilter, GroundOptions
from demcompare.options.groups import (
    Acceptance,
    Alignment,
    Chance,
    Classes,
    Correcting,
    Dem,
    DemMetadata,
    Masks,
    Output,
    Pair,
    PathText,
    Positive,
    Presentation,
    ReferenceHeights,
    ReferenceMetadata,
    Running,
    Significance,
    Trimming,
)
from demcompare.options.horizontal import HorizontalOptions

_Corners = str | tuple[float, float, float, float] | None


@dataclass(frozen=True, kw_only=True)
class CompareOptions(Running, GroundFilter, Acceptance, Correcting, Trimming, Classes, Pair, Alignment, Output):
    coregister: Annotated[bool, Flag("Estimate and apply the 3D shift first.", "Correction")] = False
    filter_ground: Annotated[bool, Flag("Filter the DEM to bare earth first, into OUT/dtm.tif.", "Ground filter")] = (
        False
    )
    resume: Annotated[bool, Flag("Keep partial results in OUT, and use those already there.", "Running")] = False
    save_dh: Annotated[PathText | None, Flag("Write dh to this .tif or .zarr.", "Output", "PATH", path=True)] = None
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


@dataclass(frozen=True)
class CorrectOptions(Running, Acceptance, Correcting, Classes, Masks, ReferenceMetadata, Dem, Alignment, Output):
    reference: Annotated[Source | None, Flag("The more accurate model. Not needed with --correction.", path=True)] = (
        None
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


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Running, Masks, DemMetadata, Significance, Output):
    sigma_spec: Annotated[Positive, Flag("The specified accuracy, in metres.", "Acceptance", "S")]
    sigma_expected: Annotated[Positive, Flag("The accuracy that the DEM is expected to have.", "Acceptance", "S")]
    beta: Annotated[
        Chance, Flag("The allowed chance of failing a DEM with the expected accuracy.", "Acceptance", "P")
    ] = 0.05
    dem: Annotated[
        Source | None, Flag("Also choose well-spread random positions inside this DEM.", "Positions", "DEM", path=True)
    ] = None
    count: Annotated[
        Annotated[int, Ge(1), Le(200_000)] | None,
        Flag("How many positions. Default: enough for both tests.", "Positions", "N"),
    ] = None
    seed: Annotated[Annotated[int, Ge(0)], Flag("Another seed gives other positions.", "Positions", "N")] = 0


@dataclass(frozen=True)
class ReportOptions(Presentation):
    folder: Annotated[PathText, Flag("A folder that a command wrote with -o.", metavar="OUT", path=True)]


@dataclass(frozen=True, kw_only=True)
class LazyOptions:
    chunk: Annotated[Annotated[int, Ge(64), Le(1 << 24)] | None, Flag("The edge of the array's chunks, in cells.")] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class DifferenceOptions(LazyOptions, Trimming, Pair, Alignment):
    pass


@dataclass(frozen=True, kw_only=True)
class TerrainOptions(LazyOptions, Dem):
    pass


@dataclass(frozen=True, kw_only=True)
class InfoOptions(Dem):
    pass


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Running, Output):
    pass


@dataclass(frozen=True)
class Command:
    options: type
    summary: str
    example: str
    function: str = ""
    """The public function that runs it, if that has another name."""
    needs_output: bool = True


COMMANDS = {
    "compare": Command(
        CompareOptions, "Compare a DEM with a reference, over every cell.", "dem.tif reference.tif -o out"
    ),
    "correct": Command(
        CorrectOptions,
        "Estimate shift, tilt and systematic errors, and write OUT/corrected.tif.",
        "dem.tif reference.tif -o out --tilt",
    ),
    "points": Command(
        PointsOptions,
        "Assess a DEM against checkpoints or a lidar cloud.",
        "dem.tif survey.csv -o out --sigma-spec 0.1",
    ),
    "plan": Command(
        PlanOptions,
        "Tell how many checkpoints are needed, and where.",
        "--sigma-spec 0.10 --sigma-expected 0.075",
        needs_output=False,
    ),
    "report": Command(ReportOptions, "Draw the report again from OUT alone.", "out", function="redraw"),
    "horizontal": Command(
        HorizontalOptions, "Measure horizontal accuracy against building footprints.", "dsm.tif buildings.gpkg -o out"
    ),
    "ground": Command(GroundOptions, "Filter a surface model to bare earth.", "dsm.tif -o out"),
    "info": Command(InfoOptions, "Show how an input is read: grid, CRS, datum, unit, voids and tiles.", "tiles/"),
    "demo": Command(DemoOptions, "Generate a pair with known errors, and compare it.", "-o demo"),
}
