"""NetCDF, through xarray. GDAL would trust a stored transform that slicing or sorting has left stale."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters import labelled
from demcompare.io.rasters.header import Header

_MOST_PACKED_BYTES = 256 << 20
_LIBRARY = threading.RLock()
"""The NetCDF library is not safe in threads."""


@contextlib.contextmanager
def _refusing(location: Location) -> Iterator[None]:
    try:
        with _LIBRARY:
            yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{location} is damaged, truncated or not NetCDF ({error}). Fetch it again.") from error


def _open(location: Location) -> xr.Dataset:
    source: Any = location.path
    if location.member or location.gzipped:
        source = xr.backends.NetCDF4DataStore(netCDF4.Dataset("packed", memory=_unpacked(location)))
    engine = "netcdf4" if isinstance(source, str) else None
    return xr.open_dataset(source, engine=engine, mask_and_scale=False, decode_times=False, cache=False)


def _unpacked(location: Location) -> bytes:
    """The library cannot read from a stream, so a packed file is held while it is open."""
    with location.open() as stream:
        if len(content := stream.read(_MOST_PACKED_BYTES + 1)) > _MOST_PACKED_BYTES:
            raise InputError(f"{location} is packed NetCDF of over {_MOST_PACKED_BYTES >> 20} MB. Unpack it first.")
    return content


@dataclass(frozen=True)
class NetcdfReader:
    location: Location
    variable: str | None

    def open(self) -> _NetcdfHandle:
        return _NetcdfHandle(self)

    def cropped(self, window: Window) -> NetcdfReader:
        return self


class _NetcdfHandle:
    def __init__(self, reader: NetcdfReader) -> None:
        self._location = reader.location
        with _refusing(self._location):
            self._file = _open(self._location)
            self._values = labelled.heights_in(self._file, str(self._location), reader.variable, "").variable

    def read(self, window: Window) -> Array:
        with _refusing(self._location):
            return np.array(self._values[window.slices].values)

    def close(self) -> None:
        with _LIBRARY:
            self._file.close()


def read_header(location: Location, variable: str | None, flag: str) -> Header:
    with _refusing(location), warnings.catch_warnings(action="ignore"), _open(location) as file:
        header = labelled.array_header(file, str(location), variable, flag, location)
        with location.open() as stream:
            # The classic format reads as zeros past the end of the file.
            if stream.read(3) == b"CDF" and stream.seek(0, os.SEEK_END) < file.nbytes:
                raise ValueError("it is shorter than its variables")
    return replace(header, reader=NetcdfReader(location, variable))
