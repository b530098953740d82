"""`change`: how often its intervals hold the truth, its speed, and xdem beside it."""

from __future__ import annotations

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from scipy import ndimage

import demcompare
from benchmarks import datasets
from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.intervals import correlated
from benchmarks.peers import BASELINES, environment
from benchmarks.processes import in_turns, product, ratio, row, run, script
from demcompare import ResultWarning

NOISES = {
    "white": lambda chance, slope: chance.normal(0, 0.1, slope.shape),
    "short range": lambda chance, slope: (
        0.1 * correlated(chance, slope.shape, 12) + chance.normal(0, 0.03, slope.shape)
    ),
    "long range": lambda chance, slope: (
        0.05 * correlated(chance, slope.shape, len(slope) / 4)
        + 0.05 * correlated(chance, slope.shape, 12)
        + chance.normal(0, 0.1, slope.shape)
    ),
    "by slope": lambda chance, slope: (
        (0.03 + 0.4 * slope) * (0.7 * correlated(chance, slope.shape, 12) + chance.normal(0, 0.7, slope.shape))
    ),
}


def write_zones(path: Path, polygons: np.ndarray) -> Path:
    pyogrio.raw.write(path, shapely.to_wkb(polygons), [], [], crs=CRS, geometry_type="Polygon")
    return path


def _discs(size: int, across: int, share: float) -> np.ndarray:
    """On a lattice, each this share of its spacing wide."""
    x, y = (np.indices((across, across)).reshape(2, -1) + 0.5) * size / across
    return shapely.buffer(shapely.points(WEST + x, NORTH - y), share * size / across / 2, quad_segs=6)


def zones(data: Data, across: int) -> Path:
    """Discs over half of the pair."""
    return data.once(f"zones-{across}.gpkg", lambda path: write_zones(path, _discs(data.size, across, 0.8)))


def _write(path: Path, heights: np.ndarray) -> Path:
    place = {"crs": CRS, "transform": rasterio.Affine(1, 0, WEST, 0, -1, NORTH)}
    with rasterio.open(path, "w", "GTiff", *heights.shape, 1, dtype="float32", **place) as raster:
        raster.write(heights, 1)
    return path


def _ground(size: int) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(size) + 0.5
    heights = datasets.terrain(WEST + 4 * steps, NORTH - 4 * steps[:, None]).astype(float) / 4
    return heights, np.hypot(*np.gradient(heights))


def scores(noise: str, runs: int, size: int = 512, **options: object) -> dict[str, np.ndarray]:
    """Volumes over their standard errors, where nothing has changed."""
    chance, (heights, slope), found = np.random.default_rng(0), _ground(size), []
    with tempfile.TemporaryDirectory() as scratch:
        zones = write_zones(Path(scratch, "zones.gpkg"), np.append(_discs(size, 2, 0.5), _discs(size, 8, 0.15)))
        earlier = _write(Path(scratch, "earlier.tif"), heights)
        for _ in range(runs):
            later = _write(Path(scratch, "later.tif"), heights + NOISES[noise](chance, slope))
            result = demcompare.change(later, earlier, zones=zones, report=False, **options)
            found.append([each.volume / each.volume_se for each in (*result.zones, result.total)])
    return dict(zip(("large", "small", "total"), np.split(np.array(found), [4, -1], axis=1), strict=True))


def coverage(data: Data, repeats: int) -> Rows:
    """Percentages, on 512² cells. Small zones are 10 cells wide, and large ones 128."""
    return {
        f"{noise}{'' if coregister else ', --no-coregister'}": {
            name: 100 * float(np.mean(np.abs(each) < 1.96))
            for name, each in scores(noise, 50 * repeats, coregister=coregister).items()
        }
        for noise in NOISES
        for coregister in (True, False)
    }


REAL_PAIRS = {
    "ASTER minus SRTM, 30 m": ("ranking/aster30m_dem.tif", "ranking/srtm30m_dem.tif"),
    "SRTM minus ASTER, 30 m": ("ranking/srtm30m_dem.tif", "ranking/aster30m_dem.tif"),
    "Blurred SRTM minus SRTM, 90 m": ("srtm-shifted/srtm_blurred_and_shifted.tif", "srtm-shifted/srtm_ref.tif"),
    "Lidar minus SRTM, 100 m": ("oetztal/dem_rofental_100.asc", "oetztal/srtm_oetztal.tif"),
}
_REGIONS = 4


