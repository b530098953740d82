"""How xarray is to see a grid: with the coordinates and the chunks of the input whose cells it has.

xarray drops the labels that two arrays do not share, so a result must have its input's coordinates to the last bit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from demcompare.align.mapping import Linear
from demcompare.align.overlap import own_grid
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.io.output import writers
from demcompare.io.rasters.labelled import given_array, grid_mapping_name
from demcompare.io.rasters.mosaic import Mosaic

_SAME_LABEL = 0.01
"""In cells. Coordinates in float32 are no closer to the cells' centres than this."""


@dataclass(frozen=True)
class Labels:
    dims: tuple[str, str] = ("y", "x")
    axes: dict[str, Any] = field(default_factory=dict)
    """The coordinates along them, with north up. A turned grid has none."""
    flips: tuple[bool, bool] = (False, False)
    """Whether the input runs from the south, and from the east."""
    scalars: dict[str, Any] = field(default_factory=dict)
    chunks: tuple[tuple[int, ...], ...] | None = None
    """In the input's order, if it is a Dask array."""

    @classmethod
    def on(cls, grid: Grid, models: Sequence[Mosaic]) -> Labels:
        """Those of the first model that has the grid's cells. The others add their scalar coordinates to its own."""
        placed: list[tuple[Mosaic, tuple[int, int] | None]]
        placed = [(model, start) for model in models if (start := _start_in(model, grid)) is not None]
        scalars: dict[str, Any] = {}
        for model in [*(model for model, _ in placed[:1]), *models]:
            scalars = scalars_of(model) | scalars
        usual = {name: axis for name, axis in writers.coordinates(grid).items() if name in ("y", "x")}
        # Cells that a correction has moved are no model's, but keep the first one's dimensions and chunks.
        (model, start), axes = placed[0] if placed else (models[0], None), {}
        array = given_array(model.source)
        dims, flips = ("y", "x"), (False, False) if array is None else model.tiles[0].flips
        if array is not None and (usual or placed):
            dims = str(array.dims[0]), str(array.dims[1])
        for axis, name in enumerate(("y", "x") if usual else ()):
            _, computed, attributes = usual[name]
            if start is None:
                axes[dims[axis]] = (dims[axis],), computed, attributes
                continue
            if array is not None and dims[axis] in array.coords:
                given, attributes = array[dims[axis]].to_numpy(), array[dims[axis]].attrs or attributes
                given = given[::-1] if flips[axis] else given
            else:
                given = _centres_of(model, axis)
            cell = grid.cell_size[1 - axis]
            axes[dims[axis]] = (dims[axis],), _taken(given, start[axis], computed, cell), attributes
        own_chunks = (_chunks_of(other, grid, corner) for other, corner in placed or [(model, None)])
        chunks = next(filter(None, own_chunks), None)
        return cls(dims, axes, flips, scalars, chunks)


def scalars_of(model: Mosaic) -> dict[str, Any]:
    """An array's scalar coordinates, such as its time, less the one that holds its CRS."""
    if (array := given_array(model.source)) is None:
        return {}
    own = {str(name): coordinate.variable for name, coordinate in array.coords.items() if coordinate.ndim == 0}
    return {name: value for name, value in own.items() if name not in (grid_mapping_name(array), "spatial_ref")}


def differing_scalars(models: Sequence[Mosaic]) -> list[str]:
    """The names of the scalar coordinates that some models have, but not all alike."""
    first, *others = scalars = [scalars_of(model) for model in models]
    return [
        name
        for name in dict.fromkeys(name for own in scalars for name in own)
        if not (name in first and all(name in own and own[name].equals(first[name]) for own in others))
    ]


def _start_in(model: Mosaic, grid: Grid) -> tuple[int, int] | None:
    """The model's row and column at the grid's corner, if the two have the same cells."""
    own = own_grid(model)
    if not crss.same(own.crs, grid.crs):
        return None
    return Linear.over(grid.transform.onto(own.transform), grid.window).shift


def _centres_of(model: Mosaic, axis: int) -> Array:
    """As its Zarr store or NetCDF file has them, or else as rioxarray works them out."""
    grid = own_grid(model)
    a, _, c, _, e, f = grid.transform
    step, edge = (a, c) if axis else (e, f)
    computed = np.arange(grid.shape[axis]) * step + (0.5 * step + edge)
    if model.centres is None:
        return computed
    stored = model.centres[axis][:: -1 if model.tiles[0].flips[axis] else 1]
    return stored if np.abs(stored - computed).max() <= _SAME_LABEL * abs(step) else computed


def _taken(given: Array, first: int, computed: Array, cell: float) -> Array:
    """The given labels from `first` on. Where the grid reaches beyond them, it has the computed ones."""
    index = first + np.arange(len(computed))
    labels: Array = given[index.clip(0, len(given) - 1)]
    if first >= 0 and index[-1] < len(given):
        return labels
    return np.where(np.abs(labels - computed) <= _SAME_LABEL * cell, labels, computed)


def _chunks_of(model: Mosaic, grid: Grid, start: tuple[int, int] | None) -> tuple[tuple[int, ...], ...] | None:
    """On a part of the array they are of one size but for the last, since Zarr takes no others."""
    if (array := given_array(model.source)) is None or array.chunks is None:
        return None
    if start == (0, 0) and array.shape == grid.shape:
        return array.chunks
    return tuple(even_chunks(size, max(sizes)) for size, sizes in zip(grid.shape, array.chunks, strict=True))


def even_chunks(size: int, edge: int) -> tuple[int, ...]:
    return (edge,) * (size // edge) + ((size % edge,) if size % edge else ())
