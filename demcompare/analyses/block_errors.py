"""What every analysis is given for a block."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from demcompare.align.scene import Block
from demcompare.analyses.context import Context
from demcompare.arrays import Array, Floats
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.kernels import errors
from demcompare.kernels.terrain import classify_terrain

Value = TypeVar("Value")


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
        self._rule = context.centre, context.max_dh or np.inf, block.halo.before
        self.offsets = np.empty(self.window.shape)
        """dh minus the centre on the block's own cells; NaN where a cell is not compared."""
        self.keys = np.empty(self.window.shape, np.uint16)
        self.valid_cells = errors.difference(self.dem, self.reference, *self._rule, self.offsets, self.keys)
        """Inside the masks: in the DEM, in the reference, in both, and compared."""
        self.compared = self.valid_cells[3]

    @_once
    def narrow(self) -> Floats:
        """The offsets as float32, from the block's first cell to the end of its halo."""
        offsets = np.empty(self.window.padded(0, self.block.halo.after).shape, np.float32)
        errors.narrow_difference(self.dem, self.reference, *self._rule, offsets)
        return offsets

    @_once
    def terrain(self) -> tuple[Array, Array]:
        """Each cell's terrain group and tan(slope). It takes a halo of one cell."""
        groups, tangents = np.empty(self.window.shape, np.uint16), np.empty(self.window.shape, np.float32)
        classify_terrain(self.block.reference, self.steps.to_gradient, self.block.halo.before, groups, tangents)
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
