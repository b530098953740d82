"""The shape of a model's terrain, as lazy rasters on its own cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.overlap import located_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.rasters import lazy_dataset
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.inputs.models import open_model
from demcompare.io.output.writers import Content
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.terrain import FLAT_SQUARED, gradient
from demcompare.lifecycle import public
from demcompare.options.callers import warn_of
from demcompare.workflows.rasters.options import TerrainOptions

if TYPE_CHECKING:
    import xarray as xr

Derive = Callable[[Array, ground.CellSteps], Array]
"""Takes heights with one cell around those that it gives."""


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
    return _lazily(options, "slope", "1", _tangents)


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
    return _lazily(options, "aspect", "degree", _bearings)


@public(TerrainOptions)
def curvature(options: TerrainOptions) -> xr.DataArray:
    """The Laplacian in 1/m, from each cell's four neighbours: positive in valleys, and negative on ridges.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> ridges = demcompare.curvature("dem.tif") < -0.01
    """
    return _lazily(options, "curvature", "1/m", ground.laplacian)


@public(TerrainOptions)
def hillshade(options: TerrainOptions) -> xr.DataArray:
    """The light on each cell, from 0 to 1, under a sun at a bearing of 315 degrees and 45 degrees high.

    Heights are not exaggerated and cast no shadows. Level ground has 0.707.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN beside voids and at the edge.

    Examples
    --------
    >>> demcompare.hillshade("dem.tif").plot.imshow(cmap="gray")
    """
    return _lazily(options, "hillshade", "1", _light)


def _lazily(options: TerrainOptions, name: str, unit: str, derive: Derive) -> xr.DataArray:
    dem = open_model(options.dem)
    surface = Surface.place(dem, located_grid(dem), "auto")
    content = Content(surface.grid, [name], unit, "float64")
    warn_of(dem.notices)
    return lazy_dataset(functools.partial(_in_window, derive), surface, {name: content}, [dem], options.chunk, 1)[name]


def _in_window(derive: Derive, surface: Surface, cache: ChunkCache, window: Window) -> list[Array]:
    steps = ground.steps(surface.grid, np.arange(window.top, window.bottom))
    return [derive(surface.read(window.padded(1, 1), cache), steps)]


def _gradient(heights: Array, steps: ground.CellSteps) -> Array:
    rises = np.empty((2, *heights[1:-1, 1:-1].shape))
    gradient(heights, steps.to_gradient, rises[0], rises[1])
    return rises


def _tangents(heights: Array, steps: ground.CellSteps) -> Array:
    return np.asarray(np.hypot(*_gradient(heights, steps)))


def _bearings(heights: Array, steps: ground.CellSteps) -> Array:
    east, north = _gradient(heights, steps)
    bearing = (np.degrees(np.arctan2(east, north)) + 180) % 360
    return np.where(east**2 + north**2 >= FLAT_SQUARED, bearing, np.nan)


def _light(heights: Array, steps: ground.CellSteps) -> Array:
    east, north = _gradient(heights, steps)
    # The cosine between the ground's normal (-east, -north, 1) and the way to the sun (-1/2, 1/2, sqrt(1/2)).
    return np.asarray(np.maximum((math.sqrt(0.5) + (east - north) / 2) / np.sqrt(1 + east**2 + north**2), 0))
