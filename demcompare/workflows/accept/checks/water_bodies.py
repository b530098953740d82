"""The polygons of `--water` as lakes, rivers and seas, and their heights in each tile. Three checks share these."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.stats.components import connected
from demcompare.stats.tally import Tally
from demcompare.workflows.accept.breaklines import Kind
from demcompare.workflows.accept.cells import WATER_HALO, CellWindow, nearest_the_middle
from demcompare.workflows.accept.checks.rounding import HeightStep
from demcompare.workflows.accept.checks.sea import TIDAL_RANGE
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

TOLERANCE = 0.1
"""Metres, by which water may depart from what it should be."""
ROUNDING = 0.0015
"""Metres. Heights are kept in whole millimetres, and were often float32."""
SHORE = 2
"""An outline may be off by so many cells, so those next to it may be land."""
LAND = -1
_LAND_AROUND = SHORE + 2
_LEAST_CELLS, _TAIL, _LEAST_TAIL = 10, 0.05, 4
_MOST_TIDES, _SHARE_OF_TIDES = 4, 0.8
"""Water is at a few tides if so many heights make up this share of its cells."""
_LONG, _FAIRLY_LONG = 8, 5
"""What is so many times as long as it is wide is a river, or may be one."""
_FULL_WIDTH = 0.7
"""Polygons that touch along this share of the greater mean width are stretches of one shape."""


def is_uniform(labels: Array, reach: int) -> Flags:
    """Whether all cells within so many rows and columns have a cell's own label. Those beyond the array count as so."""
    uniform = np.ones(labels.shape, bool)
    for _ in range(2):
        labels, before = labels.T, uniform.T
        uniform = before.copy(order="K")
        for shift in range(1, reach + 1):
            same = labels[shift:] == labels[:-shift]
            uniform[shift:] &= same & before[:-shift]
            uniform[:-shift] &= same & before[shift:]
    return uniform


class WaterCells(NamedTuple):
    """The part of a window that has water, with some land around."""

    polygons: Array
    """Each cell's number, or LAND."""
    z: Array
    """NaN outside the ordered area too."""
    top: int
    left: int
    """Where it starts in the tile."""

    @classmethod
    def of(cls, cells: CellWindow, halo: int = 0) -> WaterCells | None:
        """It may reach `halo` cells beyond the window, up to `WATER_HALO`."""
        if cells.water_around is None:
            return None
        view, known = cells.window.padded(halo, halo), cells.window.padded(WATER_HALO, WATER_HALO)
        if not (wet := ~np.isnan(cells.water_around[view.within(known)])).any():
            return None
        rows, columns = (np.flatnonzero(wet.any(axis=axis)).tolist() for axis in (1, 0))
        box = Window(rows[0], rows[-1] + 1, columns[0], columns[-1] + 1).moved(view.top, view.left)
        box = box.padded(_LAND_AROUND, _LAND_AROUND).clipped(view)
        water = cls(
            np.fmax(cells.water_around[box.within(known)], LAND).astype(np.int32),
            cells.padded[box.within(cells.window.padded(cells.halo, cells.halo))],
            box.top,
            box.left,
        )
        return water.only_ordered(cells)

    def only_ordered(self, cells: CellWindow) -> WaterCells:
        """Beyond the window, the ordered area is taken to go on as it does at its edge."""
        if cells.ordered is None:
            return self
        known = cells.window.padded(WATER_HALO, WATER_HALO)
        ordered = np.pad(cells.ordered, WATER_HALO, "edge")[self.box.within(known)]
        return self._replace(z=np.where(ordered, self.z, np.nan))

    @property
    def box(self) -> Window:
        return Window.of(self.z.shape).moved(self.top, self.left)

    @property
    def offshore(self) -> Flags:
        """The cells that are surely water, and have a height."""
        return np.asarray(is_uniform(self.polygons, SHORE) & (self.polygons != LAND) & ~np.isnan(self.z))


Cell: TypeAlias = tuple[int, int]


class Level(NamedTuple):
    """The heights of one polygon in one tile."""

    polygon: int
    cells: int
    low: float
    median: float
    high: float
    """The 5%, 50% and 95% heights."""
    in_steps: bool
    """Whether a few heights make up most of it."""
    low_cell: Cell
    high_cell: Cell

    @property
    def is_level(self) -> bool:
        return self.high - self.low <= TOLERANCE + ROUNDING

    @property
    def may_be_tidal(self) -> bool:
        return abs(self.median) <= TIDAL_RANGE


class _Heights(NamedTuple):
    """Those of one polygon in one window."""

    millimetres: Tally
    low: tuple[int, Cell]
    high: tuple[int, Cell]


