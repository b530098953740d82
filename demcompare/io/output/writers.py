"""Rasters written a window at a time."""

import contextlib
import filecmp
import logging
import logging.handlers
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import deflate
import numpy as np
import rasterio

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum, declaring, tag_for
from demcompare.geo.window import Window
from demcompare.io.output.files import replacing, temporary_beside
from demcompare.io.rasters.header import DATUM_TAG, DERIVED_TAG
from demcompare.io.rasters.tiff import Packing, TiffDirectory, UnusualTiff

TILE = 512
"""Windows start on multiples of this, so that no two of them share a stored chunk."""
_LISTENING = threading.Lock()


@dataclass(frozen=True)
class Content:
    """What a raster is to hold."""

    grid: Grid
    bands: Sequence[str]
    unit: str = "m"
    dtype: str = "float32"
    nodata: float = np.nan
    datum: Datum | None = None
    """The vertical datum, if it is a height model."""
    heights: bool = False
    """Whether it is a height model. Any other raster is marked, so that it is never taken for a tile of one."""
    cloud_optimised: bool = False
    """A COG has overviews, and is made by copying the finished file."""
    quick: bool = False
    """In ZSTD, which is written several times as fast as DEFLATE, and takes GDAL 2.3 or later to read."""

    @property
    def tags(self) -> dict[str, str]:
        if not self.heights:
            return {DERIVED_TAG: " ".join(self.bands)}
        return {DATUM_TAG: tag} if (tag := tag_for(self.datum)) else {}

    @property
    def crs(self) -> str:
        return declaring(self.grid.crs, self.datum)


def check_path(path: Path, grid: Grid, flag: str) -> None:
    """Refuse, before any work, a path that the raster cannot be written to."""
    if path.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise InputError(f"{flag} {path} has an unknown extension. End it in .tif or .zarr.")
    zarr = path.suffix.lower() == ".zarr"
    is_store = zarr and path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    if path.is_dir() and any(path.iterdir()) and not is_store:
        raise InputError(f"{flag} {path} is a folder that holds other files. Choose another path.")
    if zarr and grid.transform.rotated:
        raise InputError(f"A rotated grid has no x and y coordinates for {path}. End {flag} in .tif instead.")


@contextlib.contextmanager
def geotiff(path: Path, content: Content) -> Iterator[Callable[[Window, Array], None]]:
    """Tiled and compressed. Tiles that are never written take no room, and read as voids."""
    height, width = content.grid.shape
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(content.bands),
        "dtype": content.dtype,
        "nodata": content.nodata,
        "crs": content.crs or None,
        "transform": rasterio.Affine(*content.grid.transform),
        "tiled": True,
        "blockxsize": TILE,
        "blockysize": TILE,
        "compress": "deflate",
        "zlevel": 3,
        "predictor": 3 if content.dtype.startswith("float") else 2,
        "bigtiff": "if_safer",
        "sparse_ok": True,
        "num_threads": "ALL_CPUS",
    }
    checksums: dict[Window, int] = {}
    if content.cloud_optimised or content.quick:
        profile |= {"compress": "zstd", "zstd_level": 1}
    with replacing(path) as temporary, rasterio.Env(GDAL_PAM_ENABLED="NO"):
        with rasterio.open(temporary, "w", **profile) as dataset:
            dataset.update_tags(**content.tags)
            dataset.descriptions = tuple(content.bands)
            dataset.units = (content.unit,) * len(content.bands)

            def write(window: Window, values: Array) -> None:
                cells = values.astype(content.dtype, copy=False).reshape(-1, *window.shape)
                dataset.write(cells, window=rasterio.windows.Window.from_slices(*window.slices))
                checksums[window] = _checksum(cells)

            yield write
        _read_back(temporary, checksums)
        if content.cloud_optimised:
            _make_cog(temporary)
            _read_back(temporary, checksums)


def _make_cog(path: Path) -> None:
    with replacing(path) as copy:
        # Overviews have no checksums to be read back against. But a complaint that is harmless comes out alike twice.
        if _copy_as_cog(path, copy):
            first = copy.replace(temporary_beside(copy))
            try:
                _copy_as_cog(path, copy)
                if not filecmp.cmp(first, copy, shallow=False):
                    raise OSError("its overviews are damaged")
            finally:
                first.unlink()


