"""The warnings that only a comparison of rasters has."""

import math
from dataclasses import replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Method, Surface
from demcompare.analyses.area_weights import ByArea
from demcompare.analyses.cells import CellAccount
from demcompare.analyses.shift_hint import ShiftHint
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.records import Notice
from demcompare.stats.statistics import NMAD_FACTOR, Statistics

_WINDOWS, _EDGE, _SOURCE_EDGE = 4, 64, 512
_LEAST_CELLS = 100
_LEFT = math.sqrt(0.5)
"""If less of the scatter than this is left, most of the variance is gone."""


def why_nothing_was_compared(cells: CellAccount) -> str:
    if cells.beyond_max_dh:
        return f"No valid cell is left: all {cells.beyond_max_dh:,} differ by more than --max-dh. Raise it."
    if cells.masked:
        return f"No valid cell is left: the masks leave out all {cells.masked:,}. Check --include and --exclude."
    return (
        f"No cell is valid in both models. Of {cells.total:,} in the overlap, the DEM has {cells.void_in_reference:,} "
        f"and the reference {cells.void_in_dem:,}. Check --dem-nodata and --reference-nodata."
    )


def cell_area(by_area: ByArea | None) -> list[Notice]:
    if by_area is None:
        return []
    message = (
        f"The cells' areas differ by a factor of {by_area.cell_ratio:.3g} with latitude, and each counts once. By "
        f"area, the mean is {by_area.mean:.4g} m and the RMSE {by_area.rmse:.4g} m."
    )
    return [Notice(code="cell-area", message=message)]


def likely_shift(hint: ShiftHint | None, errors: Statistics, grid: Grid, *, corrected: bool) -> list[Notice]:
    """Warns if the errors follow the aspect closely, and that makes up a fair part of their scatter."""
    if hint is None or hint.dx is None or hint.dy is None or (hint.r_squared or 0) < 0.6:
        return []
    size = math.hypot(hint.dx, hint.dy)
    if (hint.explained or 0) < 0.25 * (errors.nmad or 0) or size < 0.05 * min(ground.central_cell_size(grid)):
        return []
    remedy = "The correction has not removed it; try --shift-field." if corrected else "Remove it with --coregister."
    message = (
        f"The errors depend on aspect as if the DEM were shifted by roughly {_rounded(size)} m: it would have to move "
        f"{_rounded(abs(hint.dx))} m {'east' if hint.dx > 0 else 'west'} and {_rounded(abs(hint.dy))} m "
        f"{'north' if hint.dy > 0 else 'south'}. {remedy}"
    )
    return [Notice(code="likely-shift", message=message)]


def _rounded(metres: float) -> str:
    return f"{float(f'{metres:.2g}'):g}"


def resampling_error(pair: Stack, errors: Statistics, engine: Engine) -> list[Notice]:
    """Whether the errors are mostly the resampling's own, tried in a few windows.

    Another way of resampling changes each error by some amount. If a multiple of that change cancels most of the
    errors, they come from the terrain's detail, and not from the DEM.
    """
    resampled = [surface for surface in pair.models.values() if surface.method != "none"]
    if not resampled or (errors.nmad or 0) < 0.001:
        return []
    finest = max(surface.storage().source_cells_per_cell for surface in resampled)
    edge = int(np.clip(_SOURCE_EDGE / math.sqrt(finest), 8, _EDGE))
    works = (Work(_alternatives, part, (window,)) for window, part in sample_windows(pair, edge, 12 * _WINDOWS))
    samples = first_useful(engine, works, _WINDOWS, lambda sample: bool(np.isfinite(sample[""]).any()))
    outcomes = []
    for flag in {flag for sample in samples for flag in sample} - {""}:
        dh, other = (
            np.concatenate([sample[name].ravel() for sample in samples if flag in sample]) for name in ("", flag)
        )
        both = np.isfinite(dh + other)
        # The windows must speak for the whole.
        if both.sum() >= _LEAST_CELLS and (scatter := _nmad(dh[both])) > (errors.nmad or 0) / 2:
            dh, change = dh[both], (other - dh)[both]
            left = min(_nmad(dh + multiple * change) for multiple in (0.5, 0.75, 1, 1.5, 2, 3))
            if left < _LEFT * scatter:
                outcomes.append((_nmad(dh + change), flag, scatter))
    if not outcomes:
        return []
    other_scatter, flag, scatter = min(outcomes)
    message = (
        "Most of the errors come from putting the models on one grid: the terrain has detail that their cells hold "
        f"differently. In a sample, NMAD is {scatter:.3g} m, and would be about {other_scatter:.3g} m with {flag}. Use "
        "average if the coarser model's heights are means over its cells, and bilinear or cubic if they are points."
    )
    return [Notice(code="resampling-error", message=message)]


def _nmad(values: Array) -> float:
    return float(NMAD_FACTOR * np.median(np.abs(values - np.median(values))))


def _alternatives(pair: Stack, cache: ChunkCache, window: Window) -> dict[str, Array]:
    """The errors as they are, under no name, and as they would be with each of some flags."""
    errors = {"": pair.dh(cache, window)}
    for name, surface in pair.models.items():
        if surface.method == "none":
            continue
        ratio = surface.storage().source_cells_per_cell
        methods: list[Method] = ["cubic", "bilinear", "average"] if ratio > 2 else ["cubic"]
        for method in set(methods) - {surface.method}:
            changed = pair.with_models(**{name: _resampled(surface, method)})
            errors[f"--resampling {method}"] = changed.dh(cache, window)
        if ratio < 0.5:
            from scipy import ndimage

            # On the coarser grid, the other model's detail would not count.
            fine = pair[REFERENCE].read(window, cache) if name == DEM else -pair[DEM].read(window, cache)
            smooth = ndimage.gaussian_filter(fine, 0.3 / math.sqrt(ratio), mode="constant", cval=np.nan, truncate=2.0)
            errors["--grid coarser"] = errors[""] + fine - smooth
    return errors


def _resampled(surface: Surface, method: Method) -> Surface:
    placements = (
        placed if placed.method == "none" else replace(placed, method=method) for placed in surface.placements
    )
    return replace(surface, placements=tuple(placements))
