"""Outlines across 180° and around the poles, closed lines and curves, against the cells that they should hold."""

import struct
from types import SimpleNamespace

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from rasterio import Affine

import demcompare
from demcompare import InputError
from demcompare.align import placing
from demcompare.align.layers import open_layer
from demcompare.align.polygons import Zones
from demcompare.geo.grid import Grid, Transform
from demcompare.io.features.areas import Areas
from demcompare.options.source import Input
from demcompare.workflows.accept.expected import Shapes
from demcompare.workflows.change.outlines import read_outlines
from tests import towns
from tests.making import CRS, NORTH, WEST, centres, codes, write, write_features, write_tiles

LON_LAT = "EPSG:4326"


def grid_of(crs, west, north, cell, shape=(60, 60)):
    return Grid(shape, Transform(cell, 0.0, west, 0.0, -cell, north), pyproj.CRS(crs).to_wkt())


def around(crs, lon, lat, cell):
    x, y = pyproj.Transformer.from_crs(LON_LAT, crs, always_xy=True).transform(lon, lat)
    return grid_of(crs, round(x) - 30 * cell, round(y) + 30 * cell, cell)


def centres_in(grid, crs):
    return pyproj.Transformer.from_crs(grid.crs, crs, always_xy=True).transform(*centres(grid.shape, grid.transform))


def check(source, grid, expected, warnings=(), crs=None):
    """As a mask and as a zone, which are burnt in different ways."""
    opened = open_layer(Input.layer(source, "mask", crs), grid, grid.crs)
    np.testing.assert_array_equal(opened.layer.read(grid.window, None) == 1, expected)
    assert {notice.code for notice in opened.notices} - {"layer-outside"} == set(warnings)
    if isinstance(source, shapely.Geometry):
        crs = pyproj.CRS(crs or grid.crs).to_wkt()
        polygons, _ = placing.polygons_in_cells(Areas.of(np.array([source]), crs).polygons, crs, grid, "")
        zones = Zones.of(polygons, np.zeros(len(polygons), int))
        np.testing.assert_array_equal(zones.runs(grid.window).covered, expected)


def wrapped(geometry, west=-180):
    return shapely.transform(geometry, lambda x, y: ((x - west) % 360 + west, y), interleaved=False)


def parallel(latitude, first=-175.0):
    return [((first + step + 180) % 360 - 180, latitude) for step in range(0, 360, 10)]


ACROSS = {
    "UTM 60": around("EPSG:32660", 180, 71, 1000),
    "UTM 1": around("EPSG:32601", 180, 71, 1000),
    "polar": around("EPSG:3413", 180, 71, 1000),
    "0 to 360": grid_of(LON_LAT, 179.4, 71.6, 0.02),
    "beyond -180": grid_of(LON_LAT, -180.6, 71.6, 0.02),
    "another datum": grid_of("EPSG:4284", 179.4, 71.6, 0.02),
    "world": grid_of(LON_LAT, -180, 71.5, 0.125, (8, 2880)),
    "Mercator world": grid_of("EPSG:3857", -20037508.34, 11.5e6, 20037508.34 / 1000, (12, 2000)),
}
ISLAND = shapely.Polygon(
    [(179.613, 70.811), (180.417, 70.853), (180.371, 71.193), (179.703, 71.157)],
    [[(179.871, 70.933), (180.153, 70.947), (180.111, 71.071)], [(180.2, 71.003), (180.3, 71.007), (180.27, 71.1)]],
)


@pytest.mark.parametrize("grid", ACROSS.values(), ids=ACROSS)
def test_a_ring_across_180_with_holes(grid):
    lon, lat = centres_in(grid, LON_LAT)
    expected = shapely.contains_xy(ISLAND, lon % 360, lat)
    assert expected.any()
    halves = [shapely.intersection(ISLAND, shapely.box(west, 0, west + 180, 90)) for west in (0, 180)]
    cut = shapely.union(halves[0], shapely.transform(halves[1], lambda points: points - (360, 0)))
    for outline in (ISLAND, wrapped(ISLAND), wrapped(ISLAND).reverse(), wrapped(ISLAND).boundary, cut):
        check(outline, grid, expected, crs=LON_LAT)


