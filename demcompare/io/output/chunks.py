"""From windows of cells to whole chunks, and from chunks to those of the overviews."""

from collections.abc import Callable

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.output.tiff_format import ChunkKey, level_shapes
from demcompare.io.output.writers import CHUNK, Content

HALF = CHUNK // 2


class Chunks:
    """Hands each chunk on as soon as it has all its cells, so that few are held. One of voids alone is dropped.

    It makes the overviews up to the level `top`, and gives the halved chunks of that level to `pass_up`.
    """

    def __init__(
        self,
        content: Content,
        take: Callable[[ChunkKey, Array], None],
        top: int | None = None,
        pass_up: Callable[[ChunkKey, Array], None] | None = None,
    ) -> None:
        self._content, self._take, self._top, self._pass_up = content, take, top, pass_up
        self._levels = [Window.of(shape) for shape in level_shapes(content)]
        self._unfinished: dict[ChunkKey, tuple[Array, int]] = {}
        """With the number of cells that each still lacks."""

    def add(self, window: Window, values: Array, level: int = 0) -> None:
        """No cell may come twice."""
        for part in window.clipped(self._levels[level]).squares(CHUNK):
            key = ChunkKey(level, part.top // CHUNK, part.left // CHUNK)
            square = Window(0, CHUNK, 0, CHUNK).moved(key.row * CHUNK, key.column * CHUNK)
            if key not in self._unfinished:
                voids = np.full(square.shape, self._content.nodata, self._content.dtype)
                self._unfinished[key] = voids, square.clipped(self._levels[level]).cells
            cells, lacking = self._unfinished.pop(key)
            cells[part.within(square)] = values[part.within(window)]
            if lacking > part.cells:
                self._unfinished[key] = cells, lacking - part.cells
            else:
                self._finish(key, cells)

    def add_halved(self, key: ChunkKey, halved: Array) -> None:
        """What the chunk of this key gives to the level above it."""
        self.add(Window(0, HALF, 0, HALF).moved(key.row * HALF, key.column * HALF), halved, key.level + 1)

    def _finish(self, key: ChunkKey, cells: Array) -> None:
        void = np.isnan(cells) if cells.dtype.kind == "f" else cells == self._content.nodata
        if not (empty := void.all()):
            self._take(key, cells)
        if key.level == len(self._levels) - 1:
            return
        if key.level != self._top:
            self.add_halved(key, cells[::2, ::2] if empty else _halved(cells, void))
        elif self._pass_up and not empty:
            self._pass_up(key, _halved(cells, void))

    def close(self) -> None:
        """What the last chunks lack lies in blocks without data."""
        for level in range(len(self._levels)):
            for key in [key for key in self._unfinished if key.level == level]:
                self._finish(key, self._unfinished.pop(key)[0])


def _halved(cells: Array, void: Array) -> Array:
    """The mean of the valid cells in each square of four. Of classes, the first."""
    if cells.dtype.kind != "f":
        return cells[::2, ::2].copy()
    if not void.any():
        return np.asarray(_sums(cells) / 4)
    with np.errstate(invalid="ignore"):
        return np.asarray(_sums(np.where(void, 0, cells)) / _sums((~void).view(np.uint8)))


def _sums(cells: Array) -> Array:
    pairs = cells[::2] + cells[1::2]
    return np.asarray(pairs[:, ::2] + pairs[:, 1::2])
