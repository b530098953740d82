"""The close-ups of the faults and the likeliest notes: their cells are read again, and painted for the page."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.report.colours import DIVERGING, HEIGHTS, painted, rgb
from demcompare.report.layers import Closeup
from demcompare.report.pictures import shade
from demcompare.report.words import metres
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.delivery import moved_between, window_of
from demcompare.workflows.accept.findings import MOST_LISTED, Finding
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.products import SURFACE_FOLDER

_MOST_CLOSEUPS = {"fail": 120, "note": 36}
_PIXELS, _WIDEST = 200, 2000


def _stride(window: Window) -> int:
    return -(-max(window.shape) // _PIXELS)


def _cells(stack: Stack, cache: ChunkCache, window: Window, of_errors: bool) -> Array:
    try:
        values = stack.dh(cache, window) if of_errors else stack[DEM].read(window, cache)
    except InputError:
        values = np.full(window.shape, np.nan)
    stride = _stride(window)
    return values[stride // 2 :: stride, stride // 2 :: stride].astype(np.float32)


def _chosen(findings: Sequence[Finding]) -> list[int]:
    """Each tile's first fault of each kind, and the notes with the highest scores."""
    chosen: dict[str, dict[object, int]] = {severity: {} for severity in _MOST_CLOSEUPS}
    for number, finding in enumerate(findings[:MOST_LISTED]):
        alike, fails = chosen[finding.severity], finding.severity == "fail"
        if finding.place and (fails or finding.score is not None) and len(alike) < _MOST_CLOSEUPS[finding.severity]:
            alike.setdefault((finding.tile or number, finding.code) if fails else number, number)
    return [number for alike in chosen.values() for number in alike.values()]


