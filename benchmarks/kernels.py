"""Nanoseconds per cell of each kernel alone, on one block."""

import functools
import timeit
from collections.abc import Callable

import numpy as np
import rioxarray  # noqa: F401 - the .rio accessor
import xarray as xr

from benchmarks import datasets
from demcompare.align.stack import Block, Stack
from demcompare.analyses.difference import BlockErrors, Difference
from demcompare.analyses.plugin import ErrorAnalysis, analyses_of
from demcompare.analyses.regions import MapCells
from demcompare.engine.process import keep_freed_memory
from demcompare.geo.window import Halo, Window
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.groups import Masks
from demcompare.options.source import Input
from demcompare.workflows.compare.result import Comparison

_EDGE = 512
_BLOCK = Window(_EDGE, 2 * _EDGE, _EDGE, 2 * _EDGE)


def _array(heights: datasets.Heights, cell: float = 1.0, shift: float = 0.0, crs: str = datasets.CRS) -> xr.DataArray:
    centres = cell * (np.arange(round(3 * _EDGE / cell)) + 0.5) + shift
    x, y = datasets.WEST + centres, datasets.NORTH - centres
    return xr.DataArray(
        heights(x, y[:, None], np.random.default_rng(len(heights.__name__))), {"y": y, "x": x}, ("y", "x")
    ).rio.write_crs(crs)


def _stack(dem: xr.DataArray, reference: xr.DataArray) -> Stack:
    return Aligned.pair(Input(dem, role="dem"), Input(reference, role="reference"), Masks()).stack


def _block(stack: Stack) -> Block:
    return Block(stack, _BLOCK, Halo(4, 32), ChunkCache())


def usual_analyses(difference: Difference) -> list[ErrorAnalysis]:
    """Those of `compare` with no option."""
    listed = analyses_of(Comparison, MapCells.usual(difference.grid, difference.covered_cells, drawn=True))
    bound = [analysis.of(difference) for analysis in listed]
    return [analysis for analysis in bound if analysis.is_wanted]


def _nanoseconds(action: Callable[[], object], repeats: int) -> float:
    action()
    return round(1e9 * min(timeit.repeat(action, number=1, repeat=repeats)) / _BLOCK.cells, 2)


def measure(data: datasets.Data, repeats: int) -> dict[str, dict[str, float]]:
    keep_freed_memory()
    dem, reference = _array(datasets.dem_heights), _array(datasets.reference_heights)
    stack = _stack(dem, reference)
    difference = Difference(stack.grid, 1 << 28, centre=0.09375)
    block = _block(stack)
    errors = difference(block)
    actions: dict[str, Callable[[], object]] = {
        "voids and copies, both models": lambda: _block(stack),
        "difference and keys": lambda: difference(block),
        "float32 difference": lambda: vars(BlockErrors)["narrow"].function(errors),
        "slope and aspect": lambda: vars(BlockErrors)["terrain"].function(errors),
    }
    analyses = [analysis.start() for analysis in usual_analyses(difference)]
    for analysis in (analysis for analysis in analyses if "add_errors" in vars(type(analysis))):
        actions[type(analysis).__name__] = functools.partial(analysis.add_errors, errors)
    with_voids = _block(_stack(dem.where(np.sin(dem.x / 21) * np.sin(dem.y / 17) < 0.5), reference))

    def every_analysis(block: Block) -> None:
        errors = difference(block)
        for analysis in analyses:
            analysis.add_errors(errors)

    actions["every analysis"] = lambda: every_analysis(block)
    actions["every analysis, with voids"] = lambda: every_analysis(with_voids)
    turned = "+proj=tmerc +lon_0=9.0001 +k=0.9996 +x_0=500000 +ellps=GRS80"
    for name, other in {
        "bilinear, same CRS": _array(datasets.reference_heights, shift=0.3),
        "bilinear, other CRS": _array(datasets.reference_heights, crs=turned),
        "average of 2 x 2, same CRS": _array(datasets.reference_heights, cell=0.5),
        "average of 2.5 x 2.5, other CRS": _array(datasets.reference_heights, cell=0.4, crs=turned),
    }.items():
        surface = _stack(dem, other)["reference"]
        actions[name] = lambda surface=surface: surface.read(_BLOCK, ChunkCache())
    return {name: {"ns_per_cell": _nanoseconds(action, 5 * repeats)} for name, action in actions.items()}
