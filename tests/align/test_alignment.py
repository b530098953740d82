"""The comparison grid, resampling, and slopes on every kind of grid."""

import functools
import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine
from rasterio.warp import Resampling, reproject

import demcompare
from tests import plain
from tests.making import (
    CELL,
    CRS,
    NORTH,
    TRANSFORM,
    WEST,
    assert_close,
    assert_same,
    centres,
    hills,
    labelled,
    moved,
    pair,
    write,
    write_tiles,
)

compare = functools.partial(demcompare.compare, report=False)


def resampled(source, shape, transform=TRANSFORM, crs=CRS, **options):
    """The source as it is put on a grid, and that grid's transform."""
    dh = demcompare.difference(labelled(np.zeros(shape), transform, crs), source, grid="dem", chunk=64, **options)
    return -dh.values, dh.rio.transform()


def positions(shape, transform, source_transform, crs=CRS, source_crs=CRS):
    x, y = pyproj.Transformer.from_crs(crs, source_crs, always_xy=True).transform(*centres(shape, transform))
    return (x - source_transform.c) / source_transform.a, (y - source_transform.f) / source_transform.e


@pytest.mark.parametrize(
    ("cell", "choice", "host", "method"),
    [
        (2.009, "coarser", "dem", "bilinear"),
        (2.02, "coarser", "reference", "bilinear"),
        (1.1, "coarser", "dem", "bilinear"),
        (1.0, "coarser", "dem", "average"),
        (4.0, "coarser", "reference", "average"),
        (4.0, "dem", "dem", "bilinear"),
        (1.0, "reference", "reference", "bilinear"),
    ],
)
def test_choice_of_grid_and_method(cell, choice, host, method):
    dem, reference = pair((40, 40), voids=False)
    result = compare(labelled(dem), labelled(reference, Affine(cell, 0, WEST, 0, -cell, NORTH)), grid=choice)
    guest = "reference" if host == "dem" else "dem"
    assert (result.grid.source, getattr(result.inputs, guest).resampling) == (host, method)
    assert getattr(result.interpolation_loss, guest).resampled
    assert not getattr(result.interpolation_loss, host).resampled


def test_whole_cell_offsets_and_float_noise_are_not_resampled():
    dem, reference = pair()
    noisy = Affine(CELL + 1e-11, 1e-14, WEST + 14 + 1e-8, 0, -CELL, NORTH - 10 - 1e-8)
    result = compare(labelled(dem[:-9]), labelled(reference[5:, 7:], noisy), resampling="cubic")
    assert result.inputs.reference.resampling == "none"
    inner = moved(TRANSFORM, 5, 7)
    assert_same(result, compare(labelled(dem[5:-9, 7:], inner), labelled(reference[5:-9, 7:], inner)))


@pytest.mark.parametrize(
    "source", [moved(TRANSFORM, 0.3, -0.6), moved(TRANSFORM, 0, 0.5), Affine(3, 0, WEST - 7, 0, -1.7, NORTH + 3)]
)
def test_bilinear(source):
    z = pair()[1].astype(float)
    found, transform = resampled(labelled(z, source), (150, 210))
    np.testing.assert_allclose(found, plain.bilinear(z, *positions(found.shape, transform, source)), atol=1e-7)


