"""How the grid is cut into blocks, and blocks are grouped into tasks.

A block is small enough to stay in the processor's cache, which the kernels need. But a Dask task for each block
would decode every stored chunk that its halo touches, up to four times the data. So a task walks many blocks row by
row and keeps decoded chunks for the next row, and a halo costs extra decoding only on the task's near edges.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

from demcompare.align.surface import Storage
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import MOST_BYTES, ChunkedReader

_BLOCK = 512
_TASK_CELLS = 1 << 27
_TASK_WIDTH = 8192
_MOST_BLOCKS_IN_A_TASK = 128


class Part(Protocol):
    """Data on a grid that can be narrowed to what a window needs: a scene or a surface."""

    @property
    def empty(self) -> bool: ...

    def subset(self, window: Window) -> Self: ...

    def chunked_readers(self) -> list[ChunkedReader]: ...


SomePart = TypeVar("SomePart", bound=Part)


def _edges(size: int, step: int, first: int, sliver: int) -> list[int]:
    inner = range(first % step, size - sliver, step)
    return [0, *(edge for edge in inner if edge > 0), size]


def _evened(size: int, step: int) -> int:
    return math.ceil(size / math.ceil(size / step))


def _fitting(size: int, tile: int) -> int:
    """The largest size up to this one that divides the tile, which is a power of two, or is a multiple of it."""
    return size // tile * tile or 1 << (size.bit_length() - 1)


def _spread(edges: Sequence[int], groups: int, unit: int) -> list[int]:
    """Indices into `edges` that make about equal groups, of whole units of blocks."""
    blocks = len(edges) - 1
    units = -(-blocks // unit)
    return sorted({min(round(i * units / groups) * unit, blocks) for i in range(groups + 1)})


def _most_demanding(storages: Sequence[Storage]) -> Storage:
    return Storage(
        read_shape=(
            max(storage.read_shape[0] for storage in storages),
            max(storage.read_shape[1] for storage in storages),
        ),
        origin=max(storages, key=lambda storage: math.prod(storage.read_shape)).origin,
        source_cells_per_cell=max(1.0, *(storage.source_cells_per_cell for storage in storages)),
        computed=any(storage.computed for storage in storages),
    )


def _task_width(source: Storage, inputs: int) -> float:
    """Wide enough that few chunks are shared with the next task; narrow enough to keep two rows of them."""
    (rows, columns), density = source.read_shape, source.source_cells_per_cell
    pairs = max(inputs / 2, 1)
    usual = _TASK_WIDTH / math.sqrt(density) / max(inputs // 2, 1)
    wanted = max(_TASK_WIDTH / 2, columns) if source.computed else max(usual, 8 * columns)
    return max(min(wanted, max(columns, MOST_BYTES / (20 * pairs * rows * density))), _BLOCK)


def _block_shape(source: Storage, width: float, halo: int) -> tuple[int, int]:
    rows_kept = MOST_BYTES / (12 * max(width, source.read_shape[1]) * source.source_cells_per_cell) - halo
    rows = int(min(_BLOCK, max(rows_kept, 64))) if source.read_shape[1] > _BLOCK else _BLOCK
    # Twice the width halves Python's share of the time. Any more, and the block outgrows the cache.
    return rows, 2 * _BLOCK if source.source_cells_per_cell < 2 and width >= 8 * _BLOCK else _BLOCK


def _task_shape(
    source: Storage, width: float, block: tuple[int, int], chunk: int | None, most_cells: int
) -> tuple[float, float]:
    cells = min(_TASK_CELLS / (8 if source.computed else 1) / max(1.0, source.source_cells_per_cell / 2), most_cells)
    height = max(cells / width, source.read_shape[0] if source.computed else 0, block[0])
    if not chunk:
        return height, width
    if source.read_shape[1] <= 8 * source.read_shape[0]:
        width = min(width, 8 * chunk)
    return min(height, chunk * max(4, _MOST_BLOCKS_IN_A_TASK // math.ceil(width / chunk))), width


@dataclass(frozen=True)
class Layout:
    row_edges: Sequence[int]
    column_edges: Sequence[int]
    task_rows: Sequence[int]
    task_columns: Sequence[int]
    """Where tasks begin and end, as indices into the edges of the blocks."""
    halo: tuple[int, int] = (0, 0)

    @classmethod
    def regular(cls, shape: tuple[int, int], block: tuple[int, int], halo: tuple[int, int] = (0, 0)) -> Layout:
        """One block to a task."""
        rows, columns = (_edges(size, step, 0, 0) for size, step in zip(shape, block, strict=True))
        return cls(rows, columns, range(len(rows)), range(len(columns)), halo)

    @classmethod
    def squares(cls, shape: tuple[int, int], edge: int, halo: tuple[int, int]) -> Layout:
        """Tasks that depend on the grid alone. `edge` is a power of two."""
        block = min(edge, _BLOCK)
        rows, columns = (_edges(size, block, -halo[1], halo[1]) for size in shape)
        tasks = ([*range(0, len(edges) - 1, edge // block), len(edges) - 1] for edges in (rows, columns))
        return cls(rows, columns, next(tasks), next(tasks), halo)

    @staticmethod
    def holds_in_a_block(square: tuple[int, int]) -> bool:
        return max(square) <= _BLOCK

    @classmethod
    def of_whole_squares(cls, shape: tuple[int, int], square: tuple[int, int]) -> Layout:
        """No task cuts a square of so many rows and columns. Nor does a block, if it can hold one."""
        edges, tasks = [], []
        for size, edge, wanted in zip(shape, square, (_TASK_WIDTH // 2, _TASK_WIDTH), strict=True):
            block = _BLOCK // edge * edge if cls.holds_in_a_block(square) else _BLOCK
            unit = block if cls.holds_in_a_block(square) else edge
            of_tasks = _edges(size, max(wanted // unit, 1) * unit, 0, 0)
            edges.append(sorted({*of_tasks, *_edges(size, block, 0, 0)}))
            tasks.append([edges[-1].index(task_edge) for task_edge in of_tasks])
        return cls(edges[0], edges[1], tasks[0], tasks[1])

    @classmethod
    def sweeping(
        cls,
        shape: tuple[int, int],
        storages: Sequence[Storage],
        halo: tuple[int, int],
        chunk: int | None,
        workers: int,
        least_tasks: int = 1,
        written_tile: int = 0,
        most_cells: int = _TASK_CELLS,
    ) -> Layout:
        """With `written_tile`, each task and the halo after it end on a multiple of that many cells."""
        source = _most_demanding(storages)
        width = min(_task_width(source, len(storages)), shape[1])
        block = (chunk, chunk) if chunk else _block_shape(source, width, sum(halo))
        # A block's halo ends on a chunk's edge, so most of the block has just been decoded and is still in the cache.
        firsts = [start - halo[1] for start in source.origin]
        if written_tile:
            block = _fitting(block[0], written_tile), _fitting(block[1], written_tile)
            firsts = [-halo[1]] * 2
        elif source.source_cells_per_cell > 4 and not chunk:
            # Few cells here stand for much data, so a short last block would leave a worker idle.
            block, firsts = (_evened(shape[0], block[0]), _evened(shape[1], block[1])), [0, 0]
        edges = [_edges(shape[axis], block[axis], firsts[axis], halo[1]) for axis in (0, 1)]
        limits = [len(along_axis) - 1 for along_axis in edges]
        counts = [
            max(1, min(math.ceil(size / step - 0.01), limit))
            for size, step, limit in zip(
                shape, _task_shape(source, width, block, chunk, most_cells), limits, strict=True
            )
        ]
        while (tasks := math.prod(counts)) < least_tasks or (tasks < 4 * workers and tasks % workers):
            divisible = [axis for axis in (0, 1) if counts[axis] < limits[axis]]
            if not divisible:
                break
            counts[max(divisible, key=lambda axis: shape[axis] / counts[axis] / max(source.read_shape[axis], 64))] += 1
        units = [
            max(1, min(round(source.read_shape[axis] / block[axis]), limits[axis] // counts[axis])) for axis in (0, 1)
        ]
        if written_tile:
            in_a_tile = [max(1, written_tile // size) for size in block]
            units = [-(-unit // blocks) * blocks for unit, blocks in zip(units, in_a_tile, strict=True)]
        return cls(
            edges[0], edges[1], _spread(edges[0], counts[0], units[0]), _spread(edges[1], counts[1], units[1]), halo
        )

    def window(self, tasks: Window) -> Window:
        """The cells of a range of tasks."""
        rows, columns = self.row_edges, self.column_edges
        return Window(
            rows[self.task_rows[tasks.top]],
            rows[self.task_rows[tasks.bottom]],
            columns[self.task_columns[tasks.left]],
            columns[self.task_columns[tasks.right]],
        )

    def blocks(self, task: Window) -> list[list[Window]]:
        """Row by row. Tasks side by side go opposite ways, and so need the chunks between them at about one time."""
        rows = self.row_edges[self.task_rows[task.top] : self.task_rows[task.bottom] + 1]
        columns = self.column_edges[self.task_columns[task.left] : self.task_columns[task.right] + 1]
        spans = list(itertools.pairwise(columns))[:: -1 if task.left % 2 else 1]
        return [[Window(*row, *span) for span in spans] for row in itertools.pairwise(rows)]

    def tasks(self, whole: SomePart, among: Window | None = None) -> Iterator[tuple[Window, SomePart]]:
        """Each task that has data, with just the tiles that it needs; neighbours come together.

        Halving the grid and dropping the empty halves makes the cost follow the data, not the extent.
        """
        pending = [(among or Window.of((len(self.task_rows) - 1, len(self.task_columns) - 1)), whole)]
        while pending:
            tasks, part = pending.pop()
            cells = self.window(tasks)
            part = part.subset(cells.padded(*self.halo))
            if part.empty:
                continue
            if tasks.cells == 1:
                yield tasks, part
            else:
                by_rows = tasks.width == 1 or (tasks.height > 1 and cells.height >= cells.width)
                pending += [(half, part) for half in reversed(tasks.halves(by_rows=by_rows))]
