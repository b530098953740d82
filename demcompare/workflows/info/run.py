"""How an input is read."""

from __future__ import annotations

import itertools

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import start_engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import sample_windows
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_model
from demcompare.inputs.models import open_model, open_unless_points
from demcompare.inputs.points import OpenedPoints
from demcompare.io.features.point_source import Batch
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.decoding import VOID_CODES
from demcompare.io.rasters.gdal import GdalReader
from demcompare.io.rasters.header import Reader
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import public
from demcompare.options.groups import Masks, Running
from demcompare.records import Notice
from demcompare.workflows.info import report  # noqa: F401 - registers the result's report
from demcompare.workflows.info.options import InfoOptions
from demcompare.workflows.info.result import HeightSample, Info, PointsInfo

_WINDOWS, _EDGE = 16, 512


@public(InfoOptions)
def info(options: InfoOptions) -> Info | PointsInfo:
    """How an input would be read, from its headers and a small sample of its cells.

    Returns
    -------
    Info or PointsInfo
        Its grid, CRS, datum, unit, voids and tiles; or for points, which columns are used.

    Examples
    --------
    >>> demcompare.info("lidar/").grid.crs
    """
    if isinstance(opened := open_unless_points(options.dem), list):
        return _of_raster(opened[0])
    try:
        return _of_points(options)
    except InputError as as_points:
        if opened is None:
            return _of_raster(open_model(options.dem))
        raise InputError(f"As points: {as_points} As a raster: {opened}", role="dem") from as_points


def _of_points(options: InfoOptions) -> PointsInfo:
    points = OpenedPoints.open(options.dem, options, None, None)
    batch = next((batch for batch in points.source.batches() if len(batch.z)), Batch(*np.empty((3, 0))))
    heights, untagged = batch.z * points.metres, np.isin(batch.z, VOID_CODES) & (options.dem.nodata != "none")
    heights[untagged | (batch.z == options.dem.nodata)] = np.nan
    return PointsInfo(
        **dict(points.describe()),
        records=points.source.records or None,
        bounds=[end.reduce(axis, initial=np.nan) for end in (np.fmin, np.fmax) for axis in (batch.x, batch.y)],
        sample=_described(heights, int(untagged.sum())),
        warnings=points.notices,
    )


def _described(heights: Array, untagged: int) -> HeightSample:
    valid = heights[~np.isnan(heights)]
    lowest, median, highest = np.quantile(valid, [0, 0.5, 1]).tolist() if valid.size else [None] * 3
    voids = heights.size - valid.size
    return HeightSample(
        cells=heights.size, voids=voids, untagged_voids=untagged, min=lowest, median=median, max=highest
    )


def _of_raster(model: Mosaic) -> Info:
    aligned = Aligned.of({DEM: model}, Masks(), grid=own_grid(model))
    surface = Surface.place(model, aligned.grid, "nearest")
    windows = itertools.islice(sample_windows(surface, _EDGE, 4 * _WINDOWS), _WINDOWS)
    with start_engine(Running()) as engine:
        samples = engine.map(None, [Work(_sample, part, (window,)) for window, part in windows])
        checked = aligned.check_a_sample(engine, _EDGE, _WINDOWS)
    heights = np.concatenate([values for values, _ in samples])
    untagged = sum(count for _, count in samples)
    warnings = [*model.notices, *aligned.findings(checked, what="sampled cells")]
    if not model.crs:
        message = f"{model.name} has no CRS. Give it with --dem-crs or --reference-crs."
        warnings.append(Notice(code="no-crs", message=message))
    return Info(
        **dict(describe_model(model)),
        coordinate_systems=sorted({crss.label(crs) for crs in {tile.grid.crs for tile in model.tiles} if crs}),
        lattices=len(surface.placements),
        cells_in_tiles=sum(tile.grid.cells for tile in model.tiles),
        data_types=sorted({tile.decoding.stored.name for tile in model.tiles}),
        nodata=sorted({tag for tile in model.tiles for tag in tile.decoding.nodata if np.isfinite(tag)}),
        finds_untagged_voids=model.tiles[0].decoding.find_untagged,
        void_masks=sorted({mask for tile in model.tiles for mask in _masks_of(tile.reader)}),
        sample=_described(heights, untagged),
        warnings=warnings,
    )


def _sample(surface: Surface, cache: ChunkCache, window: Window) -> tuple[Array, int]:
    heights, untagged = surface.read_flagged(window, cache)
    return heights[surface.footprints(window)], 0 if untagged is None else int(untagged.sum())


def _masks_of(reader: Reader) -> list[str]:
    if not isinstance(reader, GdalReader):
        return []
    masks = {"a mask band": reader.masked, "an alpha band": reader.alpha}
    return [name for name, has in masks.items() if has]
