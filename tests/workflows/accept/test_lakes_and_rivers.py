"""With --water: lakes are level and lie below their banks, and rivers run downhill. Shapes are in cells."""

import warnings

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import shapely.affinity

import demcompare
from benchmarks.grounds import Ground
from demcompare.workflows.accept.breaklines import Kind, kinds_of
from tests.making import CRS, NORTH, WEST, write_features

CODES, LAND, EDGE = ("water", "floating-water", "river"), 110.0, 100


class Plain:
    """Level land in tiles of 100 cells, with water cut into it."""

    def __init__(self, root, tiles=(3, 3), cell=1.0, height=LAND):
        self.root, self.transform = root, rasterio.Affine(cell, 0, WEST, 0, -cell, NORTH)
        self.y, self.x = np.indices(np.multiply(tiles, EDGE)) + 0.5
        self.z = height + np.random.default_rng(0).normal(0, 0.02, self.x.shape)

    def under(self, shape):
        return shapely.contains_xy(shape, self.x, self.y)

    def flood(self, shape, z):
        self.z = np.where(self.under(shape), z, self.z)
        return shape

    def river(self, course, width, profile):
        """It is level from bank to bank. `profile` gives its height by the distance along the course."""
        course = shapely.LineString(course)
        inside = self.under(shape := course.buffer(width / 2, cap_style="flat"))
        self.z[inside] = profile(shapely.line_locate_point(course, shapely.points(self.x[inside], self.y[inside])))
        return shape

    def on_map(self, shape):
        return shapely.affinity.affine_transform(shape, self.transform.to_shapely())

    def accept(self, *shapes, water=None, crs=CRS, own_crs=CRS, options=None, **fields):
        Ground(self.z.round(2), self.transform, own_crs).deliver(self.root / "tiles", EDGE)
        (self.root / "water.gpkg").unlink(missing_ok=True)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            water = water or write_features(self.root / "water.gpkg", list(map(self.on_map, shapes)), crs, **fields)
        self.result = demcompare.accept(self.root / "tiles", water=water, report=False, **options or {})
        return self.found()

    def found(self, severity="fail"):
        """The code and the tile's row and column of each finding on water."""
        findings = [finding for finding in self.result.findings if finding.code in CODES]
        return sorted((f.code, *map(int, f.tile[5:-4].split("_"))) for f in findings if f.severity == severity)

    def only(self, code):
        """The value and the place of the one finding."""
        (finding,) = (finding for finding in self.result.findings if finding.code == code)
        return finding.value, shapely.Point(~self.transform * finding.place)


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius)


def by_tiles(shape):
    tiles = (shapely.box(*corner * EDGE, *(corner + 1) * EDGE) for corner in np.array(list(np.ndindex(5, 5))))
    return [piece for tile in tiles if (piece := shape.intersection(tile)).area]


def meander(length=300, x=150):
    down = np.arange(-10, length + 11.0, 4)
    return np.column_stack([x + 70 * np.sin(down / 25), down])


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({"type": "Lake/Pond"}, Kind.LAKE),
        ({"FTYPE": "StreamRiver"}, Kind.RIVER),
        ({"FCode": 46006}, Kind.RIVER),
        ({"name": "Riverside Lake"}, Kind.LAKE),
        ({"name": "Salt Lake Creek"}, Kind.RIVER),
        ({"name": "River Thames"}, Kind.RIVER),
        ({"name": "Snake River", "class": "lake"}, Kind.LAKE),
        ({"catchment": "Snake River", "river_id": 1}, Kind.UNKNOWN),
        ({"is_river": 1}, Kind.RIVER),
        ({"type": "Tidal river"}, Kind.SEA),
        ({"type": "Non-tidal river"}, Kind.RIVER),
        ({"type": "Lake or river"}, Kind.UNKNOWN),
        ({"type": "Lake island"}, Kind.ISLAND),
        ({"name": "Long Island", "ftype": np.nan}, Kind.UNKNOWN),
    ],
)
def test_what_fields_call_a_feature(fields, kind):
    assert kinds_of({field: np.array([value], object) for field, value in fields.items()}, 1).tolist() == [kind]


