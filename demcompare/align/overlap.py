"""The comparison grid: the cells of one model, cut to where the other lies."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from demcompare.align.mapping import Linear, Projection, area_ratio, between, meridian_of
from demcompare.align.tile_set import gather, turned_to
from demcompare.arrays import Array
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import SAME_CELL, Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.mosaic import Mosaic

_MOST_CELLS_ALONG = 1 << 27
_EDGE_POINTS = 512


def _own_meridian(mosaic: Mosaic, crs: str) -> float:
    """The middle of a lon/lat mosaic: opposite the widest gap between its tiles."""
    turn = crss.full_turn(crs)
    if turn is None:
        return 0.0
    spans = np.array([grid.bounds[::2] for grid in mosaic.extents if grid.crs == crs])
    west, east = spans[:, 0].min(), spans[:, 1].max()
    if east - west <= turn / 2:
        return float(west + east) / 2
    spans = spans[np.argsort(spans[:, 0])]
    reached = np.maximum.accumulate(spans[:, 1])
    gaps = spans[1:, 0] - reached[:-1]
    if gaps.size and gaps.max() > max(west + turn - east, turn / 360):
        return float(reached[gaps.argmax()] + gaps.max() / 2 + turn / 2)
    return float(west + east) / 2


def _frames(mosaic: Mosaic, towards: Grid | None = None) -> list[Grid]:
    """A box around the mosaic's tiles in each CRS, the one with the most tiles first."""
    frames = []
    for crs, _ in Counter(grid.crs for grid in mosaic.extents).most_common():
        own = _own_meridian(mosaic, crs)
        extents = [grid for grid in mosaic.extents if grid.crs == crs]
        west, south, east, north = np.array([grid.bounds for grid in extents]).T
        turns = crss.unwrapped((west + east) / 2, crs, own) - (west + east) / 2
        frame = Grid.spanning(((west + turns).min(), south.min(), (east + turns).max(), north.max()), crs)
        frame = extents[0] if len(extents) == 1 else frame
        frames += [frame] if towards is None else turned_to(frame, meridian_of(towards, crs))
    return frames


def own_grid(mosaic: Mosaic) -> Grid:
    """The lattice that most of a mosaic lies on, over all of it."""
    meridians = {crs: _own_meridian(mosaic, crs) for crs in {grid.crs for grid in mosaic.extents}}

    def area(grid: Grid) -> float:
        return abs(grid.transform.determinant) * crss.metres_per_unit(grid.crs) ** 2

    lattice = max(gather(mosaic.tiles, meridians), key=lambda tile_set: tile_set.cells * area(tile_set.lattice)).lattice
    boxes = []
    # The upright box around turned tiles is larger than they are.
    turned = lattice.transform.rotated and len(meridians) == 1 and not crss.full_turn(lattice.crs)
    for frame in mosaic.extents if turned else ():
        corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]]) * np.array(frame.shape)[::-1, None]
        columns, rows = frame.transform.onto(lattice.transform).apply(corners[0], corners[1])
        boxes.append((rows.min(), rows.max(), columns.min(), columns.max()))
    for frame in () if turned else _frames(mosaic):
        columns, rows = Projection(frame, lattice, meridians[lattice.crs])(*_outline(frame))
        if crss.same(frame.crs, lattice.crs):
            columns, rows = frame.transform.onto(lattice.transform).apply(*_outline(frame))
        boxes.append((np.nanmin(rows), np.nanmax(rows), np.nanmin(columns), np.nanmax(columns)))
    grid = lattice.cut(_centres_within(np.array(boxes)))
    if max(grid.shape) > _MOST_CELLS_ALONG:
        raise InputError(
            f"The tiles of {mosaic.name} span a size of {grid.shape[1]:,} x {grid.shape[0]:,} cells, beyond the limit "
            f"of {_MOST_CELLS_ALONG:,} along a side. One of them is probably misplaced: check their georeferences."
        )
    return grid


def located_grid(model: Mosaic) -> Grid:
    """The model's own grid, for work that needs its cells to have a place and a size."""
    if not model.crs:
        raise _without_crs([model])
    return own_grid(model)


def _without_crs(models: list[Mosaic]) -> InputError:
    names = " and ".join(model.name for model in models)
    flags = " and ".join(dict.fromkeys(f"--{model.role}-crs" for model in models))
    verb = "has" if len(models) == 1 else "have"
    message = f"{names} {verb} no CRS. Give it with {flags}, for example EPSG:25832."
    return InputError(message, code="no-crs", role=models[0].role)


