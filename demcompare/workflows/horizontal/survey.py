"""Measuring every building of a footprint file, block by block, or saying why one cannot be measured."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import shapely

from demcompare.align.layers import Selection
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.bare_earth.filter import BareEarth
from demcompare.engine.engine import Channel, Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.saved_work import key_of
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.output.geopackage import GeoPackage, as_multipolygons
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels.displacement import corners, dilution, locate, tally_walls
from demcompare.kernels.outlines import straighten, survey_roof
from demcompare.kernels.rays import fill_between
from demcompare.kernels.walls import FOUND, STATIONS, VOID
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.horizontal.displacements import DisplacementList
from demcompare.workflows.horizontal.footprints import (
    LONGEST_BUILDING,
    FootprintIndex,
    StoredFootprints,
    merge_touching,
)
from demcompare.workflows.horizontal.options import Buildings
from demcompare.workflows.horizontal.result import BuildingAccount
from demcompare.workflows.horizontal.sites import SiteAreas

MEASURING = "Measuring buildings"
USED = -1
_FOR_WANT_OF_DATA: tuple[Reason, ...] = ("few-returns", "walls-in-voids")
Reason = Literal[
    "masked",
    "too-small",
    "too-large",
    "no-data",
    "few-returns",
    "not-standing",
    "trees",
    "walls-in-voids",
    "outline-differs",
    "beyond-max-shift",
]
REASONS: tuple[Reason, ...] = get_args(Reason)

_LEAST_VALID, _LEAST_STANDING, _MOST_ROUGH, _LEAST_SEEN = 0.5, 0.7, 0.5, 0.4
_ROUGHNESS = 0.5
"""Metres of second difference."""
_MOST_DILUTION = 1.2
"""Three walls of a rectangle would give a shift only if the eaves were alike all round."""
_WIDEST_EAVES = 1.5


class BuildingSurvey:
    """Takes in blocks in any order: counts their buildings, and writes them to the GeoPackage if there is one."""

    def __init__(self, sites: SiteAreas, package: GeoPackage | None) -> None:
        self._sites, self._package = sites, package
        self.displacements = DisplacementList(sites.names)
        self._dropped = np.zeros(len(REASONS), int)
        self._used = self._axis_parallel = self._corners = 0

    def run(self, whole: Neighbourhood, index: FootprintIndex, edge: int, engine: Engine) -> list[int]:
        """Gives how many buildings are on or beside an untagged void, in the DSM and in the DTM."""
        blocks = [Window(j * edge, (j + 1) * edge, i * edge, (i + 1) * edge) for j, i in sorted(index.blocks)]

        def work(number: int) -> Work[Summary]:
            block, halo, reach = blocks[number], whole.halo, whole.footprint_halo
            part = whole.subset(block.padded(halo, halo))
            return Work(Neighbourhood.survey, part, (block, index.near(block.padded(reach, reach))))

        works, sizes = LazyWorks(len(blocks), work), [block.cells for block in blocks]
        summary = engine.reduce(
            MEASURING, works, sizes, lambda: key_of(blocks), lambda sent: self._add(Surveyed(**sent)), replayed=True
        )
        return list(summary["untagged"].counts.tolist())

    def account(self) -> BuildingAccount:
        return BuildingAccount(
            total=self._used + int(self._dropped.sum()),
            used=self._used,
            axis_parallel=self._axis_parallel,
            corners=self._corners,
            dropped=dict(zip(REASONS, self._dropped.tolist(), strict=True)),
        )

    def _add(self, block: Surveyed) -> None:
        used, sites = block.reasons == USED, self._sites.at(block.centres)
        measured = dict(zip(BuildingFit._fields, block.measurements[used].T, strict=True))
        self.displacements.add(block.numbers[used], block.centres[used], block.measurements[used, :2], sites[used])
        self._dropped += np.bincount(block.reasons[~used], minlength=len(REASONS))
        self._used += int(used.sum())
        self._axis_parallel += int(measured["axis_parallel"].sum())
        self._corners += len(block.corners)
        if self._package is None:
            return
        common = {
            "building": block.numbers,
            "feature": block.features,
            "footprints": block.parts,
            "area": block.areas,
            "site": self._sites.labels(sites),
        }
        measured |= {
            "plane": np.hypot(measured["east"], measured["north"]),
            "walls": measured["walls"].astype(int),
            "axis_parallel": measured["axis_parallel"].astype(bool),
        }
        reasons = {"reason": np.array(REASONS, object)[block.reasons[~used]]}
        for layer, rows, fields in (("buildings", used, measured), ("dropped", ~used, reasons)):
            shared = {name: values[rows] for name, values in common.items()}
            outlines = as_multipolygons(shapely.from_wkb(block.outlines[rows]))
            self._package.add(layer, "MultiPolygon", outlines, shared | fields)
        owners, x, y, east, north = block.corners.T
        errors = {"building": block.numbers[owners.astype(int)], "east": east, "north": north}
        self._package.add("corners", "Point", shapely.points(x, y), errors)


class Surveyed(NamedTuple):
    """The buildings of one block, with a row for each. Coordinates are in the DSM's CRS."""

    numbers: Array
    features: Array
    parts: Array
    outlines: Array
    """As WKB."""
    centres: Array
    areas: Array
    reasons: Array
    """An index into REASONS, or USED."""
    measurements: Array
    """The fields of a BuildingFit."""
    corners: Array
    """A row for each corner: its building's row, x, y, east and north."""


