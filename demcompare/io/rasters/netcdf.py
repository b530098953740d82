"""NetCDF, through xarray. GDAL would trust a stored transform that slicing or sorting has left stale."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from demcompare.arrays import Array
from demcompare.errors import Failure, InputError
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.hdf5 import waiting_safely
from demcompare.io.locations import DAMAGE, Location
from demcompare.io.rasters import labelled
from demcompare.io.rasters.gdal import GdalReader
from demcompare.io.rasters.header import Header, Reader

_MOST_HELD = 256 << 20
_LIBRARY = threading.RLock()
"""The NetCDF library is not safe in threads."""


@contextlib.contextmanager
def _refusing(location: Location) -> Iterator[None]:
    try:
        with _LIBRARY, waiting_safely(location):
            yield
        location.check_still_there()
    except Failure:
        raise
    except (*DAMAGE, ValueError, RuntimeError) as error:
        location.rule_out_faults(error, disks.WHOLE)
        raise InputError(f"{location} is damaged, truncated or not NetCDF ({error}). Fetch it again.") from error


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[xr.Dataset]:
    with contextlib.ExitStack() as stack:
        source: Any = location.path
        engine = "netcdf4"
        if location.remote or location.member or location.gzipped:
            source, engine = stack.enter_context(location.open()), "h5netcdf"
            is_hdf5, _ = source.read(4) == b"\x89HDF", source.seek(0)
            # A packed stream can only be read from its start, and the classic format only from memory.
            if location.member or location.gzipped or not is_hdf5:
                if len(content := source.read(_MOST_HELD + 1)) > _MOST_HELD:
                    raise InputError(
                        f"{location} is packed or remote classic NetCDF of over {_MOST_HELD >> 20} MB. Fetch it and "
                        "unpack it first."
                    )
                source, engine = xr.backends.NetCDF4DataStore(netCDF4.Dataset("held", memory=content)), "store"
        options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
        root = stack.enter_context(xr.open_dataset(source, engine=engine, **options))
        if not any(array.ndim >= 2 for array in root.data_vars.values()) and engine != "store":
            tree = stack.enter_context(xr.open_datatree(source, engine=engine, **options))
            root = _group_with_rasters(location, tree)
        yield root


def _group_with_rasters(location: Location, tree: xr.DataTree) -> xr.Dataset:
    groups = [node for node in tree.subtree if any(array.ndim >= 2 for array in node.data_vars.values())]
    if len(groups) > 1:
        path, variable = groups[0].path, next(iter(groups[0].data_vars))
        raise InputError(
            f"{location} has rasters in the groups {', '.join(node.path for node in groups)}. Name one, as in "
            f'NETCDF:"{location}":{path}/{variable}.'
        )
    return (groups or [tree])[0].to_dataset()


@dataclass(frozen=True)
class NetcdfReader(Reader):
    location: Location
    variable: str | None

    def open(self) -> _NetcdfHandle:
        return _NetcdfHandle(self)

    def prefetch(self, window: Window) -> None:
        self.location.prefetch()


class _NetcdfHandle:
    def __init__(self, reader: NetcdfReader) -> None:
        self._location = reader.location
        with _refusing(self._location), contextlib.ExitStack() as stack:
            file = stack.enter_context(_opened(self._location))
            self._values = labelled.heights_in(file, str(self._location), reader.variable, "").variable
            self._file = stack.pop_all()

    def read(self, window: Window) -> Array:
        with _refusing(self._location):
            return np.array(self._values[window.slices].values)

    def close(self) -> None:
        with _LIBRARY:
            self._file.close()


def read_header(location: Location, variable: str | None, flag: str) -> Header:
    with _refusing(location), warnings.catch_warnings(action="ignore"), _opened(location) as file:
        header = labelled.array_header(file, str(location), variable, flag, location)
        with location.open() as stream:
            # The classic format reads as zeros past the end of the file.
            if stream.read(3) == b"CDF" and stream.seek(0, os.SEEK_END) < file.nbytes:
                raise ValueError("it is shorter than its variables")
        array = labelled.heights_in(file, str(location), variable, flag)
    nodata, stored = header.nodata, array.dtype
    # Cells that were never written hold the library's own fill. Bytes have none.
    if "_FillValue" not in array.attrs and stored.itemsize > 1 and stored == header.dtype:
        nodata += (float(stored.type(netCDF4.default_fillvals[stored.str[1:]])),) if stored.kind in "iuf" else ()
    return replace(header, reader=NetcdfReader(location, variable), nodata=nodata)


def instead_of_gdal(reader: GdalReader) -> Header | None:
    """For a file with another extension, as GMT's have, or a variable by GDAL's name for it. None if only GDAL can."""
    named = re.fullmatch(r'(?i)(?:NETCDF|HDF5):"?(.+?)"?:/*([^:"]+)', reader.dataset)
    location = reader.location if reader.location.openable or not named else Location(os.path.abspath(named[1]))
    if not location.openable or (named and "/" in named[2]):
        return None
    return read_header(location.watched(), named[2] if named else None, "")
