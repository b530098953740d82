"""Estimating a rigid motion from a bounded sample of the whole area: a shift, and perhaps a tilt and a rotation."""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import sample_of
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.options.groups import Masks
from demcompare.registration.applying import corrected
from demcompare.registration.correction import Correction, Rotation, StandardErrors
from demcompare.registration.estimate import COARSER, Similarity, estimate, estimate_similarity
from demcompare.registration.fit import Terms
from demcompare.registration.frame import Frame
from demcompare.registration.sample import EDGE, MARGIN, SampledPatch

PATCHES, FEW_PATCHES = 48, 9
_CELLS = 250_000
_MOST_COARSER = 12


def widened_stack(pair: Aligned, correction: Correction | None = None, coarser: int = 1) -> Stack:
    """A stack that reaches beyond the overlap, since a shifted DEM may belong there."""

    def widened(grid: Grid) -> Grid:
        grid = grid.coarsened(coarser)
        return grid.cut(grid.window.padded(EDGE, EDGE))

    masks = Masks(include=pair.options.include, exclude=pair.options.exclude, mask_crs=pair.options.mask_crs)
    models = replace(pair, models={DEM: pair[DEM], REFERENCE: pair[REFERENCE]}, options=masks)
    return corrected(models, {DEM: correction} if correction else {}, grid=widened).stack


def _patches(stack: Stack, engine: Engine, wanted: int) -> list[SampledPatch]:
    def reading(window: Window, part: Stack) -> Work[SampledPatch]:
        return Work(SampledPatch.read, part, (window,))

    return sample_of(
        stack, engine, reading, lambda patch: patch.useful, edge=EDGE, wanted=wanted, halo=MARGIN, inset=EDGE
    )


@dataclass(frozen=True)
class MotionEstimator:
    """Each estimate is of what is left after the DEM has been moved by an earlier one."""

    pair: Aligned
    engine: Engine
    narrowed: Callable[[Stack], Stack]
    patches: int = PATCHES
    further: Correction | None = None
    """Whose further terms the DEM gets first."""

    def estimate(self, terms: Terms, near: Correction | None = None) -> Correction:
        """`near` is an earlier answer. Its further terms are kept, and the search starts from its motion."""
        estimator, correction = replace(self, further=near), None
        if near is not None and near.horizontal_determined:
            correction = estimator._near(terms, near)
        if correction is None and terms.rotation:
            correction = estimator._with_rotation(terms)
        if (correction := correction or estimator._with_shift(terms)) is None:
            raise InputError(
                "The models have too few valid cells in common to estimate a correction. Check the masks and voids."
            )
        return correction._with(systematic=near.systematic, terms=near.terms) if near else correction

    @functools.cached_property
    def frame(self) -> Frame:
        return Frame.of(own_grid(self.pair[DEM]))

    @property
    def _can_look_farther(self) -> bool:
        """A shift may be longer than the margin, and larger cells see farther."""
        return min(self.pair.grid.shape) >= EDGE * 2

    def _stack(self, earlier: Similarity, coarser: int) -> Stack:
        start = Correction(dx=0, dy=0, dz=0, frame=self.frame)
        if self.further is not None:
            start = start._with(systematic=self.further.systematic, terms=self.further.terms)
        changes = start.all_terms or earlier != Similarity()
        return self.narrowed(widened_stack(self.pair, _after(start, earlier) if changes else None, coarser))

    def _correction(self, terms: Terms, earlier: Similarity, coarser: int = 1) -> Correction | None:
        stack = self._stack(earlier, coarser)
        patches = _patches(stack, self.engine, FEW_PATCHES if coarser > 1 else self.patches)
        rest = estimate(patches, stack.grid, self.frame, terms, round(_CELLS * (self.patches / PATCHES) ** 1.5))
        return rest and _after(rest, earlier)

    def _similarity(self, terms: Terms, earlier: Similarity, coarser: int = 1) -> Similarity | None:
        stack = self._stack(earlier, coarser)
        rest = estimate_similarity(
            _patches(stack, self.engine, self.patches), stack.grid, self.frame, terms, _CELLS // 2
        )
        return rest and earlier.then(rest)

    def _near(self, terms: Terms, near: Correction) -> Correction | None:
        factor = cmath.rect(near.rotation.scale, math.radians(near.rotation.degrees)) if near.rotation else 1
        earlier = Similarity(factor, complex(near.dx, near.dy))
        if terms.rotation:
            return self._turned(terms, self._similarity(terms, earlier))
        rest = self._correction(terms, earlier)
        return rest if rest is not None and rest.horizontal_determined else None

    def _with_shift(self, terms: Terms) -> Correction | None:
        near = self._correction(terms, Similarity())
        found = near is not None and (near.horizontal_determined or "shift" in near.left_out)
        if not found and self._can_look_farther:
            rough = self._correction(Terms(), Similarity(), COARSER)
            if rough is not None and rough.horizontal_determined:
                return self._near(replace(terms, rotation=False), rough) or near
        return near

    def _with_rotation(self, terms: Terms) -> Correction | None:
        similarity = self._similarity(terms, Similarity())
        if similarity is None and self._can_look_farther:
            # Over a large area, a small angle moves the corners far.
            coarser = max(COARSER, min(self.pair.grid.shape) // (8 * EDGE))
            rough = self._similarity(Terms(terms.tilt), Similarity(), min(coarser, _MOST_COARSER))
            similarity = rough and self._similarity(terms, rough)
        return self._turned(terms, similarity)

    def _turned(self, terms: Terms, similarity: Similarity | None) -> Correction | None:
        """The heights are fitted last, to the DEM as it lies once it is turned."""
        if similarity is not None and similarity.harmful:
            unturned = self._with_shift(terms)
            return unturned and unturned._with(left_out=[*unturned.left_out, "rotation"])
        if similarity is None or (correction := self._correction(terms, similarity)) is None:
            return None
        dx, dy, scale, angle = similarity.errors
        errors = dict(correction.standard_error) | {"dx": dx, "dy": dy, "scale": scale, "rotation": math.degrees(angle)}
        left_out = [kind for kind in correction.left_out if kind != "shift"]
        return correction._with(standard_error=StandardErrors(**errors), horizontal_determined=True, left_out=left_out)


def _after(rest: Correction, earlier: Similarity) -> Correction:
    dx, dy = rest.dx + earlier.shift.real, rest.dy + earlier.shift.imag
    rotation = None if earlier.factor == 1 else Rotation.of(earlier.factor)
    return rest._with(dx=dx, dy=dy, **rest.frame.in_degrees(dx, dy), rotation=rotation)