@dataclass(frozen=True)
class Neighbourhood:
    dsm: Surface
    terrain: Surface | BareEarth
    selection: Selection
    options: Buildings

    @property
    def grid(self) -> Grid:
        return self.dsm.grid

    @property
    def cell(self) -> float:
        """The shorter side of a cell, in metres at the centre of the grid."""
        return min(ground.central_cell_size(self.grid))

    @property
    def footprint_halo(self) -> int:
        return math.ceil((LONGEST_BUILDING + 1) / self.cell) + 1

    @property
    def margin(self) -> int:
        """The cells read around a footprint. Those of a lon/lat grid are narrowest at one of its ends."""
        steps = ground.steps(self.grid, np.array([0, self.grid.shape[0] // 2, self.grid.shape[0] - 1]))
        sides = np.concatenate([steps.along_row, steps.along_column])
        metres = self.options.max_shift + _WIDEST_EAVES + 1 + 6 * float(sides.max())
        return math.ceil(metres / max(float(sides.min()), self.cell / 4))

    @property
    def halo(self) -> int:
        return self.footprint_halo + self.margin + (self.terrain.halo if isinstance(self.terrain, BareEarth) else 0)

    @property
    def empty(self) -> bool:
        return self.dsm.empty

    def subset(self, window: Window) -> Neighbourhood:
        dsm, terrain, selection = self.dsm.subset(window), self.terrain.subset(window), self.selection.subset(window)
        return replace(self, dsm=dsm, terrain=terrain, selection=selection)

    def chunked_readers(self) -> list[ChunkedReader]:
        return [reader for part in (self.dsm, self.terrain, self.selection) for reader in part.chunked_readers()]

    def survey(self, cache: ChunkCache, block: Window, footprints: StoredFootprints, channel: Channel) -> Summary:
        """Sends the buildings, and counts those on or beside an untagged void, in the DSM and in the DTM."""
        merged = merge_touching(footprints, block, self.grid.shape, self.cell)
        centres = shapely.get_coordinates(shapely.centroid(merged.outlines))
        steps = ground.steps(self.grid, np.clip(centres[:, 1] - 0.5, 0, self.grid.shape[0] - 1))
        terms = steps.row_east, steps.column_east, steps.row_north, steps.column_north
        to_metres = np.stack(terms, 1).reshape(-1, 2, 2)
        areas = shapely.area(merged.outlines) * np.abs(np.linalg.det(to_metres))
        reasons = np.select(
            [self._masked(centres, cache), merged.too_large, areas < self.options.min_area],
            [REASONS.index(reason) for reason in ("masked", "too-large", "too-small")],
            USED,
        )
        measurements = np.full((len(areas), len(BuildingFit._fields)), np.nan)
        corners, untagged = [np.empty((0, 5))], np.zeros(2, int)
        wanted = np.flatnonzero(reasons == USED)
        outcomes = self._measure_each(merged.outlines[wanted], to_metres[wanted], cache, untagged)
        for index, outcome in zip(wanted, outcomes, strict=True):
            if isinstance(outcome, str):
                reasons[index] = REASONS.index(outcome)
            else:
                measurements[index], met = outcome
                corners.append(np.column_stack([np.full(len(met), index), met]))
        boxes = shapely.bounds(merged.outlines)
        cut = (boxes[:, :2] < 0).any(axis=1) | (boxes[:, 2:] > self.grid.shape[::-1]).any(axis=1)
        reasons[cut & np.isin(reasons, [REASONS.index(why) for why in _FOR_WANT_OF_DATA])] = REASONS.index("no-data")
        table = np.concatenate(corners)
        table[:, 1:3] = self._on_map(table[:, 1:3])
        outlines = shapely.to_wkb(shapely.transform(merged.outlines, self._on_map))
        centres = self._on_map(centres)
        surveyed = Surveyed(
            merged.numbers, merged.features, merged.parts, outlines, centres, areas, reasons, measurements, table
        )
        channel.send(surveyed._asdict())
        return {"untagged": Tally.dense(untagged)}

    def _on_map(self, points: Array) -> Array:
        return np.column_stack(self.grid.transform.apply(points[:, 0], points[:, 1]))

    def _masked(self, centres: Array, cache: ChunkCache) -> Flags:
        """Whether the cell at the middle of each building is masked."""
        if not (len(centres) and (self.selection.included or self.selection.excluded)):
            return np.zeros(len(centres), bool)
        rows, columns = np.clip(centres[:, ::-1], 0, np.array(self.grid.shape) - 1).astype(int).T
        window = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
        selected = self.selection.read(window, cache)
        assert selected is not None
        return np.asarray(~selected[rows - window.top, columns - window.left])

    def _measure_each(
        self, polygons: Array, to_metres: Array, cache: ChunkCache, untagged: Array
    ) -> Iterator[tuple[BuildingFit, Array] | Reason]:
        """Gives corners in the grid's columns and rows. Counts the buildings near untagged voids in `untagged`."""
        if not len(polygons):
            return
        patches, outlines = _outlines(polygons, to_metres, self.margin)
        window = Window.around(patches)
        (surface, in_dsm), (terrain, in_dtm) = self.dsm.read_flagged(window, cache), self._terrain(window, cache)
        for patch, outline in zip(patches, outlines, strict=True):
            cells = patch.within(window)
            if in_dsm is not None or in_dtm is not None:
                untagged += [flags is not None and flags[cells].any() for flags in (in_dsm, in_dtm)]
            outcome = _measure(_above_ground(surface[cells], terrain[cells]), outline, self.options)
            if not isinstance(outcome, str):
                outcome[1][:, :2] += patch.left, patch.top
            yield outcome

    def _terrain(self, window: Window, cache: ChunkCache) -> tuple[Floats, Flags | None]:
        if isinstance(self.terrain, Surface):
            return self.terrain.read_flagged(window, cache)
        terrain = np.full(window.shape, np.nan, np.float32)
        if (inside := window.clipped(self.grid.window)).cells:
            terrain[inside.within(window)] = self.terrain.read(inside, cache)
        return terrain, None


def _above_ground(surface: Floats, terrain: Floats) -> Floats:
    """Many DTMs are void under buildings, so their voids are filled from the ground around."""
    heights: Floats = surface - terrain
    if np.isnan(heights).sum() > np.isnan(surface).sum():
        known = np.ascontiguousarray(terrain, np.float32)
        fill_between(known, max(known.shape), np.sqrt([1.0, 1.0, 2.0, 2.0]), filled := known.copy())
        heights = surface - filled
    return np.ascontiguousarray(heights, np.float32)


def _outlines(polygons: Array, to_metres: Array, margin: int) -> tuple[list[Window], list[Outline]]:
    """Puts each building in a patch of its own, so that no rounding depends on the block."""
    boxes = np.floor(shapely.bounds(polygons)).astype(int) + np.array([-margin, -margin, margin + 1, margin + 1])
    determinants = np.linalg.det(to_metres)
    oriented = shapely.orient_polygons(polygons, exterior_cw=bool(determinants[0] < 0))
    parts, buildings = shapely.get_parts(oriented, return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    points, of_ring = shapely.get_coordinates(rings, return_index=True)
    points -= boxes[buildings[of_part][of_ring], :2]
    ends = np.cumsum(shapely.get_num_coordinates(rings), dtype=np.int64)
    first_rings = np.searchsorted(buildings[of_part], np.arange(len(polygons) + 1))
    firsts, to_cells = np.append(0, ends)[first_rings], np.linalg.inv(to_metres)
    cells = np.linalg.norm(to_metres, axis=1).max(axis=1)
    outlines = []
    for i in range(len(polygons)):
        own_points, own_ends = points[firsts[i] : firsts[i + 1]], ends[first_rings[i] : first_rings[i + 1]] - firsts[i]
        outlines.append(Outline(own_points, own_ends, to_metres[i], to_cells[i], float(cells[i])))
    return [Window(top, bottom, left, right) for left, top, right, bottom in boxes.tolist()], outlines


class BuildingFit(NamedTuple):
    """How one building fits its footprint, in metres. The displacement is the DSM minus the map."""

    east: float
    north: float
    offset: float
    misfit: float
    roof_share: float
    wall_share: float
    walls: int
    axis_parallel: bool


@dataclass(frozen=True)
class Outline:
    points: Array
    """Closed rings in the columns and rows of a patch of heights."""
    ends: Array
    to_metres: Array
    """2 x 2, from columns and rows to east and north. In metres, outer rings run anticlockwise."""
    to_cells: Array
    cell: float


def _measure(heights: Floats, outline: Outline, options: Buildings) -> tuple[BuildingFit, Array] | Reason:
    """Fits a footprint to heights above the ground. The array has each corner's column, row and two errors."""
    cell, to_cells, level = outline.cell, outline.to_cells, options.min_height
    walls = straighten(outline.points @ outline.to_metres.T, outline.ends, max(0.4, 0.75 * cell))
    east, north, offset, misfit, sightings = locate(heights, to_cells, walls, cell, level, options.max_shift)
    if dilution(walls, sightings[:, STATIONS]) > _MOST_DILUTION:
        return "too-small"
    fixed = dilution(walls, sightings[:, FOUND]) <= _MOST_DILUTION and not math.isnan(misfit)
    placed = outline.points + to_cells @ (east, north) if fixed else outline.points
    cells, valid, objects, judged, rough = survey_roof(heights, placed, outline.ends, level, _ROUGHNESS)
    seen, stations, sighted, void, parallel = tally_walls(walls, sightings, to_cells)
    if not valid:
        return "no-data"
    if valid < _LEAST_VALID * cells:
        return "few-returns"
    if objects < _LEAST_STANDING * valid:
        return "not-standing"
    if rough > _MOST_ROUGH * judged:
        return "trees"
    if not fixed or sighted < _LEAST_SEEN * (stations - void):
        hidden_by_voids = (sightings[:, FOUND] == 0) & (2 * sightings[:, VOID] > sightings[:, STATIONS])
        if hidden_by_voids.any():
            return "walls-in-voids"
        return "trees" if _among_trees(heights, outline, level) else "outline-differs"
    if misfit > 0.25 + 0.2 * cell or abs(offset) > _WIDEST_EAVES + 0.5 * cell:
        return "outline-differs"
    if math.hypot(east, north) > options.max_shift:
        return "beyond-max-shift"
    met = corners(walls, sightings)
    measured = BuildingFit(east, north, offset, misfit, objects / valid, sighted / stations, seen, parallel > 0.5)
    return measured, np.hstack([met[:, :2] @ to_cells.T, met[:, :2] - met[:, 2:]])


def _among_trees(heights: Floats, outline: Outline, level: float) -> bool:
    """Whether much of what stands just around a footprint is rough."""
    margin = 2 + _WIDEST_EAVES / outline.cell
    (left, top), (right, bottom) = outline.points.min(axis=0) - margin, outline.points.max(axis=0) + margin
    frame = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    ends = np.append(outline.ends, len(outline.points) + len(frame))
    *_, judged, rough = survey_roof(heights, np.vstack([outline.points, frame]), ends, level, _ROUGHNESS)
    return rough > _MOST_ROUGH / 3 * judged
