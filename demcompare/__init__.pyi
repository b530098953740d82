# Made from public.pyi and the options by `python -m tests.signatures`. Do not edit.
from collections.abc import Sequence
from datetime import date, datetime
from os import PathLike
from typing import Any, Literal, overload

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pandas import DataFrame

from . import plots as plots
from .catalogue.job_file import run as run
from .catalogue.loading import load as load
from .errors import InputError as InputError
from .errors import ResultWarning as ResultWarning
from .errors import RunError as RunError
from .options.forms import Features, Rasters
from .options.source import Source as Source
from .registration.correction import Correction as Correction
from .results.base import Result as Result
from .results.dry_run import DryRun as DryRun
from .stats.statistics import Statistics as Statistics
from .version import __version__ as __version__
from .workflows.accept.result import DeliveryAcceptance as DeliveryAcceptance
from .workflows.change.result import Change as Change
from .workflows.compare.result import Comparison as Comparison
from .workflows.correct.result import Corrected as Corrected
from .workflows.demo.result import DeliveryDemo as DeliveryDemo
from .workflows.demo.result import Demo as Demo
from .workflows.ground.result import Ground as Ground
from .workflows.horizontal.result import Horizontal as Horizontal
from .workflows.info.result import Info as Info
from .workflows.info.result import PointsInfo as PointsInfo
from .workflows.plan.result import Plan as Plan
from .workflows.points.result import PointAccuracy as PointAccuracy
from .workflows.rank.result import Ranking as Ranking
from .workflows.series.result import Series as Series

def redraw(
    folder: str | PathLike[str],
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
) -> Result:
    """Write report.html into a result folder, without the inputs.

    Parameters
    ----------
    folder : str or PathLike[str]
        A folder that a command wrote with -o.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.

    Returns
    -------
    Result
        The one that is stored there.

    Examples
    --------
    >>> demcompare.redraw("out", figures="png")
    """