def test_a_ring_across_greenwich_in_0_to_360():
    grid, island = around("EPSG:32631", 0, 71, 1000), shapely.transform(ISLAND, lambda points: points - (180, 0))
    check(wrapped(island, 0), grid, shapely.contains_xy(island, *centres_in(grid, LON_LAT)), crs=LON_LAT)


POLAR = {
    "north": (1, grid_of("EPSG:3413", -610e3, 610e3, 20e3, (61, 61))),
    "south": (-1, grid_of("EPSG:3031", -610e3, 610e3, 20e3, (61, 61))),
    "beside the pole": (-1, grid_of("EPSG:3031", 10e3, 300e3, 10e3)),
    "lon/lat": (1, grid_of(LON_LAT, -180, 90, 1.0, (10, 360))),
    "0 to 360": (-1, grid_of(LON_LAT, 0, -80, 1.0, (10, 360))),
}


@pytest.mark.parametrize(("side", "grid"), POLAR.values(), ids=POLAR)
def test_a_ring_around_a_pole(side, grid):
    lon, lat = centres_in(grid, LON_LAT)
    outer, inner, cap = parallel(side * 86.1), parallel(side * 88.2, 33.0), side * lat > 86.1
    to_the_edges = [(east, side * 86.1) for east in range(-180, 181, 10)]
    over_the_pole = [*to_the_edges, (180, side * 90), (-180, side * 90)]
    for outline in (
        *map(shapely.Polygon, (outer, outer[::-1], to_the_edges, over_the_pole)),
        shapely.LineString(to_the_edges),
    ):
        check(outline, grid, cap, crs=LON_LAT)
    check(shapely.Polygon(outer, [inner]), grid, cap & (side * lat < 88.2), crs=LON_LAT)
    lake = shapely.box(160.2, side * 87.1, 200.2, side * 87.9)
    expected = cap & ~shapely.contains_xy(lake, lon % 360, lat)
    check(shapely.Polygon(outer, [wrapped(lake).exterior]), grid, expected, ["long-edges"], crs=LON_LAT)


@pytest.mark.parametrize("west", [-180, 0, 100])
def test_a_polygon_of_a_polar_map_on_a_lon_lat_grid(west):
    grid = grid_of(LON_LAT, west, -80, 1.0, (10, 360))
    for outline in (
        shapely.box(-4e5, -5e5, 6e5, 3e5),
        shapely.box(-3e5, -8e5, 2e5, -2e5),
        shapely.box(-3e5, 2e5, 2e5, 8e5),
    ):
        check(outline, grid, shapely.contains_xy(outline, *centres_in(grid, "EPSG:3031")), crs="EPSG:3031")


@pytest.mark.parametrize("grid", [around(CRS, 9, 71, 1000), *ACROSS.values()], ids=["Europe", *ACROSS])
@pytest.mark.slow
def test_a_world_wide_box_or_band_stays_what_it_is(grid):
    lon, lat = centres_in(grid, LON_LAT)
    one_long_edge = shapely.Polygon([(-180, 71.1), (180, 71.1), *((east, 80) for east in range(180, -181, -30))])
    for outline in (shapely.box(-180, 71.1, 180, 90), shapely.box(0, 71.1, 360, 72), one_long_edge):
        check(outline, grid, lat > 71.1, crs=LON_LAT)
    check(shapely.box(-180, -90, 180, 90), grid, lat > 0, crs=LON_LAT)
    holed = shapely.Polygon(shapely.box(-180, -90, 180, 90).exterior, [wrapped(ISLAND).exterior])
    check(holed, grid, ~shapely.contains_xy(shapely.Polygon(ISLAND.exterior), lon % 360, lat), crs=LON_LAT)
    check(shapely.box(-179.9, -60, 179.9, 85), grid, np.abs(lon % 360 - 180) > 0.1, ["long-edges"], crs=LON_LAT)


GRID = grid_of(CRS, WEST, NORTH, 2.0)
X, Y = centres(GRID.shape)


def square(first, last):
    return shapely.box(WEST + first, NORTH - last, WEST + last, NORTH - first)


def inside(polygon):
    return shapely.contains_xy(polygon, X, Y)


