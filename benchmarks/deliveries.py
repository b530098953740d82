"""`accept`: against only decoding the tiles, on a redelivery, on one huge tile, and on very many tiles."""

from __future__ import annotations

import functools
import math
import os
import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import Data, Heights
from benchmarks.grounds import Ground
from benchmarks.processes import Line, in_turns, product, ratio, row, run, script

_USUAL, _ACROSS = 16384, 24


def _write_tile(
    folder: Path, number: int, across: int, edge: int, lift: float = 0.0, heights: Heights = datasets.reference_heights
) -> None:
    west, north = datasets.WEST + number % across * edge, datasets.NORTH - number // across * edge
    x, y = west + np.arange(edge) + 0.5, north - np.arange(edge)[:, None] - 0.5
    z = heights(x, y, np.random.default_rng(number)) + lift
    profile = {"height": edge, "width": edge, "count": 1, "dtype": "float32", "nodata": -9999, "compress": "deflate"}
    profile |= {"crs": datasets.CRS, "transform": rasterio.Affine(1, 0, west, 0, -1, north), "tiled": edge > 256}
    with rasterio.open(folder / f"{number // across}_{number % across}.tif", "w", **profile) as tile:
        tile.write(z, 1)


def tiles(data: Data, count: int, edge: int, raised_every: int = 0) -> Path:
    def write(folder: Path) -> None:
        folder.mkdir()
        for number in range(count):
            lift = 1.0 * bool(raised_every and number % raised_every == 7)
            _write_tile(folder, number, math.isqrt(count - 1) + 1, edge, lift)

    return data.once(f"delivery-{count}x{edge}", write)


def _accepting(*words: object) -> Line:
    return product("accept", *words, "--workers", 2)


def _size(path: Path) -> int:
    return sum(each.stat().st_size for each in (path.iterdir() if path.is_dir() else [path]))


