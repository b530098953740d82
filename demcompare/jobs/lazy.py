"""Rasters for further work in xarray. Nothing is computed until their values are asked for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.overlap import located_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.rasters import Raster
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.io.output.writers import Content
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.terrain import FLAT_SQUARED, gradient
from demcompare.options.commands import DifferenceOptions, TerrainOptions
from demcompare.options.fields import takes
from demcompare.steps.comparing import dh_raster
from demcompare.steps.inputs import OpenedPair, open_model

if TYPE_CHECKING:
    import xarray as xr


@takes(DifferenceOptions)
def difference(options: DifferenceOptions) -> xr.DataArray:
    """The DEM minus the reference on the comparison grid, in metres: lazy, and NaN where not compared."""
    return dh_raster(OpenedPair.open(options).scene, options.max_dh, "float64").lazy(options.chunk)


@takes(TerrainOptions)
def slope(options: TerrainOptions) -> xr.DataArray:
    """tan(slope) by Horn's method, so 1 is 45 degrees: lazy, and NaN beside voids and at the edge."""
    return _terrain(options, "slope", "1")


@takes(TerrainOptions)
def aspect(options: TerrainOptions) -> xr.DataArray:
    """The downhill bearing in degrees, clockwise from grid north: lazy, and NaN under 5% slope."""
    return _terrain(options, "aspect", "degree")


def _terrain(options: TerrainOptions, name: str, unit: str) -> xr.DataArray:
    dem = open_model(options, "dem")
    surface = Surface.place(dem, located_grid(dem), "auto")
    function = functools.partial(_terrain_window, name=name)
    return Raster(function, surface, Content(surface.grid, [name], unit, "float64"), halo=1).lazy(options.chunk)


def _terrain_window(surface: Surface, cache: ChunkCache, window: Window, name: str) -> Array:
    east, north = np.empty(window.shape), np.empty(window.shape)
    steps = ground.steps(surface.grid, np.arange(window.top, window.bottom))
    gradient(surface.read(window.padded(1, 1), cache), steps.to_gradient, east, north)
    if name == "slope":
        return np.asarray(np.hypot(east, north))
    bearing = (np.degrees(np.arctan2(east, north)) + 180) % 360
    return np.where(east**2 + north**2 >= FLAT_SQUARED, bearing, np.nan)