def _outline(grid: Grid) -> tuple[Array, Array]:
    """Columns and rows of a closed path around a grid."""
    up, ones = np.linspace(0, 1, _EDGE_POINTS), np.ones(_EDGE_POINTS)
    along, down = np.concatenate([up, ones, 1 - up, 0 * up]), np.concatenate([0 * up, up, ones, 1 - up])
    return along * grid.shape[1], down * grid.shape[0]


def _centres_within(boxes: Array) -> Window:
    """The cells whose centres lie in the box around these boxes of top, bottom, left and right."""
    starts, stops = boxes[:, ::2].min(axis=0), boxes[:, 1::2].max(axis=0)
    top, left = (math.ceil(start - 0.5 - SAME_CELL) for start in starts)
    bottom, right = (math.ceil(stop - 0.5 - SAME_CELL) for stop in stops)
    return Window(top, bottom, left, right)


def _shared_boxes(host: Grid, frame: Grid) -> Array:
    """Boxes in the host's cells that together bound its overlap with the frame."""
    height, width = host.shape
    onto_frame = Projection(host, frame, meridian_of(host, frame.crs))
    if crss.same(host.crs, frame.crs):
        columns, rows = frame.transform.onto(host.transform).apply(*_outline(frame))
        columns, rows = np.array([columns.min(), columns.max()]), np.array([rows.min(), rows.max()])
        inner = np.empty((0, 4))
    else:
        outline = _outline(frame)
        columns, rows = Projection(frame, host, host.centre[0])(*outline)
        # Far outside its area a projection gives nonsense, which does not lead back.
        back = onto_frame(columns, rows)
        lost = ~(np.hypot((back[0] - outline[0]) / frame.shape[1], (back[1] - outline[1]) / frame.shape[0]) < 1e-3)
        columns[lost] = np.nan
        own_columns, own_rows = _outline(host)
        x, y = onto_frame(own_columns, own_rows)
        inside = (x >= 0) & (x <= frame.shape[1]) & (y >= 0) & (y <= frame.shape[0])
        # Each point stands for the stretch of edge around it.
        inside |= np.roll(inside, 1) | np.roll(inside, -1)
        inner = np.column_stack([own_rows, own_rows, own_columns, own_columns])[inside]
    ends = [combine(path[:-1], path[1:]) for path in (rows, columns) for combine in (np.minimum, np.maximum)]
    boxes = np.column_stack(ends)
    boxes = boxes[(ends[0] < height) & (ends[1] > 0) & (ends[2] < width) & (ends[3] > 0)]
    return np.concatenate([np.clip(boxes, 0, [height, height, width, width]), inner])


def _facing(host: Grid, guest: Mosaic) -> Grid:
    """A host that circles the Earth is rolled, so that its seam does not cut through the guest."""
    turn = crss.full_turn(host.crs)
    frame = _frames(guest)[0]
    if turn is None or host.transform.rotated or host.shape[1] * host.transform.a < turn - host.transform.a / 2:
        return host
    if (guest_turn := crss.full_turn(frame.crs)) and frame.bounds[2] - frame.bounds[0] > 0.99 * guest_turn:
        return host
    middle = float(crss.unwrapped(np.array(meridian_of(frame, host.crs)), host.crs, host.centre[0]))
    cells = round(turn / host.transform.a)
    first = round((middle - turn / 2 - host.transform.c) / host.transform.a)
    return host.cut(Window(0, host.shape[0], first, first + cells))


def _cut_to(host: Grid, guest: Mosaic) -> Grid | None:
    host = _facing(host, guest)
    boxes = np.concatenate([_shared_boxes(host, frame) for frame in _frames(guest, host)])
    window = _centres_within(boxes).clipped(host.window) if len(boxes) else None
    return host.cut(window) if window is not None and window.cells else None


def comparison_grid(dem: Mosaic, reference: Mosaic, choice: str) -> tuple[Grid, Literal["dem", "reference"]]:
    """The grid, and whose cells it has."""
    own = {"dem": own_grid(dem), "reference": own_grid(reference)}
    _check_crs(dem, reference, own["dem"], own["reference"])
    on_dem, on_reference = _cut_to(own["dem"], reference), _cut_to(own["reference"], dem)
    if choice == "coarser":
        here = on_dem or own["dem"]
        projection = Projection(here, own["reference"], meridian_of(here, own["reference"].crs))
        choice = "dem" if area_ratio(projection, here.window) >= 1 / 1.01 else "reference"
    grid = on_dem if choice == "dem" else on_reference
    if grid is None:
        raise NothingToCompare(
            f"The two models do not overlap. {describe_extents(dem, reference)} "
            "If a CRS is wrong, correct it with --dem-crs or --reference-crs."
        )
    return grid, "dem" if choice == "dem" else "reference"


