"""How GDAL gets at a file's bytes.

By itself, GDAL takes a mask or a sidecar that it could not fetch for one that is not there, and it finds no sidecar in
another letter case. So such files are served to it from their `Location`, through rasterio's Python opener. GDAL passes
on no exception from there: the view keeps the first, and raises it once GDAL returns, whatever that made of it.
"""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import functools
import io
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, TypeVar
from urllib import parse

import rasterio
from rasterio.abc import FileContainer

from demcompare.io.locations import Location
from demcompare.io.rasters.text_grids import is_text_grid

Value = TypeVar("Value")

_FIRST = "first/grid.asc"
_GRID = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0"
_SIDECARS_OF = {
    **dict.fromkeys((".tif", ".tiff", ".hgt", ".dt0", ".dt1", ".dt2"), ("{name}.msk", "{name}.aux.xml")),
    ".asc": ("{name}.msk", "{name}.aux.xml", "{stem}.prj"),
}
"""Where there is no listing, only these are asked for. GDAL would ask for a dozen or more, one after the other."""
_OPEN_ALL_AT_ONCE = ("GTiff", "AAIGrid", "EHdr", "ENVI", "SRTMHGT", "DTED", "GPKG", "BAG", "SAGA", "GSBG", "GS7BG")
"""Drivers that look for no further file once they have read the header."""
_WITH_TRUE_END = "/vsicached?cache_size=1MB&file="
"""rasterio 1.4 tells GDAL that a file has ended when it has not. An ASC grid is then cut to whole numbers, for GDAL
never looks for a decimal point. This layer of GDAL's finds the end by itself. Only text is read through it,
since it opens no sidecar in text mode, as some binary formats want."""
_HDF5, _OF_HDF5 = threading.RLock(), (".bag", ".h5", ".hdf5", ".he5", ".kea")
"""GDAL has a lock of its own for that library. A thread that waited for it could hold Python's, which a view needs."""
_views: dict[str, View] = {}
_numbers, _installing = itertools.count(), threading.Lock()