@pytest.mark.parametrize("method", ["nearest", "cubic"])
def test_nearest_and_cubic_agree_with_gdal(method):
    z, source = pair(voids=False)[1].astype(float), Affine(3.1, 0, WEST - 20.03, 0, -2.9, NORTH + 20.07)
    found, transform = resampled(labelled(z, source), (150, 210), resampling=method)
    expected = np.empty_like(found)
    reproject(
        z,
        expected,
        src_transform=source,
        src_crs=CRS,
        dst_transform=transform,
        dst_crs=CRS,
        resampling=Resampling[method],
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("angle", [0, 25])
def test_average_is_weighted_by_area_and_needs_ninety_percent(tmp_path, angle):
    chance = np.random.default_rng(0)
    z = np.where(chance.random((90, 90)) < 0.06, np.nan, chance.normal(100, 5, (90, 90)))
    cos, sin = 0.7 * np.cos(np.radians(angle)), 0.7 * np.sin(np.radians(angle))
    source = Affine(cos, sin, WEST - 19.1, sin, -cos, NORTH + 3.3)
    found, transform = resampled(write(tmp_path / "z.tif", z, source), (10, 10))
    x, y = centres(z.shape, source)
    ring = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2 @ np.array([(cos, sin), (sin, -cos)])
    cells = shapely.polygons(np.stack([x - WEST, y - NORTH], -1)[~np.isnan(z)][:, None] + ring)
    for (row, column), value in np.ndenumerate(found):
        west, north = transform.c - WEST + 2 * column, transform.f - NORTH - 2 * row
        areas = shapely.area(shapely.intersection(cells, shapely.box(west, north - 2, west + 2, north)))
        expected = np.average(z[~np.isnan(z)], weights=areas) if areas.sum() >= 0.9 * 4 else np.nan
        np.testing.assert_allclose(value, expected, atol=1e-6)
    assert 0.05 < np.isnan(found).mean() < 0.6


@pytest.mark.parametrize(
    ("crs", "transform", "source_crs", "source"),
    [
        (CRS, Affine(300, 0, 400000, 0, -300, 6300000), "EPSG:4326", Affine(0.004, 0, 7, 0, -0.002, 57)),
        ("EPSG:4326", Affine(0.001, 0, 9, 0, -0.001, 56), "EPSG:25833", Affine(80, 0, 110000, 0, -80, 6240000)),
        ("EPSG:3031", Affine(2000, 0, -200000, 0, -2000, 150000), "EPSG:4326", Affine(0.5, 0, -180, 0, -0.01, -85)),
        (
            "EPSG:32760",
            Affine(100, 0, 810000, 0, -100, 8150000),
            "EPSG:4326",
            Affine(0.001, 0, -180.2, 0, -0.001, -16.6),
        ),
    ],
    ids=["from lon/lat", "to lon/lat", "around the pole", "across the antimeridian"],
)
def test_coordinates_are_good_to_a_thousandth_of_a_cell(crs, transform, source_crs, source):
    for axis, ramp in enumerate(np.meshgrid(np.arange(720) + 0.5, np.arange(500) + 0.5)):
        found, cut = resampled(labelled(ramp, source, source_crs), (150, 210), transform, crs, resampling="bilinear")
        columns, rows = positions(found.shape, cut, source, crs, source_crs)
        columns %= 360 / source.a if source_crs == "EPSG:4326" else np.inf
        inside = (columns > 0.51) & (columns < 719.49) & (rows > 0.51) & (rows < 499.49)
        assert inside.sum() > 0.95 * 150 * 210
        assert np.abs(found - (columns, rows)[axis])[inside].max() < 0.001


@pytest.mark.parametrize("choice", ["dem", "reference"])
@pytest.mark.parametrize(("west", "columns"), [(-20, 40), (160, 40), (-180, 360)])
def test_longitudes_from_0_to_360(choice, west, columns):
    world = np.random.default_rng(0).normal(size=(30, 360))
    part = np.roll(world, -west, axis=1)[:, :columns] + 1
    whole, regional = (
        labelled(world, Affine(1, 0, 0, 0, -1, 50), 4326),
        labelled(part, Affine(1, 0, west, 0, -1, 50), 4326),
    )
    result = compare(regional, whole, grid=choice)
    assert (result.overall.n, result.grid.width) == (part.size, columns)
    assert (result.overall.min, result.overall.max) == pytest.approx((1, 1))


def test_tiles_on_both_sides_of_the_antimeridian(tmp_path):
    dem, reference = pair((100, 200))
    transform = Affine(0.001, 0, 179.9, 0, -0.001, -17)
    write(tmp_path / "t/east.tif", dem[:, :100], transform, "EPSG:4326")
    write(tmp_path / "t/west.tif", dem[:, 100:], Affine(0.001, 0, -180, 0, -0.001, -17), "EPSG:4326")
    truth = labelled(reference, transform, 4326)
    assert_same(compare(tmp_path / "t", truth), compare(labelled(dem, transform, 4326), truth), tolerance=1e-9)


def test_a_global_model_against_a_local_one():
    lon, lat = centres((180, 360), Affine(1, 0, -180, 0, -1, 90))
    local = Affine(5000, 0, 300000, 0, -5000, 6400000)
    x, y = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(*centres((80, 80), local))
    world, region = labelled(lon + 2 * lat, Affine(1, 0, -180, 0, -1, 90), 4326), labelled(x + 2 * y, local)
    fine, coarse = compare(region, world, grid="dem"), compare(region, world)
    assert (fine.overall.n, coarse.grid.source) == (6400, "reference")
    assert coarse.grid.width < 10
    assert max(fine.overall.rmse, coarse.overall.rmse) < 0.01


def test_tiles_with_other_cell_sizes_and_systems_are_each_placed(tmp_path):
    def plane(x, y):
        return 0.1 * (x - WEST) + 0.05 * (y - NORTH)

    x, y = pyproj.Transformer.from_crs(CRS, 25833, always_xy=True).transform(WEST + 150, NORTH - 150)
    grids = {
        "a": (TRANSFORM, CRS, 0),
        "b": (Affine(3, 0, WEST + 150, 0, -2, NORTH), CRS, 1),
        "c": (Affine(2, 0, x, 0, -2, y), "EPSG:25833", 2),
        "d": (moved(TRANSFORM, 0, 110), CRS, 3),
    }
    for name, (transform, crs, mark) in grids.items():
        place = pyproj.Transformer.from_crs(crs, CRS, always_xy=True).transform(*centres((100, 100), transform))
        write(tmp_path / f"t/{name}.tif", plane(*place) + mark, transform, crs)
    dh = demcompare.difference(tmp_path / "t", labelled(plane(*centres((200, 250)))), grid="reference", chunk=64)
    marks = {(50, 50): 0, (180, 50): 0, (300, 50): 1, (430, 100): 1, (300, 300): 2, (250, 180): 1}
    for (east, south), mark in marks.items():
        assert float(dh.sel(x=WEST + east + 1, y=NORTH - south - 1)) == pytest.approx(mark, abs=1e-3)
    assert np.nanmax(np.abs(dh - np.round(dh))) < 1e-3


@pytest.mark.parametrize("method", ["bilinear", "cubic", "average"])
def test_a_resampled_mosaic_has_no_seams(tmp_path, method):
    dem, reference = pair()
    source = moved(TRANSFORM, 0.4, 0.7)
    write_tiles(tmp_path / "tiles", reference, 37, source, skip=[(37, 74)])
    reference[37:74, 74:111] = np.nan
    found, merged = (
        compare(labelled(dem), each, resampling=method, chunk=64)
        for each in (tmp_path / "tiles", labelled(reference, source))
    )
    assert_same(found, merged)


@pytest.mark.parametrize(
    "transform",
    [
        TRANSFORM,
        Affine(2, 0, WEST, 0, 3, NORTH),
        Affine(-2, 0, WEST, 0, -2, NORTH),
        Affine(1.6, 1.2, WEST, 1.2, -1.6, NORTH),
        Affine(0, 2, WEST, 2, 0, NORTH),
    ],
    ids=["north up", "south up", "east to west", "rotated", "transposed"],
)
def test_slope_and_aspect_of_a_plane(tmp_path, transform):
    x, y = centres((70, 80), transform)
    path = write(tmp_path / "plane.tif", 0.3 * (x - WEST) - 0.35 * (y - NORTH), transform)
    np.testing.assert_allclose(demcompare.slope(path, chunk=64)[1:-1, 1:-1], np.hypot(0.3, 0.35))
    np.testing.assert_allclose(demcompare.aspect(path, chunk=64)[1:-1, 1:-1], 360 - np.degrees(np.arctan2(0.3, 0.35)))
    result = compare(path, path)
    assert result.aspect.classes[7].n == result.slope.classes[6].n == 68 * 78


def test_a_south_up_model_gives_the_same(tmp_path):
    dem, reference = pair()
    flipped = write(
        tmp_path / "up.tif", dem[::-1, ::-1], Affine(-CELL, 0, WEST + 210 * CELL, 0, CELL, NORTH - 150 * CELL)
    )
    assert_same(compare(flipped, labelled(reference), chunk=64), compare(labelled(dem), labelled(reference)))


@pytest.mark.parametrize(
    ("crs", "transform"),
    [("EPSG:4326", Affine(0.01, 0, 10, 0, -0.1, 70)), ("EPSG:3857", Affine(30, 0, 1e6, 0, -30000, 9e6))],
)
def test_slopes_use_ground_distances_row_by_row(crs, transform):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*centres((100, 3), transform))
    geod = pyproj.Geod(ellps="WGS84")
    east = (
        geod.inv(lon[:, :1] + 0 * lon, lat, lon, lat)[2]
        - geod.inv(lon[:, 0], lat[:, 0], lon[:, 1], lat[:, 1])[2][:, None]
    )
    south = geod.inv(lon, lat[:1] + 0 * lat, lon, lat)[2]
    for z, expected in ((0.2 * east, 0.2), (0.01 * south, 0.01)):
        np.testing.assert_allclose(demcompare.slope(labelled(z, transform, crs))[1:-1, 1], expected, rtol=1e-4)


