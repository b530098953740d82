"""How tiles, sections of huge tiles and the comparison's squares are shared out among tasks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import MOST_BYTES
from demcompare.workflows.accept.cells import WIDEST_WINDOW
from demcompare.workflows.accept.delivery import window_of
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.tile_pass.squares import Square
from demcompare.workflows.accept.tile_pass.tiling import Tiling, box_on, centre_of, scaled
from demcompare.workflows.accept.tile_pass.visits import THE_FILE, Surroundings

_TASK_CELLS, _TASK_CELLS_FROM_DASK, _LEAST_TASK_CELLS, _TASK_TILES = 1 << 26, 1 << 23, 1 << 20, 512
_LEAST_SPLIT_CELLS, _LEAST_SPLIT_CHUNKS = 1 << 22, 8
_TALLER_THAN_WIDE, _WIDEST_TASK, _MOST_CUTS_OF_A_STRIP = 2, 12_500, 4
"""A task holds a band of chunks and of open squares that is as wide as itself."""
_BANDS_OF_STRIPS = 1.7
_MOST_COARSENESS = 32
"""A coarser comparison has more tiles under one block than the cache holds, so the tiles need not go with it."""
_MOST_SCATTER = 4
"""A task is handed all of a Dask array around its pieces, which may be this many times their own area."""
_READ_FROM_THE_START = ("PNG", "JPEG", "GIF", "BIGGIF")


class Piece(NamedTuple):
    """A tile by its number, a section of one, or a square."""

    what: int | Square
    box: Window
    """On the frame."""
    cells: int
    on_compared: Window | None
    """What it reads of the comparison."""
    whole_tile: Window | None = None
    """Of a section, the box of its tile."""


class Share(NamedTuple):
    pieces: list[Piece]
    around: Surroundings
    cache_bytes: int = MOST_BYTES


class Sharing:
    """Where a delivery's tiles and the grid of its comparison lie on the frame, and the tasks that follow from that."""

    def __init__(self, inspection: Inspection, around: Surroundings) -> None:
        self._inspection, self._delivery, self._around = inspection, inspection.delivery, around
        delivery, compared = inspection.delivery, inspection.compared or inspection.delivery.frame
        self._from_dask = bool(around.chunked_readers())
        self.boxes = {number: window_of(delivery.footprints[number]) for number in delivery.placed}
        self.compared = box_on(delivery.frame, compared) or compared.window
        self.coarseness = math.sqrt(self.compared.cells / compared.cells)
        """The width of a cell of the comparison, in those of the frame."""
        tiling = Tiling.of(self.boxes.values())
        self.blocks, self.squares = tiling.bands(self.coarseness), tiling.squares(self.coarseness)
        self._follows_squares = self.coarseness <= _MOST_COARSENESS
        self.bands = self.blocks if self._follows_squares else tiling.bands(1)

    def shares(
        self, numbers: Sequence[int], squares: Sequence[Square], workers: int, has_windows: Callable[[int], bool]
    ) -> list[Share]:
        """`has_windows` tells whether a tile's cells are to be read, and not only its file or its edges."""
        if not (numbers or squares):
            return []
        cells = {number: self._delivery.tile(number).grid.cells for number in numbers}
        # A larger tile would keep the other workers waiting.
        largest = max(sum(cells.values()) / (2 * workers), _LEAST_SPLIT_CELLS) if workers > 1 else math.inf
        largest = min(largest, _TASK_CELLS_FROM_DASK) if self._from_dask else largest
        huge = [tile for tile in numbers if cells[tile] > largest and has_windows(tile) and self._can_split(tile)]
        cuts = self.squares if squares and self._follows_squares else self.bands
        if 2 * sum(cells[number] for number in huge) < sum(cells.values()):
            cuts = cuts.of_whole_tiles()
        pieces, shares = [Piece(square, square.box, square.box.cells, square.reach) for square in squares], []
        for number in numbers:
            tile = Piece(number, self.boxes[number], cells[number], self._inspection.on_compared.get(number))
            if number in huge:
                pieces += [self._section(tile, box) for box in cuts.cut(tile.box)]
                # Its checksum cannot be split, and so starts first.
                shares.append(Share([Piece(number, THE_FILE, 0, None, tile.box)], Surroundings(self._delivery.frame)))
            else:
                pieces.append(tile)
        widest = self._widest_chunk(huge)
        # The strips of one band must fit. Beyond that, only the rims of the band above would be decoded again.
        of_strips = _BANDS_OF_STRIPS * 4 * widest * self.bands.rows.period / len(self.bands.rows.first)
        room = int(np.clip(of_strips, MOST_BYTES // 2, MOST_BYTES))
        shared_out = _shared_out(pieces, self._around, cuts, widest, workers)
        return [*shares, *(share._replace(cache_bytes=room) for share in shared_out)]

    def _can_split(self, number: int) -> bool:
        """Whether a part of the file can be decoded without most of the rest."""
        file, tile = self._delivery.files[number], self._delivery.tile(number)
        if file.lattice != 0 or file.location.packed or getattr(tile.reader, "text_file", None):
            return False
        in_chunks = tile.read_shape is not None and _LEAST_SPLIT_CHUNKS * math.prod(tile.read_shape) <= tile.grid.cells
        return in_chunks and getattr(tile.reader, "driver", "") not in _READ_FROM_THE_START

    def _section(self, tile: Piece, box: Window) -> Piece:
        on_compared = tile.on_compared
        if on_compared and self._from_dask:
            # A task is handed the cells of a Dask array beforehand, so it must not ask for all.
            on_compared = scaled(box, tile.box, on_compared).padded(WIDEST_WINDOW, WIDEST_WINDOW).clipped(on_compared)
        return Piece(tile.what, box, box.cells, on_compared, tile.box)

    def _widest_chunk(self, numbers: Sequence[int]) -> float:
        """Of these tiles and of the comparison's models, in cells of the frame."""
        models = self._around.stack.models.values() if self._around.stack else ()
        of_tiles = ((self._delivery.tile(number).read_shape or (1, 1))[1] for number in numbers)
        return max([0, *of_tiles, *(self.coarseness * model.storage().read_shape[1] for model in models)])


def _shared_out(
    pieces: Sequence[Piece], around: Surroundings, cuts: Tiling, widest_chunk: float, workers: int
) -> Iterator[Share]:
    """Cuts the pieces in two until each part is a task, and the surroundings with them. Neighbours come together."""
    rows, columns = np.array([centre_of(piece.box) for piece in pieces]).T
    places = np.array([cuts.rows.numbers(rows), cuts.columns.numbers(columns)])
    cells, is_tile = np.array([(piece.cells, isinstance(piece.what, int)) for piece in pieces]).T

    def ground(members: Array) -> int:
        """Squares lie over the tiles, and so are not added to them."""
        return int(np.bincount(is_tile[members], cells[members]).max())

    everything, from_dask = np.arange(len(pieces)), bool(around.chunked_readers())
    # A second round evens out the workers' loads, but each cut through a tile has chunks decoded twice.
    rounds = 1 if any(piece.whole_tile for piece in pieces) else 2
    most = _TASK_CELLS_FROM_DASK if from_dask else _TASK_CELLS
    rounds = max(rounds, math.ceil(ground(everything) / workers / most))
    pending = [(everything, around, min(workers * rounds, math.ceil(ground(everything) / _LEAST_TASK_CELLS)))]
    while pending:
        members, around, tasks = pending.pop()
        own = [pieces[member] for member in members.tolist()]
        box, compared = Window.around(piece.box for piece in own), [*filter(None, (piece.on_compared for piece in own))]
        reach = Window.around(piece.whole_tile or piece.box for piece in own)
        around = around.subset(reach, Window.around(compared) if compared else None)
        if is_tile[members].sum() > _TASK_TILES or (from_dask and box.cells > _MOST_SCATTER * ground(members)):
            tasks = max(tasks, 2)
        # A cut between columns runs through every strip of a file that is stored in strips.
        narrow = box.width <= max(_WIDEST_TASK, widest_chunk / _MOST_CUTS_OF_A_STRIP)
        axes = (0, 1) if narrow and box.height >= _TALLER_THAN_WIDE * (box.width - widest_chunk) else (1, 0)
        along = next((places[axis, members] for axis in axes if np.ptp(places[axis, members])), None)
        if tasks < 2 or along is None:
            yield Share(own, around)
            continue
        lines, line_of = np.unique(along, return_inverse=True)
        shares = np.cumsum(np.bincount(line_of, cells[members]))[:-1] / max(cells[members].sum(), 1)
        cut = int(np.abs(shares - tasks // 2 / tasks).argmin())
        before, first_tasks = along <= lines[cut], min(max(round(tasks * shares[cut]), 1), tasks - 1)
        pending += [(members[~before], around, tasks - first_tasks), (members[before], around, first_tasks)]