def test_sound_lakes_of_every_kind_pass(tmp_path):
    plain = Plain(tmp_path, (3, 4))
    lake, island, pond = plain.flood(disc(100, 100, 70), 108), plain.flood(disc(95, 95, 30), LAND), disc(95, 95, 10)
    plain.flood(pond, 109)
    # An outlet, and a dam of one cell with low ground behind it.
    plain.flood(shapely.box(94, 160, 106, 200) - lake, 107)
    reservoir = plain.flood(shapely.box(220, 20, 280, 80), 109)
    plain.flood(shapely.box(215, 81, 285, 95), 100)
    upper, lower = plain.flood(shapely.box(310, 20, 380, 60), 108), plain.flood(shapely.box(310, 60, 380, 95), 106)
    pair = plain.flood(disc(250, 150, 20), 105) | plain.flood(disc(320, 150, 20), 107)
    off = shapely.affinity.translate(plain.flood(disc(60, 250, 14), 107), 2, -2)
    void, tiny = plain.flood(disc(160, 250, 30), np.nan), disc(250, 250, 3)
    lines = [shape.exterior for shape in (lake, island, pond)]
    assert plain.accept(*map(shapely.LineString, lines), reservoir, upper, lower, pair, off, void, tiny) == []
    assert (plain.found("note"), plain.result.coverage) == ([], 1)
    assert "nested-lines" not in {warning.code for warning in plain.result.warnings}


