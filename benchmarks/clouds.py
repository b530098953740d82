"""`points` on lidar clouds, in processor time: the share of the calling process, and the cost of mask polygons."""

from __future__ import annotations

import functools
import json
import os
import statistics
import sys
from pathlib import Path

import laspy
import numpy as np
import pyogrio
import pyproj
import shapely

from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.processes import Run, in_turns, row, script

_AT_ONCE = 500_000


def write_cloud(size: int, count: int, path: Path) -> None:
    """Ground points all over the DEM, in strips from north to south."""
    header, chance = laspy.LasHeader(point_format=6, version="1.4"), np.random.default_rng(0)
    header.offsets, header.scales = (WEST, NORTH, 0), (0.001,) * 3
    header.add_crs(pyproj.CRS(CRS))
    with laspy.open(path, "w", header=header) as file:
        for start in range(0, count, _AT_ONCE):
            places = np.arange(start, min(start + _AT_ONCE, count))
            x, y = WEST + chance.uniform(0, size, len(places)), NORTH - size * (places + 0.5) / count
            points = laspy.ScaleAwarePointRecord.zeros(len(places), header=header)
            points.x, points.y, points.z, points.classification = x, y, datasets.terrain(x, y), np.full(len(x), 2)
            file.write_points(points)


def _write_mask(size: int, count: int, path: Path) -> None:
    """Round patches that cover about a tenth of the area, however many they are."""
    x, y = np.random.default_rng(0).uniform(0, size, (2, count))
    patches = shapely.buffer(shapely.points(WEST + x, NORTH - y), size * np.sqrt(0.1 / np.pi / count), quad_segs=4)
    pyogrio.raw.write(path, shapely.to_wkb(patches), [], [], geometry_type="Polygon", crs=CRS)


def _inputs(data: Data, millions: float) -> tuple[Data, Path]:
    """The number of points goes with the size of the benchmarks."""
    small, count = Data(data.folder, data.size // 4), round(millions * 1e6 * (data.size / 16384) ** 2)
    return small, small.once(f"cloud-{count}.laz", functools.partial(write_cloud, small.size, count))


def _line(dem: Path, cloud: Path, **options: object) -> list[object]:
    return script("clouds", dem, cloud, "{out}", json.dumps(options))


def _seconds(runs: list[Run], whose: str) -> float:
    return statistics.median(run.printed[whose] for run in runs)


def caller(data: Data, repeats: int) -> Rows:
    """Start-up and the final figures cost the same at any size, so two sizes are compared. The aim is under 5%."""
    (small, fewer), (_, more), rows = _inputs(data, 3), _inputs(data, 12), {}
    for name, report in {"without the report": False, "with the report": True}.items():
        lines = {cloud.name: _line(small.dem(), cloud, processes=2, report=report) for cloud in (fewer, more)}
        first, second = in_turns(lines, repeats).values()
        own, every = (_seconds(second, whose) - _seconds(first, whose) for whose in ("caller", "all"))
        rows[name] = row(second) | {"added_processor_seconds": every, "callers_percent": 100 * own / (every or 1)}
    return rows


def masked(data: Data, repeats: int) -> Rows:
    """A million points. The aim is that a hundred times the polygons cost at most twice as much."""
    (small, cloud), lines = _inputs(data, 1), {}
    for count in (300, 30_000):
        mask = small.once(f"mask-{count}.gpkg", functools.partial(_write_mask, small.size, count))
        lines[f"{count:,} polygons"] = _line(small.dem(), cloud, exclude=str(mask), report=False, residuals=False)
    runs = in_turns(lines, repeats)
    seconds = {name: _seconds(own, "all") for name, own in runs.items()}
    return {
        name: row(runs[name]) | {"processor_seconds": own, "over_300": own / seconds["300 polygons"]}
        for name, own in seconds.items()
    }


def main(dem: str, cloud: str, output: str, options: str) -> None:
    import demcompare

    demcompare.points(dem, cloud, output=output, **json.loads(options))
    # Worker processes have ended by now, and count as children.
    user, system, children_user, children_system, _ = os.times()
    print(json.dumps({"caller": user + system, "all": user + system + children_user + children_system}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
