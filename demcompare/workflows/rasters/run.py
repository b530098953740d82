"""Rasters for further work in xarray. Nothing is computed until their values are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.labels import differing_scalars, scalars_of
from demcompare.align.overlap import common_grid
from demcompare.align.stack import DEM
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import start_engine
from demcompare.engine.plan import RunPlan
from demcompare.engine.rasters import MODEL, dh_raster, lazy_dataset
from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.dates import TIME, along_time, dates_of
from demcompare.inputs.models import names_of, open_together
from demcompare.io.output.writers import Content
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import distinct, public
from demcompare.options.callers import warn_of
from demcompare.options.groups import Masks, Running
from demcompare.registration.applying import corrected
from demcompare.registration.coregistration import about_correction, estimate_correction, planned_sampling
from demcompare.registration.correction import saved_correction
from demcompare.registration.fit import Terms
from demcompare.results.origin import Reopened
from demcompare.stats.statistics import Statistics
from demcompare.workflows.rasters.options import DifferenceOptions, StackOptions

if TYPE_CHECKING:
    import xarray as xr

_HEIGHT = "height"


@public(DifferenceOptions)
def difference(options: DifferenceOptions) -> xr.DataArray:
    """The DEM minus the reference on the comparison grid, in metres.

    A corrected DEM takes its cells with it. With `grid="reference"`, dh lies on the reference's own.

    Returns
    -------
    xarray.DataArray
        Lazy, and NaN where a cell is not compared. After a correction, its attributes have `dx`, `dy` and `dz`.

    Examples
    --------
    >>> float(demcompare.difference("dem.tif", "reference.tif").mean())
    >>> dh = demcompare.difference("later.tif", "earlier.tif", coregister=True, grid="reference")
    """
    pair = Aligned.pair(options.dem, options.reference, options)
    correction, notices = saved_correction(options, coregister=options.coregister), pair.notices
    if options.coregister or options.further_terms:
        terms = Terms.of(options)
        with start_engine(Running(), RunPlan("", planned_sampling(pair, terms))) as engine:
            correction = estimate_correction(pair, terms, engine)
        notices += about_correction(correction, Statistics(n=0), Statistics(n=0), rotation=options.rotation)
    aligned = corrected(pair, {DEM: correction}) if correction else pair
    warn_of(distinct(notices))
    raster = dh_raster(aligned.grid, options.max_dh, "float64")
    dh = Reopened(pair, aligned).lazily({"dh": raster}, options.chunk)["dh"]
    return dh.assign_attrs(dx=correction.dx, dy=correction.dy, dz=correction.dz) if correction else dh


@public(StackOptions)
def stack(options: StackOptions) -> xr.DataArray:
    """Models on one grid, where all of them lie, in metres above one vertical datum: the first that any declares.

    `grid="dem"` takes the cells of the first model, and `grid="reference"` those of the last.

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
    if not (sources := [step for source in options.dems for step in along_time(source)]):
        raise InputError("There is nothing to stack. Give one model or more.", role="dem")
    models = open_together(*sources)
    host = {"dem": 0, "reference": len(models) - 1}.get(options.grid)
    # The first is the base, whose datum the others are brought to.
    order = sorted(range(len(models)), key=lambda number: models[number].datum is None)
    aligned = Aligned.of(
        {str(number): models[number] for number in order},
        Masks(),
        grid=common_grid(models, host),
        resampling=options.resampling,
    )
    surfaces, base = [aligned.stack[str(number)] for number in range(len(models))], aligned[aligned.base]
    dtype = np.result_type(*(surface.dtype for surface in surfaces)).name
    datum = base.datum if base.source.vertical_shift is None else None
    content = Content(aligned.grid, [_HEIGHT], dtype=dtype, datum=datum, heights=True)
    inputs = models if host is None else [models[host], *models]
    cube = lazy_dataset(_heights, surfaces, {_HEIGHT: content}, inputs, options.chunk)[_HEIGHT]
    warn_of(distinct(aligned.notices))
    return _labelled_by(cube, models)


def _heights(surface: Surface, cache: ChunkCache, window: Window) -> list[Array]:
    return [surface.read(window, cache)]


def _labelled_by(cube: xr.DataArray, models: Sequence[Mosaic]) -> xr.DataArray:
    """With the names and dates. As in `xarray.concat`, a scalar coordinate that differs runs along the models."""
    import pandas as pd

    scalars = [scalars_of(model) for model in models]
    dates = [_date_of(model) for model in models]
    dated = [date is not None for date in dates]
    for name in differing_scalars(models):
        if name != MODEL and not (name == TIME and any(dated)):
            values = pd.Series([own[name].to_numpy()[()] if name in own else None for own in scalars])
            cube = cube.assign_coords({name: (MODEL, values.to_numpy(), cube[name].attrs)})
    names = names_of([model.source for model in models], unique=not all(dated))
    cube = cube.assign_coords({MODEL: np.array(names, object)})
    if any(dated):
        cube = cube.assign_coords({TIME: (MODEL, np.array(dates, "datetime64[ns]"))})
    return cube.swap_dims({MODEL: TIME}) if all(dated) else cube


def _date_of(model: Mosaic) -> np.datetime64 | None:
    """An array's own time keeps its fractions of a second, so that it selects its layer."""
    own = scalars_of(model).get(TIME)
    if model.source.date is None and own is not None and own.dtype.kind == "M" and own.notnull():
        return np.datetime64(own.to_numpy()[()], "ns")
    return np.datetime64(known[0], "ns") if len(known := dates_of(model)) == 1 else None