def test_a_crs_in_feet_gives_slopes_in_metres(tmp_path):
    dem, reference = pair()
    feet = CELL * 3937 / 1200
    files = [
        write(tmp_path / f"{i}.tif", z, Affine(feet, 0, 6.4e6, 0, -feet, 1.8e6), "EPSG:2229")
        for i, z in enumerate((dem, reference))
    ]
    result = compare(*files)
    assert_close(result, compare(labelled(dem), labelled(reference)), 0)
    assert [notice.code for notice in result.warnings] == ["assumed-unit"] * 2


def test_slope_and_aspect_follow_an_analytic_surface():
    x, y = centres((150, 210))
    east, north = ((hills(x + 0.01, y) - hills(x - 0.01, y)) / 0.02, (hills(x, y + 0.01) - hills(x, y - 0.01)) / 0.02)
    z = labelled(hills(x, y))
    np.testing.assert_allclose(demcompare.slope(z)[1:-1, 1:-1], np.hypot(east, north)[1:-1, 1:-1], atol=0.01)
    turn = (demcompare.aspect(z).values - np.degrees(np.arctan2(-east, -north)) + 180) % 360 - 180
    assert np.nanmax(np.abs(turn[np.hypot(east, north) > 0.3])) < 2


@pytest.mark.skipif(not shutil.which("gdaldem"), reason="gdaldem is not installed")
def test_slope_and_aspect_agree_with_gdaldem(tmp_path):
    path = write(tmp_path / "z.tif", np.nan_to_num(pair()[1] - 800, nan=-9999), nodata=-9999)
    for name in ("slope", "aspect"):
        subprocess.run(["gdaldem", name, "-q", path, tmp_path / f"{name}.tif"], check=True)
    with rasterio.open(tmp_path / "slope.tif") as slopes, rasterio.open(tmp_path / "aspect.tif") as aspects:
        tangent, bearing = np.tan(np.radians(slopes.read(1, masked=True).filled(np.nan))), aspects.read(1)
    np.testing.assert_allclose(demcompare.slope(path, chunk=64), tangent, atol=1e-4)
    assert np.abs((demcompare.aspect(path).values - bearing + 180) % 360 - 180)[tangent > 0.051].max() < 0.02
