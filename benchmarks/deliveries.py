"""`accept`: against only decoding the tiles, on a redelivery, and on very many tiles."""

from __future__ import annotations

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import Data
from benchmarks.processes import Line, in_turns, product, ratio, row, run, script

_USUAL = 16384


def _write_tile(folder: Path, number: int, across: int, edge: int, lift: float = 0.0) -> None:
    west, north = datasets.WEST + number % across * edge, datasets.NORTH - number // across * edge
    x, y = west + np.arange(edge) + 0.5, north - np.arange(edge)[:, None] - 0.5
    z = datasets.reference_heights(x, y, np.random.default_rng(number)) + lift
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


def measure(data: Data, repeats: int) -> Rows:
    edge = max(1000 * data.size // _USUAL, 64)
    delivery, reference = tiles(data, 144, edge), data.reference("-of-delivery", size=12 * edge)
    run(alone := _accepting(delivery, "--no-report"))
    runs = in_turns({"floor": script("floor", 2, delivery), "ours": alone}, repeats)
    rows: Rows = {"no reference": row(runs["ours"]) | {"over_floor": ratio(runs["ours"], runs["floor"])}}
    with tempfile.TemporaryDirectory() as scratch:
        copy, first = shutil.copytree(delivery, Path(scratch, "tiles")), Path(scratch, "first")
        words = (copy, "--reference", reference, "--no-report")
        before = run([*_accepting(*words), "-o", first])
        # One of them on the corner of four of the comparison's squares, which is the worst case.
        for number in (4 * 12 + 4, 9 * 12 + 7):
            _write_tile(copy, number, 12, edge, 0.01)
        after = run(_accepting(*words, "--previous", first))
        state = _size(first / "inspection.sqlite") / _size(copy)
    rows["with a reference"] = row([before]) | {"state_over_delivery": state, "read": before.printed["tiles"]["read"]}
    rows["two tiles redelivered"] = row([after]) | {
        "bytes_over_first": after.bytes_read / before.bytes_read,
        "read": after.printed["tiles"]["read"],
    }
    return rows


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
