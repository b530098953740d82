"""Options that several commands share."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le, Lt

from demcompare.options.flag import Flag
from demcompare.options.forms import Features, Numbers, Rasters
from demcompare.options.source import Input

PathText = str | os.PathLike[str]
Positive = Annotated[float, Gt(0), Le(1e9)]
Count = Annotated[int, Ge(1)]
Chance = Annotated[float, Gt(0), Le(0.5)]

_RUNNING, _OUTPUT, _GRID, _SELECTION = "Running", "Output", "Comparison grid", "Masks and classes"
_FILTER, ZONES_PANEL = "Ground filter", "Zones and stable ground"
_AREAS = ("include", "exclude", "stable", "area", "tile_index", "water")


@dataclass(frozen=True, kw_only=True)
class Presentation:
    title: Annotated[str | None, Flag("The title of the report.", _OUTPUT, "TEXT", affects_figures=False)] = None
    tables: Annotated[bool, Flag("Also write each table as CSV, into OUT/tables.", _OUTPUT, affects_figures=False)] = (
        False
    )
    figures: Annotated[
        Literal["png", "svg", "pdf"] | None,
        Flag("Also write each figure, into OUT/figures.", _OUTPUT, "png|svg|pdf", affects_figures=False),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Output(Presentation):
    output: Annotated[
        PathText | None,
        Flag(
            "The folder for the results, on a disk or in a bucket; it is created.",
            _OUTPUT,
            "OUT",
            path=True,
            written=True,
            affects_figures=False,
        ),
    ] = None
    report: Annotated[bool, Flag("Write report.html, and gather what it draws.", _OUTPUT)] = True
    given: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Every option as the user gave it, for the result's settings."""


@dataclass(frozen=True)
class ReportOptions(Presentation):
    folder: Annotated[PathText, Flag("A folder that a command wrote with -o.", metavar="OUT", path=True)]


@dataclass(frozen=True, kw_only=True)
class Running:
    chunk: Annotated[
        Annotated[int, Ge(64), Le(1 << 24)] | None,
        Flag("Block edge in cells, from 64. Changes no count or quantile.", _RUNNING, "N"),
    ] = None
    workers: Annotated[
        Count | None, Flag("Threads in this process. Default: all cores.", _RUNNING, "N", affects_figures=False)
    ] = None
    processes: Annotated[
        Count | None, Flag("Run on this many local worker processes instead.", _RUNNING, "N", affects_figures=False)
    ] = None
    scheduler: Annotated[
        Any, Flag("Run on this dask.distributed scheduler.", _RUNNING, "ADDRESS", affects_figures=False)
    ] = None
    cluster: Annotated[
        dict[str, Any] | None,
        Flag("Start a SLURM or PBS cluster with these settings.", on_command_line=False, affects_figures=False),
    ] = None
    progress: Annotated[bool, Flag("Show progress on standard error.", _RUNNING, affects_figures=False)] = False


@dataclass(frozen=True, kw_only=True)
class Planning(Running, Output):
    """What every command has that reads rasters."""

    resume: Annotated[
        bool, Flag("Keep partial results in OUT, and use those already there.", _RUNNING, affects_figures=False)
    ] = False
    dry_run: Annotated[
        bool, Flag("Only tell the passes, bytes and memory that the job takes.", _RUNNING, affects_figures=False)
    ] = False


@dataclass(frozen=True, kw_only=True)
class RasterFormat:
    raster_format: Annotated[
        Literal["tiff", "tiles", "zarr"],
        Flag(
            "Write each raster as NAME.tif, as COGs in NAME/ with NAME.vrt, or as NAME.zarr.",
            _OUTPUT,
            "tiff|tiles|zarr",
            affects_figures=False,
        ),
    ] = "tiff"


@dataclass(frozen=True, kw_only=True)
class Masks:
    include: Annotated[
        Rasters | Features | None,
        Flag(
            "Use only this area: polygons, or a raster's non-zero cells. Repeatable.",
            _SELECTION,
            "AREA",
            path=True,
            repeatable=True,
        ),
    ] = ()
    exclude: Annotated[
        Rasters | Features | None,
        Flag("Leave this area out. Repeatable.", _SELECTION, "AREA", path=True, repeatable=True),
    ] = ()
    mask_crs: Annotated[Any, Flag("Supply or override the CRS of the masks.", _SELECTION, "CRS", needs=_AREAS)] = None


@dataclass(frozen=True, kw_only=True)
class Classes:
    classes: Annotated[
        Rasters | Features | None,
        Flag("Give statistics for each class of this raster or polygon layer.", _SELECTION, "LAYER", path=True),
    ] = None
    class_field: Annotated[str | None, Flag("The field that holds the class.", _SELECTION, "NAME")] = None
    classes_crs: Annotated[
        Any, Flag("Supply or override the CRS of the classes.", _SELECTION, "CRS", needs=("classes", "by"))
    ] = None


@dataclass(frozen=True, kw_only=True)
class Trimming:
    max_dh: Annotated[
        Positive | None, Flag("Leave out, and count, errors larger than this many metres.", _SELECTION, "METRES")
    ] = None


