"""Models on one grid, none of which gains by the way there.

Interpolation takes noise out of a model, and its nearest cell is the height of another place. So the reference is
brought to the model's own cells, and what goes to the common grid is the error of the nearest one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.mapping import Linear, between
from demcompare.align.stack import REFERENCE, Stack
from demcompare.align.surface import Method, Placement, Surface
from demcompare.arrays import Array, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window, spread_points
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.chunk_cache import MOST_BYTES, ChunkCache, ChunkedReader
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Notice, notices_of

_MUCH_FINER = 4 * (1 - 1e-6)
_UNLIKE_STRAYS, _UNLIKE_AREAS = 0.1, 1.5
_BLOCK = 512


@dataclass(frozen=True, kw_only=True)
class _OwnErrors(Surface):
    """The reference on the grid, plus the error of the model's nearest cell. Unadjusted, it is that cell's height."""

    reference: Surface
    on_lattices: Mapping[Grid, tuple[Window, Surface]] = field(default_factory=dict)
    """For each lattice of the model, some of its cells and the reference on them."""

    def subset(self, window: Window) -> _OwnErrors:
        part, on_lattices = super().subset(window), {}
        for placement in part.placements:
            cells, reference = self.on_lattices[placement.tile_set.lattice]
            reach = placement.mapping.reach(window.clipped(self.grid.window)) or cells
            on_lattices[placement.tile_set.lattice] = cells, reference.subset(reach.moved(-cells.top, -cells.left))
        return replace(part, reference=self.reference.subset(window), on_lattices=on_lattices)

    def chunked_readers(self) -> list[ChunkedReader]:
        references = [self.reference, *(reference for _, reference in self.on_lattices.values())]
        return [*super().chunked_readers(), *(reader for part in references for reader in part.chunked_readers())]

    def adjust(self, values: Floats, window: Window, cache: ChunkCache) -> Floats:
        under, inside = np.full(window.shape, np.nan), window.clipped(self.grid.window)
        for placement in self.placements if inside.cells else ():
            cells, reference = self.on_lattices[placement.tile_set.lattice]
            for patch in placement.patches(inside):
                here = patch.window.within(window)
                heights = patch.resample(reference.read(patch.source.moved(-cells.top, -cells.left), cache))
                is_its = len(self.placements) == 1 or values[here] == patch.resample(
                    placement.tile_set.read(patch.source, cache, self.dtype)
                )
                np.copyto(under[here], heights, where=is_its & np.isnan(under[here]))
        heights = super().adjust(values, window, cache) - under + self.reference.read(window, cache)
        return np.asarray(heights, np.result_type(self.dtype, self.reference.dtype))


def on_own_cells(aligned: Aligned, resampling: str) -> Aligned:
    """The same inputs, with no model interpolated or averaged. `resampling` is then about the reference."""
    stack, models = aligned.stack, _models(aligned.stack)
    if all(_lies_on_the_grid(model) for model in models.values()) or _are_averaged_alike(stack):
        return aligned
    if REFERENCE not in stack.models:
        surfaces = {name: _by(model, "unsmoothed") for name, model in models.items() if resampling == "auto"}
    else:
        surfaces = {REFERENCE: _placed(aligned[REFERENCE], stack.grid, resampling, stack[REFERENCE])}
        for name, model in models.items():
            if not _lies_on_the_grid(model):
                dated = replace(aligned[REFERENCE], epoch=aligned[name].epoch or aligned[REFERENCE].epoch)
                surfaces[name] = _own_errors(_by(model, "nearest"), surfaces[REFERENCE], dated, resampling)
    return replace(aligned, stack=stack.with_models(**surfaces))


def _models(stack: Stack) -> dict[str, Surface]:
    return {name: surface for name, surface in stack.models.items() if name != REFERENCE}


def _lies_on_the_grid(model: Surface) -> bool:
    return all(placement.method == "none" for placement in model.placements)


def _are_averaged_alike(stack: Stack) -> bool:
    """Whether models with the same cells all go to the much larger ones of the reference."""
    placements = [placement for model in _models(stack).values() for placement in model.placements]
    return _share_cells(placements) and placements[0].source_cells_per_cell >= _MUCH_FINER


def _share_cells(placements: Sequence[Placement]) -> bool:
    first = placements[0].tile_set
    cells = first.lattice.cut(Window(*first.boxes[0].tolist()))
    mappings = (between(cells, placement.tile_set.lattice) for placement in placements[1:])
    return all(isinstance(mapping, Linear) and mapping.shift is not None for mapping in mappings)


def _by(surface: Surface, method: Method, instead_of: Sequence[Method] | None = None) -> Surface:
    placements = (
        own if own.method == "none" or (instead_of and own.method not in instead_of) else replace(own, method=method)
        for own in surface.placements
    )
    return replace(surface, placements=tuple(placements))


def _placed(reference: Mosaic, grid: Grid, resampling: str, placed: Surface | None = None) -> Surface:
    """The reference's own noise must not shrink for only some of the models, either."""
    placed = placed or Surface.place(reference, grid, resampling)
    return _by(placed, "unsmoothed", ["bilinear"]) if resampling == "auto" else placed


