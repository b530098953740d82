"""Estimating a correction from a bounded sample of the whole area, and applying it to a pair."""

from __future__ import annotations

import functools

from demcompare.align.overlap import own_grid
from demcompare.align.scene import Scene
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.inputs.pair import OpenedPair
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Masks
from demcompare.registration.correction import Correction, Frame, HeightCorrection
from demcompare.registration.estimate import estimate
from demcompare.registration.heights import Terms
from demcompare.registration.sample import EDGE, MARGIN, SampledPatch

_PATCHES, _PATCHES_FOR_CURVES, FEW_PATCHES = 48, 192, 9
_CELLS = 250_000
_COARSER = 6


def frame_of(dem: Mosaic) -> Frame:
    grid = own_grid(dem)
    x, y = grid.centre
    return Frame(
        wkt=grid.crs,
        origin=(x, y),
        metres_per_unit=ground.metres_per_unit_at(grid.crs, x, y),
        radius=ground.radius(grid),
    )


def widened_scene(pair: OpenedPair, options: Masks, dem: Mosaic, coarser: int = 1) -> Scene:
    """Around the overlap as well, since a shifted DEM may belong there."""

    def widened(grid: Grid) -> Grid:
        grid = grid.coarsened(coarser)
        return grid.cut(grid.window.padded(EDGE, EDGE))

    masks = Masks(include=options.include, exclude=options.exclude, mask_crs=options.mask_crs)
    return OpenedPair.of(dem, pair.reference, masks, reshape=widened).scene


def _estimate(scene: Scene, frame: Frame, terms: Terms, engine: Engine, wanted: int) -> Correction | None:
    windows = sample_windows(scene, EDGE, 8 * wanted, MARGIN, inset=EDGE)
    works = (Work(SampledPatch.read, part, (window,)) for window, part in windows)
    return estimate(first_useful(engine, works, wanted, lambda patch: patch.useful), scene, frame, terms, _CELLS)


def estimate_correction(pair: OpenedPair, options: Masks, terms: Terms, engine: Engine) -> Correction:
    frame = frame_of(pair.dem)
    wanted = _PATCHES_FOR_CURVES if terms.systematic else _PATCHES
    found = _estimate(widened_scene(pair, options, pair.dem), frame, terms, engine, wanted)
    if (found is None or not found.horizontal_determined) and min(pair.scene.grid.shape) >= EDGE * 2:
        # The shift may be longer than the margin; larger cells see farther.
        rough = _estimate(widened_scene(pair, options, pair.dem, _COARSER), frame, Terms(), engine, FEW_PATCHES)
        if rough is not None and rough.horizontal_determined:
            rest = _estimate(widened_scene(pair, options, rough.shifted(pair.dem)), frame, terms, engine, wanted)
            if rest is not None and rest.horizontal_determined:
                names = ("dx", "dy", *(("dx_degrees", "dy_degrees") if rest.dx_degrees is not None else ()))
                return rest.model_copy(update={name: getattr(rest, name) + getattr(rough, name) for name in names})
    if found is None:
        raise InputError(
            "The models have too few valid cells in common to estimate a correction. Check the masks and voids."
        )
    return found


def corrected(pair: OpenedPair, correction: Correction, options: Masks) -> OpenedPair:
    heights = functools.partial(HeightCorrection, correction)
    return OpenedPair.of(correction.shifted(pair.dem), pair.reference, options, heights)