def test_closed_lines_are_polygons():
    outer, hole, island = square(10, 110), square(30, 90), square(50, 70)
    corners = outer.exterior.coords
    edges = [shapely.LineString(corners[start : start + 2]) for start in (2, 0, 3, 1)]
    for outline in (
        outer.exterior,
        shapely.LineString([(*corner, height) for height, corner in enumerate(corners)]),
        shapely.MultiLineString(edges),
        shapely.MultiLineString([outer.exterior, outer.exterior.reverse()]),
        shapely.GeometryCollection([outer, outer.exterior]),
        shapely.GeometryCollection([shapely.GeometryCollection([shapely.MultiPolygon([outer])]), hole]),
    ):
        check(outline, GRID, inside(outer), crs=CRS)
    nested = shapely.MultiLineString([island.exterior, outer.exterior, hole.exterior])
    check(nested, GRID, inside(outer) & ~inside(hole) | inside(island), crs=CRS)
    check([outer.exterior, hole.exterior], GRID, inside(outer), ["nested-lines"], crs=CRS)


@pytest.mark.parametrize(
    "other",
    [None, shapely.Polygon(), square(5, 9).centroid, shapely.LineString(square(60, 90).exterior.coords[:-1])],
    ids=["none", "empty", "point", "open line"],
)
def test_no_feature_is_dropped_in_silence(tmp_path, other):
    check(
        write_features(tmp_path / "a.gpkg", [other, square(10, 50)]),
        GRID,
        inside(square(10, 50)),
        ["features-left-out"],
    )
    if other:
        check(
            shapely.GeometryCollection([square(10, 50), other]),
            GRID,
            inside(square(10, 50)),
            ["features-left-out"],
            CRS,
        )
        with pytest.raises(InputError, match="points or lines"):
            check(other, GRID, None, crs=CRS)


def test_the_index_of_a_large_layer_finds_rings_that_do_not_touch_the_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(placing, "_READ_WHOLE", 0)
    check(write_features(tmp_path / "a.gpkg", [square(-900, 900).exterior]), GRID, X > 0)
    grid, path = ACROSS["polar"], tmp_path / "b.gpkg"
    lon, lat = centres_in(grid, LON_LAT)
    for outline, expected in (
        (wrapped(ISLAND), shapely.contains_xy(ISLAND, lon % 360, lat)),
        (shapely.Polygon(parallel(60)), lat > 0),
    ):
        pyogrio.raw.write(path, shapely.to_wkb([outline]), [], [], crs=LON_LAT, geometry_type="Polygon")
        check(path, grid, expected)


def typed(kind, *parts):
    return struct.pack("<BII", 1, kind, len(parts)) + b"".join(parts)


def curved_forms(polygon):
    """A polygon as every type that allows arcs."""
    line = shapely.to_wkb(shapely.LineString(polygon.exterior))
    compound = typed(9, line)
    surface = typed(10, compound)
    return [compound, surface, typed(11, compound), typed(12, surface), typed(7, surface), typed(7, typed(12, surface))]


def write_encoded(path, encoded):
    pyogrio.raw.write(path, np.array(encoded, object), [], [], crs=CRS, geometry_type="Unknown")
    return path


def test_arcs(tmp_path):
    circle = typed(8, *(struct.pack("<2d", WEST + east, NORTH - 60) for east in (20, 100, 20)))
    for number, encoded in enumerate((circle, typed(10, circle), typed(7, typed(10, circle)))):
        check(write_encoded(tmp_path / f"{number}.gpkg", [encoded]), GRID, np.hypot(X - WEST - 60, Y - NORTH + 60) < 40)


@pytest.mark.filterwarnings("ignore:Registering non-standard")
def test_the_faces_of_a_surface(tmp_path):
    halves = shapely.force_3d(shapely.get_parts(shapely.delaunay_triangles(square(10, 50))), 7)
    faces = [struct.pack("<BI", 1, 1017) + shapely.to_wkb(half)[5:] for half in halves]
    check(write_encoded(tmp_path / "tin.gpkg", [typed(1016, *faces)]), GRID, inside(square(10, 50)))


@pytest.mark.slow
@pytest.mark.parametrize("forms", [range(6), [4]], ids=["every type", "collections"])
def test_curved_footprints(tmp_path, forms):
    town = towns.town(4)
    dsm, plain, dtm = town.write(tmp_path)
    encoded = [curved_forms(house)[forms[number % len(forms)]] for number, house in enumerate(town.footprints)]
    curved = write_encoded(tmp_path / "curved.gpkg", [*encoded, None])
    first, second = (demcompare.horizontal(dsm, path, dtm=dtm, report=False) for path in (plain, curved))
    assert second.horizontal == first.horizontal
    assert set(codes(second)) - set(codes(first)) == {"features-left-out"}


