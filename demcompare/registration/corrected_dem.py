"""A corrected DEM as a raster, and the corrected inputs of a finished run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, Block
from demcompare.arrays import Array
from demcompare.engine.rasters import DerivedRaster, lazy_rasters
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.io.output.writers import Content
from demcompare.io.process_settings import opening_inputs
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.callers import warn_of, with_arguments
from demcompare.options.groups import Dem, Lazy, Masks, Resampling
from demcompare.registration.applying import adjustments_of
from demcompare.registration.correction import Correction, shifted
from demcompare.results.origin import Reopened

if TYPE_CHECKING:
    import xarray as xr

    from demcompare.results.base import Result

CORRECTED = "corrected"


@dataclass(frozen=True, kw_only=True)
class _Applying(Lazy, Dem):
    resampling: Resampling = "auto"


def applied(correction: Correction, **arguments: Any) -> xr.DataArray:
    """`Correction.apply`."""

    def apply(options: _Applying) -> xr.DataArray:
        dem = open_model(options.dem)
        stack = corrected_alone(dem, correction, own_grid(dem), options.resampling).stack
        heights = heights_of(dem, stack.grid)
        heights = replace(heights, content=replace(heights.content, dtype=stack[DEM].dtype.name))
        warn_of(dem.notices)
        array = lazy_rasters(stack, {CORRECTED: heights}, [dem], options.chunk)[CORRECTED]
        return array.rename(options.dem.name or CORRECTED)

    with opening_inputs():
        return with_arguments(_Applying, apply, warns=False)(**arguments)


def corrected_alone(
    dem: Mosaic, correction: Correction | None, grid: Grid | None = None, resampling: str | None = None
) -> Aligned:
    """The corrected DEM on its own vertical datum, in metres. By default its cells move with it, unresampled."""
    moved = shifted(dem, correction) if correction else dem
    heights = adjustments_of({DEM: correction}) if correction else None
    return Aligned.of({DEM: moved}, Masks(), grid=grid or own_grid(moved), adjustments=heights, resampling=resampling)


def heights_of(dem: Mosaic, grid: Grid) -> DerivedRaster:
    return DerivedRaster(Content(grid, ["height"], datum=dem.datum, heights=True), _heights)


def _heights(block: Block, window: Window) -> Array:
    heights: Array = block.at(DEM, window)
    return heights


def reopened_dem(result: Result, correction: Correction | None) -> Reopened:
    """The DEM alone, whatever it was set against."""
    dem = open_model(result._origin.options(Dem, result.settings).dem)
    return Reopened(corrected_alone(dem, None), corrected_alone(dem, correction))


def rasters_of_correct(result: Result, correction: Correction | None) -> xr.Dataset:
    run = reopened_dem(result, correction)
    result._refuse_changed(run.delivered.parts)
    return run.lazily({CORRECTED: heights_of(run.delivered[DEM], run.aligned.grid)})
