"""A turn and a scale, against known truths."""

import json

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from scipy import interpolate, ndimage

import demcompare
from tests.making import NORTH, WEST, centres, codes, labelled, write, write_tiles

QUICK = {"report": False, "exact": False}


def landscape(size):
    """Heights that never repeat, as a function of a place in cells: columns - i rows."""
    relief = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(size // 4 + 80,) * 2), 2)
    knots = 4.0 * np.arange(len(relief)) - 160
    spline = interpolate.RectBivariateSpline(knots, knots, 30 * relief)
    return lambda places: spline.ev(-places.imag, places.real)


def turned(degrees, scale, shift=0j, size=400, ground=None):
    """A DEM whose cells truly lie where that similarity about its centre takes them, and its reference."""
    ground, (x, y) = ground or landscape(size), centres((size, size), Affine(1, 0, 0, 0, -1, 0))
    centre, places = size * (1 - 1j) / 2, x + 1j * y
    truly = centre + (places - centre) * scale * np.exp(1j * np.radians(degrees)) + shift
    return ground(truly) + np.random.default_rng(1).normal(0, 0.02, x.shape), ground(places)


@pytest.mark.parametrize(("degrees", "scale", "shift"), [(0.3, 1.004, 0), (-4, 0.99, 9 - 14j), (0, 1, 1.5j)])
def test_a_similarity_is_recovered(degrees, scale, shift):
    result = demcompare.compare(*map(labelled, turned(degrees, scale, shift)), rotation=True, **QUICK)
    found = result.correction
    assert (found.rotation.degrees if found.rotation else 0) == pytest.approx(degrees, abs=0.002)
    assert (found.rotation.scale if found.rotation else 1) == pytest.approx(scale, abs=4e-5)
    assert complex(found.dx, found.dy) == pytest.approx(2 * shift, abs=0.02)
    assert 0 < found.standard_error.rotation < 0.002
    assert result.overall.nmad < 0.025


def test_on_longitude_and_latitude():
    """At 60 degrees north, these cells are nearly square."""
    cells = Affine(2e-5 * 111_412 / 111_600, 0, 10, 0, -1e-5, 60.002)
    dem, reference = (labelled(each, cells, "EPSG:4326") for each in turned(0.8, 1.002, 2 + 1j))
    result = demcompare.compare(dem, reference, rotation=True, **QUICK)
    assert (result.correction.rotation.degrees, result.overall.nmad) == pytest.approx((0.8, 0.02), abs=0.005)


@pytest.mark.slow
def test_it_is_stored_in_format_2_and_applies_to_tiles(tmp_path):
    dem, reference = turned(1.0, 1.003, 2 - 1j)
    files = write(tmp_path / "dem.tif", dem), write(tmp_path / "reference.tif", reference)
    result = demcompare.correct(*files, rotation=True, output=tmp_path / "out", **QUICK)
    formats = [
        json.loads((tmp_path / "out" / name).read_text())["format"] for name in ("correction.json", "metrics.json")
    ]
    assert formats == [2, 2]
    assert demcompare.load(tmp_path / "out").correction == result.correction
    write_tiles(tmp_path / "tiles", dem, 150)
    demcompare.correct(tmp_path / "tiles", correction=tmp_path / "out", output=tmp_path / "again", report=False)
    for folder in ("out", "again"):
        with rasterio.open(tmp_path / folder / "corrected.tif") as raster:
            x, y = raster.transform * tuple(np.indices(raster.shape)[::-1] + 0.5)
            truth = landscape(400)(((x - WEST) + 1j * (y - NORTH)) / 2)
            assert (raster.read(1) - truth).std() == pytest.approx(0.02, abs=0.001)
    plain = demcompare.compare(*files, coregister=True, **QUICK)
    assert (plain.format, plain.correction.format) == (1, 1)


def test_ground_that_fixes_no_rotation_is_not_turned():
    """A round hill looks the same however it is turned."""
    pair = turned(0.5, 1, 1, 200, lambda places: 30 * np.exp(-(np.abs(places - (100 - 100j)) ** 2) / 2000))
    result = demcompare.compare(*map(labelled, pair), rotation=True, **QUICK)
    assert (result.correction.rotation, "rotation-undetermined" in codes(result)) == (None, True)
    assert result.correction.dx == pytest.approx(2, abs=0.05)