def on_180():
    """A grid of 2 m cells with 180° through its middle, and what turns its boxes of cells into lon/lat."""
    crs = "EPSG:32660"
    to_degrees = pyproj.Transformer.from_crs(crs, LON_LAT, always_xy=True)
    x, y = map(round, to_degrees.transform(180, 51.6, direction="INVERSE"))
    transform = Affine(2, 0, x - 64, 0, -2, y + 64)

    def box(left, top, right, bottom):
        outline = shapely.box(*(transform * (left, top)), *(transform * (right, bottom)))
        return shapely.transform(outline, to_degrees.transform, interleaved=False)

    return crs, transform, box


@pytest.mark.slow
def test_volume_and_coverage_across_180(tmp_path):
    crs, transform, box = on_180()
    earlier = np.random.default_rng(0).normal(100, 0.01, (64, 64)).astype("float32")
    later = np.full_like(earlier, 100)
    later[20:40, 20:40] -= 5
    models = [write(tmp_path / f"{name}.tif", z, transform, crs) for name, z in (("b", later), ("a", earlier))]
    zones = write_features(tmp_path / "zones.gpkg", [box(16, 16, 48, 48)], LON_LAT)
    total = demcompare.change(*models, zones=zones, report=False).total
    assert (total.volume, total.valid_fraction) == pytest.approx((-8000, 1), rel=0.005)
    half_outside = write_features(tmp_path / "area.gpkg", [box(16, 32, 48, 96)], LON_LAT)
    result = demcompare.compare(*models, include=half_outside, report=False)
    assert (result.overall.n, result.coverage) == (32 * 32, 0.5)


@pytest.mark.slow
def test_area_index_and_water_across_180(tmp_path):
    crs, transform, box = on_180()
    z = np.random.default_rng(0).normal(100, 0.01, (60, 60)).astype("float32")
    z[25:35, 25:38] = np.nan
    write_tiles(tmp_path / "tiles", z, 20, transform, crs, skip=[(0, 20)], nodata=np.nan)
    sheets = [box(left, top, left + 20, top + 20) for top in (0, 20, 40) for left in (0, 20, 40)]
    layers = {"area": [box(0, 0, 60, 60).exterior], "tile_index": sheets, "water": [box(25, 25, 38, 35)]}
    layers = {name: write_features(tmp_path / f"{name}.gpkg", shapes, LON_LAT) for name, shapes in layers.items()}
    result = demcompare.accept(tmp_path / "tiles", **layers, report=False)
    (finding,) = result.findings
    assert (finding.code, finding.value) == ("missing-tile", pytest.approx(1600, rel=0.005))


def test_long_edges_that_are_no_sides_of_a_box():
    grid = grid_of(LON_LAT, -180, 90, 5.0, (36, 72))
    stepped = shapely.union(shapely.box(-180, 0, 180, 30), shapely.box(-180, 30, 170, 60)).simplify(0)
    check(stepped, grid, shapely.contains_xy(stepped, *centres_in(grid, LON_LAT)), crs=LON_LAT)
    lon, lat = centres_in(grid, LON_LAT)
    pacific = shapely.Polygon([(121, 1), (-101, 3), (-111, 44), (131, 41)])
    check(pacific, grid, shapely.contains_xy(wrapped(pacific, 0), lon % 360, lat), ["long-edges"], crs=LON_LAT)


def test_the_outlines_of_a_raster_never_cross_180(tmp_path):
    transform, zones = Affine(5, 0, -180, 0, -5, 90), np.zeros((36, 72), "uint8")
    zones[10:14, 1:-1] = zones[9, 1:3] = 1
    path, grid = write(tmp_path / "zones.tif", zones, transform, LON_LAT), grid_of(LON_LAT, -180, 90, 5.0, (36, 72))
    outlines, notices = read_outlines(SimpleNamespace(zones=path, zones_crs=None, zone_field=None), grid, grid.crs), []
    np.testing.assert_array_equal(outlines.on(grid).cells.runs(grid.window).covered, zones)
    assert Shapes.read(Input.layer(path, "mask", None), "--area", grid, notices).union.area == zones.sum()
    assert not [*outlines.notices, *notices]
