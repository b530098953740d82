"""A corrected DEM as a raster, and the corrected inputs of a finished run."""

from __future__ import annotations

from typing import TYPE_CHECKING

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, Block
from demcompare.arrays import Array
from demcompare.engine.rasters import DerivedRaster, lazy_rasters
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.io.output.writers import Content
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Dem, Masks
from demcompare.registration.applying import adjustments_of
from demcompare.registration.correction import Correction, shifted
from demcompare.results.origin import Reopened

if TYPE_CHECKING:
    import xarray as xr

    from demcompare.results.base import Result

CORRECTED = "corrected"


def corrected_alone(dem: Mosaic, correction: Correction | None, grid: Grid | None = None) -> Aligned:
    """The corrected DEM on its own vertical datum, in metres. By default its cells move with it, unresampled."""
    moved = shifted(dem, correction) if correction else dem
    heights = adjustments_of({DEM: correction}) if correction else None
    return Aligned.of({DEM: moved}, Masks(), grid=grid or own_grid(moved), adjustments=heights)


def heights_of(dem: Mosaic, grid: Grid) -> DerivedRaster:
    return DerivedRaster(Content(grid, ["height"], datum=dem.datum, heights=True), _heights)


def _heights(block: Block, window: Window) -> Array:
    heights: Array = block.at(DEM, window)
    return heights


def lazy_heights(aligned: Aligned, dem: Mosaic, name: str) -> xr.Dataset:
    """`dem` is the model as it was delivered."""
    return lazy_rasters(aligned.stack, {name: heights_of(dem, aligned.grid)}, [dem])


def reopened_dem(result: Result, correction: Correction | None) -> Reopened:
    """The DEM alone, whatever it was set against."""
    dem = open_model(result._origin.options(Dem, result.settings).dem)
    return Reopened(corrected_alone(dem, None), corrected_alone(dem, correction))


def rasters_of_correct(result: Result, correction: Correction | None) -> xr.Dataset:
    run = reopened_dem(result, correction)
    result._refuse_changed(run.delivered.parts)
    return lazy_heights(run.aligned, run.delivered[DEM], CORRECTED)
