"""How often a few points or narrow ground determine a shift, and how often its standard errors hold the truth.

python -m benchmarks.shifts DATA [--runs 40] [--only CASE ...]

Each run takes another piece of real terrain, and a DEM of it that needs a random shift. Its errors are partly white and
partly correlated. Around a road or a patch, the ground has changed in one of the two models.
"""

import argparse
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio import Affine
from scipy import ndimage

from benchmarks.grounds import Ground
from benchmarks.intervals import correlated
from demcompare.align.stack import DEM
from demcompare.engine.engine import start_engine
from demcompare.options.groups import Running
from demcompare.registration.coregistration import estimate_correction
from demcompare.registration.fit import Terms
from demcompare.registration.frame import Frame
from demcompare.registration.to_points import correction_to_points
from tests.making import NORTH, WEST, aligned, labelled

SIZE = 200
TERRAINS = {
    "Slovenia, 1 m lidar": (1.0, 0.05),
    "Andes, 30 m SRTM": (30.0, 2.0),
    "Gothenburg, 1 m surface": (1.0, 0.05),
    "Canterbury, 1 m lidar": (1.0, 0.05),
}
"""The cell size, and the standard deviation of the DEM's errors."""
FEATURELESS = {"plain": (0.0, 0.0), "even slope": (0.3, -0.1)}


@dataclass(frozen=True)
class Scene:
    """A DEM whose cells truly lie `shift` columns and rows further on."""

    ground: np.ndarray
    dem: np.ndarray
    shift: np.ndarray
    cell: float
    noise: float

    @classmethod
    def drawn(cls, chance, ground, cell, noise, reach):
        corner = [chance.integers(size - SIZE + 1) for size in ground.shape]
        shift = chance.uniform(-reach, reach, 2)
        places = np.indices((SIZE, SIZE)) + np.reshape(corner + shift[::-1], (2, 1, 1))
        dem = ndimage.map_coordinates(ground, places, cval=np.nan)
        errors = 0.8 * chance.normal(size=dem.shape) + 0.6 * correlated(chance, dem.shape, chance.choice([5, 20, 60]))
        return cls(ground[corner[0] :, corner[1] :][:SIZE, :SIZE], dem + noise * (errors + 10), shift, cell, noise)

    def placed(self, cells):
        return labelled(cells, Affine(self.cell, 0, WEST, 0, -self.cell, NORTH))

    def errors_of(self, correction):
        """In cells, and in standard errors. None if no shift was determined."""
        if not correction.horizontal_determined:
            return None
        errors = np.abs((correction.dx, -correction.dy) - self.cell * self.shift)
        return errors / self.cell, errors / (correction.standard_error.dx, correction.standard_error.dy)


def at_points(scene, chance, engine, count, blunders=0, tilt=False):
    """The points lie where the DEM has heights, both before and after its shift."""
    low, high = 3 + np.maximum(scene.shift, 0), SIZE - 3 + np.minimum(scene.shift, 0)
    columns, rows = chance.uniform(low, high, (count, 2)).T
    heights = ndimage.map_coordinates(scene.ground, [rows - 0.5, columns - 0.5]) + chance.normal(
        0, scene.noise / 2, count
    )
    heights[:blunders] += scene.noise * chance.choice([-1, 1], blunders) * 10 ** chance.uniform(1, 2.5, blunders)
    dem = scene.placed(scene.dem + tilt * scene.noise * 20 * np.linspace(0, 1, SIZE))
    pair = aligned(dem, dem)
    points = np.array([columns, rows, heights])
    return correction_to_points(pair.stack[DEM], Frame.of(pair.grid), points, Terms(tilt=tilt), engine)


def road(chance, width):
    """At any bearing; half of them wind."""
    turned = (
        (np.indices((SIZE, SIZE)).T - SIZE / 2 + chance.random(2)) @ [1, 1j] * np.exp(1j * chance.uniform(0, np.pi))
    )
    bend = chance.choice([0, 20])
    across = turned.imag - bend * np.sin(turned.real / 30)
    return np.abs(across) < width / 2 * np.hypot(1, bend / 30 * np.cos(turned.real / 30))