def by_cells(model: Mosaic) -> tuple[object, ...]:
    """A key to sort models by, which owes nothing to their names or to the order that they were given in."""
    grid = own_grid(model)
    return model.role == "reference", grid.crs, grid.transform, grid.shape


def common_grid(models: Sequence[Mosaic], host: int | None) -> Grid:
    """The cells of one of many models, cut to where all lie. By default those of the coarsest, in any order."""
    coarsest, *others = ordered = sorted(models, key=by_cells)
    for model in others:
        coarsest = coarsest if comparison_grid(coarsest, model, "coarser")[1] == "dem" else model
    grid: Grid | None = own_grid(coarsest if host is None else models[host])
    for model in ordered:
        grid = grid and _cut_to(grid, model)
    if grid is None:
        raise NothingToCompare(f"No area has all of the models. {describe_extents(*models)} Rank those that overlap.")
    return grid


def union_grid(models: Sequence[Mosaic], host: int | None) -> tuple[Grid, list[Window]]:
    """The cells of one of many models, over all of them; and the window that each model lies in.

    By default they are the coarsest cells. Of models within 1% of those, the first has them.
    """
    grids = [own_grid(model) for model in models]
    for model, grid in zip(models[1:], grids[1:], strict=True):
        _check_crs(model, models[0], grid, grids[0])
    if host is None:
        areas = np.array([math.prod(ground.central_cell_size(grid)) for grid in grids])
        host = int(np.argmax(areas >= areas.max() / 1.01))
    lattice, windows = grids[host], []
    for model, grid in zip(models, grids, strict=True):
        columns, rows = grid.transform.onto(lattice.transform).apply(*_outline(grid))
        if not crss.same(grid.crs, lattice.crs) or crss.full_turn(grid.crs):
            columns, rows = Projection(grid, lattice, lattice.centre[0])(*_outline(grid))
        box = np.array([[rows.min(), rows.max(), columns.min(), columns.max()]])
        if not np.abs(box).max() < _MOST_CELLS_ALONG:
            raise NothingToCompare(
                f"{model.name} lies far from {models[host].name}. {describe_extents(model, models[host])} If a CRS is "
                "wrong, correct it with --dem-crs."
            )
        windows.append(_centres_within(box))
    whole = Window.around(windows)
    return lattice.cut(whole), [window.moved(-whole.top, -whole.left) for window in windows]


def _check_crs(dem: Mosaic, reference: Mosaic, dem_grid: Grid, reference_grid: Grid) -> None:
    lacking = [mosaic for mosaic in (dem, reference) if not mosaic.crs]
    if not lacking and crss.is_site_grid(dem.crs) != crss.is_site_grid(reference.crs):
        local = dem if crss.is_site_grid(dem.crs) else reference
        raise InputError(
            f"{local.name} has no CRS but the site grid '{crss.label(local.crs)}', which cannot be placed on the other "
            f"model. Give its CRS with --{local.role}-crs.",
            code="no-crs",
            role=local.role,
        )
    if len(lacking) == 2:
        mapping = between(dem_grid, replace(reference_grid, crs=""))
        if isinstance(mapping, Linear) and mapping.shift is not None:
            return
    if lacking:
        raise _without_crs(lacking)


def describe_extents(*mosaics: Mosaic) -> str:
    def extent(mosaic: Mosaic) -> str:
        frame = _frames(mosaic)[0]
        west, south, east, north = frame.bounds
        spans = f"x {west:.10g} to {east:.10g} and y {south:.10g} to {north:.10g}"
        return f"{mosaic.name} spans {spans} in {crss.label(frame.crs)}"

    return "; ".join(map(extent, mosaics)) + "."


def bounds_in(grid: Grid, crs: str, margin: float = 0.0) -> tuple[float, float, float, float]:
    """West, south, east and north of a grid in another CRS, widened by a share of its size."""
    x, y = crss.project(*grid.transform.apply(*grid.window.points(65)), grid.crs, crs)
    x = crss.unwrapped(x, crs, meridian_of(grid, crs))
    if np.isnan(x).all():
        return (0.0, 0.0, 0.0, 0.0)
    west, south, east, north = (float(end(axis)) for end in (np.nanmin, np.nanmax) for axis in (x, y))
    dx, dy = margin * (east - west), margin * (north - south)
    return west - dx, south - dy, east + dx, north + dy
