"""Masks and classes."""

import shutil

import numpy as np
import pyproj
import pytest
import rasterio.features
import shapely
from rasterio import Affine

import demcompare
from demcompare import InputError
from demcompare.align.polygons import PolygonLayer
from demcompare.geo.window import Window
from tests import plain
from tests.making import CELL, CRS, NORTH, WEST, assert_same, centres, codes, labelled, pair, write, write_features

DEM, REFERENCE = pair()
DH = DEM.astype(float) - REFERENCE
X, Y = centres(DEM.shape)
RING = (
    shapely.Point(WEST + 170.3, NORTH - 140.1)
    .buffer(110, 700)
    .difference(shapely.Point(WEST + 150, NORTH - 150).buffer(31.7))
)
BOX = shapely.box(WEST + 240, NORTH - 400, WEST + 500, NORTH - 100)


def compare(dem=DEM, **options):
    return demcompare.compare(labelled(dem), labelled(REFERENCE), **{"chunk": 64, "report": False} | options)


def inside(polygon):
    return shapely.contains_xy(polygon, X, Y)


def in_crs(polygon, crs):
    return shapely.transform(
        polygon, pyproj.Transformer.from_crs(CRS, crs, always_xy=True).transform, interleaved=False
    )


@pytest.mark.parametrize(("name", "crs"), [("a.gpkg", CRS), ("a.shp", "EPSG:3035"), ("a.geojson", "EPSG:4326")])
def test_a_cell_is_inside_when_its_centre_is(tmp_path, name, crs):
    path = write_features(tmp_path / name, [in_crs(RING, crs)], crs)
    plain.check_statistics(compare(include=path).overall, DH[inside(RING)], exact=True)
    plain.check_statistics(compare(exclude=path).overall, DH[~inside(RING)], exact=True)


@pytest.mark.parametrize("archive", ["areas.zip", "AREAS.ZIP"])
@pytest.mark.parametrize("member", ["a.shp", "Mine områder/a.shp", "a.gpkg", "deep/er/a.geojson"])
def test_zipped_polygons(tmp_path, archive, member):
    (path := tmp_path / "in" / member).parent.mkdir(parents=True)
    write_features(path, [RING])
    (tmp_path / "in/__MACOSX").mkdir()
    (tmp_path / "in/__MACOSX/._a.shp").write_bytes(b"junk")
    packed = shutil.move(shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "in"), tmp_path / archive)
    plain.check_statistics(compare(include=packed).overall, DH[inside(RING)], exact=True)


@pytest.mark.parametrize(("other", "complaint"), [("old/a.shp", "several vector files"), ("old/a.tif", "both rasters")])
def test_a_zip_with_more_than_one_layer_is_refused(tmp_path, other, complaint):
    (tmp_path / "in/old").mkdir(parents=True)
    write_features(tmp_path / "in/a.shp", [RING])
    if other.endswith(".tif"):
        write(tmp_path / "in" / other, DEM)
    else:
        write_features(tmp_path / "in" / other, [BOX])
    with pytest.raises(InputError, match=complaint):
        compare(include=shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "in"))


def test_masks_combine_and_reach_every_analysis(tmp_path):
    ring, box = write_features(tmp_path / "ring.gpkg", [RING]), write_features(tmp_path / "box.gpkg", [BOX])
    stripe = write(
        tmp_path / "stripe.tif",
        np.array([[0], [1], [255]], "uint8"),
        Affine(1000, 0, WEST, 0, -60, NORTH - 60),
        nodata=255,
    )
    result = compare(include=[ring, box], exclude=stripe)
    chosen = (inside(RING) | inside(BOX)) & ~((Y < NORTH - 120) & (Y > NORTH - 180))
    dh = np.where(chosen, DH, np.nan)
    plain.check_statistics(result.overall, dh, exact=True)
    assert result.cells.masked == np.isfinite(DH[~chosen]).sum()
    assert result.relative.lags[-1].n == sum(map(len, plain.pair_differences(dh, 32)))
    assert (
        result.interpolation_loss.reference.steps[2].n
        == plain.loss(np.where(chosen, REFERENCE, np.nan), CELL, CELL)[0][4][0]
    )
    assert_same(result, compare(include=[ring, box], exclude=stripe, chunk=None))


def test_an_edge_through_cell_centres_gives_each_cell_to_one_class_for_any_block(tmp_path):
    corners = [(WEST - 99, NORTH + 99), (WEST + 501, NORTH + 99), (WEST + 501, NORTH - 501), (WEST - 99, NORTH - 501)]
    halves = write_features(
        tmp_path / "a.gpkg", [shapely.Polygon(corners[:3]), shapely.Polygon([corners[0], *corners[2:]])], half=[1, 2]
    )
    result = compare(classes=halves)
    assert sum(each.n for each in result.classes) == result.overall.n
    assert_same(result, compare(classes=halves, chunk=101))


