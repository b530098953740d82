"""Numbers from rasters: the statistics of any array, and heights at points. These are computed at once."""

from __future__ import annotations

import uuid
from typing import TYPE_CHECKING, Any

import dask.array
import dask.config
import dask.system
import numpy as np
import pandas as pd
import xarray as xr

from demcompare.align.overlap import located_grid
from demcompare.align.probe import on_grid
from demcompare.align.stack import DEM
from demcompare.engine.any_array import ArrayPasses
from demcompare.engine.engine import start_engine
from demcompare.engine.sampling import probe_all
from demcompare.errors import InputError
from demcompare.geo.transformation import transformation
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.inputs.warnings import approximate_transformation, crs_of
from demcompare.io.rasters.labelled import stated_decoding
from demcompare.lifecycle import public
from demcompare.options.callers import warn_of
from demcompare.options.groups import Masks, Running
from demcompare.options.source import Input
from demcompare.stats.exact import exact_statistics
from demcompare.stats.sketch import centre_of
from demcompare.stats.statistics import Statistics
from demcompare.workflows.rasters.options import HeightsOptions, StatisticsOptions

if TYPE_CHECKING:
    from demcompare.arrays import Array


@public(StatisticsOptions)
def statistics(options: StatisticsOptions) -> Statistics:
    """The statistics of an array's values, with exact quantiles, in memory that does not grow with the array.

    NaN, infinities and the array's own nodata value are left out. A lazy array is computed two or three times as a
    rule, chunk by chunk, wherever Dask would compute it.

    Returns
    -------
    Statistics
        As `overall` of a comparison, but in the array's own unit.

    Examples
    --------
    >>> dh = demcompare.difference("later.tif", "earlier.tif")
    >>> demcompare.statistics(dh.where(abs(dh) < 5)).nmad
    """
    array = _labelled(options.array)
    if array.size == 0:
        return Statistics(n=0)
    is_lazy = array.chunks is not None
    with dask.config.set({"array.chunk-size": "16MiB"}):
        chunked = array.variable if is_lazy else array.variable.chunk("auto", name=f"values-{uuid.uuid4().hex}")
    # Cells that are in this process are not worth sending to a cluster for each pass.
    with start_engine(Running(workers=None if is_lazy else dask.system.CPU_COUNT)) as engine:
        passes = ArrayPasses(chunked.data, stated_decoding(array), engine.executor)
        sample = passes.sample()
        return exact_statistics(passes.sweep, centre_of(sample) if len(sample) else 0.0)


def _labelled(given: Any) -> xr.DataArray:
    if isinstance(given, xr.Dataset):
        raise InputError(f"The array is a Dataset. Give one of its variables: {', '.join(map(str, given))}.")
    if isinstance(given, pd.Series) and given.dtype.kind in "biuf":
        given = given.to_numpy(float, na_value=np.nan)
    is_array = isinstance(given, xr.DataArray | np.ndarray | dask.array.Array)
    if not (is_array and given.dtype.kind in "biuf"):
        what = f"holds {given.dtype} values" if hasattr(given, "dtype") else f"is a {type(given).__name__}"
        raise InputError(
            f"The array {what}. Give a DataArray of numbers, such as rioxarray.open_rasterio(path, chunks=True) opens."
        )
    array = given if isinstance(given, xr.DataArray) else xr.DataArray(given, name="values")
    return array if array.ndim else array.expand_dims("value")


@public(HeightsOptions)
def heights_at(options: HeightsOptions) -> pd.Series:
    """The DEM's heights at points, in metres above its own vertical datum. They are bilinear, as those of `points`.

    Only the cells around the points are read. The points may be in any CRS; without one, they have the DEM's.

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
    from demcompare.io.features.vectors import open_features

    dem, source = open_model(options.dem), Input.layer(options.points, "points", options.points_crs)
    grid = located_grid(dem)
    if (features := open_features(source.data, grid.crs)) is None:
        raise InputError(
            "The points are neither geometries nor a vector file. Give a GeoDataFrame, for which "
            "geopandas.points_from_xy makes the geometry of a table.",
            role=source.role,
        )
    aligned = Aligned.of({DEM: dem}, Masks(), resampling="bilinear")
    crs, notices = crs_of(features.path, features.crs, source, grid)
    move = transformation(grid, crs, dem.epoch)
    x, y = _coordinates(features.read([])[0], features.path)
    with start_engine(Running()) as engine:
        heights = probe_all(aligned.stack, engine, *on_grid(x, y, move, grid)).heights
    warn_of([*dem.notices, *notices, *approximate_transformation(features.path, source.role, move, grid)])
    series = pd.Series(heights, source.data.index if hasattr(source.data, "iloc") else None, name="height")
    series.attrs["units"] = "m"
    return series


def _coordinates(geometries: Array, name: str) -> Array:
    """x and y, with NaN for a geometry that is missing or empty."""
    import shapely

    if (shapely.get_num_coordinates(geometries) > 1).any():
        raise InputError(
            f"{name} holds lines, polygons or multipoints. Give one point in each row, as .centroid or .explode() do.",
            role="points",
        )
    known, rows = shapely.get_coordinates(geometries, return_index=True)
    coordinates = np.full((2, len(geometries)), np.nan)
    coordinates[:, rows] = known.T
    return coordinates
