"""Reading for one task: few open files, and each stored chunk decoded once although halos overlap."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias
from weakref import WeakValueDictionary

from demcompare.arrays import Array, Floats
from demcompare.geo.window import Window
from demcompare.io.rasters.chunked import ChunkedReader, assemble
from demcompare.io.rasters.decoding import Decoding
from demcompare.io.rasters.header import Handle, Reader
from demcompare.io.rasters.tile import Tile

Pieces: TypeAlias = Mapping[str, Sequence[tuple[Window, Array]]]
"""Computed parts of Dask arrays, by the array's name."""

MOST_BYTES = 320 << 20
_MOST_OPEN = 3


@dataclass(slots=True, weakref_slot=True)
class _Page:
    values: Floats
    untagged: bool


class _Kept(NamedTuple):
    page: _Page
    last_sweep: int


Loans: TypeAlias = WeakValueDictionary[tuple[Reader, Decoding, Window], _Page]
"""The pages that any task of one run holds just now, so that its neighbours need not decode them too."""


class Pages:
    """Not for sharing between threads, though `loans` is."""

    def __init__(
        self,
        pieces: Pieces | None = None,
        before_decoding: Callable[[], None] = lambda: None,
        loans: Loans | None = None,
    ) -> None:
        self.met_untagged = False
        """Set by any read that may hold untagged voids; the caller clears it."""
        self._pieces, self._before_decoding = pieces or {}, before_decoding
        self._loans = Loans() if loans is None else loans
        self._handles: OrderedDict[Reader, Handle] = OrderedDict()
        self._sources: dict[tuple[Reader, Decoding], object] = {}
        """Stand-ins that are quicker to hash."""
        self._pages: OrderedDict[tuple[object, Window], _Kept] = OrderedDict()
        self._bytes = 0
        self._sweep = 0

    def __enter__(self) -> Pages:
        return self

    def __exit__(self, *error: object) -> None:
        self._pages.clear()
        while self._handles:
            self._handles.popitem()[1].close()

    def next_sweep(self) -> None:
        """Call after each row of blocks. Pages that it did not use lie behind, and are dropped."""
        while self._pages and next(iter(self._pages.values())).last_sweep < self._sweep:
            self._drop_oldest()
        self._sweep += 1

    def parts(self, tile: Tile, window: Window) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """Read-only pieces that together fill a window of the tile's grid, each with its place in the window."""
        wanted, source = tile.in_storage(window), self._sources.setdefault((tile.reader, tile.decoding), object())
        # All are worked out first, since each copy or decoding pushes Python out of the processor's cache.
        cuts = [(held, *tile.places(held, wanted)) for held in self._page_windows(tile, wanted)]
        for held, in_page, in_window in cuts:
            page = self._page(tile, source, held)
            self.met_untagged |= page.untagged
            yield in_window, page.values[in_page]

    @staticmethod
    def _page_windows(tile: Tile, wanted: Window) -> list[Window]:
        if tile.page is None:
            return [wanted]
        rows, columns = tile.page
        tops = range(wanted.top // rows * rows, wanted.bottom, rows)
        lefts = range(wanted.left // columns * columns, wanted.right, columns)
        corners = itertools.product(tops, lefts)
        return [Window(top, top + rows, left, left + columns).clipped(tile.stored) for top, left in corners]

    def _page(self, tile: Tile, source: object, window: Window) -> _Page:
        if tile.page is None:
            return self._decoded(tile, window)
        if (kept := self._pages.pop((source, window), None)) is not None:
            page = kept.page
        else:
            name = tile.reader, tile.decoding, window
            page = self._loans[name] = self._loans.get(name) or self._decoded(tile, window)
            while self._pages and self._bytes + page.values.nbytes > max(MOST_BYTES, 4 * page.values.nbytes):
                self._drop_oldest()
            self._bytes += page.values.nbytes
        self._pages[source, window] = _Kept(page, self._sweep)
        return page

    def _decoded(self, tile: Tile, window: Window) -> _Page:
        self._before_decoding()
        return _Page(*tile.decoding.decode(self._fetch(tile, window)))

    def _drop_oldest(self) -> None:
        _, oldest = self._pages.popitem(last=False)
        self._bytes -= oldest.page.values.nbytes

    def _fetch(self, tile: Tile, window: Window) -> Array:
        reader = tile.reader
        if isinstance(reader, ChunkedReader):
            return assemble(self._pieces[reader.name], window)
        handle = self._handles.pop(reader, None) or reader.open()
        self._handles[reader] = handle
        values = handle.read(window)
        if window == tile.stored:
            self._handles.pop(reader).close()
        elif len(self._handles) > _MOST_OPEN:
            self._handles.popitem(last=False)[1].close()
        return values
