"""Real DEMs cut into tiles: false alarms, and the smallest step that `accept` finds.

`python -m benchmarks.real_tiles FILE... [--surface FILE...]`. The step is that of the middle tile, raised until it
alone is rejected. It stays on the DEM's own steps if those are whole metres.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import rasterio

import demcompare

_STEPS = (0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10, 20, 30, 50, 100)


def cut(source: Path, folder: Path, edge: int) -> dict[Path, float]:
    """Each tile, and how well it suits a raised one: it has heights, and lies near the middle."""
    tiles = {}
    with rasterio.open(source) as whole:
        profile = {key: whole.profile[key] for key in ("dtype", "nodata", "crs", "count")} | {"driver": "GTiff"}
        for top, left in (np.array(list(np.ndindex(*-(-np.array(whole.shape) // edge)))) * edge).tolist():
            window = rasterio.windows.Window(left, top, min(edge, whole.width - left), min(edge, whole.height - top))
            z, path = whole.read(1, window=window, masked=True), folder / f"{top}_{left}.tif"
            place = {"height": z.shape[0], "width": z.shape[1], "transform": whole.window_transform(window)}
            with rasterio.open(path, "w", **profile | place) as tile:
                tile.write(z.data, 1)
            away = np.hypot(top + (edge - whole.height) / 2, left + (edge - whole.width) / 2) / max(whole.shape)
            tiles[path] = (z > -1000).sum() / edge**2 - away / 10
    return tiles


def failures(folder: Path, surface: bool) -> list[tuple[str | None, str]]:
    found = demcompare.accept(folder, surface=surface, report=False).findings
    return [(each.tile, each.code) for each in found if each.severity == "fail"]


def smallest_step(tile: Path, surface: bool, alarms: list[tuple[str | None, str]]) -> float | None:
    with rasterio.open(tile) as raster:
        z = raster.read(1, masked=True)
    for step in (each for each in _STEPS if each >= 1 or not np.ma.allequal(z, np.round(z))):
        with rasterio.open(tile, "r+") as raster:
            raster.write(np.where((z > -1000).filled(False), z.data + step, z.data).astype(z.dtype), 1)
        if set(failures(tile.parent, surface)) - set(alarms) == {(tile.name, "seam")}:
            return step
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--surface", nargs="*", type=Path, default=[], help="those that are DSMs")
    parser.add_argument("--edges", nargs="*", type=int, default=[32, 50, 100, 200])
    given = parser.parse_args()
    for source in (*given.files, *given.surface):
        with rasterio.open(source) as raster:
            edges = [edge for edge in given.edges if max(raster.shape) > 2 * edge]
        for edge in edges:
            with tempfile.TemporaryDirectory() as scratch:
                tiles, surface = cut(source, Path(scratch), edge), source in given.surface
                alarms = failures(Path(scratch), surface)
                step = smallest_step(max(tiles, key=tiles.get), surface, alarms)
                codes = dict(Counter(code for _, code in alarms)) or "none"
                print(f"{source.name}, {len(tiles)} tiles of {edge}: alarms {codes}, step {step}", flush=True)


if __name__ == "__main__":
    main()
