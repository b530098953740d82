"""The settings and caches of the whole process that reading needs. They hold only while something is being read.

None can be set for one thread, and a caller may start several runs at once. So the first to need them sets them,
and the last to finish puts them back.
"""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Iterator
from typing import cast

import rasterio

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.folders import forget_listings
from demcompare.io.rasters.parsed_text import parsed_text
from demcompare.io.store.ranges import fetched
from demcompare.io.versions import watching

_CACHE_BYTES = 20 << 20
"""For each reader. Decoded chunks are kept in a `ChunkCache`, so GDAL's own cache, 5% of memory by default, can be
small. But it must hold what rioxarray reads at a time, which with `masked=True` is otherwise decoded twice."""


class _Settings:
    def __init__(self) -> None:
        self._lock, self._users, self._undoing = threading.Lock(), 0, contextlib.ExitStack()
        self._cache = self._own_cache = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._apply()
            self._users += 1
            if (size := min(self._users * _CACHE_BYTES, self._own_cache)) > self._cache:
                self._cache = size
                rasterio.env.set_gdal_config("GDAL_CACHEMAX", size)
            fetched.readers = self._users

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            fetched.readers = self._users
            if not self._users:
                self._undoing.close()

    def _apply(self) -> None:
        for forget in (forget_listings, fetched.close, parsed_text.close):
            self._undoing.callback(forget)
        self._set_aside_foreign_proj_data()
        self._cache, self._own_cache = 0, rasterio.env.get_gdal_config("GDAL_CACHEMAX")
        self._undoing.callback(rasterio.env.set_gdal_config, "GDAL_CACHEMAX", self._own_cache)
        # Tiles are opened without their georeference, for speed. A missing one is reported from the header.
        before = list(warnings.filters)
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        if warnings.filters[0] not in before:
            self._undoing.callback(_drop_filter, warnings.filters[0])

    def _set_aside_foreign_proj_data(self) -> None:
        """It may name a folder of grids, or another PROJ's database. GDAL then drops parts of CRSs without a word."""
        named = {name: os.environ[name] for name in ("PROJ_DATA", "PROJ_LIB") if name in os.environ}
        if not named or _gdal_knows_crss(*named.values()):
            return
        crss.find_system_grids()
        # rasterio reads them anew for each of its environments.
        for name in named:
            del os.environ[name]
        self._undoing.callback(os.environ.update, named)
        if not _gdal_knows_crss():
            self._undoing.close()
            raise InputError(f"GDAL finds no database that it can use in {' or '.join(named)}. Unset that variable.")


@functools.cache
def _gdal_knows_crss(*search_path: str) -> bool:
    with rasterio.Env(), contextlib.suppress(rasterio.errors.CRSError):
        return bool(rasterio.crs.CRS.from_epsg(6360))
    return False


def _drop_filter(entry: object) -> None:
    with contextlib.suppress(ValueError):
        cast(list[object], warnings.filters).remove(entry)


while_reading = _Settings()


@contextlib.contextmanager
def opening_inputs() -> Iterator[None]:
    """Stands around a call from the user's Python that opens inputs, and leaves their process as it was."""
    with crss.search_path_restored(), while_reading, watching():
        yield
