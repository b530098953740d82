"""Each zone's area and change in fine bands of height, for filling its voids and for its hypsometry."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import shapely

from demcompare.align.placing import polygons_in_cells
from demcompare.align.polygons import Runs, Zones
from demcompare.align.stack import DEM, REFERENCE, Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo import ground
from demcompare.geo.ground import CellAreas
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.io.features.areas import simple_polygons
from demcompare.kernels.bands import BAND_BITS, BAND_SUMS, LOWEST_BAND, add_bands
from demcompare.stats.tally import Pile, Summary, Tally
from demcompare.workflows.change.blocks import ZONES, areas_in
from demcompare.workflows.change.outlines import Outlines

ROUND_STEPS = np.outer(10.0 ** np.arange(-2, 5), [1, 2, 5]).ravel()[1:]
"""In metres."""
_ALL_BANDS, _BANDS_OVER_THE_RELIEF = 2e6, (20, 200)
_FARTHEST, _FARTHEST_METRES = 3, 300e3
"""Heights are read up to so many times the grid's size beyond it, and no farther than its projection may serve."""
_STRAY = 0.002
_ROUGHLY_ALL = 0.9
"""Cells that make up this share of an outline's area stand for the whole of it."""


def band_step(heights: Array, zones: int) -> float:
    """A round number of metres that suits the relief of these heights. Very many zones get fewer bands."""
    low, high = np.nanquantile(heights, [0.001, 0.999])
    wanted = max(high - low, 1) / np.clip(_ALL_BANDS / zones, *_BANDS_OVER_THE_RELIEF)
    return float(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / wanted)).argmin()])


def sum_by_band(runs: Runs, dh: Array, area: Array, earlier: Array, later: Array, step: float) -> Tally:
    """A cell's band is by the earlier model's height, or else by the later's."""
    keys, sums = add_bands(runs.table, dh, area, earlier, later, step, runs.cells)
    owners, bands = np.divmod(keys, 1 << BAND_BITS)
    return Tally.of((runs.numbers[owners] << BAND_BITS) + bands, np.zeros(len(keys)), sums)


@dataclass(frozen=True)
class ZoneBands:
    """A row for each band that a zone has cells in, by zone and then by height."""

    step: float
    zones: Array
    numbers: Array
    """Band n begins at n times the step."""
    sums: dict[str, Array]
    """The `BAND_SUMS`."""

    @classmethod
    def of(cls, step: float, inside: Tally | None, beyond: Tally | None, areas_beyond: Array) -> ZoneBands:
        """From the sums on the grid and beyond it, and the area that each zone's outline has beyond it."""
        tally = inside or Tally.of(np.zeros(0), np.zeros(0), np.zeros((0, len(BAND_SUMS))))
        if beyond is not None:
            zones = beyond.keys >> BAND_BITS
            counted = np.bincount(zones, beyond.sums[:, 0], len(areas_beyond))[zones]
            scale = np.where(counted > _ROUGHLY_ALL * areas_beyond[zones], areas_beyond[zones] / counted, 1)
            kept = scale > 0
            tally = tally.merge(Tally.of(beyond.keys[kept], beyond.counts[kept], (beyond.sums * scale[:, None])[kept]))
        zones, numbers = np.divmod(tally.keys, 1 << BAND_BITS)
        return cls(step, zones, numbers + LOWEST_BAND, dict(zip(BAND_SUMS, tally.sums.T, strict=True)))

    @property
    def areas(self) -> Array:
        return np.asarray(self.sums["void"] + self.sums["valid"])

    def by_zone(self, values: Array, count: int) -> Array:
        return np.bincount(self.zones, values, count).astype(float)

    def relative_heights(self) -> Array:
        """From 0 at the foot of each band's zone to 1 at its top. A stray cell does not move either."""
        heights, below = (self.sums["void_height"] + self.sums["valid_height"]) / self.areas, np.cumsum(self.areas)
        first, last = np.searchsorted(self.zones, self.zones), np.searchsorted(self.zones, self.zones, "right") - 1
        start, stop = (below - self.areas)[first], below[last]
        foot, top = (
            heights[np.searchsorted(below, start + share * (stop - start)).clip(first, last)]
            for share in (_STRAY, 1 - _STRAY)
        )
        return np.asarray(np.divide(heights - foot, top - foot, out=0 * heights + 0.5, where=top > foot).clip(0, 1))

    def coarsened(self, step: float) -> ZoneBands:
        """`step` is a multiple of its own."""
        numbers = self.numbers // round(step / self.step)
        begins = (np.diff(self.zones, prepend=-1) != 0) | (np.diff(numbers, prepend=0) != 0)
        sums = {name: np.bincount(np.cumsum(begins) - 1, values) for name, values in self.sums.items()}
        return ZoneBands(step, self.zones[begins], numbers[begins], sums)


