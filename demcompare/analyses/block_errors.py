"""What every analysis is given for a block, and the three steps that each of them has."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from demcompare.align.scene import AFTER, BEFORE, Block, Scene
from demcompare.arrays import Array, Floats
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels import errors
from demcompare.kernels.terrain import classify_terrain
from demcompare.stats.refinement import Refinement
from demcompare.stats.tally import Summary

Value = TypeVar("Value")


@dataclass(frozen=True)
class Context:
    """What all blocks of a pass share. Nothing in it depends on the block size."""

    grid: Grid
    covered_cells: float
    """About how many cells have tiles, which sets the spacing of samples."""
    centre: float = 0.0
    max_dh: float | None = None
    class_centres: Mapping[float, float] = field(default_factory=dict)
    vegetated: tuple[float, ...] | None = None
    """The classes that are not open ground, if the user names any."""
    mapped: bool = True
    """Whether the accuracy map is wanted."""
    refinement: Refinement | None = None


class _once(Generic[Value]):
    """Like functools.cached_property, which before Python 3.12 makes all threads wait on one lock."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Value:
        value = instance.__dict__[self.function.__name__] = self.function(instance)
        return value


class BlockErrors:
    """A block's errors, worked out once for all analyses."""

    def __init__(self, block: Block, context: Context) -> None:
        self.block, self.window = block, block.window
        self.dem, self.reference = (
            model if block.selected is None else np.where(block.selected, model, np.nan)
            for model in (block.dem, block.reference)
        )
        """With the halo, and void outside the masks."""
        self._rule = context.centre, context.max_dh or np.inf, BEFORE
        self.offsets = np.empty(self.window.shape)
        """dh minus the centre on the block's own cells; NaN where a cell is not compared."""
        self.keys = np.empty(self.window.shape, np.uint16)
        self.valid_cells = errors.difference(self.dem, self.reference, *self._rule, self.offsets, self.keys)
        """Inside the masks: in the DEM, in the reference, in both, and compared."""
        self.compared = self.valid_cells[3]

    @_once
    def narrow(self) -> Floats:
        """The offsets as float32, from the block's first cell to the end of its halo."""
        offsets = np.empty((self.window.height + AFTER, self.window.width + AFTER), np.float32)
        errors.narrow_difference(self.dem, self.reference, *self._rule, offsets)
        return offsets

    @_once
    def terrain(self) -> tuple[Array, Array]:
        """Each cell's terrain group and tan(slope)."""
        groups, tangents = np.empty(self.window.shape, np.uint16), np.empty(self.window.shape, np.float32)
        classify_terrain(self.block.reference, self.steps.to_gradient, BEFORE, groups, tangents)
        return groups, tangents

    @property
    def steps(self) -> RowSteps:
        return _steps(self.block.grid, self.window.top, self.window.bottom)


class RowSteps(NamedTuple):
    to_gradient: Array
    spacing: Array
    """Each row's metres along x and along y."""


@functools.lru_cache(maxsize=256)
def _steps(grid: Grid, top: int, bottom: int) -> RowSteps:
    steps = ground.steps(grid, np.arange(top, bottom))
    return RowSteps(steps.to_gradient, np.column_stack([steps.along_row, steps.along_column]))


class Analysis(Protocol):
    """Summarises the blocks of one task. Summaries merge by `stats.tally.merge`, and the analysis's
    module has the function that finalises them."""

    def __init__(self, context: Context) -> None: ...

    def add(self, errors: BlockErrors) -> None: ...

    def summary(self) -> Summary: ...


@dataclass(frozen=True)
class Pass:
    """One read of the data, shared by several analyses."""

    name: str
    context: Context
    analyses: Sequence[type[Analysis]]

    def summarise(self, scene: Scene, cache: ChunkCache, rows_of_blocks: Sequence[Sequence[Window]]) -> Summary:
        analyses = [kind(self.context) for kind in self.analyses]
        for row in rows_of_blocks:
            for window in row:
                if not scene.touches(window):
                    continue
                block_errors = BlockErrors(scene.block(window, cache), self.context)
                for analysis in analyses:
                    analysis.add(block_errors)
                # The next block then gets this one's memory, which is still in the processor's cache.
                del block_errors
            cache.next_row()
        return {name: tally for analysis in analyses for name, tally in analysis.summary().items()}