@overload
def accept(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def accept(
    delivery: Rasters,
    *,
    area: Rasters | Features | None = None,
    tile_index: Rasters | Features | None = None,
    water: Rasters | Features | None = None,
    dsm: Rasters | None = None,
    previous: str | PathLike[str] | None = None,
    redelivered: str | PathLike[str] | Sequence[str | PathLike[str]] = (),
    review: str | PathLike[str] | None = None,
    surface: bool = False,
    max_void: float | str | None = None,
    max_spike: float | None = None,
    tolerance: float | None = None,
    waive: str | Sequence[str] = (),
    fail: str | Sequence[str] = (),
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    z_column: str | int | None = None,
    swap_axes: bool = False,
    quality: Literal["good", "any"] = "good",
    lidar_class: str | int | Sequence[str | int] = (),
    points_rmse: float | None = None,
    residuals: bool | None = None,
    standard: str | PathLike[str] | None = None,
    reference: Rasters | Features | DataFrame | None = None,
    points: Features | DataFrame | None = None,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    by: Any = (),
    slope_edges: str | ArrayLike | None = None,
    quantiles: str | ArrayLike | None = None,
    map_cell: float | None = None,
    require: str | Sequence[str] = (),
    sigma_spec: float | None = None,
    reference_rmse: float | None = None,
    vegetated: str | int | Sequence[str | int] = (),
    quantile: float = 0.95,
    exact: bool | None = None,
    alpha: float = 0.05,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
    points_crs: Any = None,
    points_nodata: float | Literal["none"] | None = None,
    points_unit: str | None = None,
    points_positive: Literal["up", "down"] | None = None,
    points_vertical: str | PathLike[str] | int | None = None,
    points_vertical_shift: float | str | PathLike[str] | None = None,
) -> DeliveryAcceptance:
    """Accept or reject a delivery of tiles, from every cell, with or without a reference.

    A fault of the delivery is a finding, and raises nothing. Nothing is corrected or trimmed.

    Parameters
    ----------
    delivery : Rasters
        The tiles: a folder, pattern, list, archive or VRT. The dem flags describe them.
    area : Rasters or Features, default None
        The area that was ordered.
    tile_index : Rasters or Features, default None
        The tiles that were ordered, as polygons with names.
    water : Rasters or Features, default None
        Lakes, rivers and sea: polygons or closed lines. They may be void.
    dsm : Rasters, default None
        The surface model of the same delivery. The dem flags describe it too.
    previous : str or PathLike[str], default None
        The result for an earlier delivery. Only what has changed is read.
    redelivered : str or PathLike[str] or Sequence[str or PathLike[str]], default ()
        New tiles, which take the place of those with the same names. Repeatable: the latest last.
    review : str or PathLike[str], default None
        Decisions on findings: a CSV or GeoPackage with id, decision, by and reason.
    surface : bool, default False
        The tiles are a DSM, so spikes are only notes.
    max_void : float or str, default None
        The share of a tile that may be void: 0.01, or '1%'. Default: 1%.
    max_spike : float, default None
        The highest spike, in metres. Default: 3, or two cell sizes if more.
    tolerance : float, default None
        The largest median error of 32 x 32 cells against the reference.
    waive : str or Sequence[str], default ()
        Make this kind of finding a note. It may be a list.
    fail : str or Sequence[str], default ()
        Make this kind of note fail. It may be a list.
    x_column : str or int, default None
        The column of the easting or longitude, by name or number.
    y_column : str or int, default None
        The column of the northing or latitude.
    z_column : str or int, default None
        The column or field of the height.
    swap_axes : bool, default False
        The points' x is the northing, and their y the easting.
    quality : Literal['good', 'any'], default 'good'
        Of altimetry, use the points that pass its quality flags, or any.
    lidar_class : str or int or Sequence[str or int], default ()
        A lidar class to use, or 'all'. It may be a list. Default: 2, ground.
    points_rmse : float, default None
        The survey's own accuracy, in metres. Default: reference_rmse.
    residuals : bool, default None
        Write each point's residual. Default: up to 500,000 points.
    standard : str or PathLike[str], default None
        usgs-ql0 to usgs-ql3, asprs-<N>cm, or a TOML file of your own.
    reference : Rasters or Features or DataFrame, default None
        Also compare with this model.
    points : Features or DataFrame, default None
        Also assess against these checkpoints. points_... flags describe them; without reference, so do reference_...
        flags.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    by : Any, default ()
        Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by slope:EDGES,
        elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.
    slope_edges : str or ArrayLike, default None
        Your own slope classes, in percent, such as 0,10,30.
    quantiles : str or ArrayLike, default None
        Further quantiles of dh and of abs(dh), such as 0.01,0.99.
    map_cell : float, default None
        The size of the accuracy map's squares, for up to 4 million.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    sigma_spec : float, default None
        The specified accuracy, in metres.
    reference_rmse : float, default None
        The reference's own accuracy, in metres.
    vegetated : str or int or Sequence[str or int], default ()
        A class that is not open ground, for ASPRS and USGS. It may be a list.
    quantile : float, default 0.95
        The quantile of abs(dh) for the regressions and the surface.
    exact : bool, default None
        Read again for exact quantiles. Default: up to 2^26 errors.
    alpha : float, default 0.05
        The level of the tests.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.
    points_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    points_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    points_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    points_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    points_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    points_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.

    Returns
    -------
    DeliveryAcceptance
        See `accepted`, `untested`, `redeliver` and `findings`. It is also saved if `output` is given.

    Examples
    --------
    >>> result = demcompare.accept("tiles/", tile_index="index.gpkg", output="first")
    >>> result.accepted, result.redeliver
    >>> demcompare.accept("tiles/", tile_index="index.gpkg", previous="first").since_previous.mended
    """

@overload
def change(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def change(
    later: Rasters,
    earlier: Rasters,
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    max_dh: float | None = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    require: str | Sequence[str] = (),
    raster_format: Literal["tiff", "tiles", "zarr"] = "tiff",
    zones: Rasters | Features | None = None,
    zone_field: str | None = None,
    zones_crs: Any = None,
    stable: Rasters | Features | Sequence[Rasters | Features] = (),
    outliers: bool = False,
    density: float | str | Sequence[float] | None = None,
    fill: Literal["mean", "elevation", "region"] | None = None,
    years: float | None = None,
    coregister: bool = True,
    rasters: bool = True,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> Change:
    """Measure the change from an earlier model to a later one, in each zone, with its standard error.

    The later model is first fitted to the earlier on stable ground, where the errors' spread and correlation are then
    modelled (Hugonnet and others 2022, https://doi.org/10.1109/JSTARS.2022.3188922).

    Parameters
    ----------
    later : Rasters
        The later model, in any form. The dem_... flags are about it.
    earlier : Rasters
        The earlier model. The reference_... flags are about it.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    raster_format : Literal['tiff', 'tiles', 'zarr'], default 'tiff'
        Write each raster as NAME.tif, as COGs in NAME/ with NAME.vrt, or as NAME.zarr.
    zones : Rasters or Features, default None
        Polygons to measure, which may overlap, or a raster of their numbers.
    zone_field : str, default None
        The field that names each zone.
    zones_crs : Any, default None
        Supply or override the CRS of the zones.
    stable : Rasters or Features or Sequence[Rasters or Features], default ()
        Ground that has not changed. It may be a list. Default: all outside the zones.
    outliers : bool, default False
        Make voids of blunders in the zones, such as clouds and spikes.
    density : float or str or Sequence[float], default None
        Also give masses, from a density in kg/m3 and its standard error: 850,60.
    fill : Literal['mean', 'elevation', 'region'], default None
        Fill a zone's voids with its mean change, or with that at their height; region also fills unmeasured zones
        from the others.
    years : float, default None
        The time between the surveys, for rates.
    coregister : bool, default True
        Fit the later model to the earlier on stable ground first.
    rasters : bool, default True
        Write dh.tif and sigma.tif.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Change
        Its attributes mirror metrics.json. With `output`, the zones and the rasters of dh and sigma are written too.

    Examples
    --------
    >>> result = demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg", zone_field="name", years=5)
    >>> result.total.volume, result.total.volume_se, result.zones[0].mean_rate
    """

@overload
def compare(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def compare(
    dem: Rasters,
    reference: Rasters,
    *,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    max_dh: float | None = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    shift_field: float | None = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    by: Any = (),
    slope_edges: str | ArrayLike | None = None,
    quantiles: str | ArrayLike | None = None,
    map_cell: float | None = None,
    require: str | Sequence[str] = (),
    sigma_spec: float | None = None,
    reference_rmse: float | None = None,
    vegetated: str | int | Sequence[str | int] = (),
    quantile: float = 0.95,
    exact: bool | None = None,
    max_object_size: float = 150.0,
    slope_tolerance: float = 0.3,
    height_tolerance: float = 0.4,
    coregister: bool = False,
    filter_ground: bool = False,
    save_dh: str | PathLike[str] | None = None,
    find_gross_errors: Literal["3rmse", "3sigma", "5std", "10std", "saati"] | None = None,
    window: str | tuple[float, float, float, float] | None = None,
    profile: str | tuple[float, float, float, float] | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> Comparison:
    """Compare a DEM with a reference over every cell. Errors are the DEM minus the reference.

    Inputs are paths or xarray.DataArrays, Dask-backed or not. An active distributed.Client is used.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    reference : Rasters
        The more accurate model, in any of the same forms.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    shift_field : float, default None
        Also estimate the shift in squares of this many metres.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    by : Any, default ()
        Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by slope:EDGES,
        elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.
    slope_edges : str or ArrayLike, default None
        Your own slope classes, in percent, such as 0,10,30.
    quantiles : str or ArrayLike, default None
        Further quantiles of dh and of abs(dh), such as 0.01,0.99.
    map_cell : float, default None
        The size of the accuracy map's squares, for up to 4 million.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    sigma_spec : float, default None
        The specified accuracy, in metres.
    reference_rmse : float, default None
        The reference's own accuracy, in metres.
    vegetated : str or int or Sequence[str or int], default ()
        A class that is not open ground, for ASPRS and USGS. It may be a list.
    quantile : float, default 0.95
        The quantile of abs(dh) for the regressions and the surface.
    exact : bool, default None
        Read again for exact quantiles. Default: up to 2^26 errors.
    max_object_size : float, default 150.0
        The widest object to remove, in metres across its narrow side.
    slope_tolerance : float, default 0.3
        The tan(slope) by which the ground may break away without being an object.
    height_tolerance : float, default 0.4
        Bumps up to this many metres are ground.
    coregister : bool, default False
        Estimate and apply the 3D shift first.
    filter_ground : bool, default False
        Filter the DEM to bare earth first, into output/dtm.tif.
    save_dh : str or PathLike[str], default None
        Write dh to this .tif or .zarr, or as tiles under this .vrt.
    find_gross_errors : Literal['3rmse', '3sigma', '5std', '10std', 'saati'], default None
        Write the mask, and list the largest clusters, by the rule 3rmse, 3sigma, 5std, 10std or saati.
    window : str or tuple[float, float, float, float], default None
        Draw contours in this window too.
    profile : str or tuple[float, float, float, float], default None
        Draw a profile along this line too.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Comparison
        Its attributes mirror metrics.json. It is also saved if `output` is given.

    Examples
    --------
    >>> result = demcompare.compare("dem.tif", "reference.tif", coregister=True)
    >>> result.overall.nmad, result.correction.dz
    """

def dry_run(
    dem: Rasters,
    reference: Rasters,
    *,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: bool = False,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    max_dh: float | None = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    shift_field: float | None = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    by: Any = (),
    slope_edges: str | ArrayLike | None = None,
    quantiles: str | ArrayLike | None = None,
    map_cell: float | None = None,
    require: str | Sequence[str] = (),
    sigma_spec: float | None = None,
    reference_rmse: float | None = None,
    vegetated: str | int | Sequence[str | int] = (),
    quantile: float = 0.95,
    exact: bool | None = None,
    max_object_size: float = 150.0,
    slope_tolerance: float = 0.3,
    height_tolerance: float = 0.4,
    coregister: bool = False,
    filter_ground: bool = False,
    save_dh: str | PathLike[str] | None = None,
    find_gross_errors: Literal["3rmse", "3sigma", "5std", "10std", "saati"] | None = None,
    window: str | tuple[float, float, float, float] | None = None,
    profile: str | tuple[float, float, float, float] | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> DryRun:
    """What `compare` would take with the same arguments. Every function that reads rasters also takes `dry_run=True`.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    reference : Rasters
        The more accurate model, in any of the same forms.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    shift_field : float, default None
        Also estimate the shift in squares of this many metres.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    by : Any, default ()
        Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by slope:EDGES,
        elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.
    slope_edges : str or ArrayLike, default None
        Your own slope classes, in percent, such as 0,10,30.
    quantiles : str or ArrayLike, default None
        Further quantiles of dh and of abs(dh), such as 0.01,0.99.
    map_cell : float, default None
        The size of the accuracy map's squares, for up to 4 million.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    sigma_spec : float, default None
        The specified accuracy, in metres.
    reference_rmse : float, default None
        The reference's own accuracy, in metres.
    vegetated : str or int or Sequence[str or int], default ()
        A class that is not open ground, for ASPRS and USGS. It may be a list.
    quantile : float, default 0.95
        The quantile of abs(dh) for the regressions and the surface.
    exact : bool, default None
        Read again for exact quantiles. Default: up to 2^26 errors.
    max_object_size : float, default 150.0
        The widest object to remove, in metres across its narrow side.
    slope_tolerance : float, default 0.3
        The tan(slope) by which the ground may break away without being an object.
    height_tolerance : float, default 0.4
        Bumps up to this many metres are ground.
    coregister : bool, default False
        Estimate and apply the 3D shift first.
    filter_ground : bool, default False
        Filter the DEM to bare earth first, into output/dtm.tif.
    save_dh : str or PathLike[str], default None
        Write dh to this .tif or .zarr, or as tiles under this .vrt.
    find_gross_errors : Literal['3rmse', '3sigma', '5std', '10std', 'saati'], default None
        Write the mask, and list the largest clusters, by the rule 3rmse, 3sigma, 5std, 10std or saati.
    window : str or tuple[float, float, float, float], default None
        Draw contours in this window too.
    profile : str or tuple[float, float, float, float], default None
        Draw a profile along this line too.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    DryRun
        The cells, bytes and memory, and the `plan` of passes.

    Examples
    --------
    >>> demcompare.dry_run("lidar/", "reference.tif", exact=True).passes
    2
    """

@overload
def correct(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def correct(
    dem: Rasters,
    reference: Rasters | Features | DataFrame | None = None,
    *,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    max_dh: float | None = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    shift_field: float | None = None,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    by: Any = (),
    slope_edges: str | ArrayLike | None = None,
    quantiles: str | ArrayLike | None = None,
    map_cell: float | None = None,
    require: str | Sequence[str] = (),
    sigma_spec: float | None = None,
    reference_rmse: float | None = None,
    vegetated: str | int | Sequence[str | int] = (),
    quantile: float = 0.95,
    exact: bool | None = None,
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    z_column: str | int | None = None,
    swap_axes: bool = False,
    quality: Literal["good", "any"] = "good",
    lidar_class: str | int | Sequence[str | int] = (),
    raster_format: Literal["tiff", "tiles", "zarr"] = "tiff",
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> Comparison | PointAccuracy | Corrected:
    """Estimate the DEM's correction against the reference, or take a saved one, and apply it.

    With `output`, it writes corrected.tif and correction.json.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    reference : Rasters or Features or DataFrame, default None
        The more accurate model, or points. Not needed with correction.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    shift_field : float, default None
        Also estimate the shift in squares of this many metres.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    by : Any, default ()
        Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by slope:EDGES,
        elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.
    slope_edges : str or ArrayLike, default None
        Your own slope classes, in percent, such as 0,10,30.
    quantiles : str or ArrayLike, default None
        Further quantiles of dh and of abs(dh), such as 0.01,0.99.
    map_cell : float, default None
        The size of the accuracy map's squares, for up to 4 million.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    sigma_spec : float, default None
        The specified accuracy, in metres.
    reference_rmse : float, default None
        The reference's own accuracy, in metres.
    vegetated : str or int or Sequence[str or int], default ()
        A class that is not open ground, for ASPRS and USGS. It may be a list.
    quantile : float, default 0.95
        The quantile of abs(dh) for the regressions and the surface.
    exact : bool, default None
        Read again for exact quantiles. Default: up to 2^26 errors.
    x_column : str or int, default None
        The column of the easting or longitude, by name or number.
    y_column : str or int, default None
        The column of the northing or latitude.
    z_column : str or int, default None
        The column or field of the height.
    swap_axes : bool, default False
        The points' x is the northing, and their y the easting.
    quality : Literal['good', 'any'], default 'good'
        Of altimetry, use the points that pass its quality flags, or any.
    lidar_class : str or int or Sequence[str or int], default ()
        A lidar class to use, or 'all'. It may be a list. Default: 2, ground.
    raster_format : Literal['tiff', 'tiles', 'zarr'], default 'tiff'
        Write each raster as NAME.tif, as COGs in NAME/ with NAME.vrt, or as NAME.zarr.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Comparison, PointAccuracy or Corrected
        With a reference or points, the corrected DEM against it. Without one, only the correction.

    Examples
    --------
    >>> result = demcompare.correct("later.tif", "earlier.tif", tilt=True, output="aligned")
    >>> demcompare.correct("later.tif", correction=result.correction, output="applied")
    """

def demo(
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    delivery: bool = False,
    examples: bool = False,
) -> Demo | DeliveryDemo:
    """Generate a DEM with known errors and its reference, and compare them. With `output` the inputs are kept.

    Parameters
    ----------
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    delivery : bool, default False
        Generate a faulty delivery of tiles instead, and have it rejected.
    examples : bool, default False
        Also write the inputs of the manual's examples, into output/examples.

    Returns
    -------
    Demo or DeliveryDemo
        A comparison, with the `truth` beside it. With `delivery`, what `accept` returns, with the `planted` faults.

    Examples
    --------
    >>> demcompare.demo(delivery=True).redeliver
    """

@overload
def ground(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def ground(
    dem: Rasters,
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    max_object_size: float = 150.0,
    slope_tolerance: float = 0.3,
    height_tolerance: float = 0.4,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    raster_format: Literal["tiff", "tiles", "zarr"] = "tiff",
    save_ndsm: bool = False,
    save_objects: bool = False,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> Ground:
    """Remove buildings and trees from a surface model.

    With `output`, the bare earth is written to dtm.tif there. The result's `to_rasters` gives it as a lazy array.

    Parameters
    ----------
    dem : Rasters
        The surface model: a raster, a folder, pattern, list or archive of tiles, or a URL.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    max_object_size : float, default 150.0
        The widest object to remove, in metres across its narrow side.
    slope_tolerance : float, default 0.3
        The tan(slope) by which the ground may break away without being an object.
    height_tolerance : float, default 0.4
        Bumps up to this many metres are ground.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    raster_format : Literal['tiff', 'tiles', 'zarr'], default 'tiff'
        Write each raster as NAME.tif, as COGs in NAME/ with NAME.vrt, or as NAME.zarr.
    save_ndsm : bool, default False
        Also write output/ndsm.tif, the heights above the ground.
    save_objects : bool, default False
        Also write output/objects.tif: 1 where removed, 0 on ground.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Ground
        How many cells were removed, and how high they were.

    Examples
    --------
    >>> demcompare.ground("dsm.tif", output="bare").ground.ground_fraction
    """

@overload
def horizontal(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def horizontal(
    dem: Rasters,
    footprints: Rasters | Features,
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    footprints_crs: Any = None,
    min_area: float = 40.0,
    min_height: float = 2.0,
    max_shift: float = 5.0,
    sites: Rasters | Features | None = None,
    site_field: str | None = None,
    sites_crs: Any = None,
    max_object_size: float = 150.0,
    slope_tolerance: float = 0.3,
    height_tolerance: float = 0.4,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    require: str | Sequence[str] = (),
    dtm: Rasters | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    dtm_crs: Any = None,
    dtm_nodata: float | Literal["none"] | None = None,
    dtm_unit: str | None = None,
    dtm_positive: Literal["up", "down"] | None = None,
    dtm_vertical: str | PathLike[str] | int | None = None,
    dtm_vertical_shift: float | str | PathLike[str] | None = None,
    dtm_variable: str | int | None = None,
) -> Horizontal:
    """Measure how far buildings in a surface model lie from their footprints: the DSM minus the map, in metres.

    With `output`, the result is saved, and each building goes to buildings.gpkg.

    Parameters
    ----------
    dem : Rasters
        The surface model: a raster, a folder, pattern, list or archive of tiles, or a URL.
    footprints : Rasters or Features
        Building polygons in any vector format, or a table of digitised corner pairs.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    footprints_crs : Any, default None
        Supply or override the CRS of the footprints.
    min_area : float, default 40.0
        Drop buildings under this many square metres.
    min_height : float, default 2.0
        Cells this many metres above the ground are objects.
    max_shift : float, default 5.0
        Look this many metres around each footprint.
    sites : Rasters or Features, default None
        Give figures for each of these polygons.
    site_field : str, default None
        The field that names the site.
    sites_crs : Any, default None
        Supply or override the CRS of the sites.
    max_object_size : float, default 150.0
        The widest object to remove, in metres across its narrow side.
    slope_tolerance : float, default 0.3
        The tan(slope) by which the ground may break away without being an object.
    height_tolerance : float, default 0.4
        Bumps up to this many metres are ground.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    dtm : Rasters, default None
        The bare earth. Default: the DSM, filtered.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    dtm_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dtm_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dtm_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dtm_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dtm_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dtm_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dtm_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Horizontal
        Its attributes mirror metrics.json.

    Examples
    --------
    >>> demcompare.horizontal("dsm.tif", "buildings.gpkg").horizontal.plane.rmse
    """

def info(
    dem: Rasters,
    *,
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    z_column: str | int | None = None,
    swap_axes: bool = False,
    quality: Literal["good", "any"] = "good",
    lidar_class: str | int | Sequence[str | int] = (),
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> Info | PointsInfo:
    """How an input would be read, from its headers and a small sample of its cells.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    x_column : str or int, default None
        The column of the easting or longitude, by name or number.
    y_column : str or int, default None
        The column of the northing or latitude.
    z_column : str or int, default None
        The column or field of the height.
    swap_axes : bool, default False
        The points' x is the northing, and their y the easting.
    quality : Literal['good', 'any'], default 'good'
        Of altimetry, use the points that pass its quality flags, or any.
    lidar_class : str or int or Sequence[str or int], default ()
        A lidar class to use, or 'all'. It may be a list. Default: 2, ground.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Info or PointsInfo
        Its grid, CRS, datum, unit, voids and tiles; or for points, which columns are used.

    Examples
    --------
    >>> demcompare.info("lidar/").grid.crs
    """

@overload
def plan(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def plan(
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    alpha: float = 0.05,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    sigma_spec: float,
    sigma_expected: float,
    beta: float = 0.05,
    dem: Rasters | None = None,
    count: int | None = None,
    seed: int = 0,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> Plan:
    """The checkpoints that the variance test and the quantile test need, and with `dem`, their positions.

    Parameters
    ----------
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    alpha : float, default 0.05
        The level of the tests.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    sigma_spec : float
        The specified accuracy, in metres.
    sigma_expected : float
        The accuracy that the DEM is expected to have.
    beta : float, default 0.05
        The allowed chance of failing a DEM with the expected accuracy.
    dem : Rasters, default None
        Also choose well-spread random positions inside this DEM.
    count : int, default None
        How many positions. Default: enough for both tests.
    seed : int, default 0
        Another seed gives other positions.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Plan
        The number of checkpoints and the critical value of each test.

    Examples
    --------
    >>> demcompare.plan(sigma_spec=0.10, sigma_expected=0.075).variance_test.n
    68
    """

@overload
def points(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def points(
    dem: Rasters,
    points: Features | DataFrame,
    *,
    max_dh: float | None = None,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    by: Any = (),
    slope_edges: str | ArrayLike | None = None,
    quantiles: str | ArrayLike | None = None,
    map_cell: float | None = None,
    require: str | Sequence[str] = (),
    sigma_spec: float | None = None,
    reference_rmse: float | None = None,
    vegetated: str | int | Sequence[str | int] = (),
    quantile: float = 0.95,
    exact: bool | None = None,
    alpha: float = 0.05,
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    z_column: str | int | None = None,
    swap_axes: bool = False,
    quality: Literal["good", "any"] = "good",
    lidar_class: str | int | Sequence[str | int] = (),
    points_rmse: float | None = None,
    residuals: bool | None = None,
    standard: str | PathLike[str] | None = None,
    coregister: bool = False,
    tilt: bool = False,
    correction: Any = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    points_crs: Any = None,
    points_nodata: float | Literal["none"] | None = None,
    points_unit: str | None = None,
    points_positive: Literal["up", "down"] | None = None,
    points_vertical: str | PathLike[str] | int | None = None,
    points_vertical_shift: float | str | PathLike[str] | None = None,
) -> PointAccuracy:
    """Assess a DEM against checkpoints, a lidar cloud or altimetry. Errors are the DEM minus the points' heights.

    The points are a text table, LAS or LAZ, a vector file, granules of ICESat-2 or GEDI, or a pandas.DataFrame.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    points : Features or DataFrame
        A table, workbook, Parquet or vector file, LAS, LAZ or altimetry. points_... flags describe it, and so do
        reference_... flags.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    by : Any, default ()
        Give statistics by a class layer, LAYER:FIELD, or RASTER:EDGES such as canopy.tif:0,2,10. Or by slope:EDGES,
        elevation:EDGES, curvature:EDGES, aspect or class. Give two to cross them.
    slope_edges : str or ArrayLike, default None
        Your own slope classes, in percent, such as 0,10,30.
    quantiles : str or ArrayLike, default None
        Further quantiles of dh and of abs(dh), such as 0.01,0.99.
    map_cell : float, default None
        The size of the accuracy map's squares, for up to 4 million.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    sigma_spec : float, default None
        The specified accuracy, in metres.
    reference_rmse : float, default None
        The reference's own accuracy, in metres.
    vegetated : str or int or Sequence[str or int], default ()
        A class that is not open ground, for ASPRS and USGS. It may be a list.
    quantile : float, default 0.95
        The quantile of abs(dh) for the regressions and the surface.
    exact : bool, default None
        Read again for exact quantiles. Default: up to 2^26 errors.
    alpha : float, default 0.05
        The level of the tests.
    x_column : str or int, default None
        The column of the easting or longitude, by name or number.
    y_column : str or int, default None
        The column of the northing or latitude.
    z_column : str or int, default None
        The column or field of the height.
    swap_axes : bool, default False
        The points' x is the northing, and their y the easting.
    quality : Literal['good', 'any'], default 'good'
        Of altimetry, use the points that pass its quality flags, or any.
    lidar_class : str or int or Sequence[str or int], default ()
        A lidar class to use, or 'all'. It may be a list. Default: 2, ground.
    points_rmse : float, default None
        The survey's own accuracy, in metres. Default: reference_rmse.
    residuals : bool, default None
        Write each point's residual. Default: up to 500,000 points.
    standard : str or PathLike[str], default None
        usgs-ql0 to usgs-ql3, asprs-<N>cm, or a TOML file of your own.
    coregister : bool, default False
        Estimate and apply the 3D shift first.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    points_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    points_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    points_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    points_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    points_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    points_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.

    Returns
    -------
    PointAccuracy
        Its attributes mirror metrics.json. With `output`, it and each point's residual are saved.

    Examples
    --------
    >>> result = demcompare.points("dem.tif", "checkpoints.csv", sigma_spec=0.1)
    >>> result.overall.rmse, result.tests.variance_test.passed
    """

@overload
def rank(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def rank(
    dems: Rasters | Sequence[Rasters],
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    classes: Rasters | Features | None = None,
    class_field: str | None = None,
    classes_crs: Any = None,
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    z_column: str | int | None = None,
    swap_axes: bool = False,
    quality: Literal["good", "any"] = "good",
    lidar_class: str | int | Sequence[str | int] = (),
    require: str | Sequence[str] = (),
    reference: Rasters | Features | DataFrame | None = None,
    coregister: bool = False,
    square: float = 10000.0,
    tie_height: float = 0.5,
    tie_slope: float = 0.5,
    tie_roughness: float = 0.2,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | Sequence[float | Literal["none"] | None] | None = None,
    dem_unit: str | Sequence[str | None] | None = None,
    dem_positive: Literal["up", "down"] | Sequence[Literal["up", "down"] | None] | None = None,
    dem_vertical: str | PathLike[str] | int | Sequence[str | PathLike[str] | int | None] | None = None,
    dem_vertical_shift: float | str | PathLike[str] | Sequence[float | str | PathLike[str] | None] | None = None,
    dem_variable: str | int | Sequence[str | int | None] | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> Ranking:
    """Rank several DEMs against a reference, on the cells or points that all of them have.

    It follows the DEMIX exercise (Bielski and others 2024). From three DEMs, it also gives each one's own noise,
    which
    needs no reference.

    Parameters
    ----------
    dems : Rasters or Sequence[Rasters]
        Two or more models, each in any form.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    classes : Rasters or Features, default None
        Give statistics for each class of this raster or polygon layer.
    class_field : str, default None
        The field that holds the class.
    classes_crs : Any, default None
        Supply or override the CRS of the classes.
    x_column : str or int, default None
        The column of the easting or longitude, by name or number.
    y_column : str or int, default None
        The column of the northing or latitude.
    z_column : str or int, default None
        The column or field of the height.
    swap_axes : bool, default False
        The points' x is the northing, and their y the easting.
    quality : Literal['good', 'any'], default 'good'
        Of altimetry, use the points that pass its quality flags, or any.
    lidar_class : str or int or Sequence[str or int], default ()
        A lidar class to use, or 'all'. It may be a list. Default: 2, ground.
    require : str or Sequence[str], default ()
        A rule such as 'rmse<=0.10'; if it fails, the exit status is 3. It may be a list.
    reference : Rasters or Features or DataFrame, default None
        A more accurate model, or points. Without it, give three DEMs or more.
    coregister : bool, default False
        First shift each model onto the reference, or onto the least noisy.
    square : float, default 10000.0
        Models are ranked in squares of about this many metres.
    tie_height : float, default 0.5
        Criteria of height tie within this many metres.
    tie_slope : float, default 0.5
        Criteria of slope tie within this many percent.
    tie_roughness : float, default 0.2
        Criteria of roughness tie within this many percent.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file. Once for all models, or once for each.
    dem_nodata : float or Literal['none'] or Sequence[float or Literal['none'] or None], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids. Once for
        all models, or once for each.
    dem_unit : str or Sequence[str or None], default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft. Once for all models, or once for each.
    dem_positive : Literal['up', 'down'] or Sequence[Literal['up', 'down'] or None], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong. Once for all
        models, or once for each.
    dem_vertical : str or PathLike[str] or int or Sequence[str or PathLike[str] or int or None], default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid. Once for all
        models, or once for each.
    dem_vertical_shift : float or str or PathLike[str] or Sequence[float or str or PathLike[str] or None], default
    None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion. Once for all models, or once for each.
    dem_variable : str or int or Sequence[str or int or None], default None
        The variable or band with the heights, if there are several. Once for all models, or once for each.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    Ranking
        Its attributes mirror metrics.json. Its `models` come best first.

    Examples
    --------
    >>> result = demcompare.rank(["optical.tif", "older.tif"], reference="national.tif", square=1000)
    >>> [(model.name, model.mean_rank) for model in result.models]
    """

def difference(
    dem: Rasters,
    reference: Rasters,
    *,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    max_dh: float | None = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    chunk: int | None = None,
    coregister: bool = False,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_vertical_shift: float | str | PathLike[str] | None = None,
    dem_variable: str | int | None = None,
    reference_crs: Any = None,
    reference_nodata: float | Literal["none"] | None = None,
    reference_unit: str | None = None,
    reference_positive: Literal["up", "down"] | None = None,
    reference_vertical: str | PathLike[str] | int | None = None,
    reference_vertical_shift: float | str | PathLike[str] | None = None,
    reference_variable: str | int | None = None,
) -> xr.DataArray:
    """The DEM minus the reference on the comparison grid, in metres.

    A corrected DEM takes its cells with it. With `grid="reference"`, dh lies on the reference's own.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    reference : Rasters
        The more accurate model, in any of the same forms.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    max_dh : float, default None
        Leave out, and count, errors larger than this many metres.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply this saved correction.json instead of estimating.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    coregister : bool, default False
        Estimate the 3D shift at once, from some windows, and apply it.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.
    reference_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    reference_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    reference_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    reference_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    reference_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    reference_vertical_shift : float or str or PathLike[str], default None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion.
    reference_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN where a cell is not compared. After a correction, its attributes have `dx`, `dy` and `dz`.

    Examples
    --------
    >>> float(demcompare.difference("dem.tif", "reference.tif").mean())
    >>> dh = demcompare.difference("later.tif", "earlier.tif", coregister=True, grid="reference")
    """

def stack(
    dems: Rasters | Sequence[Rasters],
    *,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    chunk: int | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | Sequence[float | Literal["none"] | None] | None = None,
    dem_unit: str | Sequence[str | None] | None = None,
    dem_positive: Literal["up", "down"] | Sequence[Literal["up", "down"] | None] | None = None,
    dem_vertical: str | PathLike[str] | int | Sequence[str | PathLike[str] | int | None] | None = None,
    dem_vertical_shift: float | str | PathLike[str] | Sequence[float | str | PathLike[str] | None] | None = None,
    dem_variable: str | int | Sequence[str | int | None] | None = None,
) -> xr.DataArray:
    """Models on one grid, where all of them lie, in metres above one vertical datum: the first that any declares.

    `grid="dem"` takes the cells of the first model, and `grid="reference"` those of the last.

    Parameters
    ----------
    dems : Rasters or Sequence[Rasters]
        The models, each in any form, or a dictionary of them by name.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to compare on.
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file. Once for all models, or once for each.
    dem_nodata : float or Literal['none'] or Sequence[float or Literal['none'] or None], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids. Once for
        all models, or once for each.
    dem_unit : str or Sequence[str or None], default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft. Once for all models, or once for each.
    dem_positive : Literal['up', 'down'] or Sequence[Literal['up', 'down'] or None], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong. Once for all
        models, or once for each.
    dem_vertical : str or PathLike[str] or int or Sequence[str or PathLike[str] or int or None], default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid. Once for all
        models, or once for each.
    dem_vertical_shift : float or str or PathLike[str] or Sequence[float or str or PathLike[str] or None], default
    None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion. Once for all models, or once for each.
    dem_variable : str or int or Sequence[str or int or None], default None
        The variable or band with the heights, if there are several. Once for all models, or once for each.

    Returns
    -------
    xarray.DataArray
        Lazy, along (model, y, x) in the given order; or along (time, y, x) if every model has a date, as
        `series` finds them.

    Examples
    --------
    >>> cube = demcompare.stack({"later": "later.tif", "earlier": "earlier.tif", "optical": "optical.tif"})
    >>> scatter = cube.std("model")
    """

def aspect(
    dem: Rasters,
    *,
    chunk: int | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> xr.DataArray:
    """The downhill bearing in degrees, clockwise from grid north.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN under 5% slope.

    Examples
    --------
    >>> facing_south = abs(demcompare.aspect("dem.tif") - 180) < 45
    """

def curvature(
    dem: Rasters,
    *,
    chunk: int | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> xr.DataArray:
    """The Laplacian in 1/m, from each cell's four neighbours: positive in valleys, and negative on ridges.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> ridges = demcompare.curvature("dem.tif") < -0.01
    """

def hillshade(
    dem: Rasters,
    *,
    chunk: int | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> xr.DataArray:
    """The light on each cell, from 0 to 1, under a sun at a bearing of 315 degrees and 45 degrees high.

    Heights are not exaggerated and cast no shadows. Level ground has 0.707.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> demcompare.hillshade("dem.tif").plot.imshow(cmap="gray")
    """

def slope(
    dem: Rasters,
    *,
    chunk: int | None = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> xr.DataArray:
    """tan(slope) by Horn's method, so 1 is 45 degrees.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    chunk : int, default None
        The edge of the array's chunks, in cells. Default: those of the input, or else 2048.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> steep = demcompare.slope("dem.tif") > 0.2
    """

def heights_at(
    dem: Rasters,
    points: Features | DataFrame,
    *,
    points_crs: Any = None,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | None = None,
    dem_unit: str | None = None,
    dem_positive: Literal["up", "down"] | None = None,
    dem_vertical: str | PathLike[str] | int | None = None,
    dem_variable: str | int | None = None,
) -> pd.Series:
    """The DEM's heights at points, in metres above its own vertical datum. They are bilinear, as those of `points`.

    Only the cells around the points are read. The points may be in any CRS; without one, they have the DEM's.

    Parameters
    ----------
    dem : Rasters
        The model under test: a raster, a folder, pattern, list or archive of tiles, or a URL.
    points : Features or DataFrame
        A GeoDataFrame, a GeoSeries, shapely points or a vector file.
    points_crs : Any, default None
        Supply or override the CRS of the points.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file.
    dem_nodata : float or Literal['none'], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.
    dem_unit : str, default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft.
    dem_positive : Literal['up', 'down'], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong.
    dem_vertical : str or PathLike[str] or int, default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.
    dem_variable : str or int, default None
        The variable or band with the heights, if there are several.

    Returns
    -------
    pandas.Series
        With the index of the points. NaN outside the DEM, beside a void, and where a point has no geometry.

    Examples
    --------
    >>> import geopandas
    >>> sites = geopandas.read_file("zones.gpkg").set_index("name").centroid
    >>> demcompare.heights_at("later.tif", sites) - demcompare.heights_at("earlier.tif", sites)
    """

def statistics(array: xr.DataArray | ArrayLike) -> Statistics:
    """The statistics of an array's values, with exact quantiles, in memory that does not grow with the array.

    NaN, infinities and the array's own nodata value are left out. A lazy array is computed two or three times as a
    rule, chunk by chunk, wherever Dask would compute it.

    Parameters
    ----------
    array : xr.DataArray or ArrayLike
        Numbers in any number of dimensions, lazy or not.

    Returns
    -------
    Statistics
        As `overall` of a comparison, but in the array's own unit.

    Examples
    --------
    >>> dh = demcompare.difference("later.tif", "earlier.tif")
    >>> demcompare.statistics(dh.where(abs(dh) < 5)).nmad
    """

@overload
def series(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...
@overload
def series(
    dems: Rasters | Sequence[Rasters],
    *,
    title: str | None = None,
    tables: bool = False,
    figures: Literal["png", "svg", "pdf"] | None = None,
    output: str | PathLike[str] | None = None,
    report: bool = True,
    chunk: int | None = None,
    workers: int | None = None,
    processes: int | None = None,
    scheduler: Any = None,
    cluster: dict[str, Any] | None = None,
    progress: bool = False,
    resume: bool = False,
    dry_run: Literal[False] = False,
    grid: Literal["coarser", "dem", "reference"] = "coarser",
    resampling: Literal["auto", "nearest", "bilinear", "cubic", "average"] = "auto",
    include: Rasters | Features | Sequence[Rasters | Features] = (),
    exclude: Rasters | Features | Sequence[Rasters | Features] = (),
    mask_crs: Any = None,
    tilt: bool = False,
    rotation: bool = False,
    systematic: Literal["linear", "smooth"] | None = None,
    remove: Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]
    | Sequence[Literal["auto", "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"]] = (),
    smoothing: float = 0.01,
    correction: Any = None,
    raster_format: Literal["tiff", "tiles", "zarr"] = "tiff",
    zones: Rasters | Features | None = None,
    zone_field: str | None = None,
    zones_crs: Any = None,
    stable: Rasters | Features | Sequence[Rasters | Features] = (),
    outliers: bool = False,
    density: float | str | Sequence[float] | None = None,
    dates: str | Sequence[str | datetime | date] | None = None,
    previous: str | PathLike[str] | None = None,
    coregister: bool = True,
    rasters: bool = True,
    dem_crs: Any = None,
    dem_nodata: float | Literal["none"] | Sequence[float | Literal["none"] | None] | None = None,
    dem_unit: str | Sequence[str | None] | None = None,
    dem_positive: Literal["up", "down"] | Sequence[Literal["up", "down"] | None] | None = None,
    dem_vertical: str | PathLike[str] | int | Sequence[str | PathLike[str] | int | None] | None = None,
    dem_vertical_shift: float | str | PathLike[str] | Sequence[float | str | PathLike[str] | None] | None = None,
    dem_variable: str | int | Sequence[str | int | None] | None = None,
) -> Series:
    """Measure each cell's and each zone's rate of change, and each zone's volume by date, with standard errors.

    The surveys are aligned in pairs on stable ground, and the shifts adjusted as one network with the earliest held
    fixed. Each survey is weighted by its own noise. A cell needs three dates for a rate.

    Parameters
    ----------
    dems : Rasters or Sequence[Rasters]
        Three or more surveys, in any order and form; or one folder, catalogue or array that holds them.
    title : str, default None
        The title of the report.
    tables : bool, default False
        Also write each table as CSV, into output/tables.
    figures : Literal['png', 'svg', 'pdf'], default None
        Also write each figure, into output/figures.
    output : str or PathLike[str], default None
        The folder for the results, on a disk or in a bucket; it is created.
    report : bool, default True
        Write report.html, and gather what it draws.
    chunk : int, default None
        Block edge in cells, from 64. Changes no count or quantile.
    workers : int, default None
        Threads in this process. Default: all cores.
    processes : int, default None
        Run on this many local worker processes instead.
    scheduler : Any, default None
        Run on this dask.distributed scheduler.
    cluster : dict[str, Any], default None
        Start a SLURM or PBS cluster with these settings.
    progress : bool, default False
        Show progress on standard error.
    resume : bool, default False
        Keep partial results in output, and use those already there.
    dry_run : bool, default False
        Only tell the passes, bytes and memory that the job takes.
    grid : Literal['coarser', 'dem', 'reference'], default 'coarser'
        Whose cells to use: the coarsest, the latest survey's (dem) or the earliest's (reference).
    resampling : Literal['auto', 'nearest', 'bilinear', 'cubic', 'average'], default 'auto'
        auto, nearest, bilinear, cubic or average. 'auto' averages much finer cells, and else is bilinear.
    include : Rasters or Features or Sequence[Rasters or Features], default ()
        Use only this area: polygons, or a raster's non-zero cells. It may be a list.
    exclude : Rasters or Features or Sequence[Rasters or Features], default ()
        Leave this area out. It may be a list.
    mask_crs : Any, default None
        Supply or override the CRS of the masks.
    tilt : bool, default False
        Estimate and apply a tilt, as well as the shift.
    rotation : bool, default False
        Estimate and apply a turn and a horizontal scale, as well as the shift.
    systematic : Literal['linear', 'smooth'], default None
        Estimate and apply functions of X, Y and Z, as well as the shift.
    remove : Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field'] or
    Sequence[Literal['auto', 'shift', 'tilt', 'rotation', 'dome', 'waves', 'height', 'curvature', 'field']], default
    ()
        Estimate and apply dome, waves, height, curvature or field, as well as the shift; or with auto, the biases
        that would be named. It may be a list.
    smoothing : float, default 0.01
        The width of the smooth functions, as a share of each axis.
    correction : Any, default None
        Apply the corrections of this earlier series instead of estimating.
    raster_format : Literal['tiff', 'tiles', 'zarr'], default 'tiff'
        Write each raster as NAME.tif, as COGs in NAME/ with NAME.vrt, or as NAME.zarr.
    zones : Rasters or Features, default None
        Polygons to measure, which may overlap, or a raster of their numbers.
    zone_field : str, default None
        The field that names each zone.
    zones_crs : Any, default None
        Supply or override the CRS of the zones.
    stable : Rasters or Features or Sequence[Rasters or Features], default ()
        Ground that has not changed. It may be a list. Default: all outside the zones.
    outliers : bool, default False
        Make voids of blunders in the zones, such as clouds and spikes.
    density : float or str or Sequence[float], default None
        Also give masses, from a density in kg/m3 and its standard error: 850,60.
    dates : str or Sequence[str or datetime or date], default None
        The surveys' dates, in their order. Default: from STAC, or from their names.
    previous : str or PathLike[str], default None
        An earlier result, whose pairs are not aligned again. Default: the one in output.
    coregister : bool, default True
        Fit the surveys to the earliest on stable ground first.
    rasters : bool, default True
        Write rate.tif, rate_se.tif and count.tif.
    dem_crs : Any, default None
        Supply or override the CRS, for example EPSG:25832 or a .prj file. Once for all models, or once for each.
    dem_nodata : float or Literal['none'] or Sequence[float or Literal['none'] or None], default None
        The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids. Once for
        all models, or once for each.
    dem_unit : str or Sequence[str or None], default None
        The unit of the heights: m, dm, cm, mm, km, ft or us-ft. Once for all models, or once for each.
    dem_positive : Literal['up', 'down'] or Sequence[Literal['up', 'down'] or None], default None
        Whether the values are heights (up) or depths (down), if the file does not say or is wrong. Once for all
        models, or once for each.
    dem_vertical : str or PathLike[str] or int or Sequence[str or PathLike[str] or int or None], default None
        The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid. Once for all
        models, or once for each.
    dem_vertical_shift : float or str or PathLike[str] or Sequence[float or str or PathLike[str] or None], default
    None
        Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such
        metres. It takes the place of any other conversion. Once for all models, or once for each.
    dem_variable : str or int or Sequence[str or int or None], default None
        The variable or band with the heights, if there are several. Once for all models, or once for each.

    Returns
    -------
    Series
        Its attributes mirror metrics.json. With `output`, volumes.csv and the rasters of the rates are written too.

    Examples
    --------
    >>> result = demcompare.series("surveys", zones="zones.gpkg", zone_field="name")
    >>> result.total.volume_rate, result.total.volume_rate_se, result.zones[0].volumes[-1].volume
    """
