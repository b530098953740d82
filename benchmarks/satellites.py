"""`rank` against only decoding its inputs, and `points` on a large folder of altimetry."""

from __future__ import annotations

import functools
from pathlib import Path

import h5py
import numpy as np
import pyproj

from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.processes import in_turns, product, ratio, row, run, script

BEAMS = [f"gt{pair}{side}" for pair in "123" for side in "lr"]


def _model(noise: float) -> datasets.Heights:
    def heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
        z = datasets.terrain(WEST + (x - WEST) / 10, NORTH + (y - NORTH) / 10) * 10
        return z + noise * chance.spawn(int(noise) + 1)[-1].standard_normal(z.shape, np.float32)

    return heights


def ranking(data: Data, repeats: int) -> Rows:
    half = Data(data.folder, data.size // 2)
    reference, *models = (half.raster(f"model-{noise}", _model(noise), cell=30.0) for noise in range(6))
    lines = {
        "floor": script("floor", 2, reference, *models),
        "five models": product("rank", *models, "--reference", reference, "--workers", 2),
        "five models, --no-report": product("rank", *models, "--reference", reference, "--workers", 2, "--no-report"),
    }
    runs, stored = in_turns(lines, repeats), sum(path.stat().st_size for path in (reference, *models)) / 1e6
    return {
        name: row(each) | {"over_floor": ratio(each, runs["floor"]), "read_over_stored": row(each)["read_MB"] / stored}
        for name, each in runs.items()
    }


def write_atl06(path: Path, beams: dict[str, np.ndarray], release: str = "006") -> Path:
    """Each beam has rows of longitudes, latitudes, heights and quality flags."""
    with h5py.File(path, "w") as granule:
        granule.attrs.update(short_name="ATL06", identifier_product_doi=f"doi:10.5067/ATLAS/ATL06.{release}")
        for beam, (longitudes, latitudes, heights, flags) in beams.items():
            segments = granule.create_group(f"{beam}/land_ice_segments")
            segments.update(longitude=longitudes, latitude=latitudes, h_li=heights.astype("f4"))
            segments.update(atl06_quality_summary=flags.astype("i1"), delta_time=np.full(min(len(flags), 1), 1e8))
    return path


def _granules(size: int, count: int, folder: Path) -> None:
    folder.mkdir()
    chance, to_degrees = np.random.default_rng(0), pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform
    y = NORTH - np.linspace(0, size, size + 2)[1:-1]
    for number in range(count):
        start, beams = chance.uniform(0, 0.8 * size), {}
        for index, beam in enumerate(BEAMS):
            x = WEST + start + 0.015 * size * index + 0.1 * (NORTH - y)
            beams[beam] = np.array([*to_degrees(x, y), datasets.terrain(x, y), chance.random(size) < 0.05])
        write_atl06(folder / f"{number}.h5", beams)


def altimetry(data: Data, repeats: int) -> Rows:
    """Tracks all over the DEM, with a point for each of its rows."""
    small = Data(data.folder, data.size // 4)
    count = max(round(50e6 * (data.size / 16384) ** 3 / (6 * small.size)), 2)
    folder = small.once("granules", functools.partial(_granules, small.size, count))
    done = run(product("points", small.dem(), folder, "--dem-vertical", "ellipsoid", "--no-exact", "--workers", 2))
    return {f"{count} granules": row([done]) | {"points": done.printed["points"]["total"]}}
