"""Small inputs for tests, and ways to run and compare."""

import subprocess
import sys

import numpy as np
import pyogrio
import pytest
import rasterio
import rioxarray  # noqa: F401 - the .rio accessor
import shapely
import xarray as xr
from rasterio import Affine

from demcompare.inputs.aligned import Aligned
from demcompare.options.fields import checked
from demcompare.workflows.compare.options import CompareOptions

CRS, WEST, NORTH, CELL = "EPSG:25832", 500000.0, 6200000.0, 2.0
TRANSFORM = Affine(CELL, 0, WEST, 0, -CELL, NORTH)
FIGURES = (
    "cells",
    "overall",
    "slope",
    "aspect",
    "classes",
    "heights",
    "interpolation_loss",
    "relative",
    "histogram",
    "systematic",
    "confidence",
    "models",
    "gross_errors",
    "normality",
    "doubts",
    "by_area",
)
SUMS = {
    "mean",
    "std",
    "rmse",
    "mae",
    "skewness",
    "kurtosis",
    "mean_tan",
    "a",
    "b",
    "rsz",
    "rsz_x",
    "rsz_y",
    "exponent",
    "mean_slope",
    "mean_slope_change",
    "smooth",
    "threshold",
    "centre",
    "gauss",
    "interval95",
    "chi_square",
    "p_value",
}


def hills(x, y):
    """Analytic terrain with slopes from flat to over 150%."""
    x, y = x - WEST, y - NORTH
    return 800 + 30 * np.sin(x / 47) * np.cos(y / 61) + 9 * np.sin(x / 13 + y / 17) * np.sin(y / 90) + 0.02 * x


def centres(shape, transform=TRANSFORM):
    columns, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    a, b, c, d, e, f = transform[:6]
    return a * columns + b * rows + c, d * columns + e * rows + f


def pair(shape=(150, 210), seed=0, voids=True):
    chance = np.random.default_rng(seed)
    reference = hills(*centres(shape))
    dem = reference + 0.3 + 0.2 * chance.standard_t(4, shape)
    if voids:
        for model, line in ((dem, 64), (reference, 68)):
            model[chance.random(shape) < 0.01] = np.nan
            # On the edges of 64-cell blocks, with and without the halo's offset.
            model[line - 1 : line + 1, 10:90] = model[5:80, line + 63 : line + 65] = np.nan
    return dem.astype("float32"), reference.astype("float32")


def write(path, values, transform=TRANSFORM, crs=CRS, *, edit=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = {
        "driver": "GTiff",
        "height": values.shape[0],
        "width": values.shape[1],
        "count": 1,
        "dtype": values.dtype,
    }
    with rasterio.open(path, "w", crs=crs, transform=transform, **profile | options) as raster:
        if edit:
            edit(raster)
        raster.write(values, 1)
    return path


def moved(transform, rows, columns):
    a, b, c, d, e, f = transform[:6]
    return Affine(a, b, c + a * columns + b * rows, d, e, f + d * columns + e * rows)


def write_tiles(folder, values, edge, transform=TRANSFORM, crs=CRS, overlap=0, skip=(), suffix=".tif", **options):
    return [
        write(
            folder / f"tile_{top:04}_{left:04}{suffix}",
            values[top : top + edge + overlap, left : left + edge + overlap],
            moved(transform, top, left),
            crs,
            **options,
        )
        for top in range(0, values.shape[0], edge)
        for left in range(0, values.shape[1], edge)
        if (top, left) not in skip
    ]


def aligned(dem, reference, **options):
    given = checked(CompareOptions, {"dem": dem, "reference": reference, **options})
    return Aligned.pair(given.dem, given.reference, given)


def labelled(values, transform=TRANSFORM, crs=CRS):
    x = transform.c + transform.a * (np.arange(values.shape[1]) + 0.5)
    y = transform.f + transform.e * (np.arange(values.shape[0]) + 0.5)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x")).rio.write_crs(crs).rio.write_transform(transform)


def write_features(path, geometries, crs=CRS, layer=None, **fields):
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(
        path,
        shapely.to_wkb(np.array(geometries, object)),
        columns,
        list(fields),
        crs=crs,
        geometry_type="Unknown",
        layer=layer,
    )
    return path


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "demcompare", *map(str, arguments)], capture_output=True, text=True, **options
    )


def assert_same(found, expected, *, tolerance=0.0, keys=FIGURES):
    """Counts and quantiles are identical, or within `tolerance` metres; sums agree to a millionth."""

    def walk(a, b, path):
        if isinstance(a, dict):
            assert a.keys() == b.keys(), path
            for key in a:
                walk(a[key], b[key], (*path, key))
        elif isinstance(a, list):
            assert len(a) == len(b), path
            for index, (first, second) in enumerate(zip(a, b, strict=True)):
                walk(first, second, (*path, index))
        elif isinstance(a, float) and (SUMS.intersection(path[-2:]) or path[0] == "confidence"):
            assert a == pytest.approx(b, rel=1e-6, abs=max(tolerance, 1e-9)), path
        elif isinstance(a, float):
            assert a == pytest.approx(b, rel=0, abs=tolerance), path
        else:
            assert a == b, path

    found, expected = found.to_dict(), expected.to_dict()
    for key in keys:
        walk(found[key], expected[key], (key,))


def assert_close(found, expected, tolerance=1e-4):
    """For inputs that differ by rounding."""
    assert found.overall.n == expected.overall.n
    for name in ("mean", "rmse", "median", "nmad", "le95"):
        assert getattr(found.overall, name) == pytest.approx(getattr(expected.overall, name), abs=tolerance), name
    for part in ("slope", "aspect"):
        counts = ([each.n for each in getattr(result, part).classes] for result in (found, expected))
        np.testing.assert_allclose(*counts, atol=4, err_msg=part)


def codes(result):
    return {notice.code for notice in result.warnings}