class Lidar:
    """The Slovenian lidar, mirrored over and over, since waves and noise do not stir the checks as ground does."""

    def __init__(self, test_data: Path) -> None:
        self._z = Ground.named("Slovenia, 1 m lidar", test_data).z.astype(np.float32)

    def _mirrored(self, z: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        cells = (np.floor(metres).astype(int) for metres in (datasets.NORTH - y, x - datasets.WEST))
        turns = ((index % (2 * size), size) for index, size in zip(cells, z.shape, strict=True))
        return z[tuple(np.minimum(index, 2 * size - 1 - index) for index, size in turns)]

    def heights(self, x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
        return self._mirrored(self._z, x, y)

    def other_survey(self, cell: int) -> Heights:
        """A little smoother, with noise and strip errors of its own."""
        smooth = ndimage.gaussian_filter(self._z, 0.6 * cell)

        def surveyed(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
            # The centre of a coarser cell lies between four of the lidar's.
            around = [self._mirrored(smooth, x + dx, y + dy) for dx in (-0.25, 0.25) for dy in (-0.25, 0.25)]
            z = np.mean(around, axis=0) + 0.03 * np.sin(y / 110)
            return np.round(z + 0.06 * chance.standard_normal(z.shape), 2)

        return surveyed

    def tiles(self, data: Data, across: int, edge: int) -> Path:
        def write(folder: Path) -> None:
            folder.mkdir()
            for number in range(across**2):
                _write_tile(folder, number, across, edge, heights=self.heights)

        return data.once(f"lidar-delivery-{across**2}x{edge}", write)

    def reference(self, data: Data, metres: int, cell: int) -> Path:
        return data.raster(f"lidar-survey-{metres}-{cell}", self.other_survey(cell), size=metres // cell, cell=cell)


@functools.cache
def real_terrain() -> Lidar | None:
    return Lidar(Path(folder)) if (folder := os.environ.get("DEMCOMPARE_TEST_DATA")) else None


def _against_decoding(delivery: Path, reference: Path | None, repeats: int) -> dict[str, float]:
    ours = _accepting(delivery, *(("--reference", reference) if reference else ()))
    runs = in_turns({"floor": script("floor", 2, delivery, *filter(None, [reference])), "ours": ours}, repeats)
    cores = statistics.median(done.processor_seconds / done.seconds for done in runs["ours"])
    figures = {"over_floor": ratio(runs["ours"], runs["floor"]), "cores_used": cores}
    return row(runs["ours"]) | figures | {"rejected": runs["ours"][0].printed["tiles"]["rejected"]}


def tile_edge(data: Data) -> int:
    return max(1000 * data.size // _USUAL, 64)


def _warm_up(data: Data) -> None:
    """Has the kernels compiled."""
    for cell in (1, 2):
        run(_accepting(tiles(data, 4, 256), "--reference", data.dem(f"-small-{cell}", size=512 // cell, cell=cell)))


def measure(data: Data, repeats: int, across: int = _ACROSS) -> Rows:
    """With the report. Real terrain is added if DEMCOMPARE_TEST_DATA names the folder of the test data."""
    _warm_up(data)
    edge = tile_edge(data)
    waves, metres = tiles(data, across**2, edge), across * edge
    cases = {"waves": (waves, None), "waves, reference": (waves, data.dem(f"-of-{metres}", size=metres))}
    if lidar := real_terrain():
        real = lidar.tiles(data, across, edge)
        cases["lidar"] = real, None
        cases["lidar, reference"] = real, lidar.reference(data, metres, 1)
        cases["lidar, reference twice as coarse"] = real, lidar.reference(data, metres, 2)
    return {name: _against_decoding(*inputs, repeats) for name, inputs in cases.items()}


def huge_tile(data: Data, repeats: int) -> Rows:
    _warm_up(data)
    name, heights = ("lidar", lidar.heights) if (lidar := real_terrain()) else ("reference", datasets.reference_heights)
    tiled, striped = data.raster(name, heights), data.raster(f"{name}-in-strips", heights, tiled=False)
    reference = lidar.reference(data, data.size, 1) if lidar else data.dem()
    cases = {"tiled": (tiled, None), "striped": (striped, None), "tiled, reference": (tiled, reference)}
    return {name: _against_decoding(*inputs, repeats) for name, inputs in cases.items()}


def redelivery(data: Data, repeats: int) -> Rows:
    edge = tile_edge(data)
    delivery, reference = tiles(data, 144, edge), data.dem(f"-of-{12 * edge}", size=12 * edge)
    with tempfile.TemporaryDirectory() as scratch:
        copy, first = shutil.copytree(delivery, Path(scratch, "tiles")), Path(scratch, "first")
        words = (copy, "--reference", reference, "--no-report")
        before = run([*_accepting(*words), "-o", first])
        # The second reaches four of the comparison's squares, which is the worst case.
        for number in (4 * 12 + 4, 9 * 12 + 7):
            _write_tile(copy, number, 12, edge, 0.01)
        after = run(_accepting(*words, "--previous", first))
        state = _size(first / "inspection.sqlite") / _size(copy)
    return {
        "first delivery": row([before]) | {"state_over_delivery": state, "read": before.printed["tiles"]["read"]},
        "two tiles redelivered": row([after])
        | {"bytes_over_first": after.bytes_read / before.bytes_read, "read": after.printed["tiles"]["read"]},
    }


def many_tiles(data: Data, repeats: int) -> Rows:
    """One tile in 97 is raised, so that the report has much to show."""
    rows: Rows = {}
    for count in (max(round(each * (data.size / _USUAL) ** 2), 9) for each in (12_500, 50_000)):
        with tempfile.TemporaryDirectory() as out:
            done = run([*_accepting(tiles(data, count, 40, 97)), "-o", out])
            rows[f"{count:,} tiles"] = row([done]) | {
                "ms_per_tile": 1000 * done.seconds / count,
                "rejected": done.printed["tiles"]["rejected"],
                "report_MB": _size(Path(out, "report.html")) / 1e6,
            }
    return rows