@pytest.mark.parametrize("in_pieces", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_the_tile_at_another_level_fails(tmp_path, in_pieces):
    plain = Plain(tmp_path)
    lake = plain.flood(disc(105, 105, 50), 108 - 0.3 * ((plain.x < 100) & (plain.y < 100)))
    assert plain.accept(*by_tiles(lake) if in_pieces else [lake]) == [("water", 0, 0)]
    value, place = plain.only("water")
    assert (value, lake.intersection(shapely.box(0, 0, 100, 100)).contains(place)) == (0.3, True)


@pytest.mark.slow
def test_a_breakline_outweighs_the_larger_area_and_equal_areas_are_all_named(tmp_path):
    plain = Plain(tmp_path, (2, 2))
    lake = plain.flood(disc(110, 50, 40), 108 - 0.3 * (plain.x > 100))
    halved = plain.flood(disc(100, 150, 40), 108 - 0.3 * (plain.x > 100))
    assert plain.accept(shapely.force_3d(lake, 108), halved) == [("water", 0, 1), ("water", 1, 0), ("water", 1, 1)]


@pytest.mark.slow
def test_a_raised_tile_is_wrong_even_if_most_of_the_lake_lies_in_it(tmp_path):
    plain = Plain(tmp_path)
    lake = plain.flood(disc(185, 150, 30), 108)
    plain.z[100:200, 100:200] += 1
    assert plain.accept(lake) == [("water", 1, 1)]


@pytest.mark.slow
def test_a_file_with_a_layer_for_each_kind(tmp_path):
    """The lake is long and the river is wide, so their shapes would mislead."""
    plain = Plain(tmp_path, (2, 3))
    layers = {
        "Waterbodies": plain.flood(shapely.box(110, 40, 290, 55), 108 - 0.003 * plain.x),
        "Rivers": plain.flood(shapely.box(10, 110, 90, 190), 108 - 0.003 * plain.x),
        "Islands": plain.flood(disc(50, 150, 10), np.nan),
        "Bridges": shapely.box(120, 120, 180, 180),
    }
    plain.z[130:170, 130:170] = np.nan
    for layer, shape in layers.items():
        path = write_features(tmp_path / "breaklines.gpkg", [plain.on_map(shape)], layer=layer)
    assert plain.accept(water=path) == [("water", 0, 1), ("water", 0, 2)]
    assert {f.tile for f in plain.result.findings if f.code == "void"} == {"tile_1_0.tif", "tile_1_1.tif"}
    reference = Ground(plain.z, plain.transform, CRS).write(tmp_path / "reference.tif")
    assert plain.accept(water=path, options={"reference": reference}) == [("water", 0, 1), ("water", 0, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("crs", ["EPSG:4326", None])
def test_degrees_and_no_crs_at_all(tmp_path, crs):
    plain = Plain(tmp_path, (2, 3))
    plain.transform = rasterio.Affine(3e-5, 0, 10, 0, -1.5e-5, 60) if crs else plain.transform
    river = plain.river([(0, 50), (300, 50)], 20, lambda along: 106 + (np.abs(along - 150) < 9))
    lake = shapely.force_3d(plain.flood(disc(150, 150, 30), LAND + 1), LAND)
    found = plain.accept(river, lake, crs=crs, own_crs=crs)
    assert found == [("floating-water", 1, 1), ("river", 0, 1), ("water", 1, 1)]


@pytest.mark.slow
def test_a_lake_and_its_river_in_one_polygon_without_a_field_is_only_a_note(tmp_path):
    plain = Plain(tmp_path, (2, 3))
    both = plain.flood(disc(70, 100, 60) | shapely.box(70, 92, 300, 108), 108 - 0.005 * np.fmax(plain.x - 130, 0))
    assert plain.accept(both) == []
    assert plain.found("note")


@pytest.mark.slow
def test_a_lake_that_slopes_too_little_for_any_one_tile(tmp_path):
    plain = Plain(tmp_path, (1, 4))
    lake = plain.flood(shapely.box(10, 40, 390, 60), 108 - 0.0007 * plain.x)
    assert plain.accept(lake, type=["lake"])
    assert plain.accept(lake) == plain.accept(*by_tiles(lake)) == []


@pytest.mark.parametrize(
    ("crs", "metres"), [(CRS, 1), *(pytest.param(crs, 0.3048, marks=pytest.mark.slow) for crs in (CRS, f"{CRS}+8228"))]
)
def test_each_lake_is_held_to_its_own_breakline(tmp_path, crs, metres):
    plain = Plain(tmp_path, (1, 4))
    lakes = [plain.flood(disc(50 + 100 * index, 50, 30), 105 + index) for index in range(4)]
    drawn = [shapely.force_3d(lake, z / metres) for lake, z in zip(lakes, (105, 106, 107.5, 0), strict=True)]
    assert plain.accept(shapely.MultiPolygon(drawn[:3]), drawn[3], crs=crs) == [("water", 0, 2)]
    assert plain.only("water")[0] == 0.5
    assert ("assumed-unit" in {warning.code for warning in plain.result.warnings}) == (crs == CRS and metres != 1)


@pytest.mark.slow
def test_breaklines_on_another_datum_are_converted_or_not_tested(tmp_path):
    plain = Plain(tmp_path, (1, 2))
    lakes = [shapely.force_3d(plain.flood(disc(x, 50, 30), 105), z) for x, z in ((50, 145), (150, 146))]
    geoid = Ground(np.full((9, 9), 40.0), rasterio.Affine(1000, 0, WEST - 4000, 0, -1000, NORTH + 4000), CRS)
    options = {"dem_vertical": geoid.write(tmp_path / "geoid.tif"), "mask_crs": pyproj.CRS(CRS).to_3d().to_wkt()}
    assert plain.accept(*lakes, options=options) == [("water", 0, 1)]
    assert plain.only("water")[0] == 1
    assert plain.accept(*lakes, crs=f"{CRS}+5703", own_crs=f"{CRS}+7839") == []
    assert "breaklines-untested" in {warning.code for warning in plain.result.warnings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [shapely.box(-50, -50, 350, 150), shapely.box(-50, 80, 350, 110)], ids=["sea", "firth"]
)
def test_a_tide_in_each_tile_is_no_fault(tmp_path, shape):
    plain = Plain(tmp_path, (2, 3), height=3.0)
    plain.flood(shape, np.kron([[0.4, -0.6, 0.7], [0.2, -0.3, 0.5]], np.ones((EDGE, EDGE))))
    assert plain.accept(shape) == plain.found("note") == []
    assert plain.accept(shape, type=["lake"])


def test_water_floats_where_the_land_beside_it_is_lower(tmp_path):
    """Neither tile has enough of the stretch by itself. The outline lies a cell inside the level water."""
    plain = Plain(tmp_path, (1, 2))
    low = plain.flood(shapely.box(78, 70, 122, 90), 107.6)
    lake = plain.flood(shapely.box(20, 20, 180, 70), 108).buffer(-1)
    assert plain.accept(lake) == [("floating-water", 0, 0), ("floating-water", 0, 1)]
    for finding in (finding for finding in plain.result.findings if finding.code in CODES):
        assert finding.value == 0.4
        assert low.distance(shapely.Point(~plain.transform * finding.place)) < 3


@pytest.mark.parametrize("shore", [100, *(pytest.param(column, marks=pytest.mark.slow) for column in (98, 102, 104))])
def test_water_floats_along_the_edge_of_a_tile(tmp_path, shore):
    plain = Plain(tmp_path, (1, 2))
    plain.flood(shapely.box(shore, 30, shore + 20, 70), 107.6)
    assert plain.accept(plain.flood(shapely.box(40, 20, shore, 80), 108)) == [("floating-water", 0, int(shore > 102))]
    assert plain.only("floating-water")[0] == 0.4


@pytest.mark.slow
def test_water_does_not_float_over_a_tile_that_is_too_low(tmp_path):
    plain = Plain(tmp_path, (2, 2))
    lake = plain.flood(shapely.box(40, 30, 100, 70), LAND - 0.2)
    plain.z[:100, 100:] -= 1
    assert (plain.accept(lake), plain.result.redeliver) == ([], ["tile_0_1.tif"])


@pytest.mark.slow
def test_an_island_drawn_as_its_own_line_is_compared_with_the_reference(tmp_path):
    plain, lake, island = Plain(tmp_path, (1, 1)), disc(50, 50, 40), disc(50, 50, 20)
    plain.flood(lake - island, 108)
    reference = Ground(plain.z.round(2) + 0.05, plain.transform, CRS).write(tmp_path / "reference.tif")
    plain.accept(*(shapely.LineString(shape.exterior) for shape in (lake, island)), options={"reference": reference})
    assert plain.result.reference.overall.n == np.count_nonzero(~plain.under(lake - island))
    assert "nested-lines" not in [warning.code for warning in plain.result.warnings]


@pytest.mark.slow
def test_a_river_floats_over_its_bank_but_not_at_its_end(tmp_path):
    plain = Plain(tmp_path, (1, 4))
    plain.flood(shapely.box(100, 70, 160, 90), 106)
    plain.river([(10, 50), (400, 50)], 40, lambda along: 108 - 0.002 * along - (along > 350))
    assert plain.accept(shapely.box(10, 30, 360, 70)) == [("floating-water", 0, 1)]


def test_sound_rivers_of_every_kind_pass(tmp_path):
    """A steep meander with a waterfall leaves the tiles and comes back. A flat river has an island, a tributary and
    two mouths, and ends in a lake.
    """
    plain = Plain(tmp_path, (3, 4))
    steep = plain.river(meander(x=45), 16, lambda along: 108 - 0.03 * along - 6 * (along > 330))
    courses = [(250, 10), (250, 290)], [(250, 60), (290, 100), (250, 140)], [(170, 90), (250, 170)]
    courses += ([(250, 200), (330, 260)],)
    flat = shapely.union_all([shapely.LineString(course).buffer(9) for course in courses])
    plain.flood(flat, 108 - 0.002 * plain.y)
    lake = plain.flood(disc(345, 265, 25) - flat, 107.2)
    flat = shapely.affinity.translate(flat, 1, -1)
    assert plain.accept(steep, *by_tiles(flat), lake) == plain.found("note") == []


FAULTS = {
    "hollow": (lambda along: -1.5 * np.exp(-(((along - 330) / 20) ** 2)), 350),
    "bridge": (lambda along: 3.0 * (np.abs(along - 330) < 2), 330),
    "trench": (lambda along: -2.0 * (np.abs(along - 330) < 4), 334),
    "step": (lambda along: 0.3 * (along > 330), 330),
}


@pytest.mark.parametrize("fault", ["hollow", *(pytest.param(name, marks=pytest.mark.slow) for name in [*FAULTS][1:])])
@pytest.mark.parametrize("way", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_river_fails_where_it_runs_uphill(tmp_path, fault, way):
    plain, course, (change, at) = Plain(tmp_path), meander()[::way], FAULTS[fault]
    river = plain.river(course, 20, profile := lambda along: 106 - 0.001 * along + change(along))
    assert {code for code, _, _ in plain.accept(river)} == {"river"}
    heights = profile(np.arange(600.0))
    for finding in (finding for finding in plain.result.findings if finding.code == "river"):
        assert finding.value == pytest.approx((heights - np.minimum.accumulate(heights)).max(), abs=0.12)
        assert shapely.LineString(course).interpolate(at).distance(shapely.Point(~plain.transform * finding.place)) < 35


@pytest.mark.slow
@pytest.mark.parametrize("by", [0.5, -0.5])
def test_a_river_at_another_height_in_one_tile_fails_that_tile(tmp_path, by):
    plain = Plain(tmp_path, (1, 5))
    river = plain.river([(0, 50), (500, 50)], 30, lambda along: 106 - 0.001 * along + by * (along // 100 == 2))
    assert plain.accept(*by_tiles(river)) == [("river", 0, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1], ids=["from both ends", "to both ends"])
def test_a_river_may_not_flow_both_ways(tmp_path, sign):
    plain = Plain(tmp_path, (1, 4))
    river = plain.river([(10, 50), (390, 50)], 30, lambda along: 104 + sign * 0.015 * np.abs(along - 315))
    assert plain.accept(river) == [("river", 0, 3)]


@pytest.mark.slow
def test_a_dam_in_a_river_is_only_a_note(tmp_path):
    plain = Plain(tmp_path, (1, 3))
    river = plain.river([(0, 50), (300, 50)], 30, lambda along: np.select([along < 150, along < 155], [106, 108], 101))
    assert (plain.accept(river), plain.found("note")) == ([], [("river", 0, 1)])


@pytest.mark.slow
def test_a_second_run_reads_nothing_and_finds_the_same(tmp_path):
    plain = Plain(tmp_path, (2, 3))
    river = plain.river([(0, 50), (300, 50)], 30, lambda along: 106 + (np.abs(along - 150) < 9))
    found = plain.accept(river, plain.flood(disc(150, 150, 30), LAND + 1), options={"output": tmp_path / "out"})
    assert found == [("floating-water", 1, 1), ("river", 0, 1)]
    again = demcompare.accept(tmp_path / "tiles", water=tmp_path / "water.gpkg", previous=tmp_path / "out")
    assert (again.tiles.read, again.findings) == (0, plain.result.findings)
