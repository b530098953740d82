"""Writing rasters, in processor time: the share of the calling process, and the cost of empty blocks."""

from __future__ import annotations

import json
import os
import statistics
import sys
from pathlib import Path

from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import NORTH, WEST, Data
from benchmarks.processes import Run, in_turns, row, script

CASES = {
    "change, one GeoTIFF": ("change", {}),
    "change, tiles": ("change", {"raster_format": "tiles"}),
    "correct, one GeoTIFF": ("correct", {}),
    "correct, tiles": ("correct", {"raster_format": "tiles"}),
    "compare, one GeoTIFF": ("compare", {"save_dh": "{out}/dh.tif"}),
    "compare, tiles": ("compare", {"save_dh": "{out}/dh.vrt"}),
    "compare": ("compare", {}),
}


def _line(workflow: str, dem: Path, reference: Path, **options: object) -> list[object]:
    return script("writing", workflow, dem, reference, json.dumps({"output": "{out}", **options}))


def _seconds(runs: list[Run], whose: str) -> float:
    return statistics.median(run.printed[whose] for run in runs)


def caller(data: Data, repeats: int) -> Rows:
    """On worker processes. Start-up and the report cost the same at any size, so two sizes are compared.

    The aims are 5% with tiles or no raster, and 15% for one GeoTIFF.
    """
    sizes, rows = (Data(data.folder, data.size // 2), data), {}
    for name, (workflow, options) in CASES.items():
        lines = {
            str(pair.size): _line(workflow, pair.dem(), pair.reference(), processes=2, **options) for pair in sizes
        }
        first, second = in_turns(lines, repeats).values()
        own, every = (_seconds(second, whose) - _seconds(first, whose) for whose in ("caller", "all"))
        rows[name] = row(second) | {"added_processor_seconds": every, "callers_percent": 100 * own / (every or 1)}
    return rows


def _islands(data: Data, heights: datasets.Heights, apart: int) -> Path:
    def write(folder: Path) -> None:
        folder.mkdir()
        for step in (0, apart):
            datasets.write_raster(folder / f"{step}.tif", heights, data.size // 8, west=WEST + step, north=NORTH - step)

    return data.once(f"islands-{heights.__name__}-{apart}", write)


def islands(data: Data, repeats: int) -> Rows:
    """`change` on two islands, corner to corner and far apart. The aim is at most twice the time."""
    lines, near = {}, data.size // 8
    for apart in (near, 3 * data.size):
        later, earlier = (_islands(data, made, apart) for made in (datasets.dem_heights, datasets.reference_heights))
        lines[f"{apart:,} cells apart"] = _line("change", later, earlier)
    runs = in_turns(lines, repeats)
    seconds = {name: _seconds(own, "all") for name, own in runs.items()}
    return {
        name: row(runs[name]) | {"processor_seconds": own, "over_close": own / seconds[f"{near:,} cells apart"]}
        for name, own in seconds.items()
    }


def main(workflow: str, dem: str, reference: str, options: str) -> None:
    import demcompare

    getattr(demcompare, workflow)(dem, reference, **json.loads(options))
    # Worker processes have ended by now, and count as children.
    user, system, children_user, children_system, _ = os.times()
    print(json.dumps({"caller": user + system, "all": user + system + children_user + children_system}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
