"""Estimating a correction from a bounded sample of the whole area, applying it to models, and the doubts about it."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Masks
from demcompare.records import Notice, notices_of
from demcompare.registration.correction import Correction, Frame, HeightCorrection, Rotation, StandardErrors, shifted
from demcompare.registration.estimate import Similarity, estimate, estimate_similarity
from demcompare.registration.fit import Terms
from demcompare.registration.sample import EDGE, MARGIN, SampledPatch
from demcompare.stats.statistics import Statistics

PATCHES, _PATCHES_FOR_CURVES, FEW_PATCHES = 48, 192, 9
_CELLS = 250_000
_COARSER, _MOST_COARSER = 6, 12


def frame_of(dem: Mosaic) -> Frame:
    grid = own_grid(dem)
    x, y = grid.centre
    return Frame(
        wkt=grid.crs,
        origin=(x, y),
        metres_per_unit=ground.metres_per_unit_at(grid.crs, x, y),
        radius=ground.radius(grid),
    )


def widened_stack(pair: Aligned, dem: Mosaic, coarser: int = 1) -> Stack:
    """A stack that reaches beyond the overlap, since a shifted DEM may belong there."""

    def widened(grid: Grid) -> Grid:
        grid = grid.coarsened(coarser)
        return grid.cut(grid.window.padded(EDGE, EDGE))

    masks = Masks(include=pair.options.include, exclude=pair.options.exclude, mask_crs=pair.options.mask_crs)
    return Aligned.of({DEM: dem, REFERENCE: pair[REFERENCE]}, masks, grid=widened).stack


def _patches(stack: Stack, engine: Engine, wanted: int) -> list[SampledPatch]:
    windows = sample_windows(stack, EDGE, 8 * wanted, MARGIN, inset=EDGE)
    works = (Work(SampledPatch.read, part, (window,)) for window, part in windows)
    return first_useful(engine, works, wanted, lambda patch: patch.useful)


@dataclass(frozen=True)
class _Estimator:
    """Each estimate is of what is left after the DEM has been moved by an earlier one."""

    pair: Aligned
    engine: Engine
    frame: Frame
    narrowed: Callable[[Stack], Stack]

    @property
    def can_look_farther(self) -> bool:
        """A shift may be longer than the margin, and larger cells see farther."""
        return min(self.pair.grid.shape) >= EDGE * 2

    def _stack(self, earlier: Similarity, coarser: int) -> Stack:
        nothing = Correction(dx=0, dy=0, dz=0, frame=self.frame)
        dem = self.pair[DEM] if earlier == Similarity() else shifted(self.pair[DEM], _after(nothing, earlier))
        return self.narrowed(widened_stack(self.pair, dem, coarser))

    def correction(self, terms: Terms, earlier: Similarity, coarser: int = 1) -> Correction | None:
        wanted = FEW_PATCHES if coarser > 1 else _PATCHES_FOR_CURVES if terms.systematic else PATCHES
        stack = self._stack(earlier, coarser)
        rest = estimate(_patches(stack, self.engine, wanted), stack.grid, self.frame, terms, _CELLS)
        return rest and _after(rest, earlier)

    def similarity(self, terms: Terms, earlier: Similarity, coarser: int = 1) -> Similarity | None:
        stack = self._stack(earlier, coarser)
        rest = estimate_similarity(_patches(stack, self.engine, PATCHES), stack.grid, self.frame, terms, _CELLS // 2)
        return rest and earlier.then(rest)


def _after(rest: Correction, earlier: Similarity) -> Correction:
    dx, dy = rest.dx + earlier.shift.real, rest.dy + earlier.shift.imag
    rotation = None if earlier.factor == 1 else Rotation.of(earlier.factor)
    changes = {"dx": dx, "dy": dy, **rest.frame.in_degrees(dx, dy), "rotation": rotation}
    return Correction.model_validate(dict(rest) | changes)


def estimate_correction(
    pair: Aligned, terms: Terms, engine: Engine, narrowed: Callable[[Stack], Stack] = lambda stack: stack
) -> Correction:
    """`narrowed` may select fewer cells than the masks do."""
    estimator = _Estimator(pair, engine, frame_of(pair[DEM]), narrowed)
    correction = (_with_rotation(estimator, terms) if terms.rotation else None) or _with_shift(estimator, terms)
    if correction is None:
        raise InputError(
            "The models have too few valid cells in common to estimate a correction. Check the masks and voids."
        )
    return correction


def _with_shift(estimator: _Estimator, terms: Terms) -> Correction | None:
    near = estimator.correction(terms, Similarity())
    if (near is None or not near.horizontal_determined) and estimator.can_look_farther:
        rough = estimator.correction(Terms(), Similarity(), _COARSER)
        if rough is not None and rough.horizontal_determined:
            rest = estimator.correction(terms, Similarity(shift=complex(rough.dx, rough.dy)))
            if rest is not None and rest.horizontal_determined:
                return rest
    return near


def _with_rotation(estimator: _Estimator, terms: Terms) -> Correction | None:
    """The heights are fitted last, to the DEM as it lies once it is turned."""
    similarity = estimator.similarity(terms, Similarity())
    if similarity is None and estimator.can_look_farther:
        # Over a large area, a small angle moves the corners far.
        coarser = max(_COARSER, min(estimator.pair.grid.shape) // (8 * EDGE))
        rough = estimator.similarity(Terms(), Similarity(), min(coarser, _MOST_COARSER))
        similarity = rough and estimator.similarity(terms, rough)
    if similarity is None or (correction := estimator.correction(terms, similarity)) is None:
        return None
    dx, dy, scale, angle = similarity.errors
    errors = dict(correction.standard_error) | {"dx": dx, "dy": dy, "scale": scale, "rotation": math.degrees(angle)}
    return correction.model_copy(update={"standard_error": StandardErrors(**errors), "horizontal_determined": True})


def corrected(aligned: Aligned, corrections: Mapping[str, Correction]) -> Aligned:
    """The same inputs, with the models of these names corrected."""
    moved = {name: shifted(aligned[name], correction) for name, correction in corrections.items()}
    heights = {name: functools.partial(HeightCorrection, correction) for name, correction in corrections.items()}
    return Aligned.of({**aligned.models, **moved}, aligned.options, adjustments=heights)


def about_correction(
    correction: Correction | None, before: Statistics | None, after: Statistics, *, rotation: bool = False
) -> list[Notice]:
    """`rotation` is whether one was asked for."""
    if correction is None or before is None:
        return []
    messages = {}
    if not correction.horizontal_determined:
        messages["shift-undetermined"] = (
            "The terrain does not fix a horizontal shift, as on a plain or one even slope. Only heights were corrected."
        )
    elif rotation and correction.standard_error.rotation is None:
        messages["rotation-undetermined"] = (
            "The terrain fixes a shift, but not a rotation and a scale: its relief may lie in one small part. The DEM "
            "was not turned."
        )
    if not correction.converged:
        messages["not-converged"] = (
            f"The correction had not settled after {correction.iterations} iterations. Mask what has changed between "
            "the models."
        )
    allowed = 1.05 if (after.rmse or 0) > (before.rmse or 0) else 1.1
    if before.nmad and after.nmad and after.nmad > allowed * before.nmad:
        messages["correction-worsens"] = (
            f"The correction raises NMAD from {before.nmad:.3f} to {after.nmad:.3f} m. It does not suit this pair."
        )
    return notices_of(messages)
