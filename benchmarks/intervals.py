"""How often the 95% intervals hold the truth, and how wide they are on plain errors.

python -m benchmarks.intervals [--runs 300]
"""

import argparse

import numpy as np
from scipy import ndimage

from demcompare.analyses.regions import MapCells
from demcompare.geo.grid import Grid, Transform
from demcompare.stats.bootstrap import Blocks, of_blocks, of_points
from demcompare.stats.distribution import Distribution
from demcompare.stats.regions import SparseRegions, summarise_groups
from demcompare.stats.sketch import keys_of
from demcompare.stats.statistics import Statistics

SHOWN = ("mean", "median", "std", "rmse", "nmad", "le68", "le95")


def figures(dh):
    dh, sizes = dh.ravel(), np.abs(dh.ravel())
    mad = np.median(np.abs(dh - np.median(dh)))
    linear = dict(zip(("le50", "le68", "le90", "le95"), np.quantile(sizes, [0.5, 0.683, 0.9, 0.95]), strict=True))
    moments = {"mean": dh.mean(), "std": dh.std(ddof=1), "rmse": np.sqrt(np.mean(dh**2)), "mae": sizes.mean()}
    return {"n": dh.size, "median": np.median(dh), "mad": mad, "nmad": 1.4826 * mad, **moments, **linear}


def correlated(chance, shape, reach):
    """Unit variance, with a correlation of 5% at `reach` cells."""
    size = max(shape) + int(1.5 * reach) + 2
    gain = ndimage.fourier_gaussian(np.ones((size, size)), reach / np.sqrt(12))
    smooth = np.fft.ifft2(np.fft.fft2(chance.normal(size=gain.shape)) * gain).real
    return smooth[: shape[0], : shape[1]] / np.sqrt(np.mean(gain**2))


def strips(chance, shape, count, degrees=0):
    rows, columns = np.indices(shape)
    across = columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees))
    return chance.normal(size=count)[((across - across.min()) / (np.ptp(across) + 1) * count).astype(int)]


def blunders(chance, n, share):
    return np.where(
        chance.random(n) < share, chance.uniform(2, 30, n) * chance.choice([-1, 1], n), chance.normal(size=n)
    )


def raster_intervals(dh):
    cells = MapCells.usual(Grid(dh.shape, Transform(1, 0, 0, 0, -1, 0), ""), dh.size, drawn=True)
    (rows, columns), flat = np.indices(dh.shape).reshape(2, -1), dh.ravel()
    regions = SparseRegions.of(
        summarise_groups(cells.squares.holding(columns, rows), keys_of(flat), flat, 0.0), 0.0, dh.min(), dh.max()
    )
    values, counts = np.unique(flat, return_counts=True)
    blocks = Blocks.of(regions, cells.bootstrap_squares(regions.numbers))
    return of_blocks(blocks, Distribution(0.0, values, values, counts), Statistics(**figures(dh)))[0]


def noisy(make, shape=(120, 120)):
    return lambda chance: make(chance, shape) + chance.normal(0, 0.5, shape)


KINDS = {
    "20 points": lambda chance: chance.normal(size=20),
    "60 points": lambda chance: chance.normal(size=60),
    "300 points": lambda chance: chance.normal(size=300),
    "30 points, Laplace": lambda chance: chance.laplace(size=30),
    "100 points, skewed": lambda chance: chance.exponential(size=100) - 0.5,
    "100 points, 4% blunders": lambda chance: blunders(chance, 100, 0.04),
    "white": lambda chance: chance.normal(size=(120, 120)),
    "range 4 cells": noisy(lambda chance, shape: correlated(chance, shape, 4)),
    "range 15% of the extent": noisy(lambda chance, shape: correlated(chance, shape, 18)),
    "range 35%": noisy(lambda chance, shape: correlated(chance, shape, 42)),
    "range 70%": noisy(lambda chance, shape: correlated(chance, shape, 84)),
    "4 strips": noisy(lambda chance, shape: strips(chance, shape, 4)),
    "7 strips at 35 degrees": noisy(lambda chance, shape: strips(chance, shape, 7, 35)),
    "20 strips": noisy(lambda chance, shape: strips(chance, shape, 20, 90)),
    "a corridor, range 20%": noisy(lambda chance, shape: correlated(chance, shape, 60), (24, 300)),
}


def measure(make, runs):
    """For each figure: the share of intervals that hold the truth, and their median width over the exact one."""
    chance = np.random.default_rng(0)
    drawn = [make(chance) for _ in range(runs)]
    truth = figures(np.concatenate([make(chance).ravel()[::7] for _ in range(1500 if drawn[0].ndim == 2 else 50_000)]))
    found, own = [raster_intervals(dh) if dh.ndim == 2 else of_points(dh)[0] for dh in drawn], [*map(figures, drawn)]
    for name in SHOWN:
        low, high = np.array([each[name] for each in found]).T
        exact = 3.92 * np.std([each[name] for each in own])
        yield np.mean((low <= truth[name]) & (truth[name] <= high)), np.median(high - low) / exact


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    print("| Errors |", " | ".join(f"`{name}`" for name in SHOWN), "|\n" + "|---" * (len(SHOWN) + 1) + "|")
    for kind, make in KINDS.items():
        cells = (
            f"{100 * share:.0f} ({'open' if np.isinf(width) else f'{width:.1f}'})"
            for share, width in measure(make, runs)
        )
        print(f"| {kind} |", " | ".join(cells), "|", flush=True)