def shaped_zones(heights: np.ndarray) -> dict[str, np.ndarray]:
    """Rasters of zone numbers. A landform is a tenth of the cells, and gives a zone in each of 4 x 4 regions.

    It is kept in every other square of 25 cells, so that stable ground has its like.
    """
    rows, columns = np.indices(heights.shape)
    zones = {}
    for side in (10, 40):
        numbers = 1 + rows // (2 * side) * heights.shape[1] + columns // (2 * side)
        zones[f"squares of {side}"] = numbers * ((rows // side % 2 == 1) & (columns // side % 2 == 1))
    smooth = ndimage.gaussian_filter(heights, 1)
    relief, (south, east) = smooth - ndimage.gaussian_filter(heights, 4), np.gradient(smooth)
    slope = np.hypot(east, south)
    forms = {"valleys": -relief, "ridges": relief, "summits": heights, "steep": slope, "north": south / (slope + 1e-9)}
    regions = 1 + rows * _REGIONS // heights.shape[0] * _REGIONS + columns * _REGIONS // heights.shape[1]
    regions *= (rows // 25 + columns // 25) % 2 == 0
    return zones | {name: regions * (form > np.nanquantile(form, 0.9)) for name, form in forms.items()}


def real_scores(folder: Path, later: str, earlier: str) -> dict[str, np.ndarray]:
    """For each shape, the volumes of its zones and of their total, their standard errors, and the biases in those."""
    options, found = {"report": False}, {}
    if later.startswith("oetztal"):
        # The glaciers did change.
        options |= {"dem_crs": "EPSG:32632", "exclude": folder / "oetztal/rgi_oetztal.shp"}
    # Zones that are drawn on a noisy model would pick out its noise.
    better = later if later.startswith("oetztal") or "aster" in earlier else earlier
    with rasterio.open(folder / better) as raster:
        heights = raster.read(1, masked=True).astype(float).filled(np.nan)
        place = {"crs": raster.crs or options["dem_crs"], "transform": raster.transform}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore", category=ResultWarning):
        for shape, numbers in shaped_zones(heights).items():
            path = Path(scratch, f"{shape}.tif")
            with rasterio.open(path, "w", "GTiff", *numbers.shape[::-1], 1, dtype="int32", **place) as raster:
                raster.write(np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape).astype("int32"), 1)
            result = demcompare.change(folder / later, folder / earlier, zones=path, **options)
            measured = [zone for zone in (*result.zones, result.total) if zone.volume is not None]
            found[shape] = np.array([(zone.volume, zone.volume_se, zone.budget.bias) for zone in measured]).T
    return found


def real_coverage(data: Data, repeats: int) -> Rows:
    """The percentage of margins that hold 0; that with the bias left out of them; and the RMS of volume / error.

    DEMCOMPARE_TEST_DATA must name the folder of the test data.
    """

    def held(volumes: np.ndarray, errors: np.ndarray, biases: np.ndarray) -> str:
        shares = (100 * np.mean(volumes**2 < 1.96**2 * variance) for variance in (errors**2, errors**2 - biases**2))
        return "{:.0f} ({:.0f}), {:.1f}".format(*shares, np.sqrt(np.mean((volumes / errors) ** 2)))

    rows = {}
    for name, pair in REAL_PAIRS.items() if (folder := os.environ.get("DEMCOMPARE_TEST_DATA")) else ():
        shapes = real_scores(Path(folder), *pair)
        totals = np.column_stack([figures[:, -1] for figures in shapes.values()])
        for shape, figures in shapes.items():
            rows.setdefault(shape, {})[name] = held(*figures[:, :-1])
        rows.setdefault("the totals of those", {})[name] = held(*totals)
    return rows


def speed(data: Data, repeats: int) -> Rows:
    pair, bare = [data.dem(), data.reference()], ("--no-report", "--no-rasters")
    lines = {"floor": script("floor", 2, *pair)}
    robust = (*bare, "--outliers", "--fill", "elevation")
    cases = (100, bare, ""), (447, bare, ""), (100, robust, ", outliers and fill"), (100, (), ", rasters and report")
    for across, flags, extras in cases:
        across = min(across, data.size // 16)
        name = f"{across**2:,} zones{extras}"
        lines[name] = product("change", *pair, "--zones", zones(data, across), "--workers", 2, *flags)[:-1]
    runs = in_turns(lines, repeats)
    return {name: row(each) | {"over_floor": ratio(each, runs["floor"])} for name, each in runs.items()}


def beside_xdem(data: Data, repeats: int) -> Rows:
    """Without co-registration, on long-range noise whose true standard errors are known by simulation."""
    size, chance = max(data.size // 16, 256), np.random.default_rng(1)
    heights, slope = _ground(size)
    discs = np.append(_discs(size, 2, 0.5), _discs(size, 3, 0.06))
    zones = data.once("xdem-zones.gpkg", lambda path: write_zones(path, discs))
    later = data.once("xdem-later.tif", lambda path: _write(path, heights + NOISES["long range"](chance, slope)))
    pair = later, data.once("xdem-earlier.tif", lambda path: _write(path, heights))
    rows, columns = np.indices(slope.shape) + 0.5
    masks, chance = (
        [shapely.contains_xy(each, WEST + columns, NORTH - rows) for each in discs],
        np.random.default_rng(2),
    )
    noises = (NOISES["long range"](chance, slope) for _ in range(200))
    truth = np.sqrt(np.mean([[noise[mask].sum() ** 2 for mask in masks] for noise in noises], axis=0))
    done = {
        "ours": run(product("change", *pair, "--zones", zones, "--no-coregister", "--no-report", "--no-rasters")),
        "xdem": run([environment(data.folder, "xdem"), "-I", BASELINES, "xdem_change", *pair, zones]),
    }
    found, own = {}, np.array([each["volume"] for each in done["ours"].printed["zones"]])
    for name, each in done.items():
        volumes, errors = np.array([[zone["volume"], zone["volume_se"]] for zone in each.printed["zones"]]).T
        found[name] = row([each]) | {
            "over_ours": each.seconds / done["ours"].seconds,
            "largest_gap_m3": float(np.abs(volumes - own).max()),
            "large_se_over_truth": float(np.mean((errors / truth)[:4])),
            "small_se_over_truth": float(np.mean((errors / truth)[4:])),
        }
    return found