class _Views:
    """The models of one product that close-ups are read from."""

    def __init__(self, inspection: Inspection, compared: Stack | None) -> None:
        self._inspection, delivery, readable = inspection, inspection.delivery, list(inspection.tiles)
        whole = window_of(shapely.box(*shapely.total_bounds(delivery.footprints)))
        grid = delivery.frame.cut(whole.padded(_WIDEST, _WIDEST))
        self._heights = Stack(grid, {DEM: Surface.place(delivery.mosaic(readable), grid, "nearest")})
        self._differences = {"errors": compared} if compared and inspection.compared else {}
        if inspection.surface and (surface := inspection.surface.delivery).placed:
            above = Surface.place(surface.mosaic(surface.placed), grid, "bilinear")
            self._differences["surface"] = Stack(grid, {DEM: self._heights[DEM], REFERENCE: above})
        self._tiles = dict(zip((file.name for file in delivery.files), delivery.footprints, strict=True))
        self._usual_edge = max(delivery.tile(readable[len(readable) // 2]).grid.shape)

    def of(self, finding: Finding) -> tuple[Work[Array], dict[str, Array]]:
        """The reading of its cells, and what is kept beside them.

        `place` is its tile's box in the picture, the width in metres, and whether it is a dh. `lattice` is the
        transform of its pixels, and the cells that each is wide.
        """
        kind, frame = kind_of(finding.code), self._inspection.delivery.frame
        stack = self._differences.get(kind.closeup, self._heights)
        shapes = np.array([self._tiles.get(finding.tile or ""), self._inspection.outlines.get(finding)], object)
        tile, fault = moved_between(shapes, frame, stack.grid)
        x, y = crss.project(np.array(finding.x), np.array(finding.y), frame.crs, stack.grid.crs)
        column, row = map(float, stack.grid.transform.invert(x, y))
        # A picture of part of a tile is not thinned out, which would hide a step or a pattern.
        shown, widest = (fault, max(_PIXELS, kind.closeup_cells)) if kind.closeup_cells else (tile, _WIDEST)
        needed = 1.5 * max(window_of(shown).shape) if shown else kind.closeup_cells or 1.5 * self._usual_edge
        edge = max(min(round(needed), widest), kind.closeup_cells or 1)
        if shown and needed < widest:
            column, row = shown.envelope.centroid.coords[0]
        window = Window(0, edge, 0, edge).moved(math.floor(row - edge // 2), math.floor(column - edge // 2))
        box = np.subtract(tile.bounds if tile else [np.nan] * 4, [window.left, window.top] * 2) / edge
        across, of_errors = edge * ground.central_cell_size(stack.grid)[0], stack is not self._heights
        lattice = [*stack.grid.cut(window).coarsened(_stride(window)).transform, _stride(window)]
        kept = {"place": np.array([*box, across, of_errors]), "lattice": np.array(lattice)}
        return Work(_cells, stack.subset(window), (window, of_errors)), kept


def gather(
    findings: Sequence[Finding],
    products: Mapping[Finding, Inspection],
    compared: Stack | None,
    engine: Engine,
    drawing: Drawing,
) -> None:
    """Reads the cells around findings, and keeps them under their numbers. `products` says which each is about."""
    views, works = dict[str, _Views](), dict[int, Work[Array]]()
    for number in _chosen(findings):
        if (product := products[findings[number]]).tiles:
            if product.folder not in views:
                views[product.folder] = _Views(product, compared)
            works[number], kept = views[product.folder].of(findings[number])
            drawing.arrays |= {f"closeup.{number}.{name}": values for name, values in kept.items()}
    for number, values in zip(works, engine.map(None, list(works.values())), strict=True):
        drawing.arrays[f"closeup.{number}"] = values


def _picture(drawing: Drawing, number: int, finding: Finding) -> tuple[str, Array]:
    """The caption, and a pixel for each value."""
    values = drawing.arrays[f"closeup.{number}"].astype(np.float64)
    across, of_errors = drawing.arrays[f"closeup.{number}.place"][-2:].tolist()
    known = values[~np.isnan(values)]
    caption = f"{across:,.0f} m across. " if across >= 10 else f"{across:.1f} m across. "
    pixels = np.full((*values.shape, 3), rgb("#3b4351"), float)
    if len(known):
        colours, meaning = _painted(values, known, finding, of_errors=bool(of_errors), cell=across / values.shape[1])
        pixels, caption = np.where(np.isnan(values)[..., None], pixels, colours), caption + meaning
    return caption + (" Dark grey has no data." if len(known) < values.size else ""), pixels


def for_the_map(drawing: Drawing, number: int, finding: Finding, crs: str, crs_of_errors: str) -> Closeup | None:
    """None if it has none, or if an earlier release did not keep its place."""
    if (lattice := drawing.arrays.get(f"closeup.{number}.lattice")) is None or finding.code == "unreadable":
        return None
    (*transform, stride), values, name = lattice.tolist(), drawing.arrays[f"closeup.{number}"], "Height"
    if drawing.arrays[f"closeup.{number}.place"][-1]:
        is_of_surface = kind_of(finding.code).closeup == "surface"
        name, crs = ("Above the surface model", crs) if is_of_surface else ("Height differences", crs_of_errors)
    elif (finding.tile or "").startswith(SURFACE_FOLDER):
        name = "Height of the surface model"
    caption, pixels = _picture(drawing, number, finding)
    grid = Grid(values.shape, Transform(*transform), crs)
    return Closeup(caption, grid, pixels, {name: values} if stride == 1 else {}, finding.place)


def closeup(drawing: Drawing, number: int, finding: Finding) -> tuple[str, Array]:
    """The caption and the pixels of a finding's close-up, as it stands beside its words."""
    (caption, pixels), box = _picture(drawing, number, finding), drawing.arrays[f"closeup.{number}.place"][:4]
    pixels = pixels[np.ix_(*(np.arange(_PIXELS) * size // _PIXELS for size in pixels.shape[:2]))]
    # Dashes would hide a seam.
    if np.isfinite(box).all() and kind_of(finding.code).closeup != "steps":
        left, top, right, bottom = np.multiply(box, _PIXELS)
        y, x = np.ogrid[:_PIXELS, :_PIXELS]
        inside = np.minimum(np.minimum(x + 0.5 - left, right - x - 0.5), np.minimum(y + 0.5 - top, bottom - y - 0.5))
        if (outline := (np.abs(inside) <= 1) & ((x + y) % 10 < 6)).any():
            pixels[outline], caption = (0.0, 0.0, 0.0), f"{caption} The dashes outline the tile."
    return caption, pixels


def _painted(values: Array, known: Array, finding: Finding, *, of_errors: bool, cell: float) -> tuple[Array, str]:
    style = kind_of(finding.code).closeup
    if of_errors or style == "steps":
        shown = values if of_errors else _unevenness(values)
        # A small offset is too few cells to set the colours, and would be lost in the noise.
        reach = max(_colour_range(np.abs(shown)), abs(finding.value or 0) if finding.code == "offset" else 0)
        colours = painted(np.nan_to_num(shown) / (2 * reach or 1) + 0.5, DIVERGING)
        against = "the surface model" if style == "surface" else "the reference" if of_errors else "the cells around"
        return colours, f"Red is above {against} and blue below, by {metres(reach)} m or more at the darkest."
    low, high = float(known.min()), float(known.max())
    if style == "level" and finding.value and np.isfinite(level := values[len(values) // 2, values.shape[1] // 2]):
        colours = painted(np.nan_to_num(values - level) / (4 * abs(finding.value)) + 0.5, DIVERGING)
        return (
            colours,
            f"Red is above {level:.2f} m and blue below, by {2 * abs(finding.value):.2f} m or more at the darkest.",
        )
    colours = painted((np.nan_to_num(values) - low) / (high - low or 1), HEIGHTS)
    light = shade(Grid(values.shape, Transform(cell, 0.0, 0.0, 0.0, -cell, 0.0), ""), values)
    colours *= np.minimum(0.55 + 0.6 * light, 1)[..., None]
    return colours, f"Heights from {low:.1f} m (green) to {high:.1f} m (pale), shaded."


def _colour_range(sizes: Array) -> float:
    """The middle of the picture sets it, so that a grosser fault at the side does not drown the one that is meant."""
    middle = sizes[tuple(slice(length // 4, length - length // 4) for length in sizes.shape)]
    parts = ((middle, 0.995), (sizes, 0.9))
    return max((float(np.nanquantile(part, share)) for part, share in parts if np.isfinite(part).any()), default=0.0)


def _unevenness(z: Array) -> Array:
    """Each height above its smoothed surroundings, twice over, so that even curved ground gives 0 and a step shows."""
    from scipy import ndimage

    for _ in range(2):
        framed = np.pad(z, 6, mode="reflect", reflect_type="odd")
        z = z - ndimage.gaussian_filter(framed, 2, radius=4)[6:-6, 6:-6]
    return z
