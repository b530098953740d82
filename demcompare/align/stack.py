"""Any number of named models and layers on one grid, read a block at a time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.surface import Placement, Surface
from demcompare.arrays import Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader

Value = TypeVar("Value")

DEM, REFERENCE, CLASSES = "dem", "reference", "classes"
"""The usual names in a stack."""
_LARGEST_BLOCK = 2048


class Readable(Protocol):
    """A layer of any kind: classes, zones, or a selection of cells."""

    def read(self, window: Window, cache: ChunkCache) -> Any: ...

    def subset(self, window: Window) -> Readable: ...

    def chunked_readers(self) -> list[ChunkedReader]: ...


@dataclass(frozen=True)
class Stack:
    grid: Grid
    models: Mapping[str, Surface]
    selection: Selection = field(default_factory=Selection)
    """What the masks leave."""
    layers: Mapping[str, Readable] = field(default_factory=dict)
    anchors: tuple[str, ...] = ()
    """There is work wherever one of these models or layers has data. By default they are the models."""
    confined_to: str | None = None
    """The model whose tiles are the overlap, where they cover far less than the others."""
    delivered: Stack | None = None
    """The same inputs before a correction, which are read along so that each tile is decoded once for both.

    A shifted model lies on another grid. Each block stands for about the same ground on that one, and every cell of
    either grid is in exactly one block.
    """

    def __getitem__(self, name: str) -> Surface:
        return self.models[name]

    def with_models(self, **models: Surface) -> Stack:
        """These are added, or take the place of those with their names."""
        return replace(self, models={**self.models, **models})

    @property
    def overlap_cells(self) -> float:
        """About how many cells have tiles of every model."""
        return min(surface.covered_cells for surface in self.models.values())

    @property
    def covered_cells(self) -> float:
        """All cells of the grid, unless the overlap has far fewer. It sets the spacing of samples."""
        return self.overlap_cells if self.overlap_cells < self.grid.cells / 16 else self.grid.cells

    @property
    def anchoring(self) -> list[Any]:
        """What the anchors name. Those that need no projection come first, since they answer soonest."""
        everything: dict[str, Any] = {**self.models, **self.layers}
        anchors = [everything[name] for name in self.anchors or self.models]
        return sorted(anchors, key=lambda anchor: getattr(anchor, "method", "") != "none")

    @property
    def empty(self) -> bool:
        return all(anchor.empty for anchor in self.anchoring) and (self.delivered is None or self.delivered.empty)

    def touches(self, window: Window) -> bool:
        return any(anchor.touches(window) for anchor in self.anchoring)

    def subset(self, window: Window) -> Stack:
        """A stack that can serve this window, with no more tiles and polygons than it takes."""
        return replace(
            self,
            models={name: surface.subset(window) for name, surface in self.models.items()},
            selection=self.selection.subset(window),
            layers={name: layer.subset(window) for name, layer in self.layers.items()},
            delivered=self.delivered and self.delivered.subset(self._as_delivered(window)),
        )

    def chunked_readers(self) -> list[ChunkedReader]:
        parts: list[Any] = [*self.models.values(), self.selection, *self.layers.values(), self.delivered]
        return [reader for part in parts if part is not None for reader in part.chunked_readers()]

    @cached_property
    def remote(self) -> list[Placement]:
        """The sets of tiles that come over the network."""
        parts = *self.models.values(), *self.selection.included, *self.selection.excluded, *self.layers.values()
        return [placement for part in parts if isinstance(part, Surface) for placement in part.remote]

    def announce(self, window: Window, cache: ChunkCache, all_needed: Window | None = None) -> None:
        """Starts to fetch these cells. Those of `all_needed`, which are wanted later, may come along."""
        for placement in self.remote:
            if (reach := placement.mapping.reach(window)) is not None:
                placement.tile_set.announce(reach, cache, all_needed and placement.mapping.reach(all_needed))

    def _as_delivered(self, window: Window) -> Window:
        assert self.delivered is not None
        other = self.delivered.grid
        corner = other.transform.invert(*self.grid.transform.apply(0.0, 0.0))[::-1]

        def moved(edge: int, axis: int) -> int:
            if edge >= self.grid.shape[axis]:
                return other.shape[axis]
            return min(max(edge + round(corner[axis]), 0), other.shape[axis]) if edge > 0 else 0

        return Window(*map(moved, window, (0, 0, 1, 1)))

    def delivered_blocks(self, window: Window) -> list[Window]:
        """The blocks of `delivered` that go with one of this grid."""
        cells = self._as_delivered(window)
        # After a long shift, a block on the rim stands for much more than itself.
        if cells.cells > max(2 * window.cells, _LARGEST_BLOCK**2):
            return list(cells.squares(_LARGEST_BLOCK))
        return [cells] if cells.cells else []

    def heights(self, cache: ChunkCache, window: Window) -> Floats:
        """A band for each model."""
        return np.array([surface.read(window, cache) for surface in self.models.values()], np.float32)

    def dh(self, cache: ChunkCache, window: Window, max_dh: float | None = None) -> Floats:
        """The DEM minus the reference, with NaN wherever a cell is not compared."""
        return Block(self, window, Halo(), cache).dh(window, max_dh)


class Block:
    """Some cells of a stack. `block["name"]` gives a model or a layer, with the halo."""

    def __init__(self, stack: Stack, window: Window, halo: Halo, cache: ChunkCache, overhang: int = 0) -> None:
        self.stack, self.grid, self.halo, self._cache = stack, stack.grid, halo, cache
        self.window = window
        """The cells that this block answers for."""
        self.padded = window.padded(*halo)
        self.own = window.within(self.padded)
        """An index to those cells in an array that has the halo."""
        self.overhang = overhang
        """The rows and columns past its own that it writes, if the pass writes a raster."""
        self.as_read: dict[str, Floats] = {}
        """Each model before any correction or change of datum."""
        self.untagged: dict[str, int] = {}
        """How many of its own cells draw on an untagged void, in each model."""
        self._cells: dict[object, Any] = {}
        cache.most_open = max(cache.most_open, len(stack.models) + 1)
        stack.announce(self.padded, cache)
        outside = ~stack[stack.confined_to].footprints(self.padded) if stack.confined_to else None
        for name, surface in stack.models.items():
            heights, untagged = surface.read_unadjusted(self.padded, cache)
            if outside is not None and name != stack.confined_to:
                heights[outside] = np.nan
                untagged = None if untagged is None else untagged & ~outside
            self.as_read[name], self._cells[name] = heights, surface.adjust(heights, self.padded, cache)
            self.untagged[name] = 0 if untagged is None else int(np.count_nonzero(untagged[self.own]))
        self.selected: Flags | None = stack.selection.read(self.padded, cache)
        """The cells that the masks leave, with the halo. None for all."""

    def __getitem__(self, name: str) -> Any:
        if name not in self._cells:
            self._cells[name] = self.stack.layers[name].read(self.padded, self._cache)
        return self._cells[name]

    def at(self, name: str, window: Window) -> Any:
        """A model or a layer on some of the cells that the block holds. Of a layer, no more than that is read."""
        if name in self._cells:
            return self._cells[name][window.within(self.padded)]
        if (name, window) not in self._cells:
            self._cells[name, window] = self.stack.layers[name].read(window, self._cache)
        return self._cells[name, window]

    def once(self, derive: Callable[[Block], Value]) -> Value:
        """`derive(block)`, worked out once for all analyses that ask for it."""
        if derive not in self._cells:
            self._cells[derive] = derive(self)
        derived: Value = self._cells[derive]
        return derived

    def as_pair(self, dem: Floats, reference: Floats) -> Block:
        """The same cells and layers with these two models, which have the halo, for what looks at a pair."""
        pair = copy.copy(self)
        pair._cells = {name: self._cells[name] for name in self.stack.layers if name in self._cells}
        pair._cells |= {DEM: dem, REFERENCE: reference}
        return pair

    def dh(self, window: Window, max_dh: float | None) -> Floats:
        """The DEM minus the reference, on any cells that the block holds. NaN wherever a cell is not compared."""
        dh: Floats = np.subtract(self.at(DEM, window), self.at(REFERENCE, window), dtype=np.float64)
        if self.selected is not None:
            dh[~self.selected[window.within(self.padded)]] = np.nan
        if max_dh is not None:
            dh[np.abs(dh) > max_dh] = np.nan
        return dh

    def __enter__(self) -> Block:
        return self

    def __exit__(self, *error: object) -> None:
        # What was derived may refer back to the block. The next one gets this memory while the processor has it cached.
        self._cells, self.as_read = {}, {}