def usual_sidecars(location: Location) -> list[str] | None:
    """The names of all that may matter, if its format tells."""
    suffix, name = location.suffix, location.name
    if location.url and suffix not in _SIDECARS_OF and not location.member:
        with location.open(reads_ahead=False) as stream:
            suffix = ".tif" if stream.read(4) in (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+") else suffix
    forms = _SIDECARS_OF.get(suffix)
    return None if forms is None else [form.format(name=name, stem=os.path.splitext(name)[0]) for form in forms]


def _is_text(location: Location) -> bool:
    """Or has a header of text that only GDAL reads. World files and .prj files are read without it."""
    is_named_so = location.suffix in (".asc", ".agr", ".txt", ".xyz", ".dem", ".gxf", ".rst")
    return is_named_so or (location.suffix not in (".tif", ".tiff") and is_text_grid(location))


class View:
    """A raster and the files beside it. Every call to GDAL, closing too, stands within `active`.

    When the cells are wanted, `beside` are the files that were found with the header.
    """

    def __init__(
        self, location: Location, *, served: bool, beside: Sequence[Location] | None = None, driver: str = ""
    ) -> None:
        self.location, self.name, self.for_cells = location, location.for_gdal, beside is not None
        self.fault: BaseException | None = None
        self.opened: dict[str, Location] = {file.name.casefold(): file for file in beside or ()}
        """The files beside it that GDAL has found."""
        self._complete, self._closing = driver in _OPEN_ALL_AT_ONCE, contextlib.ExitStack()
        self._context: contextvars.Context | None = None
        self._sought: set[str] = set()
        self._own_name = location.name[:-3] if location.gzipped else location.name
        if location.url and location.in_tar_gz:
            self.name = self._closing.enter_context(location.copied()).for_gdal
        elif served:
            prefix, self._context = _opener()
            number = str(next(_numbers))
            _views[number], self.name = self, f"{prefix}{number}/{self._own_name}"
            if _is_text(location):
                self.name = _WITH_TRUE_END + parse.quote(self.name)
            self._closing.callback(_views.pop, number)

    def close(self) -> None:
        self._closing.close()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        # rasterio keeps its openers in context variables.
        tokens = [variable.set(value) for variable, value in (self._context or {}).items()]
        try:
            with _HDF5 if self.location.suffix in _OF_HDF5 else contextlib.nullcontext():
                yield
        finally:
            for token in tokens:
                token.var.reset(token)
            fault, self.fault = self.fault, None
            if fault is not None:
                raise fault

    def guarded(self, action: Callable[[], Value], otherwise: Value) -> Value:
        if self.fault is None:
            try:
                return action()
            except BaseException as error:
                self.fault = error
        return otherwise

    @functools.cached_property
    def _asked_for(self) -> list[str] | None:
        return usual_sidecars(self.location) if self.location.names_beside() is None else None

    def file(self, name: str) -> Location | None:
        if name == self._own_name:
            return self.location
        if name.startswith(self._own_name):
            name = self.location.name + name[len(self._own_name) :]
        is_known = self._complete or name.casefold() in self.opened or name in self._sought
        may_be_there = name and not is_known and "/" not in name and name in (self._asked_for or [name])
        if may_be_there and (file := self.location.sidecar(name)):
            self.opened[name.casefold()] = file.watched()
        self._sought.add(name)
        return self.opened.get(name.casefold())


class _Stream:
    """What GDAL reads from. It raises nothing."""

    def __init__(self, view: View, file: Location) -> None:
        self._view, self._file, self._closing, self._position = view, file, contextlib.ExitStack(), 0
        # A TIFF's chunks are fetched by their ranges, and a header is no reason to unpack all of a file.
        ahead = file.suffix not in (".tif", ".tiff", ".msk")
        opening = file.open_for_jumping if view.for_cells else file.open
        self._stream: IO[bytes] = self._closing.enter_context(opening(reads_ahead=ahead))

    def __enter__(self) -> _Stream:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        fault, self._view.fault = self._view.fault, None
        self._view.guarded(self._closing.close, None)
        self._view.fault = fault or self._view.fault

    def _read(self, size: int) -> bytes:
        if self._stream.tell() != self._position:
            self._stream.seek(self._position)
        content = self._stream.read(size)
        self._position += len(content)
        return content

    def read(self, size: int = -1) -> bytes:
        return self._view.guarded(lambda: self._read(size), b"")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """It takes effect with the next read: GDAL goes to the end only to learn the size."""
        end = self._view.guarded(lambda: _size(self._file), 0) if whence == os.SEEK_END else 0
        self._position = offset + (0, self._position, end)[whence]
        return self._position

    def tell(self) -> int:
        return self._position


def _size(file: Location) -> int:
    if not file.gzipped:
        return file.version().size
    with file.open() as stream:
        return stream.seek(0, os.SEEK_END)


class _Files(FileContainer):  # type: ignore[misc]
    """Every view's files, as NUMBER/NAME."""

    def _with_file(self, path: str, action: Callable[[View, Location], Value], otherwise: Value) -> Value:
        number, _, name = path.partition("/")
        if (view := _views.get(number)) is None:
            return otherwise
        return view.guarded(lambda: action(view, file) if (file := view.file(name)) else otherwise, otherwise)

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        if path == _FIRST:
            return io.BytesIO(_GRID)
        if "r" not in mode or "+" in mode or (stream := self._with_file(path, _Stream, None)) is None:
            raise FileNotFoundError(path)
        return stream

    def isfile(self, path: str) -> bool:
        return path == _FIRST or self._with_file(path, lambda view, file: True, False)

    def size(self, path: str) -> int:
        return len(_GRID) if path == _FIRST else self._with_file(path, lambda view, file: _size(file), 0)

    def isdir(self, path: str) -> bool:
        return path.rstrip("/") in _views

    def ls(self, path: str) -> list[str]:
        view = _views.get(path.rstrip("/"))
        return list((view.guarded(view.location.names_beside, None) or {}).values()) if view else []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


def _opener() -> tuple[str, contextvars.Context]:
    """The start of the names that lead to `_Files`, and the context in which rasterio knows of it."""
    with _installing:
        return _installed()


@functools.cache
def _installed() -> tuple[str, contextvars.Context]:
    """rasterio adds a file system to GDAL for each dataset, which is not safe in threads. So one is kept open."""
    context = contextvars.Context()
    dataset = context.run(rasterio.open, _FIRST, driver="AAIGrid", opener=_Files())
    atexit.register(context.run, dataset.close)
    return dataset.name.removesuffix(_FIRST), context