def patches(chance, count, edge):
    stable = np.zeros((SIZE, SIZE), bool)
    for top, left in chance.integers(10, SIZE - 10 - edge, (count, 2)):
        stable[top : top + edge, left : left + edge] = True
    return stable


def on_stable_ground(scene, chance, engine, outline, **sizes):
    stable = outline(chance, **sizes)
    change = ~stable * scene.noise * (20 + 5 * correlated(chance, stable.shape, 20))
    dem, reference = scene.dem, scene.ground + chance.normal(0, scene.noise / 2, stable.shape)
    if chance.random() < 0.5:
        dem = dem + ndimage.shift(change, -scene.shift[::-1], order=0, mode="nearest")
    else:
        reference = reference + change
    pair = aligned(scene.placed(dem), scene.placed(reference), include=scene.placed(stable))
    return estimate_correction(pair, Terms(), engine)


def _case(method, reach=3, **arguments):
    return functools.partial(method, **arguments), reach


CASES = {
    **{f"{count} points": _case(at_points, count=count) for count in (10, 12, 20, 50, 200, 1000)},
    "12 points, 1 blunder": _case(at_points, count=12, blunders=1),
    "12 points, 2 blunders": _case(at_points, count=12, blunders=2),
    "20 points, 2 blunders": _case(at_points, count=20, blunders=2),
    "12 points, tilt": _case(at_points, count=12, tilt=True),
    "20 points, tilt, 2 blunders": _case(at_points, count=20, blunders=2, tilt=True),
    "15 points, up to 40 cells": _case(at_points, 40, count=15),
    "12 points, up to 90 cells": _case(at_points, 90, count=12),
    "1000 points, up to 40 cells": _case(at_points, 40, count=1000),
    **{f"road, {width} cells wide": _case(on_stable_ground, outline=road, width=width) for width in (2, 3, 5, 8)},
    "road, 4 wide, up to 30 cells": _case(on_stable_ground, 30, outline=road, width=4),
    "4 patches of 100 cells": _case(on_stable_ground, outline=patches, count=4, edge=10),
    "3 patches of 625 cells": _case(on_stable_ground, outline=patches, count=3, edge=25),
}


def simulate(case, ground, cell, noise, runs, engine):
    """The errors of each run that determined a shift: by run, then in cells and in standard errors, then by axis."""
    (method, reach), found = CASES[case], []
    for seed in range(runs):
        chance = np.random.default_rng([seed, *case.encode()])
        scene = Scene.drawn(chance, ground, cell, noise, reach)
        found.append(scene.errors_of(method(scene, chance, engine)))
    return np.reshape([errors for errors in found if errors is not None], (-1, 2, 2))


def terrains(data):
    for name, (cell, noise) in TERRAINS.items():
        z = Ground.named(name, data).z
        nearest = ndimage.distance_transform_edt(np.isnan(z), return_distances=False, return_indices=True)
        yield name, z[tuple(nearest)][:600, :600], cell, noise
    for name, slopes in FEATURELESS.items():
        yield name, np.indices((SIZE + 80,) * 2).T @ slopes, 1.0, 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of the test data.")
    parser.add_argument("--runs", type=int, default=40, help="For each case and terrain.")
    parser.add_argument("--only", nargs="+", default=CASES, metavar="CASE", choices=CASES)
    options = parser.parse_args()
    grounds = list(terrains(options.data))
    names = [name.split(",")[0] for name, *_ in grounds]
    print("| Given |", " | ".join(names), "| Held | Median error | Wrong |\n" + "|---" * (len(names) + 4) + "|")
    with start_engine(Running(workers=1)) as engine:
        for case in options.only:
            found = [simulate(case, *ground[1:], options.runs, engine) for ground in grounds]
            cells, scores = np.concatenate(found).transpose(1, 0, 2)
            wrong = ((cells > 1) & (scores > 4)).any(axis=1).sum()
            figures = f"{np.mean(scores < 1.96):.0%} | {np.median(cells):.2f}" if len(cells) else " | "
            shares = " | ".join(f"{len(errors) / options.runs:.0%}" for errors in found)
            print(f"| {case} | {shares} | {figures} | {wrong} |", flush=True)


if __name__ == "__main__":
    main()