class WaterLevels(CellMeasure[dict[int, _Heights], list[Level]]):
    def of_window(self, cells: CellWindow) -> dict[int, _Heights]:
        if (water := WaterCells.of(cells)) is None:
            return {}
        places, heights, bodies = np.flatnonzero(water.offshore), water.z.ravel(), {}

        def middle_of(members: Array) -> Cell:
            rows, columns = np.divmod(members[:: 1 + len(members) // 10_000], water.z.shape[1])
            middle = nearest_the_middle(rows, columns)
            return water.top + int(rows[middle]), water.left + int(columns[middle])

        for polygon, members in by_group(water.polygons.ravel()[places], places).items():
            z = np.rint(heights[members] * 1000)
            keys, counts = np.unique(z, return_counts=True)
            low, _, high = _quantiles(tally := Tally.of(keys.astype(np.int64), counts))
            lowest = low, middle_of(members[z <= low])
            bodies[polygon] = _Heights(tally, lowest, (high, middle_of(members[z >= high])) if high > low else lowest)
        return bodies

    def result(self) -> list[Level]:
        bodies: dict[int, _Heights] = {}
        for polygon, new in (body for part in self.parts for body in part.items()):
            if old := bodies.get(polygon):
                new = _Heights(old.millimetres.merge(new.millimetres), min(old.low, new.low), max(old.high, new.high))
            bodies[polygon] = new
        levels = []
        for polygon, (tally, (_, low_cell), (_, high_cell)) in sorted(bodies.items()):
            if (count := int(tally.counts.sum())) >= _LEAST_CELLS:
                low, median, high = (height / 1000 for height in _quantiles(tally))
                in_steps = bool(np.sort(tally.counts)[-_MOST_TIDES:].sum() >= _SHARE_OF_TIDES * count)
                levels.append(Level(polygon, count, low, median, high, in_steps, low_cell, high_cell))
        return levels


def _quantiles(heights: Tally) -> list[int]:
    """The 5%, 50% and 95% heights. In a small pond the tails are longer, so that a rock does not count."""
    below = np.cumsum(heights.counts)
    last = int(below[-1]) - 1
    tail = min(max(round(_TAIL * last), _LEAST_TAIL), last // 2)
    return [int(key) for key in heights.keys[np.searchsorted(below, [tail, last // 2, last - tail], "right")]]


def ordered_tiles(inspection: Inspection) -> set[int]:
    """The readable tiles that have expected cells, or heights on water."""
    return {number for number, tile in inspection.tiles.items() if tile.expected or inspection.of(WaterLevels)[number]}


def tolerance_of(inspection: Inspection) -> float:
    """The tolerance, or the step that the heights are rounded to if that is more."""
    steps = sorted(step for step in inspection.of(HeightStep).values() if not math.isnan(step))
    return max(TOLERANCE, steps[(len(steps) - 1) // 2] if steps else 0.0)


@dataclass
class Bodies:
    """All arrays have a value for each polygon. Get it with `inspection.derived(Bodies)`, if there is water."""

    inspection: Inspection

    def __post_init__(self) -> None:
        water, layer = self.inspection.expected.water, self.inspection.expected.water_layer
        assert water is not None
        assert layer is not None
        self.water, self._pieces, self._owners = water, shapely.STRtree(layer.pieces), layer.values.astype(int)
        self._cell = np.array(ground.central_cell_size(self.inspection.delivery.frame))
        self.shores: Array = shapely.length(water.polygons)
        self.widths: Array = 2 * shapely.area(water.polygons) / self.shores
        """The mean width of a long polygon. Both are in cells."""
        pairs, lengths, on_tile_edge = self._contacts()
        said, names = water.kinds[pairs], water.names
        named_apart = (names[pairs] != "").all(axis=1) & (names[pairs[:, 0]] != names[pairs[:, 1]])
        cut = on_tile_edge & (said[:, 0] == said[:, 1]) & ~named_apart
        self.numbers: Array = connected(len(water.polygons), *pairs[cut].T)
        """The body that it is a piece of. Layers are often cut up along the edges of the tiles."""
        self.by_shape: Flags = np.isin(water.kinds, (Kind.UNKNOWN, Kind.RESERVOIR))
        across = self.by_shape[pairs].all(axis=1) & (lengths >= _FULL_WIDTH * self.widths[pairs].max(axis=1, initial=0))
        self.kinds: Array = np.where(self.by_shape, Kind.LAKE, water.kinds)
        shapes = connected(len(water.polygons), *pairs[cut | across].T)
        for members in by_group(shapes[self.by_shape], np.flatnonzero(self.by_shape)).values():
            # No shape with a shorter outline is long, and that spares most lakes the test.
            may_be_long = self.shores[members].sum() ** 2 > 2 * _LONG * self.shores[members] @ self.widths[members]
            if may_be_long and _is_long(self._in_metres(members)):
                self.kinds[members] = Kind.RIVER

    def _contacts(self) -> tuple[Array, Array, Flags]:
        """The pairs of polygons that touch, along how many cells, and whether only where two tiles meet."""
        pieces, delivery = self._pieces.geometries, self.inspection.delivery
        first, second = self._pieces.query(pieces, "dwithin", 0.5)
        apart = self._owners[first] < self._owners[second]
        first, second = first[apart], second[apart]
        lines = shapely.intersection(shapely.boundary(pieces[first]), shapely.buffer(pieces[second], 0.5, quad_segs=1))
        real = (shapely.length(lines) > SHORE) & (shapely.get_type_id(lines) != shapely.GeometryType.GEOMETRYCOLLECTION)
        shares = np.linspace(0.1, 0.9, 5)
        samples = shapely.line_interpolate_point(lines[real, None], shares, normalized=True).ravel()
        near = shapely.STRtree(delivery.footprints[delivery.placed]).query(samples, "dwithin", 1.5)[0]
        inside_one = (np.bincount(near, minlength=len(samples)) == 1).reshape(-1, len(shares)).any(axis=1)
        between_two = (np.bincount(near, minlength=len(samples)) > 1).reshape(-1, len(shares)).any(axis=1)
        pairs = np.column_stack([self._owners[first[real]], self._owners[second[real]]])
        return pairs, shapely.length(lines[real]), between_two & ~inside_one

    def _in_metres(self, polygons: Sequence[int] | Array) -> Any:
        shapes = self.water.polygons[polygons]
        # The buffer closes the cracks between pieces.
        whole = shapes[0] if len(shapes) == 1 else shapely.union_all(shapely.buffer(shapes, 0.3, quad_segs=1))
        return shapely.transform(whole, lambda points: points * self._cell)

    def may_be_a_river(self, polygons: Sequence[int]) -> bool:
        """Whether it is fairly long, or has a long arm: a river may have been drawn in one polygon with its lake."""
        whole = self._in_metres(polygons)
        radius = shapely.maximum_inscribed_circle(whole, math.sqrt(whole.area) / 100).length
        if whole.area > _FAIRLY_LONG * (2 * radius) ** 2:
            return True
        whole = whole.simplify(radius / 100)
        arms = shapely.get_parts(whole - whole.buffer(-radius / 2, quad_segs=4).buffer(0.6 * radius, quad_segs=4))
        return any(arm.length > 4 * radius and _is_long(arm) for arm in arms)

    def rivers_in(self, number: int) -> list[int]:
        """The polygons of rivers that may reach into a tile."""
        polygons = np.unique(self._owners[self._pieces.query(self.inspection.delivery.footprints[number])])
        return list(polygons[self.kinds[polygons] == Kind.RIVER].tolist())

    def outline(self, polygon: int, number: int) -> Any:
        """The part of a polygon that lies in a tile."""
        tile = self.inspection.delivery.footprints[number]
        near = self._pieces.query(tile)
        return shapely.union_all(self._pieces.geometries[near[self._owners[near] == polygon]]).intersection(tile)

    @cached_property
    def levels(self) -> dict[int, list[tuple[int, Level]]]:
        """For each body, its heights in each tile, with the tile's number."""
        levels: dict[int, list[tuple[int, Level]]] = {}
        for number, of_tile in self.inspection.of(WaterLevels).items():
            for level in of_tile:
                levels.setdefault(int(self.numbers[level.polygon]), []).append((number, level))
        return levels

    @cached_property
    def tidal(self) -> Flags:
        """What a field calls sea; and without one, wide water near the height 0 that leaves the delivery."""
        low = [body for body, parts in self.levels.items() if all(level.may_be_tidal for _, level in parts)]
        maybe = (self.water.kinds == Kind.UNKNOWN) & (self.kinds == Kind.LAKE) & np.isin(self.numbers, low)
        if maybe.any():
            with_heights = self.inspection.delivery.footprints[list(self.inspection.tiles)]
            near = np.unique(shapely.STRtree(with_heights).query(self.water.polygons[maybe], "dwithin", 4 * SHORE)[1])
            covered = shapely.union_all(shapely.buffer(with_heights[near], 2 * SHORE, join_style="mitre"))
            if (ordered := self.inspection.expected.ordered) is not None:
                covered = covered.intersection(ordered.buffer(2 * SHORE, join_style="mitre"))
            shapely.prepare(inland := covered.buffer(-3 * SHORE, join_style="mitre"))
            leaving = ~shapely.covers(inland, self.water.polygons[maybe])
            maybe &= np.isin(self.numbers, self.numbers[maybe][leaving])
        return np.asarray(maybe | (self.kinds == Kind.SEA))


def _is_long(shape: Any) -> bool:
    half_width = math.sqrt(shape.area / _LONG) / 2
    return bool(shapely.maximum_inscribed_circle(shape, half_width / 50).length < half_width)