@dataclass(frozen=True)
class Dem:
    dem: Annotated[
        Input,
        Flag(
            "The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.",
            path=True,
            role="dem",
        ),
    ]


@dataclass(frozen=True)
class SurfaceModel:
    dem: Annotated[
        Input,
        Flag(
            "The surface model: a raster, a folder, pattern, list or archive of tiles, or a URL.",
            metavar="DSM",
            path=True,
            role="dem",
        ),
    ]


@dataclass(frozen=True)
class Pair(Masks, Dem):
    reference: Annotated[Input, Flag("The more accurate model, in any of the same forms.", path=True, role="reference")]


Resampling = Annotated[
    Literal["auto", "nearest", "bilinear", "cubic", "average"],
    Flag(
        "auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.",
        _GRID,
        "METHOD",
    ),
]


@dataclass(frozen=True, kw_only=True)
class Alignment:
    grid: Annotated[
        Literal["coarser", "dem", "reference"], Flag("Whose cells to compare on.", _GRID, "coarser|dem|reference")
    ] = "coarser"
    resampling: Resampling = "auto"


@dataclass(frozen=True, kw_only=True)
class Lazy:
    chunk: Annotated[
        Annotated[int, Ge(64), Le(1 << 24)] | None,
        Flag("The edge of the array's chunks, in cells. Default: those of the input, or else 2048."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Correcting:
    tilt: Annotated[bool, Flag("Estimate and apply a tilt, as well as the shift.", "Correction")] = False
    rotation: Annotated[
        bool, Flag("Estimate and apply a turn and a horizontal scale, as well as the shift.", "Correction")
    ] = False
    systematic: Annotated[
        Literal["linear", "smooth"] | None,
        Flag("Estimate and apply functions of X, Y and Z, as well as the shift.", "Correction", "linear|smooth"),
    ] = None
    remove: Annotated[
        Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]],
        Flag(
            "Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the "
            "biases that would be named. Repeatable.",
            "Correction",
            "KIND",
            repeatable=True,
        ),
    ] = ()
    smoothing: Annotated[
        Annotated[float, Ge(0.003), Le(0.2)],
        Flag("The width of the smooth functions, as a share of each axis.", "Correction", "SHARE"),
    ] = 0.01
    correction: Annotated[
        Any, Flag("Apply this saved correction.json instead of estimating.", "Correction", "FILE", path=True)
    ] = None

    @property
    def further_terms(self) -> list[str]:
        """The flags that were given, of those that ask for more than a shift."""
        return [f"--{name}" for name in ("tilt", "rotation", "systematic", "remove") if getattr(self, name)]


