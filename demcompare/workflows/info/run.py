"""How an input is read."""

import itertools

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import start_engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import sample_windows
from demcompare.geo import crs as crss
from demcompare.geo.window import Window
from demcompare.inputs.descriptions import describe_model
from demcompare.inputs.models import open_model
from demcompare.inputs.warnings import untagged_voids
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.lifecycle import public
from demcompare.options.groups import Running
from demcompare.records import Notice
from demcompare.workflows.info import report  # noqa: F401 - registers the result's report
from demcompare.workflows.info.options import InfoOptions
from demcompare.workflows.info.result import HeightSample, Info

_WINDOWS, _EDGE = 16, 512


@public(InfoOptions)
def info(options: InfoOptions) -> Info:
    """How an input would be read, from its headers and a small sample of its cells.

    Returns
    -------
    Info
        Its grid, CRS, datum, unit, voids and tiles.

    Examples
    --------
    >>> demcompare.info("tiles/").grid.crs
    """
    model = open_model(options, "dem")
    surface = Surface.place(model, own_grid(model), "nearest")
    windows = itertools.islice(sample_windows(surface, _EDGE, 4 * _WINDOWS), _WINDOWS)
    with start_engine(Running()) as engine:
        samples = engine.map(None, [Work(_sample, part, (window,)) for window, part in windows])
    heights = np.concatenate([values for values, _ in samples])
    valid, untagged = heights[~np.isnan(heights)], sum(count for _, count in samples)
    lowest, median, highest = np.quantile(valid, [0, 0.5, 1]).tolist() if valid.size else [None] * 3
    warnings = [*model.notices, *untagged_voids([model], [untagged], "sampled cells")]
    if not model.crs:
        warnings.append(
            Notice(code="no-crs", message=f"{model.name} has no CRS. Give it with --dem-crs or --reference-crs.")
        )
    return Info(
        **dict(describe_model(model)),
        coordinate_systems=sorted({crss.label(crs) for crs in {tile.grid.crs for tile in model.tiles} if crs}),
        lattices=len(surface.placements),
        cells_in_tiles=sum(tile.grid.cells for tile in model.tiles),
        data_types=sorted({tile.decoding.stored.name for tile in model.tiles}),
        nodata=sorted({tag for tile in model.tiles for tag in tile.decoding.nodata if np.isfinite(tag)}),
        finds_untagged_voids=model.tiles[0].decoding.find_untagged,
        sample=HeightSample(
            cells=heights.size,
            voids=heights.size - valid.size,
            untagged_voids=untagged,
            min=lowest,
            median=median,
            max=highest,
        ),
        warnings=warnings,
    )


def _sample(surface: Surface, cache: ChunkCache, window: Window) -> tuple[Array, int]:
    heights, untagged = surface.read_flagged(window, cache)
    return heights[surface.footprints(window)], 0 if untagged is None else int(untagged.sum())
