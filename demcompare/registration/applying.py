"""Applying a correction, block by block. Its shift and rotation move the georeference; the rest changes cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.surface import Adjustment, Surface
from demcompare.arrays import Array, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels import interpolate
from demcompare.registration.correction import Correction, shifted
from demcompare.registration.curvature import reach_of, smoothed_curvature
from demcompare.registration.terms.term import Places, Term
from demcompare.registration.terms.terrain import Curvature

_ITERATIONS = 4
_CUBIC_REACH = 3


def adjustments_of(corrections: Mapping[str, Correction]) -> dict[str, Callable[[Grid], Adjustment]]:
    """For `Aligned.of`, with models that have been `shifted`."""
    return {name: functools.partial(HeightCorrection, correction) for name, correction in corrections.items()}


def corrected(
    aligned: Aligned,
    corrections: Mapping[str, Correction],
    unchanged: str | None = None,
    grid: Grid | Callable[[Grid], Grid] | None = None,
) -> Aligned:
    """The same inputs, with the models of these names corrected.

    A term that followed a model's own heights would rescale what has really changed in it. With `unchanged`, such terms
    follow the terrain of the model of that name instead.
    """
    moved = {name: shifted(aligned[name], correction) for name, correction in corrections.items()}
    result = Aligned.of(
        {**aligned.models, **moved}, aligned.options, grid=grid, adjustments=adjustments_of(corrections)
    )
    return result if unchanged is None else keeping_change(result, unchanged)


def keeping_change(aligned: Aligned, unchanged: str) -> Aligned:
    """The same corrected models, whose terms now follow the terrain of the model of this name."""
    surfaces = {}
    for name, surface in aligned.stack.models.items():
        first = next(iter(surface.adjustments), None)
        if name != unchanged and isinstance(first, HeightCorrection) and first.follows_terrain:
            first = replace(first, terrain=aligned.stack[unchanged], datum=surface.adjustments[1:])
            surfaces[name] = replace(surface, adjustments=(first, *first.datum))
    return replace(aligned, stack=aligned.stack.with_models(**surfaces))


@dataclass(frozen=True)
class HeightCorrection(Adjustment):
    """All of a correction but its shift and rotation, as an adjustment of a surface."""

    correction: Correction
    grid: Grid
    terrain: Surface | None = None
    """Whose heights and curvature the terms follow, if not the DEM's own."""
    datum: Sequence[Adjustment] = ()
    """What brings the DEM to the datum of that."""

    @property
    def _smoothings(self) -> list[float]:
        return [term.smoothing for term in self.correction.terms if isinstance(term, Curvature)]

    @property
    def follows_terrain(self) -> bool:
        return bool(self._smoothings) or any(term.by_height for term in self.correction.all_terms)

    @functools.cached_property
    def _farthest(self) -> int:
        """The most cells that any is moved by."""
        if not (movers := [term for term in self.correction.terms if term.moves]):
            return 0
        east, north = self._metres(*(axis.ravel() for axis in self.grid.window.points(33)))
        metres = sum(term.farthest_move(Places(east, north, 0 * east)) for term in movers)
        return math.ceil(1.1 * metres / float(self.correction.frame.spacing(self.grid).min()))

    @functools.cached_property
    def halo(self) -> int:
        reaches = [reach_of(metres, self.correction.frame.spacing(self.grid)) for metres in self._smoothings]
        return (self._farthest and self._farthest + _CUBIC_REACH) + max(reaches, default=0)

    def _metres(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        return self.correction.frame.metres(*self.grid.transform.apply(columns, rows), self.grid.crs)

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        if not (terms := self.correction.all_terms):
            return np.asarray(np.add(heights, self.correction.dz, dtype=np.float64)) if self.correction.dz else heights
        columns, rows = np.arange(window.left, window.right) + 0.5, np.arange(window.top, window.bottom) + 0.5
        centres = np.array(np.meshgrid(columns, rows)).reshape(2, -1)
        places = Places(*self._metres(*centres), heights.astype(np.float64).ravel())
        if self._farthest:
            places = replace(places, height=self._moved(places, centres, window))
        own = shape = places.height.reshape(window.shape)
        if self.terrain is not None:
            shape = self.terrain.read(window, cache)
        spacing = self.correction.frame.spacing(self.grid) if self._smoothings else np.ones(2)
        curvature = {metres: smoothed_curvature(shape, metres, spacing).ravel() for metres in self._smoothings}
        places = replace(places, curvature=curvature, of_reference=self.terrain is not None)
        by_height = [term for term in terms if term.by_height]
        rise = self.correction.dz + _rise([term for term in terms if not term.by_height], places)
        if self.terrain is not None and by_height:
            converted = functools.reduce(lambda values, step: step.apply(values, window, cache), self.datum, own)
            places = _without_change(by_height, places, (shape + own - converted).ravel() - rise)
        return np.asarray(own + (rise + _rise(by_height, places)).reshape(window.shape))

    def _moved(self, places: Places, centres: Array, window: Window) -> Array:
        """The heights that the terms move onto each cell. A void stays one, so that no block gains cells."""
        movers = [term for term in self.correction.terms if term.moves]
        source = np.pad(places.height.reshape(window.shape), _CUBIC_REACH, constant_values=np.nan)
        cells = source, window.top - _CUBIC_REACH, window.left - _CUBIC_REACH
        from_metres, heights = self.correction.frame.from_metres(self.grid), places.height
        # How far a lean moves a cell depends on the height that it comes from.
        for _ in range(_ITERATIONS if any(term.by_height for term in movers) else 1):
            east, north = np.sum([term.move(replace(places, height=heights)) for term in movers], axis=0)
            moves = np.outer(from_metres[:, 0], east) + np.outer(from_metres[:, 1], north)
            columns, rows = centres - moves.clip(-self._farthest, self._farthest)
            heights, beside_voids = np.empty((2, len(rows)))
            interpolate.cubic(*cells, columns, rows, heights)
            interpolate.bilinear(*cells, columns, rows, beside_voids)
            heights = np.where(np.isnan(heights), beside_voids, heights)
        return np.where(np.isnan(places.height), np.nan, heights)

    def subset(self, window: Window) -> HeightCorrection:
        if self.terrain is None:
            return self
        return replace(self, terrain=self.terrain.subset(window), datum=[step.subset(window) for step in self.datum])

    def chunked_readers(self) -> list[ChunkedReader]:
        return [] if self.terrain is None else self.terrain.chunked_readers()


def _rise(terms: Sequence[Term], places: Places) -> Array:
    return sum((term.rise(places) for term in terms), np.zeros(len(places.east)))


def _without_change(terms: Sequence[Term], places: Places, wanted: Array) -> Places:
    """With the heights that the DEM would have had, for these terms to bring it to the wanted ones."""

    def lacking(heights: Array) -> Array:
        return np.asarray(wanted - heights - _rise(terms, replace(places, height=heights)))

    scale = 1 + sum(getattr(term, "height_scale", 0.0) for term in terms)
    heights = wanted
    for _ in range(_ITERATIONS):
        heights = heights + lacking(heights) / scale
    return replace(places, height=np.where(np.isnan(wanted), places.height, heights))