@dataclass(frozen=True, kw_only=True)
class CorrectingBySquares(Correcting):
    shift_field: Annotated[
        Positive | None, Flag("Also estimate the shift in squares of this many metres.", "Correction", "METRES")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Zoning:
    """Where change is measured, and where there is none."""

    zones: Annotated[
        Rasters | Features | None,
        Flag("Polygons to measure, which may overlap, or a raster of their numbers.", ZONES_PANEL, "LAYER", path=True),
    ] = None
    zone_field: Annotated[str | None, Flag("The field that names each zone.", ZONES_PANEL, "NAME")] = None
    zones_crs: Annotated[
        Any, Flag("Supply or override the CRS of the zones.", ZONES_PANEL, "CRS", needs=("zones",))
    ] = None
    stable: Annotated[
        Rasters | Features | None,
        Flag(
            "Ground that has not changed. Repeatable. Default: all outside the zones.",
            ZONES_PANEL,
            "AREA",
            path=True,
            repeatable=True,
        ),
    ] = ()
    outliers: Annotated[bool, Flag("Make voids of blunders in the zones, such as clouds and spikes.", ZONES_PANEL)] = (
        False
    )
    density: Annotated[
        float | str | Sequence[float] | None,
        Flag("Also give masses, from a density in kg/m3 and its standard error: 850,60.", ZONES_PANEL, "KG[,SE]"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Requirements:
    require: Annotated[
        str | Sequence[str],
        Flag(
            "A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. Repeatable.",
            "Acceptance",
            "RULE",
            repeatable=True,
            affects_figures=False,
        ),
    ] = ()


@dataclass(frozen=True, kw_only=True)
class Acceptance(Requirements):
    sigma_spec: Annotated[Positive | None, Flag("The specified accuracy, in metres.", "Acceptance", "METRES")] = None
    reference_rmse: Annotated[
        Positive | None, Flag("The reference's own accuracy, in metres.", "Acceptance", "METRES")
    ] = None
    vegetated: Annotated[
        Sequence[str | int],
        Flag(
            "A class that is not open ground, for ASPRS and USGS. Repeatable.", "Acceptance", "CLASS", repeatable=True
        ),
    ] = ()
    quantile: Annotated[
        Annotated[float, Gt(0), Lt(1)],
        Flag("The quantile of abs(dh) for the regressions and the surface.", "Analysis", "P"),
    ] = 0.95
    exact: Annotated[bool | None, Flag("Read again for exact quantiles. Default: up to 2^26 errors.", "Analysis")] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class Breakdowns:
    by: Annotated[
        Any,
        Flag(
            "Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by "
            "slope:EDGES, elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.",
            "Analysis",
            "LAYER",
            path=True,
            repeatable=True,
        ),
    ] = ()
    slope_edges: Annotated[
        Numbers, Flag("Your own slope classes, in percent, such as 0,10,30.", "Analysis", "EDGES")
    ] = None
    quantiles: Annotated[
        Numbers, Flag("Further quantiles of dh and of abs(dh), such as 0.01,0.99.", "Analysis", "P,P")
    ] = None
    map_cell: Annotated[
        Positive | None, Flag("The size of the accuracy map's squares, for up to 4 million.", "Analysis", "METRES")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Assessing(Acceptance, Breakdowns, Classes, Masks, Planning):
    """What is asked of a DEM's errors, whether against a raster or at points."""


@dataclass(frozen=True, kw_only=True)
class Significance:
    alpha: Annotated[Chance, Flag("The level of the tests.", "Acceptance", "P")] = 0.05


@dataclass(frozen=True, kw_only=True)
class GroundFilter:
    max_object_size: Annotated[
        Positive, Flag("The widest object to remove, in metres across its narrow side.", _FILTER, "METRES")
    ] = 150.0
    slope_tolerance: Annotated[
        Annotated[float, Ge(0), Le(100)],
        Flag("The tan(slope) by which the ground may break away without being an object.", _FILTER, "TAN"),
    ] = 0.3
    height_tolerance: Annotated[
        Annotated[float, Ge(0), Le(1000)], Flag("Bumps up to this many metres are ground.", _FILTER, "METRES")
    ] = 0.4


@dataclass(frozen=True, kw_only=True)
class PointColumns:
    x_column: Annotated[
        str | int | None, Flag("The column of the easting or longitude, by name or number.", "Points", "COLUMN")
    ] = None
    y_column: Annotated[str | int | None, Flag("The column of the northing or latitude.", "Points", "COLUMN")] = None
    z_column: Annotated[str | int | None, Flag("The column or field of the height.", "Points", "COLUMN")] = None
    swap_axes: Annotated[bool, Flag("The points' x is the northing, and their y the easting.", "Points")] = False
    quality: Annotated[
        Literal["good", "any"],
        Flag("Of altimetry, use the points that pass its quality flags, or any.", "Points", "good|any"),
    ] = "good"
    lidar_class: Annotated[
        Sequence[str | int],
        Flag("A lidar class to use, or 'all'. Repeatable. Default: 2, ground.", "Points", "N", repeatable=True),
    ] = ()


@dataclass(frozen=True, kw_only=True)
class PointListing(PointColumns):
    points_rmse: Annotated[
        Positive | None, Flag("The survey's own accuracy, in metres. Default: --reference-rmse.", "Points", "METRES")
    ] = None
    residuals: Annotated[bool | None, Flag("Write each point's residual. Default: up to 500,000 points.", "Output")] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class BatchCluster:
    kind: Annotated[Literal["slurm", "pbs"], Flag("The batch system.")]
    jobs: Annotated[Count, Flag("How many worker jobs to submit.")] = 1
    cores: Annotated[Count, Flag("Cores in each job.")]
    memory: Annotated[str, Flag("Memory in each job, such as '32GB'.")]
    processes: Annotated[Count | None, Flag("Worker processes in each job. Default: one for each core.")] = None
    walltime: Annotated[str | None, Flag("The time limit of each job, such as '04:00:00'.")] = None
    queue: Annotated[str | None, Flag("The queue or partition.")] = None
    account: Annotated[str | None, Flag("The account to charge.")] = None
    interface: Annotated[str | None, Flag("The network that scheduler and workers use, such as 'ib0'.")] = None
    host: Annotated[str | None, Flag("The address that the scheduler listens on.")] = None
    tls_ca_file: Annotated[str | None, Flag("The authority that signed tls_cert.", path=True)] = None
    tls_cert: Annotated[str | None, Flag("The certificate that the scheduler and the workers show.", path=True)] = None
    tls_key: Annotated[str | None, Flag("Its private key, unless that is in the same file.", path=True)] = None
    python: Annotated[str | None, Flag("The workers' Python. Default: this one.")] = None
    job_name: Annotated[str | None, Flag("The jobs' name in the queue.")] = None
    local_directory: Annotated[str | None, Flag("Scratch space on the nodes.")] = None
    log_directory: Annotated[str | None, Flag("Where the jobs' logs go.", path=True)] = None
    job_script_prologue: Annotated[
        tuple[str, ...], Flag("Shell lines before the worker starts.", repeatable=True, secret=True)
    ] = ()
    job_extra_directives: Annotated[
        tuple[str, ...], Flag("More options for the batch system.", repeatable=True, secret=True)
    ] = ()
    job_directives_skip: Annotated[tuple[str, ...], Flag("Directives to leave out.", repeatable=True)] = ()
    worker_extra_args: Annotated[tuple[str, ...], Flag("More arguments for dask worker.", repeatable=True)] = ()
