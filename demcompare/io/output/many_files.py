"""Rasters whose files the workers write themselves: tiles under a VRT, and Zarr.

Each task gives an account of its files and their sizes, and the calling process holds the folder to it. So a file that
went astray stops the run, though to any reader it would look like an area without data.
"""

import functools
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError, RunError
from demcompare.geo.window import Window
from demcompare.io.output import files, places
from demcompare.io.output.chunks import Chunks
from demcompare.io.output.raster import Assembly, Message, Raster, Share
from demcompare.io.output.tiff_format import ChunkKey, Header, packed
from demcompare.io.output.writers import CHUNK, Content, coordinates
from demcompare.stats.tally import Summary, Tally

_GDAL_TYPES = {"float32": "Float32", "float64": "Float64", "uint8": "Byte"}


class ManyFiles(Raster):
    """It has a file for each square of its `edge` that holds data."""

    def file_name(self, row: int, column: int) -> str:
        raise NotImplementedError

    def prepare(self) -> None:
        """Before any worker writes."""

    def describe(self, squares: list[tuple[int, int]]) -> None:
        """Writes what makes one raster of the files of these squares."""
        raise NotImplementedError

    def square(self, row: int, column: int) -> Window:
        whole = Window(0, self.edge, 0, self.edge).moved(row * self.edge, column * self.edge)
        return whole.clipped(self.content.grid.window)

    def assembly(self) -> Assembly:
        return _Checking(self)


class _Account:
    """The files that one task writes. In a summary, each is under its row and column with its size as a sum."""

    def __init__(self, raster: ManyFiles) -> None:
        self._raster, self._sizes = raster, dict[int, int]()

    def put(self, row: int, column: int, content: bytes) -> None:
        destination = self._raster.destination
        if not (places.is_remote(destination.folder) or os.path.exists(f"{destination.folder}/{destination.mark}")):
            raise RunError(
                f"A worker cannot see {destination.folder}, where it is to write {destination.name}. Give a place "
                "that all workers share, such as a bucket, or write one GeoTIFF.",
                code="output-unseen",
            )
        places.put(f"{destination.folder}/{self._raster.file_name(row, column)}", content)
        self._sizes[row << 32 | column] = len(content)

    def summary(self) -> Summary:
        keys = sorted(self._sizes)
        tally = Tally.of(np.array(keys), np.ones(len(keys)), np.array([self._sizes[key] for key in keys]))
        return {self._raster.destination.name: tally} if keys else {}


class _Checking(Assembly):
    def __init__(self, raster: ManyFiles) -> None:
        self._raster, self._folder = raster, raster.destination.folder
        if not places.is_remote(self._folder):
            with files.writing(self._folder):
                os.makedirs(self._folder, exist_ok=True)
            places.put(f"{self._folder}/{raster.destination.mark}", b"")
        raster.prepare()

    def _sizes(self, summary: Summary) -> dict[tuple[int, int], int]:
        if (tally := summary.get(name := self._raster.destination.name)) is None:
            return {}
        if tally.counts.max() > 1:
            raise AssertionError(f"Two tasks have written one file of {name}.")
        return {
            divmod(key, 1 << 32): int(size) for key, size in zip(tally.keys.tolist(), tally.sums[:, 0], strict=True)
        }

    def _compare(self, summary: Summary) -> tuple[list[str], set[str]]:
        """The files that are not as they were written, and those that no task wrote."""
        expected = {self._raster.file_name(*square): size for square, size in self._sizes(summary).items()}
        found = places.sizes(self._folder)
        return [name for name, size in expected.items() if found.get(name) != size], found.keys() - expected

    def holds(self, summary: Summary) -> bool:
        return not self._compare(summary)[0]

    def finish(self, summary: Summary) -> None:
        missing, others = self._compare(summary)
        if missing:
            raise RunError(
                f"Workers wrote {len(missing):,} files of {self._raster.destination.name}, such as {missing[0]}, that "
                f"are not in {self._folder} as they were written. All workers must reach the same place as the "
                "calling process, and nothing else may change it.",
                code="output-unseen",
            )
        # The mark, and what killed workers and earlier runs have left.
        places.delete(f"{self._folder}/{name}" for name in others)
        self._raster.describe(list(self._sizes(summary)))


def is_tile_of(stem: str, name: str) -> bool:
    return re.fullmatch(rf"{re.escape(stem)}_\d+_\d+\.tif", name) is not None


class Tiles(ManyFiles):
    """NAME.vrt, and in the folder NAME a COG for each square."""

    @staticmethod
    def edge_for(content: Content) -> int:
        return CHUNK * (4 if content.grid.cells < 1 << 36 else 8)

    @property
    def _stem(self) -> str:
        return PurePath(self.destination.name).stem

    def file_name(self, row: int, column: int) -> str:
        return f"{self._stem}_{row}_{column}.tif"

    def share(self, send: Callable[[Message], None]) -> Share:
        return _TileShare(self)

    def describe(self, squares: list[tuple[int, int]]) -> None:
        content, add = self.content, ElementTree.SubElement
        (height, width), (a, b, c, d, e, f) = content.grid.shape, map(float, content.grid.transform)
        kind = _GDAL_TYPES[content.dtype]
        root = ElementTree.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
        if content.crs:
            add(root, "SRS").text = content.crs
        add(root, "GeoTransform").text = ", ".join(map(repr, (c, a, b, f, d, e)))
        metadata = add(root, "Metadata")
        for key, text in content.tags.items():
            add(metadata, "MDI", key=key).text = text
        band = add(root, "VRTRasterBand", dataType=kind, band="1")
        for tag, text in (("Description", content.bands[0]), ("UnitType", content.unit)):
            add(band, tag).text = text
        add(band, "NoDataValue").text = str(content.nodata)
        for row, column in squares:
            window, source = self.square(row, column), add(band, "SimpleSource")
            across, down = str(window.width), str(window.height)
            add(source, "SourceFilename", relativeToVRT="1").text = f"{self._stem}/{self.file_name(row, column)}"
            add(source, "SourceBand").text = "1"
            chunk = {"BlockXSize": str(CHUNK), "BlockYSize": str(CHUNK)}
            add(source, "SourceProperties", chunk, RasterXSize=across, RasterYSize=down, DataType=kind)
            add(source, "SrcRect", xOff="0", yOff="0", xSize=across, ySize=down)
            add(source, "DstRect", xOff=str(window.left), yOff=str(window.top), xSize=across, ySize=down)
        ElementTree.indent(root)
        files.write_text(self.destination.file, ElementTree.tostring(root, "unicode") + "\n")


