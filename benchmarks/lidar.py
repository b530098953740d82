"""`compare` as on a real delivery: two folders of small tiles in the usual codecs, with the usual options."""

from __future__ import annotations

import itertools
import shutil
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest import mock

import imagecodecs
import numpy as np
import pyogrio
import rasterio
import shapely

import demcompare
from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.processes import Line, in_turns, product, ratio, row, run, script
from demcompare.io.rasters import tiff

_ACROSS, _USUAL = 12, 16384
CODECS = {"deflate": {"predictor": 3}, "lzw": {"predictor": 3}, "zstd": {"predictor": 3}, "lerc": {}}


def _edge(data: Data) -> int:
    return max(1000 * data.size // _USUAL, 32)


def tiles(data: Data, codec: str) -> list[Path]:
    """144 of 1000 x 1000 cells for each model, rounded to the centimetre, in blocks of 256."""
    edge = _edge(data)

    def write(folder: Path, heights: datasets.Heights) -> None:
        folder.mkdir()
        for number in range(_ACROSS**2):
            west, north = WEST + number % _ACROSS * edge, NORTH - number // _ACROSS * edge
            x, y = west + np.arange(edge) + 0.5, north - np.arange(edge)[:, None] - 0.5
            z = heights(x, y, np.random.default_rng([number, len(heights.__name__)])).round(2)
            profile = {"height": edge, "width": edge, "count": 1, "dtype": "float32", "nodata": -9999, "crs": CRS}
            profile |= {"transform": rasterio.Affine(1, 0, west, 0, -1, north), "tiled": True, "compress": codec}
            with rasterio.open(folder / f"{number}.tif", "w", **profile, **CODECS[codec], num_threads=2) as tile:
                tile.write(z, 1)

    models = {"dem": datasets.dem_heights, "reference": datasets.reference_heights}
    return [data.once(f"lidar-{name}-{codec}", lambda path, z=z: write(path, z)) for name, z in models.items()]


def parcels(data: Data) -> Path:
    """60,000 polygons of about 25 vertices in 20 classes, which cover the tiles."""

    def write(path: Path) -> None:
        chance, size = np.random.default_rng(0), _ACROSS * _edge(data)
        area = shapely.box(WEST, NORTH - size, WEST + size, NORTH)
        seeds = chance.random((max(round(60_000 * (data.size / _USUAL) ** 2), 20), 2)) * size + (WEST, NORTH - size)
        cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=area))
        outlines, cover = shapely.segmentize(shapely.intersection(cells, area), 9), chance.integers(20, size=len(cells))
        pyogrio.raw.write(path, shapely.to_wkb(outlines), [cover], ["cover"], geometry_type="Polygon", crs=CRS)

    return data.once("parcels.gpkg", write)


def lines(data: Data, codec: str) -> dict[str, Line]:
    plain = product("compare", *tiles(data, codec), "--workers", 2)
    if codec != "deflate":
        return {codec.upper(): [*plain, "--no-report"]}
    classed = [*plain, "--classes", parcels(data)]
    return {
        "DEFLATE": [*plain, "--no-report"],
        "DEFLATE, with the report": plain,
        "60,000 class polygons": [*classed, "--no-report"],
        "everything": [*classed, "--coregister", "--find-gross-errors", "3rmse", "--save-dh", "{out}/dh.tif"],
    }


def measure(data: Data, repeats: int) -> Rows:
    rows: Rows = {}
    for codec in CODECS:
        ours = lines(data, codec)
        # It compiles the kernels.
        run([*ours.values()][-1])
        runs = in_turns({"floor": script("floor", 2, *tiles(data, codec))} | ours, repeats)
        floor = {"floor_seconds": row(runs["floor"])["seconds"]}
        rows |= {name: row(runs[name]) | floor | {"over_floor": ratio(runs[name], runs["floor"])} for name in ours}
    return rows


def larger(data: Data, repeats: int) -> Rows:
    """Four times the tiles, as copies side by side, so that starting and finishing weigh less."""
    rows: Rows = {}
    for codec in CODECS:
        pair = [
            data.once(f"{each.name}-x4", lambda path, tiles=each: _laid_out(tiles, path, data))
            for each in tiles(data, codec)
        ]
        runs = in_turns(
            {"floor": script("floor", 2, *pair), "ours": product("compare", *pair, "--workers", 2, "--no-report")},
            repeats,
        )
        rows[codec.upper()] = row(runs["ours"]) | {"over_floor": ratio(runs["ours"], runs["floor"])}
    return rows


def lzw(data: Data, repeats: int) -> Rows:
    """Whether the kernel earns its keep: the processor time of `compare` with each decoder, over that with it."""

    def by_imagecodecs(packed: bytes, packing: tiff.Packing) -> np.ndarray:
        return np.frombuffer(imagecodecs.lzw_decode(packed, out=np.empty(packing.size, np.uint8).data), np.uint8)

    def seconds(way: AbstractContextManager) -> float:
        with way:
            start = time.process_time()
            demcompare.compare(*pair, report=False, workers=2)
            return time.process_time() - start

    pair = tiles(data, "lzw")
    ways = {
        "kernel": nullcontext(),
        "imagecodecs": mock.patch.dict(tiff._DECODERS, LZW=by_imagecodecs),
        "GDAL": mock.patch.object(tiff.Packing, "read", return_value=None),
    }
    # It compiles the kernels.
    seconds(ways["kernel"])
    rounds = np.array([[seconds(way) for way in ways.values()] for _ in range(repeats)])
    ratios = np.median(rounds / rounds[:, :1], axis=0).tolist()
    return {name: {"over_kernel": over} for name, over in zip(ways, ratios, strict=True)}


def _laid_out(source: Path, folder: Path, data: Data) -> None:
    folder.mkdir()
    for east, south, tile in itertools.product((0, 1), (0, 1), source.iterdir()):
        with rasterio.open(shutil.copy(tile, folder / f"{east}{south}_{tile.name}"), "r+") as copy:
            copy.transform *= rasterio.Affine.translation(east * _ACROSS * _edge(data), south * _ACROSS * _edge(data))
