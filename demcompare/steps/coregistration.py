"""Estimating a correction from a bounded sample, over the whole area and for each tile of it."""

from __future__ import annotations

import itertools
import json
import os
from pathlib import Path

import pydantic

from demcompare.align.overlap import own_grid
from demcompare.align.scene import Scene
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.commands import CompareOptions
from demcompare.options.groups import Masks
from demcompare.registration.correction import FORMAT, Correction, Frame
from demcompare.registration.estimate import estimate
from demcompare.registration.heights import Terms
from demcompare.registration.sample import EDGE, MARGIN, SampledPatch
from demcompare.results.comparison import TileShift
from demcompare.steps.inputs import OpenedPair
from demcompare.steps.pilot import first_useful, sample_windows, spread_points

_PATCHES, _PATCHES_FOR_CURVES, _PATCHES_IN_A_TILE = 48, 192, 9
_CELLS, _CELLS_IN_A_TILE = 250_000, 30_000
_COARSER = 6
_MOST_TILES = 100_000


def read_correction(given: object) -> Correction:
    """From correction.json or its folder. In Python it may also be a result's own `correction`."""
    if isinstance(given, Correction):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"correction cannot be a {type(given).__name__}. Give a path, or a result's correction.")
    path = Path(given, "correction.json") if os.path.isdir(given) else Path(given)
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if isinstance(stored, dict) and stored.get("format") not in (None, FORMAT):
            raise InputError(
                f"{path} has format {stored['format']}, and this release reads {FORMAT}. Upgrade demcompare."
            )
        return Correction.model_validate(stored)
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        cause: object = error
        if isinstance(error, pydantic.ValidationError):
            cause = " ".join(map(str, (*error.errors()[0]["loc"], error.errors()[0]["msg"])))
        raise InputError(
            f"{path} is not a readable correction ({cause}). Give a correction.json from demcompare."
        ) from error


def _frame(dem: Mosaic) -> Frame:
    grid = own_grid(dem)
    x, y = grid.centre
    return Frame(
        wkt=grid.crs,
        origin=(x, y),
        metres_per_unit=ground.metres_per_unit_at(grid.crs, x, y),
        radius=ground.radius(grid),
    )


def _scene(pair: OpenedPair, options: Masks, dem: Mosaic, coarser: int = 1) -> Scene:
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


def _estimate_in_full(pair: OpenedPair, options: CompareOptions, engine: Engine) -> Correction:
    frame, terms = _frame(pair.dem), Terms(options.tilt, options.systematic, options.smoothing)
    wanted = _PATCHES_FOR_CURVES if options.systematic else _PATCHES
    found = _estimate(_scene(pair, options, pair.dem), frame, terms, engine, wanted)
    if (found is None or not found.horizontal_determined) and min(pair.scene.grid.shape) >= EDGE * 2:
        # The shift may be longer than the margin; larger cells see farther.
        rough = _estimate(_scene(pair, options, pair.dem, _COARSER), frame, Terms(), engine, _PATCHES_IN_A_TILE)
        if rough is not None and rough.horizontal_determined:
            rest = _estimate(_scene(pair, options, rough.shifted(pair.dem)), frame, terms, engine, wanted)
            if rest is not None and rest.horizontal_determined:
                names = ("dx", "dy", *(("dx_degrees", "dy_degrees") if rest.dx_degrees is not None else ()))
                return rest.model_copy(update={name: getattr(rest, name) + getattr(rough, name) for name in names})
    if found is None:
        raise InputError(
            "The models have too few valid cells in common to estimate a correction. Check the masks and voids."
        )
    return found


def wanted_correction(pair: OpenedPair, options: CompareOptions, engine: Engine) -> Correction | None:
    if options.correction is not None:
        return read_correction(options.correction)
    return (
        _estimate_in_full(pair, options, engine) if options.coregister or options.tilt or options.systematic else None
    )


def shift_field(pair: OpenedPair, options: Masks, metres: float, engine: Engine) -> list[TileShift]:
    """The shift of the DEM as delivered, for each square of the area that has data."""
    scene, frame = _scene(pair, options, pair.dem), _frame(pair.dem)
    width, height = (round(metres / size) for size in ground.central_cell_size(scene.grid))
    covered = min(surface.covered_cells for surface in scene.surfaces)
    if min(width, height) < 32 or covered / (width * height) > _MOST_TILES:
        raise InputError(
            f"--shift-field {metres:g} gives tiles under 32 cells wide, or over {_MOST_TILES:,} of them. Give more "
            "metres."
        )
    rows, columns = (
        [*range(EDGE, size - EDGE, step), size - EDGE]
        for size, step in zip(scene.grid.shape, (height, width), strict=True)
    )
    layout = Layout(rows, columns, range(len(rows)), range(len(columns)), (MARGIN, MARGIN + EDGE))
    works = [Work(_tile_shift, part, (layout.window(task), frame)) for task, part in layout.tasks(scene)]
    return sorted(filter(None, engine.map("Shift field", works)), key=lambda tile: (-tile.y, tile.x))


def _tile_shift(scene: Scene, cache: ChunkCache, tile: Window, frame: Frame) -> TileShift | None:
    counts = -(-tile.height // EDGE), -(-tile.width // EDGE)
    spots = dict.fromkeys(map(tuple, (spread_points(8 * _PATCHES_IN_A_TILE) * counts).astype(int).tolist()))
    windows = (
        Window(0, EDGE, 0, EDGE).moved(tile.top + j * EDGE, tile.left + i * EDGE).clipped(tile) for j, i in spots
    )
    useful = (patch for window in windows if (patch := SampledPatch.read(scene, cache, window)).useful)
    found = estimate(list(itertools.islice(useful, _PATCHES_IN_A_TILE)), scene, frame, Terms(), _CELLS_IN_A_TILE)
    if found is None:
        return None
    place = scene.grid.cut(tile)
    return TileShift(
        x=place.centre[0],
        y=place.centre[1],
        bounds=list(place.bounds),
        dx=found.dx,
        dy=found.dy,
        dz=found.dz,
        horizontal_determined=found.horizontal_determined,
        standard_error=found.standard_error,
        converged=found.converged,
    )