class _Tile:
    """A COG in the making."""

    def __init__(self, content: Content) -> None:
        self._content, self.lacking = content, content.grid.cells
        self._packed: dict[ChunkKey, bytes] = {}
        self.chunks = Chunks(content, functools.partial(self._keep, self._packed, content))

    @staticmethod
    def _keep(kept: dict[ChunkKey, bytes], content: Content, key: ChunkKey, cells: Array) -> None:
        kept[key] = packed(cells, content)

    def file(self) -> bytes | None:
        """None if it has no data."""
        self.chunks.close()
        if not self._packed:
            return None
        header = Header(self._content)
        ordered = header.in_order({key: len(chunk) for key, chunk in self._packed.items()})
        return b"".join([header.locating(ordered), *(self._packed.pop(key) for key in ordered)])


class _TileShare:
    def __init__(self, raster: Tiles) -> None:
        self._raster, self._account = raster, _Account(raster)
        self._unfinished: dict[tuple[int, int], _Tile] = {}

    def add(self, window: Window, values: Array) -> None:
        content, edge = self._raster.content, self._raster.edge
        for part in window.squares(edge):
            square = self._raster.square(*(place := (part.top // edge, part.left // edge)))
            if (tile := self._unfinished.get(place)) is None:
                tile = _Tile(replace(content, grid=content.grid.cut(square), cloud_optimised=True))
                self._unfinished[place] = tile
            tile.chunks.add(part.moved(-square.top, -square.left), values[part.within(window)])
            tile.lacking -= part.cells
            if not tile.lacking:
                self._write(place)

    def _write(self, place: tuple[int, int]) -> None:
        if file := self._unfinished.pop(place).file():
            self._account.put(*place, file)

    def close(self) -> Summary:
        for place in list(self._unfinished):
            self._write(place)
        return self._account.summary()


class Zarr(ManyFiles):
    """Zarr 2 with a CF grid mapping, and the attribute that GDAL looks for, so that both find the CRS.

    Chunks go past the zarr package, which would pass those of all threads through one event loop.
    """

    @staticmethod
    def edge_for(content: Content) -> int:
        return CHUNK

    def file_name(self, row: int, column: int) -> str:
        return f"{self.content.bands[0]}/{row}.{column}"

    def prepare(self) -> None:
        if self.content.grid.transform.rotated:
            raise no_coordinates(self.destination.name)
        if not places.is_remote(folder := self.destination.folder):
            with files.writing(folder):
                os.makedirs(f"{folder}/{self.content.bands[0]}", exist_ok=True)

    def share(self, send: Callable[[Message], None]) -> Share:
        return _ZarrShare(self)

    def describe(self, squares: list[tuple[int, int]]) -> None:
        import zarr

        content, stored = self.content, dict[str, Any]()
        group = zarr.open_group(stored, mode="w", zarr_format=2)
        for key, (dimensions, values, attributes) in coordinates(replace(content.grid, crs=content.crs)).items():
            axis = group.create_array(key, shape=values.shape, dtype=values.dtype, fill_value=None)
            axis[...] = values
            axis.attrs.update({"_ARRAY_DIMENSIONS": list(dimensions), **attributes})
        array = group.create_array(
            content.bands[0],
            shape=content.grid.shape,
            chunks=(CHUNK, CHUNK),
            dtype=content.dtype,
            fill_value=content.nodata,
            compressors=_compressor(),
        )
        described: dict[str, Any] = {"_ARRAY_DIMENSIONS": ["y", "x"], "units": content.unit, **content.tags}
        described |= {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        array.attrs.update(described | ({"_CRS": {"wkt": content.crs}} if content.crs else {}))
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(stored, zarr_format=2)
        for name, buffer in stored.items():
            places.put(f"{self.destination.folder}/{name}", buffer.to_bytes(), make_folder=True)


def no_coordinates(name: str) -> InputError:
    return InputError(f"A rotated grid has no x and y coordinates for {name}. Write a GeoTIFF or tiles instead.")


def _compressor() -> Any:
    import numcodecs

    return numcodecs.Zstd()


class _ZarrShare:
    def __init__(self, raster: Zarr) -> None:
        self._account = _Account(raster)
        self._chunks = Chunks(replace(raster.content, cloud_optimised=False), self._write)

    def add(self, window: Window, values: Array) -> None:
        self._chunks.add(window, values)

    def _write(self, key: ChunkKey, cells: Array) -> None:
        self._account.put(key.row, key.column, _compressor().encode(cells))

    def close(self) -> Summary:
        self._chunks.close()
        return self._account.summary()