def test_an_invalid_polygon_is_repaired(tmp_path):
    corners = np.array([(0.2, 0), (200.2, -200), (200.2, 0), (0.2, -200)]) + np.array([WEST, NORTH])
    bow_tie = shapely.Polygon(corners)
    assert (
        compare(include=write_features(tmp_path / "a.gpkg", [bow_tie, None])).overall.n
        == np.isfinite(DH[inside(shapely.make_valid(bow_tie))]).sum()
    )


def test_text_classes_are_sorted_and_an_empty_one_is_listed(tmp_path):
    speck = shapely.box(WEST, NORTH - 0.5, WEST + 0.5, NORTH)
    path = write_features(tmp_path / "a.gpkg", [RING, BOX, speck], cover=["skov", "by", "sø"], other=[1, 2, 3])
    result = compare(classes=path, class_field="cover")
    assert [each.value for each in result.classes] == ["by", "skov", "sø"]
    for found, cells in zip(result.classes, (inside(BOX) & ~inside(RING), inside(RING), inside(speck)), strict=True):
        plain.check_statistics(found, DH[cells])
    for field in (None, "kind"):
        with pytest.raises(InputError, match="class_field with one of: cover, other"):
            compare(classes=path, class_field=field)


def test_class_rasters_are_not_interpolated_and_each_class_is_sharp(tmp_path):
    codes_ = np.random.default_rng(0).choice([0, 10, 30, 255], (22, 31)).astype("uint8")
    path = write(tmp_path / "a.tif", codes_, Affine(14, 0, WEST, 0, -14, NORTH), nodata=0)
    cover = codes_.repeat(7, 0).repeat(7, 1)[:150, :210]
    dem = DEM + 15 * (cover == 30).astype("float32")
    result = compare(dem, classes=path, resampling="cubic", exact=False)
    assert [each.value for each in result.classes] == [10, 30, 255]
    for found in result.classes:
        plain.check_statistics(found, (dem.astype(float) - REFERENCE)[cover == found.value])
        assert found.error_bound.nmad < 0.01 * found.nmad


def test_too_many_classes_are_refused(tmp_path):
    squares = shapely.buffer(shapely.points(X.ravel()[:1001], Y.ravel()[:1001]), 0.5)
    for layer in (labelled(DEM), write_features(tmp_path / "a.gpkg", squares, number=list(range(1001)))):
        with pytest.raises(InputError, match="more than 1,000 classes"):
            compare(classes=layer)


def test_layers_that_cannot_work(tmp_path):
    far = write_features(tmp_path / "far.gpkg", [shapely.box(0, 0, 1, 1)])
    assert "layer-outside" in codes(compare(exclude=far))
    with pytest.raises(InputError, match=r"valid.*include"):
        compare(include=far)
    with pytest.raises(InputError, match="no area"):
        compare(exclude=write_features(tmp_path / "points.gpkg", [shapely.Point(WEST + 5, NORTH - 5)]))
    with pytest.raises(InputError, match="mask_crs"):
        compare(exclude=write(tmp_path / "a.tif", np.ones((2, 2), "uint8"), Affine(1, 0, 9, 0, -1, 56), None))
    with pytest.raises(InputError, match=r"nothing\.gpkg does not exist"):
        compare(exclude=tmp_path / "nothing.gpkg")


def test_a_file_with_several_layers(tmp_path):
    for name, polygon in (("ring", RING), ("box", BOX)):
        write_features(tmp_path / "a.gpkg", [polygon], layer=name)
    with pytest.raises(InputError, match="ring, box"):
        compare(include=tmp_path / "a.gpkg")
    assert compare(include=f"{tmp_path}/a.gpkg::box").overall.n == np.isfinite(DH[inside(BOX)]).sum()


@pytest.mark.parametrize("step", [None, 0.5])
def test_polygons_are_burnt_as_gdal_burns_them(step):
    """With the step, many edges and corners lie on the centres of cells."""
    chance, window = np.random.default_rng(0), Window(10, 70, -5, 80)
    corners = chance.uniform(-20, 100, (40, 1, 2)) + chance.uniform(-15, 15, (40, 4, 2))
    corners = corners if step is None else np.round(corners / step) * step
    boxes = shapely.box(*corners[:20, :2].reshape(-1, 4).T)
    polygons = np.array(
        [*shapely.polygons(corners[20:, :3]), *(each - each.buffer(-2, join_style="mitre") for each in boxes)]
    )
    layer = PolygonLayer.of(polygons, np.arange(40.0), window)
    north_up, place = (
        shapely.transform(layer.pieces, lambda points: points * (1, -1)),
        rasterio.Affine(1, 0, window.left, 0, -1, -window.top),
    )
    expected = rasterio.features.rasterize(
        zip(north_up, layer.values, strict=True), window.shape, np.nan, transform=place
    )
    np.testing.assert_array_equal(layer.read(window, None), expected)
