"""Rasters for further work in xarray. Nothing is computed until their values are asked for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.overlap import located_grid, own_grid
from demcompare.align.stack import Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.rasters import lazy_raster
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.io.output.writers import Content
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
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
    dh, content = functools.partial(Stack.dh, max_dh=options.max_dh), Content(pair.grid, ["dh"], dtype="float64")
    return _labelled_as(lazy_raster(dh, pair.stack, content, options.chunk), pair[pair.host])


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
    return _labelled_as(lazy_raster(function, surface, content, options.chunk, 1), dem)


def _labelled_as(array: xr.DataArray, model: Mosaic) -> xr.DataArray:
    """With the input's own coordinates to the last bit, since xarray drops the labels that two arrays do not share."""
    grid = own_grid(model)
    a, _, c, _, e, f = grid.transform
    for name, count, step, start in (("x", grid.shape[1], a, c), ("y", grid.shape[0], e, f)):
        if name in array.coords:
            # A file's are worked out as rioxarray does.
            given = getattr(model.source.data, "coords", {}).get(name, np.arange(count) * step + (0.5 * step + start))
            labels, own = np.sort(np.asarray(given, np.float64)), array[name].to_numpy()
            nearest = labels[np.searchsorted(labels, own - abs(step) / 2).clip(0, len(labels) - 1)]
            snapped = np.where(np.abs(nearest - own) < abs(step) / 100, nearest, own)
            array = array.assign_coords({name: array[name].copy(data=snapped)})
    return array


def _terrain_window(surface: Surface, cache: ChunkCache, window: Window, name: str) -> Array:
    east, north = np.empty(window.shape), np.empty(window.shape)
    steps = ground.steps(surface.grid, np.arange(window.top, window.bottom))
    gradient(surface.read(window.padded(1, 1), cache), steps.to_gradient, east, north)
    if name == "slope":
        return np.asarray(np.hypot(east, north))
    bearing = (np.degrees(np.arctan2(east, north)) + 180) % 360
    return np.where(east**2 + north**2 >= FLAT_SQUARED, bearing, np.nan)
