"""Biases planted on terrain: how often they are named and removed, what naming costs, and xdem beside it."""

from __future__ import annotations

import os
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage
from scipy.spatial.transform import Rotation

import demcompare
from benchmarks import datasets
from benchmarks.cases import Rows, comparing
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.grounds import Ground
from benchmarks.intervals import correlated
from benchmarks.peers import BASELINES, environment
from benchmarks.processes import in_turns, ratio, row, run, script

KINDS = "shift", "tilt", "rotation", "dome", "waves", "height", "curvature", "field"
_REAL = {"Slovenia, 1 m lidar": (1.0, 0.03), "Andes, 30 m SRTM": (30.0, 0.6), "Mountains, 90 m SRTM": (90.0, 3.0)}
"""The size of their cells, and the noise that is added."""


@dataclass(frozen=True)
class Site:
    """Terrain to plant biases on. Positions are metres from its centre."""

    z: np.ndarray
    cell: float
    noise: float

    @classmethod
    def made(cls, edge: int) -> Site:
        """Hills of all sizes, in cells of 10 m."""
        chance = np.random.default_rng(0)
        return cls(1500 + sum(2 * reach * correlated(chance, (edge, edge), reach) for reach in (12, 30, 80)), 10.0, 0.4)

    @classmethod
    def real(cls, name: str, edge: int, chance: np.random.Generator) -> Site:
        """A random window. It is blurred a little, so that moving it by interpolation adds no error of its own."""
        z = Ground.named(name, Path(os.environ["DEMCOMPARE_TEST_DATA"])).z
        top, left = (chance.integers(size - edge) for size in z.shape)
        window = z[top : top + edge, left : left + edge]
        return cls(ndimage.gaussian_filter(np.nan_to_num(window, nan=np.nanmean(window)), 1.3), *_REAL[name])

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.indices(self.z.shape, float)
        return self.cell * (columns - columns.mean()), self.cell * (rows.mean() - rows)

    def height_at(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        rows, columns = (np.array(self.z.shape) - 1) / 2
        return ndimage.map_coordinates(self.z, [rows - north / self.cell, columns + east / self.cell], mode="nearest")

    def errors(self, chance: np.random.Generator, reach: float = 12) -> np.ndarray:
        """Half of their variance is correlated over `reach` cells."""
        return self.noise * (chance.normal(size=self.z.shape) + correlated(chance, self.z.shape, reach)) / np.sqrt(2)

    def bias(self, kind: str, size: float, bearing: float = 35.0, cycles: float = 7.0) -> np.ndarray:
        """What a DEM with this fault has beyond the ground. Its RMS is `size` times the noise."""
        east, north = self.places
        sin, cos, half = np.sin(np.radians(bearing)), np.cos(np.radians(bearing)), east.max()
        along, across = (east * sin + north * cos) / half, (east * cos - north * sin) / half
        moves = {"shift": (sin, cos), "rotation": (north, -east), "field": (np.cos(2.5 * along), along * across)}
        if kind in moves:
            move = [part - np.mean(part) * (kind == "field") for part in moves[kind]]
            down, right = np.gradient(self.z, self.cell)
            factor = size * self.noise / np.std(move[0] * right - move[1] * down)
            return self.height_at(east + factor * move[0], north + factor * move[1]) - self.z
        if kind == "curvature":
            blurs = (ndimage.gaussian_filter(self.z, width) - self.z for width in np.geomspace(0.5, 8, 17))
            blur = next(blur for blur in blurs if blur.std() >= size * self.noise)
            return size * self.noise * blur / blur.std()
        patterns = {
            "tilt": along,
            "dome": along**2 + 0.7 * across**2,
            "waves": np.cos(np.pi * cycles * along) * (1 + 0.2 * along) + 0.3 * np.cos(4 * across),
            "height": self.z,
        }
        return size * self.noise * (patterns[kind] - patterns[kind].mean()) / patterns[kind].std()

    def turned(self, degrees: tuple[float, float, float]) -> np.ndarray:
        """What the ground gains by a rigid turn about the east, the north and the vertical axis."""
        matrix, wanted, middle = Rotation.from_rotvec(np.radians(degrees)).as_matrix(), self.places, self.z.mean()
        sources = np.array(wanted)
        for _ in range(10):
            arrived = np.einsum("ij,jrc->irc", matrix, [*sources, self.height_at(*sources) - middle])
            sources += wanted - arrived[:2]
        return arrived[2] + middle - self.z

    def write(self, path: Path, dh: np.ndarray | float = 0.0) -> Path:
        return Ground(self.z + dh, rasterio.Affine(self.cell, 0, WEST, 0, -self.cell, NORTH), CRS).write(path)

    def pair(self, folder: Path, dh: np.ndarray) -> list[Path]:
        return [self.write(folder / "dem.tif", dh), self.write(folder / "reference.tif")]


def _sites(count: int, edge: int):
    """Real ones in turn if DEMCOMPARE_TEST_DATA names the test data, each with its own generator."""
    for number in range(count):
        chance, name = np.random.default_rng(number), list(_REAL)[number % len(_REAL)]
        yield Site.real(name, edge, chance) if os.environ.get("DEMCOMPARE_TEST_DATA") else Site.made(edge), chance


def _named(site: Site, dh: np.ndarray) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = demcompare.compare(*site.pair(Path(folder), dh), report=False, exact=False, workers=1)
    return [bias.kind for bias in result.biases]


def naming(data: Data, repeats: int) -> Rows:
    """The share of trials in which a bias is named first, by its size over the noise; and in which noise names one."""
    edge, rows = min(data.size // 4, 400), {}
    for kind in KINDS:
        rows[kind] = {}
        for size in (0.15, 0.5, 1, 3):
            named = [
                _named(site, site.bias(kind, size, chance.uniform(0, 180), chance.uniform(3, 20)) + site.errors(chance))
                for site, chance in _sites(3 * repeats, edge)
            ]
            rows[kind][f"size {size}"] = float(np.mean([kinds[:1] == [kind] for kinds in named]))
    for parts in (40, 20, 10, 5):
        named = [_named(site, site.errors(chance, edge / parts)) for site, chance in _sites(15 * repeats, edge)]
        rows[f"noise correlated over 1/{parts} of the side"] = {"any named": float(np.mean([*map(bool, named)]))}
    return rows


def cost(data: Data, repeats: int) -> Rows:
    """`compare` of the large pair, over the same without naming. The second DEM has a dome and waves."""

    def flawed(x: np.ndarray, y: np.ndarray, chance: np.random.Generator) -> np.ndarray:
        east, north = (x - WEST) / data.size - 0.5, (y - NORTH) / data.size + 0.5
        return datasets.dem_heights(x, y, chance) + 8 * (east**2 + north**2) + np.sin(40 * east + 90 * north)

    rows = {}
    for name, dem in (("no bias", data.dem()), ("a dome and waves", data.raster("flawed", flawed))):
        line = comparing([dem, data.reference()])
        runs = in_turns({"with": line, "without": script("biases", *line[line.index("compare") :])}, repeats)
        named = " ".join(bias["kind"] for bias in runs["with"][0].printed["biases"])
        rows[name] = row(runs["with"]) | {"over_without": ratio(runs["with"], runs["without"]), "named": named}
    return rows


def beside_xdem(data: Data, repeats: int) -> Rows:
    """The NMAD that is left, over that of the noise. xdem is told the kind and the bearing; we are told nothing.

    Both compare on the reference's grid. Resampling a turned DEM onto it also smooths some of the noise away.
    """
    python, rows = environment(data.folder, "xdem"), {}
    for number, (site, chance) in enumerate(_sites(len(_REAL), min(data.size // 4, 700))):
        errors = site.errors(chance)
        noise = 1.4826 * np.median(np.abs(errors - np.median(errors)))
        faults = {
            "waves": site.bias("waves", 3, bearing=12),
            "dome": site.bias("dome", 10),
            "turn": site.turned((0.6, -0.8, 0.3)),
        }
        for fault, dh in faults.items():
            with tempfile.TemporaryDirectory() as folder:
                pair = site.pair(Path(folder), dh + errors)
                ours = run(comparing(pair, "--remove", "auto", "--grid", "reference")).printed
                theirs = run([python, "-I", BASELINES, "xdem_bias", *pair, fault]).printed
            left = {"before": ours["before"]["nmad"], "ours": ours["overall"]["nmad"], **theirs}
            rows[f"{fault}, {list(_REAL)[number]}"] = {name: float(nmad / noise) for name, nmad in left.items()}
    return rows


if __name__ == "__main__":
    # The command line without naming, for `cost`.
    from demcompare.cli.main import main
    from demcompare.registration.naming import Naming

    Naming.next_analyses = lambda self, runner: []
    sys.exit(main())
