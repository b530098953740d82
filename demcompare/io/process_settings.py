"""The two settings of the whole process that reading needs. They hold only while something is being read.

Neither can be set for one thread, and a caller may start several runs at once. So the first to need them sets them,
and the last to finish puts them back.
"""

import contextlib
import threading
import warnings
from typing import cast

import rasterio

_CACHE_BYTES = 16 << 20
"""Decoded chunks are kept in a `ChunkCache`, so GDAL's own cache, 5% of memory by default, can be small."""


class _Settings:
    def __init__(self) -> None:
        self._lock, self._users, self._undoing = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._apply()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undoing.close()

    def _apply(self) -> None:
        if (size := rasterio.env.get_gdal_config("GDAL_CACHEMAX")) > _CACHE_BYTES:
            rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
            self._undoing.callback(rasterio.env.set_gdal_config, "GDAL_CACHEMAX", size)
        # Tiles are opened without their georeference, for speed. A missing one is reported from the header.
        before = list(warnings.filters)
        warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
        if warnings.filters[0] not in before:
            self._undoing.callback(_drop_filter, warnings.filters[0])


def _drop_filter(entry: object) -> None:
    with contextlib.suppress(ValueError):
        cast(list[object], warnings.filters).remove(entry)


while_reading = _Settings()
