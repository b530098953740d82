"""Rasters for further work in xarray. Nothing is computed until their values are asked for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.overlap import located_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.rasters import dh_raster, lazy_dataset, lazy_rasters
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.io.output.writers import Content
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.terrain import FLAT_SQUARED, gradient
from demcompare.lifecycle import public
from demcompare.workflows.rasters.options import DifferenceOptions, TerrainOptions

if TYPE_CHECKING:
    import xarray as xr


@public(DifferenceOptions)
def difference(options: DifferenceOptions) -> xr.DataArray:
    """The DEM minus the reference on the comparison grid, in metres.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN where a cell is not compared.

    Examples
    --------
    >>> float(demcompare.difference("dem.tif", "reference.tif").mean())
    """
    pair = Aligned.pair(options.dem, options.reference, options)
    dh = dh_raster(pair.grid, options.max_dh, "float64")
    return lazy_rasters(pair.stack, {"dh": dh}, pair.host_first, options.chunk)["dh"]


@public(TerrainOptions)
def slope(options: TerrainOptions) -> xr.DataArray:
    """tan(slope) by Horn's method, so 1 is 45 degrees.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> steep = demcompare.slope("dem.tif") > 0.2
    """
    return _terrain(options, "slope", "1")


@public(TerrainOptions)
def aspect(options: TerrainOptions) -> xr.DataArray:
    """The downhill bearing in degrees, clockwise from grid north.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN under 5% slope.

    Examples
    --------
    >>> facing_south = abs(demcompare.aspect("dem.tif") - 180) < 45
    """
    return _terrain(options, "aspect", "degree")


def _terrain(options: TerrainOptions, name: str, unit: str) -> xr.DataArray:
    dem = open_model(options.dem)
    surface = Surface.place(dem, located_grid(dem), "auto")
    function = functools.partial(_terrain_window, name=name)
    content = Content(surface.grid, [name], unit, "float64")
    return lazy_dataset(function, surface, {name: content}, [dem], options.chunk, 1)[name]


def _terrain_window(surface: Surface, cache: ChunkCache, window: Window, name: str) -> list[Array]:
    east, north = np.empty(window.shape), np.empty(window.shape)
    steps = ground.steps(surface.grid, np.arange(window.top, window.bottom))
    gradient(surface.read(window.padded(1, 1), cache), steps.to_gradient, east, north)
    if name == "slope":
        return [np.hypot(east, north)]
    bearing = (np.degrees(np.arctan2(east, north)) + 180) % 360
    return [np.where(east**2 + north**2 >= FLAT_SQUARED, bearing, np.nan)]
