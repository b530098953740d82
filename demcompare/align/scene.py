"""Both models, the masks and the classes on one grid, read a block at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from demcompare.align.layers import Layer, Selection
from demcompare.align.surface import Surface
from demcompare.arrays import Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader


@dataclass(frozen=True)
class Block:
    grid: Grid
    window: Window
    """The cells that this block answers for. The models and `selected` have the halo as well."""
    halo: Halo
    dem: Floats
    reference: Floats
    selected: Flags | None
    classes: Floats | None
    untagged: tuple[int, int]
    """Own cells that draw on an untagged void, in the DEM and in the reference."""
    included_in_tiles: int = 0
    """Own cells that are selected and lie in a tile of the DEM. Counted only where an area is included."""
    at_seams: tuple[int, int] = (0, 0)
    """Own cells that each model loses between tiles on different lattices."""
    further: tuple[Floats, ...] = ()

    @property
    def own(self) -> tuple[slice, slice]:
        return self.window.within(self.window.padded(*self.halo))

    def dh(self, window: Window, max_dh: float | None) -> Floats:
        """Of any cells that the block holds. NaN wherever a cell is not compared."""
        cells = window.within(self.window.padded(*self.halo))
        selected = None if self.selected is None else self.selected[cells]
        return _difference(self.dem[cells], self.reference[cells], selected, max_dh)


def _difference(dem: Floats, reference: Floats, selected: Flags | None, max_dh: float | None) -> Floats:
    dh: Floats = np.subtract(dem, reference, dtype=np.float64)
    if selected is not None:
        dh[~selected] = np.nan
    if max_dh is not None:
        dh[np.abs(dh) > max_dh] = np.nan
    return dh


@dataclass(frozen=True)
class Scene:
    grid: Grid
    dem: Surface
    reference: Surface
    selection: Selection
    classes: Layer | None = None
    confined_to: Literal["dem", "reference"] | None = None
    """The model whose tiles are the overlap, where they cover far less than the other model."""
    further: tuple[Layer, ...] = ()
    """Layers to group the errors by."""

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        return self.dem, self.reference

    @property
    def covered_cells(self) -> float:
        """About how many cells have tiles of both models; all of them unless that is far fewer."""
        covered = min(surface.covered_cells for surface in self.surfaces)
        return covered if covered < self.grid.cells / 16 else self.grid.cells

    @property
    def deciding(self) -> list[Surface]:
        """There is work where one of these has a tile. The one that needs no projection comes first."""
        surfaces = {"dem": [self.dem], "reference": [self.reference], None: [self.dem, self.reference]}
        return sorted(surfaces[self.confined_to], key=lambda surface: surface.method != "none")

    @property
    def empty(self) -> bool:
        return all(surface.empty for surface in self.deciding)

    def touches(self, window: Window) -> bool:
        return any(surface.touches(window) for surface in self.deciding)

    def subset(self, window: Window) -> Self:
        classes = self.classes and self.classes.subset(window)
        dem, reference = self.dem.subset(window), self.reference.subset(window)
        selection, further = self.selection.subset(window), tuple(each.subset(window) for each in self.further)
        return replace(self, dem=dem, reference=reference, selection=selection, classes=classes, further=further)

    def chunked_readers(self) -> list[ChunkedReader]:
        layers = (*self.surfaces, *self.selection.included, *self.selection.excluded, self.classes, *self.further)
        return [reader for layer in layers if layer is not None for reader in layer.chunked_readers()]

    def block(self, window: Window, halo: Halo, cache: ChunkCache) -> Block:
        padded = window.padded(*halo)
        own = window.within(padded)
        (dem, in_dem), (reference, in_reference) = (each.read_flagged(padded, cache) for each in self.surfaces)
        if self.confined_to is not None:
            sparse, other, flags = (
                (self.dem, reference, in_reference) if self.confined_to == "dem" else (self.reference, dem, in_dem)
            )
            outside = ~sparse.footprints(padded)
            other[outside] = np.nan
            if flags is not None:
                flags[outside] = False
        untagged = [0 if flags is None else int(np.count_nonzero(flags[own])) for flags in (in_dem, in_reference)]
        classes = self.classes.read(window, cache) if self.classes else None
        selected, in_tiles = self.selection.read(padded, cache), 0
        if selected is not None and self.selection.included:
            in_tiles = int(np.count_nonzero(selected[own] & (self.dem.footprints(window) | ~np.isnan(dem[own]))))
        lost = [0 if (flags := each.lost_at_seams(window)) is None else int(flags.sum()) for each in self.surfaces]
        counts = (untagged[0], untagged[1]), in_tiles, (lost[0], lost[1])
        further = tuple(each.read(window, cache) for each in self.further)
        return Block(self.grid, window, halo, dem, reference, selected, classes, *counts, further)

    def dh(self, cache: ChunkCache, window: Window, max_dh: float | None = None) -> Floats:
        """NaN wherever a cell is not compared."""
        dem, reference = (surface.read(window, cache) for surface in self.surfaces)
        return _difference(dem, reference, self.selection.read(window, cache), max_dh)

    def both_models(self, cache: ChunkCache, window: Window) -> Floats:
        return np.array([surface.read(window, cache) for surface in self.surfaces], np.float32)
