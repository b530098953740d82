"""Work on rasters, in processor time: the share of the calling process, and the cost of empty blocks."""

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
    "accept, with a reference": ("accept", {}),
    "rank, two models": ("rank", {}),
    "ground, tiles": ("ground", {"raster_format": "tiles"}),
}


def _line(workflow: str, *inputs: object, **options: object) -> list[object]:
    return script("writing", workflow, json.dumps([inputs, {"output": "{out}", **options}], default=str))


def _on_workers(workflow: str, data: Data, options: dict) -> list[object]:
    dem, reference = data.dem(), data.reference()
    if workflow == "accept":
        return _line(workflow, data.tiles(dem), reference=data.tiles(reference), processes=2)
    if workflow == "rank":
        return _line(workflow, [dem, data.tiles(dem)], reference=reference, processes=2)
    inputs = [dem] if workflow == "ground" else [dem, reference]
    return _line(workflow, *inputs, processes=2, **options)


def _seconds(runs: list[Run], whose: str) -> float:
    return statistics.median(run.printed[whose] for run in runs)


def caller(data: Data, repeats: int) -> Rows:
    """On worker processes. Start-up and the report cost the same at any size, so two sizes are compared.

    The aims are 5% with tiles or no raster, and 15% for one GeoTIFF.
    """
    rows = {}
    for name, (workflow, options) in CASES.items():
        # The ground filter takes far longer for a cell.
        larger = data.size // 2 if workflow == "ground" else data.size
        lines = {str(size): _on_workers(workflow, Data(data.folder, size), options) for size in (larger // 2, larger)}
        first, second = in_turns(lines, repeats).values()
        own, every = (_seconds(second, whose) - _seconds(first, whose) for whose in ("caller", "all"))
        added = {"ns_per_cell": 1e9 * every / (0.75 * larger**2), "callers_percent": 100 * own / (every or 1)}
        rows[name] = row(second) | added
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


def main(workflow: str, arguments: str) -> None:
    import demcompare

    inputs, options = json.loads(arguments)
    getattr(demcompare, workflow)(*inputs, **options)
    # Worker processes have ended by now, and count as children.
    user, system, children_user, children_system, _ = os.times()
    print(json.dumps({"caller": user + system, "all": user + system + children_user + children_system}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