def _copy_as_cog(path: Path, copy: Path) -> bool:
    """Whether GDAL complained on the way."""
    import rasterio.shutil

    options = {"compress": "deflate", "level": 3, "predictor": "yes", "sparse_ok": True, "bigtiff": "if_safer"}
    log, complaints = logging.getLogger("rasterio"), logging.handlers.BufferingHandler(sys.maxsize)
    with _LISTENING:
        level = log.level
        log.addHandler(complaints)
        # That is the level at which rasterio logs GDAL's errors.
        log.setLevel(logging.INFO)
        try:
            rasterio.shutil.copy(path, copy, driver="COG", resampling="average", num_threads="ALL_CPUS", **options)
        except Exception as error:
            # GDAL's errors have no public base class.
            raise OSError(str(error)) from error
        finally:
            log.setLevel(level)
            log.removeHandler(complaints)
    return any(record.thread == threading.get_ident() for record in complaints.buffer)


def _checksum(cells: Array) -> int:
    # A tile of voids is not stored, and so comes back with another NaN.
    return int(deflate.crc32(np.ascontiguousarray(np.fmax(cells, -np.inf) if cells.dtype.kind == "f" else cells).data))


def _read_back(path: Path, checksums: dict[Window, int]) -> None:
    """GDAL only logs most writes that fail, and goes on. If the disk soon has room again, nothing else shows it."""
    with (
        rasterio.open(path) as dataset,
        path.open("rb", buffering=0) as file,
        contextlib.suppress(UnusualTiff, zlib.error),
    ):
        packing = Packing.of(dataset)
        directory = packing and TiffDirectory(file)

        def read(window: Window) -> Array:
            cells = packing.read(directory, window) if packing and directory else None
            return dataset.read(window=rasterio.windows.Window.from_slices(*window.slices)) if cells is None else cells

        if all(_checksum(read(window)) == checksum for window, checksum in checksums.items()):
            return
    raise OSError("it does not read back as it was written")


@dataclass(frozen=True)
class ZarrTarget:
    """Picklable, so that workers write their own windows."""

    path: str
    variable: str

    def write(self, window: Window, values: Array) -> None:
        import zarr

        array = zarr.open_array(self.path, path=self.variable, mode="r+")
        array[window.slices] = values.astype(array.dtype, copy=False)


@contextlib.contextmanager
def zarr_store(path: Path, content: Content) -> Iterator[ZarrTarget]:
    """Zarr 2 with a CF grid mapping, and the attribute that GDAL looks for, so that both find the CRS."""
    import zarr

    name, grid = content.bands[0], content.grid
    with replacing(path) as temporary:
        group = zarr.open_group(temporary, mode="w", zarr_format=2)
        for key, (dimensions, values, attributes) in coordinates(grid).items():
            axis = group.create_array(key, shape=values.shape, dtype=values.dtype, fill_value=None)
            axis[...] = values
            axis.attrs.update({"_ARRAY_DIMENSIONS": list(dimensions), **attributes})
        array = group.create_array(
            name, shape=grid.shape, chunks=(TILE, TILE), dtype=content.dtype, fill_value=content.nodata
        )
        described: dict[str, Any] = {"_ARRAY_DIMENSIONS": ["y", "x"], "units": content.unit, **content.tags}
        described |= {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        array.attrs.update(described | ({"_CRS": {"wkt": content.crs}} if grid.crs else {}))
        yield ZarrTarget(str(temporary.absolute()), name)
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(str(temporary), zarr_format=2)


def coordinates(grid: Grid) -> dict[str, tuple[tuple[str, ...], Array, dict[str, Any]]]:
    """The grid as CF coordinates, in the form that xarray takes and rioxarray understands."""
    a, b, c, d, e, f = grid.transform
    mapping: dict[str, Any] = {"GeoTransform": " ".join(map(repr, map(float, (c, a, b, f, d, e))))}
    axes: dict[str, dict[str, Any]] = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    if grid.crs:
        with warnings.catch_warnings(action="ignore"):
            mapping |= crss.parsed(grid.crs).to_cf() | {"spatial_ref": grid.crs}
            axes |= {axis["axis"]: axis for axis in crss.parsed(grid.crs).cs_to_cf()}
    described = {"spatial_ref": ((), np.array(0), mapping)}
    if grid.transform.rotated:
        return {**described}
    x, y = c + a * (np.arange(grid.shape[1]) + 0.5), f + e * (np.arange(grid.shape[0]) + 0.5)
    return {**described, "x": (("x",), x, axes["X"]), "y": (("y",), y, axes["Y"])}
