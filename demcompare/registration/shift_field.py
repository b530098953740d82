"""The shift of each square of the area, which shows flight blocks with errors of their own."""

import itertools

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.plan import PlannedPass
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window, spread_points
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.records import Record
from demcompare.registration.correction import StandardErrors
from demcompare.registration.estimate import estimate
from demcompare.registration.fit import Terms
from demcompare.registration.frame import Frame
from demcompare.registration.motion import FEW_PATCHES, widened_stack
from demcompare.registration.sample import EDGE, MARGIN, SampledPatch

NAME = "Shift field"
_CELLS_IN_A_SQUARE = 30_000
_MOST_TILES = 100_000


class TileShift(Record):
    """The correction for one square of the area. x, y and bounds are in the CRS of the grid."""

    x: float
    y: float
    bounds: list[float]
    dx: float
    dy: float
    dz: float
    horizontal_determined: bool
    standard_error: StandardErrors
    converged: bool


def planned_shift_field(pair: Aligned, metres: float) -> PlannedPass:
    """Refuses squares that are too small."""
    width, height = _square(pair.grid, metres)
    covered = pair.stack.overlap_cells
    if min(width, height) < 32 or covered / (width * height) > _MOST_TILES:
        raise InputError(
            f"--shift-field {metres:g} gives tiles under 32 cells wide, or over {_MOST_TILES:,} of them. Give more "
            "metres."
        )
    share = min(FEW_PATCHES * (EDGE + 2 * MARGIN) ** 2 / (width * height), 1)
    return PlannedPass(name=NAME, riders=["shift of each square"], cells=round(share * covered), whole=False)


def _square(grid: Grid, metres: float) -> list[int]:
    return [round(metres / size) for size in ground.central_cell_size(grid)]


def shift_field(pair: Aligned, metres: float, engine: Engine) -> list[TileShift]:
    """The shift of the DEM as delivered, for each square of the area that has data."""
    stack, frame = widened_stack(pair), Frame.of(own_grid(pair[DEM]))
    width, height = _square(stack.grid, metres)
    rows, columns = (
        [*range(EDGE, size - EDGE, step), size - EDGE]
        for size, step in zip(stack.grid.shape, (height, width), strict=True)
    )
    layout = Layout(rows, columns, range(len(rows)), range(len(columns)), (MARGIN, MARGIN + EDGE))
    works = [Work(_tile_shift, part, (layout.window(task), frame)) for task, part in layout.tasks(stack)]
    return sorted(filter(None, engine.map(NAME, works)), key=lambda tile: (-tile.y, tile.x))


def _tile_shift(stack: Stack, cache: ChunkCache, tile: Window, frame: Frame) -> TileShift | None:
    counts = -(-tile.height // EDGE), -(-tile.width // EDGE)
    spots = dict.fromkeys(map(tuple, (spread_points(8 * FEW_PATCHES) * counts).astype(int).tolist()))
    windows = (
        Window(0, EDGE, 0, EDGE).moved(tile.top + j * EDGE, tile.left + i * EDGE).clipped(tile) for j, i in spots
    )
    useful = (patch for window in windows if (patch := SampledPatch.read(stack, cache, window)).useful)
    correction = estimate(list(itertools.islice(useful, FEW_PATCHES)), stack.grid, frame, Terms(), _CELLS_IN_A_SQUARE)
    if correction is None:
        return None
    place = stack.grid.cut(tile)
    shared = {name: value for name, value in correction if name in TileShift.model_fields}
    return TileShift(x=place.centre[0], y=place.centre[1], bounds=list(place.bounds), **shared)
