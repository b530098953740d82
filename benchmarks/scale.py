"""Sizes beyond a test: a country's plan, more than 2^32 cells, sparse tiles and a large cloud."""

from __future__ import annotations

import json
import math
import pickle
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.cases import Rows, comparing, repeating
from benchmarks.datasets import Data
from benchmarks.kernels import usual_analyses
from benchmarks.processes import in_turns, product, ratio, row, run, script
from demcompare.analyses.difference import Difference
from demcompare.engine.engine import reduction
from demcompare.engine.graph import Work
from demcompare.engine.riders import PassRunner
from demcompare.geo.window import Halo
from demcompare.inputs.aligned import Aligned
from demcompare.options.source import Input

_USUAL = 16384


def country_works(tiles: int) -> tuple[list[Work], float]:
    """The tasks for tiles of 1 km at 0.4 m, on a third of the extent; and the time at which the index was there."""
    from demcompare.engine.engine import Engine
    from demcompare.engine.executors import Threads
    from demcompare.engine.passes import Pass
    from demcompare.geo import crs
    from demcompare.geo.grid import Transform
    from demcompare.io.locations import Location
    from demcompare.io.rasters.gdal import GdalReader
    from demcompare.io.rasters.header import Header
    from demcompare.io.rasters.mosaic import from_headers
    from demcompare.options.groups import Masks

    south, east = np.mgrid[:350, :440]
    land = np.argsort((np.sin(east / 37) * np.cos(south / 29) + 0.3 * np.sin((east + south) / 11)).ravel())[:tiles]
    wkt = crs.from_option(datasets.CRS, "")

    def header(role: str, km_south: int, km_east: int) -> Header:
        place = Location(f"{role}/{km_south}_{km_east}.tif")
        transform = Transform(0.4, 0, 450_000 + 1000 * km_east, 0, -0.4, 6_400_000 - 1000 * km_south)
        return Header(
            place.path,
            place,
            GdalReader(place, place.path, 1, "GTiff", 2500**2),
            (2500, 2500),
            (512, 512),
            np.dtype("f4"),
            transform,
            wkt,
        )

    index = {role: [header(role, *divmod(each, 440)) for each in land.tolist()] for role in ("dem", "reference")}
    start = time.perf_counter()
    models = {role: from_headers(role, headers, Input(None, role=role)) for role, headers in index.items()}
    stack = Aligned.of(models, Masks()).stack
    analyses = usual_analyses(Difference(stack.grid, stack.covered_cells))
    one_pass = Pass("", [(0, analysis) for analysis in analyses], Halo.widest(analysis.halo for analysis in analyses))
    tasks = PassRunner(Engine(Threads(128)), stack, None).tasks(one_pass.halo, False)
    return [Work(one_pass.summarise, part, (blocks,)) for part, blocks in tasks], start


def plan_country(tiles: int) -> dict[str, float]:
    """From a tile index in memory to the last Dask graph."""
    works, start = country_works(tiles)
    graphs = [len(pickle.dumps(graph)) for graph, _ in reduction(works, range(len(works)), print, 128)]
    return {
        "plan_seconds": time.perf_counter() - start,
        "n": tiles * 2500**2,
        "tasks": len(works),
        "graph_MB": sum(graphs) / 1e6,
    }


def generated_arrays(size: int) -> dict[str, object]:
    """Lazy Dask arrays whose answer is known."""
    import dask.array as da
    import rioxarray  # noqa: F401 - the .rio accessor
    import xarray as xr

    import demcompare

    line = da.arange(size, chunks=min(4096, size // 2), dtype="f4")
    reference = line[:, None] % 64 + line % 32
    place = {"y": datasets.NORTH - np.arange(size) - 0.5, "x": datasets.WEST + np.arange(size) + 0.5}
    pair = (xr.DataArray(z, place, ("y", "x")).rio.write_crs(datasets.CRS) for z in (reference + line % 4, reference))
    overall = demcompare.compare(*pair, workers=2, report=False).overall
    return {"n": overall.n, "counts_exact": (overall.n, overall.median, overall.mean) == (size**2, 1.5, 1.5)}


def _strewn(data: Data, name: str, heights: datasets.Heights) -> Path:
    def write(folder: Path) -> None:
        folder.mkdir()
        for index, (east, south) in enumerate(
            [(0, 0), (439, 349), *np.random.default_rng(0).integers(1, 349, (38, 2))]
        ):
            west, north = 450_000.0 + 1000 * east, 6_400_000.0 - 1000 * south
            datasets.write_raster(
                folder / f"{index}.tif", heights, max(2500 * data.size // _USUAL, 50), 0.4, west, north
            )

    return data.once(f"strewn-{name}", write)


def _cloud(data: Data, points: int) -> Path:
    import laspy

    def write(path: Path) -> None:
        header, chance = laspy.LasHeader(point_format=6, version="1.4"), np.random.default_rng(0)
        header.offsets, header.scales = (datasets.WEST, datasets.NORTH, 0), (0.001,) * 3
        strips = math.ceil(points / 1e6)
        with laspy.open(path, "w", header=header) as cloud:
            for strip in range(strips):
                record = laspy.ScaleAwarePointRecord.zeros(points // strips, header=header)
                x = datasets.WEST + np.sort(chance.uniform(0, data.size, len(record)))
                y = datasets.NORTH - (strip + chance.random(len(record))) * data.size / strips
                record.x, record.y, record.z = x, y, datasets.reference_heights(x, y, chance)
                record.classification[:] = 2
                cloud.write_points(record)

    return data.once(f"cloud-{points}.laz", write)


def workers(data: Data, repeats: int) -> Rows:
    """Worker processes on a run that is long beside their start: 17 copies of the pair, over 2^32 cells."""
    pair = [repeating(data, each, 1, 17) for each in (data.dem(), data.reference())]
    runs = in_turns({f"--processes {n}": comparing(pair, "--processes", n) for n in (1, 2)}, max(repeats // 3, 1))
    return {
        name: row(each) | {"speed_over_one": ratio(runs["--processes 1"], each), "n": each[0].printed["overall"]["n"]}
        for name, each in runs.items()
    }


def measure(data: Data, repeats: int) -> Rows:
    share, quarter = (data.size / _USUAL) ** 2, Data(data.folder, data.size // 4)
    lines = {
        "plan for Denmark": script("scale", "plan_country", max(round(50_000 * share), 50)),
        "Dask arrays, small": script("scale", "generated_arrays", data.size),
        "Dask arrays, medium": script("scale", "generated_arrays", data.size * 2),
        "Dask arrays, large": script("scale", "generated_arrays", data.size * 17 // 4),
        "forty strewn tiles": comparing(
            [_strewn(data, "dem", datasets.dem_heights), _strewn(data, "reference", datasets.reference_heights)]
        ),
    }
    for points in (round(10e6 * share), round(50e6 * share)):
        lines[f"{points:,} points"] = product(
            "points", quarter.dem(), _cloud(quarter, points), "--no-report", "--no-exact"
        )
    runs = {name: run(line) for name, line in lines.items()}
    return {
        name: row([done]) | ({"n": done.printed["overall"]["n"]} if "overall" in done.printed else done.printed)
        for name, done in runs.items()
    }


if __name__ == "__main__":
    print(
        json.dumps({"plan_country": plan_country, "generated_arrays": generated_arrays}[sys.argv[1]](int(sys.argv[2])))
    )
