"""One model minus another: which errors are meant, and what an analysis is given for a block or for points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Block
from demcompare.arrays import Array, Flags, Floats, once
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.kernels import errors
from demcompare.kernels.terrain import NO_SLOPE, classify_terrain
from demcompare.stats.sketch import Sketch


@dataclass(frozen=True, eq=False)
class Difference:
    """The errors that some analyses are about. Nothing in it depends on the block size."""

    grid: Grid
    covered_cells: float
    """About how many cells have tiles, which sets the spacing of samples."""
    dem: str = DEM
    reference: str = REFERENCE
    within: Callable[[Block], Flags | None] | None = None
    """Gives the cells that count, where those are not all that the masks leave."""
    as_delivered: bool = False
    max_dh: float | None = None
    centre: float = 0.0
    """Errors are summed as offsets from it, and their sketches are finest around it."""
    group_centres: Mapping[str, float] = field(default_factory=dict)
    """The centres of the sketches of classes and other groups, by their names in a summary."""

    def __call__(self, block: Block) -> BlockErrors:
        return BlockErrors(block, self)


class BlockErrors:
    """A block's errors, worked out once for all analyses."""

    def __init__(self, block: Block, difference: Difference) -> None:
        self.block, self.window = block, block.window
        self.selected = block.once(difference.within) if difference.within else block.selected
        self.unmasked: tuple[Floats, Floats] = block[difference.dem], block[difference.reference]
        self.dem, self.reference = (
            model if self.selected is None else np.where(self.selected, model, np.nan) for model in self.unmasked
        )
        """The two models with the halo, void outside the masks."""
        self._rule = difference.centre, difference.max_dh or np.inf, block.halo.before
        self.offsets = np.empty(self.window.shape)
        """dh minus the centre on the block's own cells; NaN where a cell is not compared."""
        self.keys = np.empty(self.window.shape, np.uint16)
        self.valid_cells = errors.difference(self.dem, self.reference, *self._rule, self.offsets, self.keys)
        """How many cells inside the masks are valid in the DEM, in the reference and in both, and are compared."""
        self.compared = self.valid_cells[3]

    @once
    def narrow(self) -> Floats:
        """The offsets as float32, from the block's first cell to the end of its halo."""
        offsets = np.empty(self.window.padded(0, self.block.halo.after).shape, np.float32)
        errors.narrow_difference(self.dem, self.reference, *self._rule, offsets)
        return offsets

    @once
    def terrain(self) -> tuple[Array, Array]:
        """Each cell's terrain group and tan(slope). It takes a halo of one cell."""
        groups, tangents = np.empty(self.window.shape, np.uint16), np.empty(self.window.shape, np.float32)
        classify_terrain(self.unmasked[1], self.steps.to_gradient, self.block.halo.before, groups, tangents)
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


@dataclass(frozen=True)
class PointErrors:
    """The errors at the points that are used, and what analyses group them by."""

    columns: Array
    rows: Array
    dh: Array
    groups: Array
    tangents: Array
    classes: Array
    tracks: Array
    """For altimetry, the key of each one's track."""
    numbers: Array
    """Each point's group number, in a column for each grouping."""

    @classmethod
    def of(cls, table: Sequence[Array] | Array) -> PointErrors:
        """From the columns of a table, in the order of the fields."""
        columns, rows, dh, groups, tangents, classes, tracks, *numbers = table
        narrow = groups.astype(np.uint16, copy=False), tangents.astype(np.float32, copy=False)
        return cls(columns, rows, dh, *narrow, classes, tracks.astype(np.int64), np.reshape(numbers, (-1, len(dh))).T)

    def sketch(self, chosen: Array) -> Sketch | None:
        return Sketch.exact(self.dh[chosen], self.tangents[chosen])

    def of_groups(self, groups: Sequence[int]) -> Sketch | None:
        return self.sketch(np.isin(np.arange(NO_SLOPE + 1), groups)[self.groups])


def by_group(groups: Array, values: Array) -> dict[int, Array]:
    """The values of each group, in their order."""
    order = np.argsort(groups, kind="stable")
    numbers, firsts = np.unique(groups[order].astype(np.int64), return_index=True)
    return dict(zip(numbers.tolist(), np.split(values[order], firsts[1:]), strict=False))
