"""The points as a standard sees them: checkpoints on open and on vegetated ground, and the area that they test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.probe import on_grid
from demcompare.align.stack import DEM, Stack
from demcompare.align.surface import Surface
from demcompare.analyses.classes import vegetated_numbers
from demcompare.arrays import Array
from demcompare.assessment.checkpoints import (
    CheckpointSpread,
    CheckpointSurvey,
    ProjectArea,
    counted_once,
    is_near_a_limit,
    one_place,
)
from demcompare.assessment.standards import CellSize, Checkpoints
from demcompare.engine.engine import Engine
from demcompare.engine.sampling import probe_all
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation
from demcompare.io.features.point_types import PointType
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Rows
from demcompare.workflows.points.holding import Holding
from demcompare.workflows.points.listing import ResidualColumns, residual_table
from demcompare.workflows.points.partitions import PartitionRunner, PointBlock
from demcompare.workflows.points.residuals import STATUSES
from demcompare.workflows.points.survey import PointSurvey

MOST_CHECKPOINTS = 50_000
"""More points than this on one DEM were not surveyed one by one."""
_SAMPLED = 2048
_FIRST_LOOK, _LEAST_INSIDE, _WANTED_INSIDE, _MOST_SAMPLED = 256, 400, 1024, 1 << 16
"""The places at which the area is looked for. A corridor in a large raster takes more, until enough are in it."""
_FEWEST_FOR_AN_OUTLINE = 20
_SAMPLING_ERROR, _INSIDE_NEAR_A_LIMIT = 0.05, 1 << 14
"""Where that share of the area decides how many checkpoints it calls for, about so many places in it are read."""
_MOST_ON_LEVEL_GROUND = 0.1
"""If more of the checkpoints lie on level cells, those are no water: the heights are rounded, or the land is flat."""
_GOLDEN = (math.sqrt(5) - 1) / 2


def _on_the_dem(block: PointBlock) -> tuple[Array, list[Array]]:
    """The table of the residuals, with each point's type before the other numbers."""
    residuals, types = block.residuals[0], block.batch.types
    types = np.zeros(len(residuals.status)) if types is None else types
    return np.flatnonzero(residuals.probes.inside), [types, *residual_table(block)[1]]


def holding_checkpoints() -> Holding:
    return Holding("checkpoints", _on_the_dem, MOST_CHECKPOINTS)


def what_they_are(survey: PointSurvey) -> str:
    """In words, for points that are no checkpoint survey."""
    if survey.source.is_altimetry:
        return "altimetry"
    return "a point cloud" if survey.source.is_cloud else f"a table of over {MOST_CHECKPOINTS:,} points"


@dataclass(frozen=True)
class CheckpointTable:
    """Every point that lies on the DEM's tiles."""

    residuals: ResidualColumns
    """As in residuals.csv."""
    crs: str
    vegetated: Array
    counted: Array
    """Those that are used, and are no repeat of another's place."""
    checkpoints: Checkpoints

    @classmethod
    def of(
        cls, held: Rows, survey: PointSurvey, runner: PartitionRunner, vegetation: Sequence[object], *, is_asked: bool
    ) -> CheckpointTable:
        """`is_asked` says that a class or a standard was named, which is worth reading the DEM for its outline."""
        rows, types = replace(held, sums=held.sums[:, 1:]), held.sums[:, 0]
        residuals = ResidualColumns(rows, runner.ordinals(rows.keys), runner.labels)
        of_vegetation = list(vegetated_numbers(vegetation, runner.labels) or ())
        vegetated = (types == PointType.VVA) | np.isin(residuals.classes, of_vegetation)
        used, dh, tangents = residuals.statuses == 0, residuals["dh"], residuals["tan_slope"]
        stack = survey.stack
        places = _in_metres(stack.grid, *survey.lookup.place(residuals["x"], residuals["y"]))
        area = _project_area(stack, runner.engine, tangents[used]) if is_asked else _of_the_tiles(stack[DEM])
        within, counted, spreads, errors = one_place(area.square_km), np.zeros(len(used), bool), [], []
        for listed in (np.flatnonzero(used & ~vegetated), np.flatnonzero(used & vegetated)):
            once = listed[counted_once(places[listed], dh[listed], within)]
            counted[once] = True
            spreads.append(CheckpointSpread.of(places[once], tangents[once], len(listed) - len(once), area))
            errors.append(Statistics(**describe(Sketch.exact(dh[once]))))
        found = CheckpointSurvey(
            square_km=area.square_km,
            of_tiles=not is_asked,
            one_place=within,
            open_ground=spreads[0],
            vegetated=spreads[1],
            on_void=(residuals.statuses == STATUSES.index("on_void")).sum(),
            masked=(residuals.statuses == STATUSES.index("masked")).sum(),
            untyped=(counted & ~vegetated & (types == PointType.UNKNOWN)).sum() if PointType.NVA in types else 0,
        )
        checkpoints = Checkpoints(found, errors[0], errors[1], CellSize.largest_in(stack[DEM]))
        return cls(residuals, survey.crs, vegetated, counted, checkpoints)

    @property
    def on_open_ground(self) -> Array:
        """All errors there, repeats too."""
        return np.asarray(self.residuals["dh"][(self.residuals.statuses == 0) & ~self.vegetated])


