"""From a stored result to the bands behind its map, and to what must be said about its inputs."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags
from demcompare.engine.rasters import DerivedRaster, dh_raster
from demcompare.errors import Failure, InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.options.source import Input
from demcompare.registration.corrected_dem import reopened_dem
from demcompare.report.contents import short_name
from demcompare.results.base import Result
from demcompare.results.origin import Reopened
from demcompare.viewer.bands import Band, Inputs
from demcompare.workflows.change.result import Change
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.ground.result import Ground
from demcompare.workflows.rank.models import reopened_models
from demcompare.workflows.rank.own_cells import on_own_cells
from demcompare.workflows.rank.result import Ranking
from demcompare.workflows.series.result import Series

_TITLES = {DEM: "DEM", REFERENCE: "Reference"}


def open_inputs(result: Result, grid: Grid) -> Inputs:
    """Reads headers only, within `opening_inputs`. What cannot be opened becomes a notice."""
    try:
        return inputs_of(result, grid)
    except Failure as error:
        said = f"An input has changed or gone since the run, or cannot be opened. {error}"
    try:
        inputs = _of_the_dem(result, grid)
    except Failure:
        return Inputs(grid, notices=[f"{said} The map has only what the result holds."], is_whole=False)
    return replace(inputs, notices=[f"{said} Only the DEM is drawn in full.", *inputs.notices], is_whole=False)


@functools.singledispatch
def inputs_of(result: Result, grid: Grid) -> Inputs:
    has_own_way = type(result)._reopened is not Result._reopened
    return _of_run(result, grid, result._reopened()) if has_own_way else _of_the_dem(result, grid)


def _of_the_dem(result: Result, grid: Grid) -> Inputs:
    was_filtered = isinstance(result, Comparison) and result.ground is not None
    if result.settings.get("dem") is None or was_filtered:
        raise InputError("This result names no model that could be drawn by itself.")
    return _of_run(result, grid, reopened_dem(result, getattr(result, "correction", None)))


def _of_run(
    result: Result,
    grid: Grid,
    run: Reopened,
    titles: Mapping[str, str] = _TITLES,
    rasters: Mapping[str, DerivedRaster] | None = None,
) -> Inputs:
    stack, changed = run.aligned.stack, result._changed(run.delivered.parts)
    if stack.chunked_readers():
        raise InputError("The bare earth that the run compared is not in its folder. Run it again with -o.")

    def lost(names: list[str], _: Grid, window: Window) -> Iterator[tuple[Flags, str]]:
        # Only a digest of all its files was kept, so any ground without a tile may have had one.
        for name in names:
            if (model := run.delivered[name]).name in changed:
                yield ~stack[name].footprints(window), f"{model.name} has changed, and may have lost a tile here."

    bands = {
        name: Band.of_model(titles.get(name) or _title(run.aligned, name), surface, functools.partial(lost, [name]))
        for name, surface in stack.models.items()
    }
    for name, raster in (rasters or {}).items():
        of_any = functools.partial(lost, [*stack.models])
        bands[name] = Band(
            titles.get(name, name), stack, raster.values, raster.margin, of_any, unit=raster.content.unit
        )
    notices = [
        f"{name} has changed since the run. Close up, the map shows it as it is now. The figures are those of the run."
        for name in changed
    ]
    if not result.input_versions:
        notices.append("This result is of an earlier release, which did not note whether its inputs have changed.")
    return Inputs(grid, bands, notices, run.delivered.paths)


def _title(aligned: Aligned, name: str) -> str:
    return aligned[name].source.name or aligned[name].source.date or short_name(aligned[name].name)


@inputs_of.register
def _of_comparison(result: Comparison, grid: Grid) -> Inputs:
    run = result._reopened()
    return _of_run(result, grid, run, rasters={"dh": dh_raster(run.aligned.grid, result.settings.get("max_dh"))})


@inputs_of.register
def _of_change(result: Change, grid: Grid) -> Inputs:
    run = result._reopened()
    return _of_run(result, grid, run, {DEM: "Later", REFERENCE: "Earlier", "sigma": "Sigma"}, result._derived(run))


@inputs_of.register
def _of_series(result: Series, grid: Grid) -> Inputs:
    run = result._reopened()
    titles = {epoch.date: epoch.date for epoch in result.epochs}
    titles |= {"rate": "Rate", "rate_se": "Standard error", "count": "Dates"}
    return _of_run(result, grid, run, titles, result._derived(run.aligned, np.zeros(len(result.epochs))))


@inputs_of.register
def _of_ground(result: Ground, grid: Grid) -> Inputs:
    inputs = _of_run(result, grid, result._reopened(), {DEM: "Surface"})
    if not result.files or (written := result._folder.place_of(result.files[0])) is None:
        raise InputError("The bare earth is not in the result's folder.")
    earth = open_model(Input(written, role="dem", nodata="none"))
    bands = {**inputs.bands, "dtm": Band.of_model("Bare earth", Surface.place(earth, grid, "nearest"))}
    return replace(inputs, bands=bands, paths=[*inputs.paths, *earth.paths])


@inputs_of.register
def _of_ranking(result: Ranking, grid: Grid) -> Inputs:
    run, names = reopened_models(result)
    inputs = _of_run(result, grid, run, _TITLES | {key: short_name(name) for key, name in names.items()})
    bands = {key: inputs.bands[key] for key in (*names, REFERENCE) if key in inputs.bands}
    if REFERENCE in bands:
        compared = on_own_cells(run.aligned, result.settings["resampling"]).stack
        for key, name in names.items():
            pair = Stack(compared.grid, {DEM: compared[key], REFERENCE: compared[REFERENCE]}, compared.selection)
            bands[f"dh of {name}"] = Band(f"dh of {short_name(name)}", pair, _dh, lost=bands[key].lost)
    return replace(inputs, bands=bands)


def _dh(block: Block, window: Window) -> Array:
    return block.dh(window, None)