def _own_errors(model: Surface, on_grid: Surface, reference: Mosaic, resampling: str) -> _OwnErrors:
    on_lattices = {}
    for placement in model.placements:
        tiles, reach = placement.tile_set, placement.mapping.reach(model.grid.window)
        cells = Window.around([Window(*box) for box in tiles.boxes.tolist()])
        cells = cells.clipped(reach or cells)
        on_lattices[tiles.lattice] = cells, _placed(reference, tiles.lattice.cut(cells), resampling)
    own = model.grid, model.placements, model.dtype, model.adjustments
    return _OwnErrors(*own, reference=on_grid, on_lattices=on_lattices)


def block_edge(stack: Stack) -> int | None:
    """A block's part of the reference is resampled for each model, and must stay decoded that long. None if it does."""
    if not any(isinstance(model, _OwnErrors) for model in stack.models.values()):
        return None
    storage = stack[REFERENCE].storage()
    edge = math.sqrt(MOST_BYTES / 2 / stack[REFERENCE].dtype.itemsize / storage.source_cells_per_cell)
    # Blocks of long strips are made to fit already.
    return None if edge >= _BLOCK or storage.read_shape[1] > _BLOCK else max(1 << int(math.log2(edge)), 16)


def about_cells(aligned: Aligned, names: Mapping[str, str]) -> list[Notice]:
    """Says where the models' cells still favour some of them."""
    stack, messages = aligned.stack, {}
    models = {names[name]: stack[name] for name in sorted(names, key=names.__getitem__)}
    if _are_averaged_alike(stack):
        messages["coarse-reference"] = (
            "The models were all brought to the much larger cells of the reference. Noise that averages out within "
            "those does not count against them. To judge that too, give a finer reference, or points."
        )
    if _share_cells([placement for model in models.values() for placement in model.placements]):
        return notices_of(messages)
    if REFERENCE not in stack.models:
        moved = {
            name: model
            for name, model in models.items()
            if _strays(model) > _UNLIKE_STRAYS or model.storage().source_cells_per_cell > _UNLIKE_AREAS
        }
        smoothed = any(model.method not in ("unsmoothed", "nearest") for model in moved.values())
        if moved:
            messages["unlike-cells"] = (
                f"The cells of {', '.join(moved)} are not those of the grid, and there is no reference to tell how the "
                "ground runs between them. On rough ground, some of that counts as the models' own noise. "
                + ("And --resampling smooths their noise away: leave it out. " if smoothed else "")
                + "A finer --reference measures each model on its own cells."
            )
        return notices_of(messages)
    references = {name: _reference_of(model, stack) for name, model in models.items()}
    areas = {name: own.storage().source_cells_per_cell for name, own in references.items()}
    strays = {
        name: 0.0 if own.method == "average" and areas[name] >= _MUCH_FINER else _strays(own)
        for name, own in references.items()
    }
    if judged := [
        name
        for name in models
        if strays[name] > min(strays.values()) + _UNLIKE_STRAYS or areas[name] < 1 / _UNLIKE_AREAS
    ]:
        messages["coarse-reference"] = (
            f"The reference had to be interpolated to the cells of {', '.join(judged)}. On rough ground, what it lacks "
            "between its own cells counts as their error. For an even ranking, give a reference with at most half the "
            "cell size of every model, or points."
        )
    counts = [model.storage().source_cells_per_cell for model in models.values()]
    if min(counts) < 1 / _UNLIKE_AREAS and max(counts) > _UNLIKE_AREAS * min(counts):
        messages["unlike-cells"] = (
            "The grid is finer than some of the models, whose cells differ in size. Each cell's error is then "
            "repeated, so slope and roughness are not judged alike. Leave --grid out."
        )
    return notices_of(messages)


def _reference_of(model: Surface, stack: Stack) -> Surface:
    """The reference on most of the model's cells."""
    if isinstance(model, _OwnErrors):
        return model.on_lattices[model.placements[0].tile_set.lattice][1]
    return stack[REFERENCE]


def _strays(surface: Surface) -> float:
    """How far the grid's centres lie from the surface's own, as a mean square in its cells: from 0 to 0.5."""
    if surface.method == "none":
        return 0.0
    spots = np.floor(spread_points(256) * surface.grid.shape) + 0.5
    fractions: Array = (np.array(surface.placements[0].mapping.points(spots[:, 1], spots[:, 0])) - 0.5) % 1
    return float(np.nanmean((fractions * (1 - fractions)).sum(axis=0)))