def _in_metres(grid: Grid, columns: Array, rows: Array) -> Array:
    """Rows of metres east and north of the grid's corner."""
    step = ground.steps(grid, np.array([(grid.shape[0] - 1) / 2]))
    east, north = columns * step.row_east + rows * step.column_east, columns * step.row_north + rows * step.column_north
    return np.column_stack([east, north])


def _spread_over(surface: Surface, count: int) -> Array:
    """The columns and rows of about so many centres of cells, on a Fibonacci lattice in each tile."""
    sizes = np.array([part.tile_set.cells / part.source_cells_per_cell for part in surface.placements])
    places = []
    for placement, share in zip(surface.placements, sizes / sizes.sum(), strict=True):
        boxes, lattice = placement.tile_set.boxes, placement.tile_set.lattice
        top, bottom, left, right = boxes[np.lexsort(boxes.T[::-1])].T
        cells, numbers = (bottom - top) * (right - left), np.arange(round(share * count))
        along = (numbers + 0.5) / max(len(numbers), 1) * cells.sum()
        tile = np.searchsorted(np.cumsum(cells), along)
        down = (along - (np.cumsum(cells) - cells)[tile]) / cells[tile]
        rows = top[tile] + np.ceil(down * (bottom - top)[tile]) - 0.5
        columns = left[tile] + np.floor(numbers * _GOLDEN % 1 * (right - left)[tile]) + 0.5
        move = Transformation(surface.grid.crs, lattice.crs)
        places.append(on_grid(*lattice.transform.apply(columns, rows), move, surface.grid))
    return np.hstack(places)


def _of_the_tiles(surface: Surface) -> ProjectArea:
    square_km = surface.covered_cells * math.prod(ground.central_cell_size(surface.grid)) / 1e6
    return ProjectArea(square_km, _in_metres(surface.grid, *_spread_over(surface, _SAMPLED)))


def _project_area(stack: Stack, engine: Engine, at_checkpoints: Array) -> ProjectArea:
    """The tiles less their voids, the masks and level water. `at_checkpoints` is tan(slope) at each."""
    tiles, level_is_water = _of_the_tiles(stack[DEM]), (at_checkpoints == 0).mean() < _MOST_ON_LEVEL_GROUND

    def look(count: float) -> tuple[Array, Array]:
        places = _spread_over(stack[DEM], min(round(count), _MOST_SAMPLED))
        probes = probe_all(stack, engine, *places)
        return places, ~np.isnan(probes.heights) & probes.selected & ~(probes.flat & level_is_water)

    count = float(_FIRST_LOOK)
    places, inside = look(count)
    while not inside.all() and inside.sum() < _LEAST_INSIDE and count < _MOST_SAMPLED:
        count = _WANTED_INSIDE * len(inside) / max(inside.sum(), 1)
        places, inside = look(count)
    if inside.all() or inside.sum() < _FEWEST_FOR_AN_OUTLINE:
        return tiles
    # Such a sample tells no more than two digits.
    square_km = float(f"{tiles.square_km * inside.mean():.2g}")
    if is_near_a_limit(square_km, _SAMPLING_ERROR):
        square_km = float(f"{tiles.square_km * look(_INSIDE_NEAR_A_LIMIT / inside.mean())[1].mean():.3g}")
    return ProjectArea(square_km, _in_metres(stack.grid, *places[:, inside]))