def beyond_the_overlap(aligned: Aligned, outlines: Outlines, *, all_zones: bool) -> Stack:
    """The models, with the parts of the zones beyond their overlap. It is empty if neither model reaches any.

    Without `all_zones`, only zones that touch the overlap count.
    """
    grid, (height, width) = aligned.grid, aligned.grid.shape
    margin = min(_FARTHEST, _FARTHEST_METRES / (2 * ground.radius(grid)))
    polygons, index = polygons_in_cells(outlines.polygons, outlines.crs, grid, outlines.source, margin)
    overlap, owners = shapely.box(0, 0, width, height), outlines.owners[index]
    wanted = ~shapely.covers(overlap, polygons)
    if not all_zones:
        wanted &= np.isin(owners, owners[shapely.intersects(overlap, polygons)])
    parts, part_of = simple_polygons(shapely.difference(polygons[wanted], overlap))
    left, top, right, bottom = shapely.total_bounds([overlap, *parts])
    window = Window(*map(int, (np.floor(top), np.ceil(bottom), np.floor(left), np.ceil(right))))
    window = window.clipped(grid.window.padded(*[round(margin * max(grid.shape))] * 2))
    parts, wider = shapely.transform(parts, lambda points: points - (window.left, window.top)), grid.cut(window)
    # A geoid grid need not reach beyond the overlap, so a later model on another datum is of no use there.
    names = [REFERENCE] if aligned.conversions[DEM].adjustments else [REFERENCE, DEM]
    models = {name: Surface.place(aligned[name], wider, "auto") for name in names}
    stack = Stack(wider, models, layers={ZONES: Zones.of(parts, owners[wanted][part_of])}, anchors=(ZONES,))
    inner, (rows, columns) = grid.window.moved(-window.top, -window.left), wider.shape
    around = [Window(0, inner.top, 0, columns), Window(inner.bottom, rows, 0, columns)]
    around += [Window(0, rows, 0, inner.left), Window(0, rows, inner.right, columns)]
    reaching = any(side.cells and model.touches(side) for side in around for model in models.values())
    return stack if reaching else replace(stack, layers={ZONES: Zones.of(parts[:0], part_of[:0])})


@dataclass
class HeightsBeyond(Analysis):
    """The bands of the zones in `beyond_the_overlap`, where all cells are voids."""

    name = "heights beyond the overlap"

    areas: CellAreas
    step: float
    dz: float
    """The correction of the later model's heights."""

    def begin(self) -> None:
        self._pile = Pile()

    def add(self, block: Block) -> None:
        zones, window, earlier = block.stack.layers[ZONES], block.window, block.at(REFERENCE, block.window)
        assert isinstance(zones, Zones)
        later = block.at(DEM, window) + self.dz if DEM in block.stack.models else earlier
        voids, area = np.full(window.shape, np.nan), areas_in(self.areas, window)
        self._pile = self._pile.plus({"bands": sum_by_band(zones.runs(window), voids, area, earlier, later, self.step)})

    def summary(self) -> Summary:
        return self._pile.merged()
