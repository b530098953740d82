"""`series`: how often it reads its surveys, its speed and its memory, and how often its intervals hold the truth."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely

import demcompare
from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.change import NOISES, _discs, _ground, _write, write_zones, zones
from benchmarks.datasets import NORTH, WEST, Data
from benchmarks.processes import in_turns, product, ratio, row, script
from demcompare.inputs.dates import years_since_first

_DATES = "2015-06-01", "2016-08-15", "2019-07-04", "2020-09-30", "2023-06-12"
_NOISE_FACTORS = 1.0, 2.0, 0.7, 1.5, 1.0
_WHOLE, _CHAIN = ((0, 4),) * 4, ((0, 2), (0, 3), (0, 4), (1, 4), (2, 4))
"""The quarters of the width that each survey spans."""
_RATE = -0.2


def surveys(data: Data, count: int) -> list[Path]:
    """A month apart. Each has its own noise, and is off by up to two cells and a metre."""
    errors = np.random.default_rng(0).uniform((-2, -2, -1, 0.05), (2, 2, 1, 0.2), (count, 4)).tolist()

    def survey(number: int, dx: float, dy: float, dz: float, noise: float) -> Path:
        def heights(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
            z, own = datasets.terrain(x + dx, y + dy), np.random.default_rng([number, chance.integers(1 << 32)])
            return z - dz + noise * own.standard_normal(z.shape, np.float32)

        return data.raster(f"survey-{np.datetime64('2015-01') + number}-01", heights)

    return [survey(number, *own) for number, own in enumerate(errors)]


def _measure(data: Data, count: int, repeats: int) -> Rows:
    paths = surveys(data, count)
    given = "series", *paths, "--zones", zones(data, 10), "--workers", 2
    lines = {
        "floor": script("floor", 2, *paths),
        "rasters and report": product(*given)[:-1],
        "figures only": product(*given, "--no-report", "--no-rasters")[:-1],
    }
    # With rasters, the bytes read also count those of the COGs, which are put in order at the end.
    runs, stored = in_turns(lines, repeats), sum(path.stat().st_size for path in paths)
    return {
        name: row(own) | {"over_floor": ratio(own, runs["floor"]), "reads": row(own)["read_MB"] * 1e6 / stored}
        for name, own in runs.items()
    }


def speed(data: Data, repeats: int, count: int = 10) -> Rows:
    """Ten surveys of half the size each way, with 100 zones over half of the area."""
    return _measure(Data(data.folder, data.size // 2), count, repeats)


def many(data: Data, repeats: int) -> Rows:
    """A hundred surveys of an eighth of the size each way."""
    return _measure(Data(data.folder, data.size // 8), 100, repeats)


def scores(noise: str, runs: int, spans: Sequence[tuple[int, int]] = _WHOLE, size: int = 192) -> dict[str, np.ndarray]:
    """Errors over their standard errors. The zones sink steadily, and each survey has its own noise and offset."""
    chance, (heights, slope) = np.random.default_rng(0), _ground(size)
    discs, (rows, columns) = np.append(_discs(size, 2, 0.5), _discs(size, 6, 0.25)), np.indices(slope.shape) + 0.5
    sinking = shapely.contains_xy(shapely.union_all(discs), WEST + columns, NORTH - rows)
    years, quarters, rates, volumes = years_since_first(_DATES), 4 * columns // size, [], []
    with tempfile.TemporaryDirectory() as scratch:
        layer = write_zones(Path(scratch, "zones.gpkg"), discs)
        for _ in range(runs):
            paths = []
            for date, year, factor, span in zip(_DATES, years, _NOISE_FACTORS, spans, strict=False):
                z = heights + _RATE * year * sinking + factor * NOISES[noise](chance, slope) + chance.normal()
                paths.append(_write(Path(scratch, f"{date}.tif"), np.where(np.isin(quarters, range(*span)), z, np.nan)))
            result = demcompare.series(paths, zones=layer, report=False)
            measured = *result.zones, result.total
            rates.append([(zone.rate - _RATE) / zone.rate_se for zone in measured])
            volumes += [
                (entry.volume - _RATE * year * zone.area * entry.valid_fraction) / entry.volume_se
                for zone in measured
                for entry, year in zip(zone.volumes[1:], years[1:], strict=False)
                if entry.volume is not None
            ]
    large, small, total = np.split(np.array(rates), [4, -1], axis=1)
    return {"large": large, "small": small, "total": total, "volumes": np.array(volumes)}


def coverage(data: Data, repeats: int) -> Rows:
    """The percentage of margins that hold the truth, and the RMS of the errors over their standard errors."""
    cases = {noise: (noise, _WHOLE) for noise in NOISES} | {"long range, in a chain": ("long range", _CHAIN)}
    return {
        case: {
            name: f"{100 * np.mean(np.abs(own) < 1.96):.0f}, {np.sqrt(np.mean(own**2)):.2f}"
            for name, own in scores(noise, 8 * repeats, spans).items()
        }
        for case, (noise, spans) in cases.items()
    }
