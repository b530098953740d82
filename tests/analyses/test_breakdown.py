"""Statistics by the user's own layers, bins and quantiles, and maps with the user's own squares."""

import itertools
import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import demcompare
from tests import plain
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, centres, command, labelled, pair, write, write_features

DEM, REFERENCE = pair()
CANOPY = np.random.default_rng(1).uniform(-1, 25, DEM.shape).round().astype("float32")
CANOPY[:9] = np.nan
COVER = (np.indices(DEM.shape)[1] // 70 - 1).astype("int16")
DEM = DEM + np.where(CANOPY >= 10, np.float32(30), np.float32(0))
DH = DEM.astype(float) - REFERENCE
BINS = {"under 0": CANOPY < 0, "0 to 2": (CANOPY >= 0) & (CANOPY < 2), "2 to 10": (CANOPY >= 2) & (CANOPY < 10)}
BINS["10 or more"] = CANOPY >= 10


def compare(**options):
    return demcompare.compare(labelled(DEM), labelled(REFERENCE), **{"report": False} | options)


def assert_of(found, dh):
    expected = plain.statistics(dh)
    assert (found.n, found.rmse) == (expected["n"], pytest.approx(expected["rmse"]))
    for name in ("median", "nmad", "le95"):
        assert abs(getattr(found, name) - expected[name]) <= getattr(found.error_bound, name) + 1e-9


@pytest.mark.parametrize("chunk", [64, None])
def test_a_continuous_raster_crossed_with_classes(chunk):
    by = {"canopy": (labelled(CANOPY), [0, 2, 10]), "cover": labelled(COVER)}
    found = compare(by=by, quantiles=[0.1, 0.99], chunk=chunk).by
    places = list(itertools.product(BINS, np.unique(COVER).tolist()))
    assert [tuple(each.of.values()) for each in found.groups] == places
    assert found.ungrouped == np.isfinite(DH[:9]).sum()
    for group, (name, value) in zip(found.groups, places, strict=True):
        dh = DH[BINS[name] & (value == COVER)]
        assert_of(group, dh)
        # Each has a centre of its own, though the forest lies 30 m away.
        assert group.error_bound.median < 0.02 * group.nmad
        for each in group.quantiles:
            assert abs(each.dh - np.nanquantile(dh, each.p)) <= each.error_bound + 1e-9


@pytest.mark.parametrize("form", ["pair", "list", "text", "array of edges"])
def test_each_way_to_give_edges(tmp_path, form):
    path = write(tmp_path / "canopy.tif", CANOPY)
    by = {
        "pair": (path, [0, 2, 10]),
        "list": [(str(path), (0, 2, 10, np.inf))],
        "text": f"{path}:0,2,10",
        "array of edges": (path, np.array([0, 2, 10])),
    }[form]
    result = compare(by=by)
    assert {each.of["canopy"]: each.n for each in result.by.groups} == {
        name: np.isfinite(DH[cells]).sum() for name, cells in BINS.items()
    }
    json.loads(result.to_json())


def test_chosen_quantiles_are_exact_with_the_exact_pass():
    for each in compare(quantiles="0.001,0.37,0.9999").quantiles:
        expected = np.nanquantile(DH, each.p), np.nanquantile(np.abs(DH), each.p), 0
        assert (each.dh, each.abs_dh, each.error_bound) == pytest.approx(expected, abs=1e-12)


def test_slope_edges_aspect_and_elevation():
    usual, result = compare(), compare(slope_edges=[10, 30], by=["aspect", f"elevation:{np.nanmedian(REFERENCE)}"])
    spans = [(0, 0.1), (0.1, 0.3), (0.3, None)]
    assert [(each.from_, each.to) for each in result.slope.classes] == spans
    for found, (low, high) in zip(result.slope.classes, spans, strict=True):
        assert found.n == sum(each.n for each in usual.slope.classes if low <= each.from_ < (high or 9))
    assert result.slope.fit == usual.slope.fit
    for sector in usual.aspect.classes:
        assert sum(each.n for each in result.by.groups if each.of["aspect"] == sector.name) == sector.n
    low, high = compare(by=("elevation", [700])).by.groups[0], REFERENCE < 700
    assert_of(low, DH[high] if high.any() else DH)


def test_polygons_on_the_command_line_and_in_a_job(tmp_path):
    halves = [
        shapely.box(WEST, NORTH - 900, WEST + 100, NORTH),
        shapely.box(WEST + 100, NORTH - 900, WEST + 900, NORTH),
    ]
    write_features(tmp_path / "cover.gpkg", halves, kind=["west", "east"], other=[1, 2])
    write(tmp_path / "dem.tif", DEM), write(tmp_path / "reference.tif", REFERENCE)
    flags = "--by", "cover.gpkg:kind", "--by", "slope:0,20", "--quantiles", "0.5", "--no-report", "--tables"
    done = command("compare", "dem.tif", "reference.tif", "-o", "out", *flags, cwd=tmp_path)
    assert "west, 20% or more" in done.stdout
    (tmp_path / "job.toml").write_text(
        "dem = 'dem.tif'\nreference = 'reference.tif'\nby = ['cover.gpkg:kind', 'slope:0,20']\nquantiles = [0.5]"
    )
    assert demcompare.run(tmp_path / "job.toml").by == demcompare.load(tmp_path / "out").by
    table = pd.read_csv(tmp_path / "out/tables/by_groups.csv")
    frame = gpd.GeoDataFrame({"kind": ["west", "east"]}, geometry=halves, crs=CRS)
    assert table.n.tolist() == [each.n for each in compare(by=[(frame, "kind"), "slope:0,20"]).by.groups]


@pytest.mark.parametrize("held", [1 << 20, 10])
def test_points_by_a_raster_and_their_own_class(monkeypatch, held):
    monkeypatch.setattr("demcompare.workflows.points.passes.MOST_HELD", held)
    (x, y), used = centres(DEM.shape), np.isfinite(DH)
    table = pd.DataFrame(
        {"x": x[used], "y": y[used], "z": REFERENCE[used], "kind": np.where(COVER[used] > 0, "b", "a")}
    )
    by = [(labelled(CANOPY).rename("canopy"), [0, 2, 10]), "class"]
    result = demcompare.points(labelled(DEM), table, by=by, class_field="kind", map_cell=60, report=False)
    assert len(result.by.groups) == 8
    for group in result.by.groups:
        assert_of(group, DH[BINS[group.of["canopy"]] & ((COVER > 0) == (group.of["class"] == "b"))])
    assert result.accuracy_map().rio.resolution() == (60, -60)
    assert result.accuracy_map().n.sum() == result.overall.n


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": labelled(CANOPY / 3)}, "not whole numbers"),
        ({"by": (labelled(CANOPY), [5, 2])}, "rising numbers"),
        ({"by": ["aspect"] * 3}, "two to cross"),
        ({"by": "slope"}, "needs edges"),
        ({"by": "class"}, "it has none"),
        ({"by": [(labelled(CANOPY), "kind")]}, "is a raster"),
        ({"slope_edges": [0, 0.1, 0.3]}, "in percent"),
        ({"quantiles": [50, 99]}, "Write 99% as 0.99"),
        ({"map_cell": 1}, "Give at least"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(demcompare.InputError, match=words):
        compare(**options)


def assert_map(path, dh, limit, edge, tolerance):
    with rasterio.open(path) as raster:
        bands = raster.read()
    assert (bands[0].sum(), bands.shape[1:]) == (np.isfinite(dh).sum(), tuple(-(np.array(dh.shape) // -np.array(edge))))
    chance = np.random.default_rng(0)
    for row, column in [(bands.shape[1] - 1, bands.shape[2] - 1), *chance.integers(0, bands.shape[1:], (30, 2))]:
        cells = dh[row * edge[0] :, column * edge[1] :][: edge[0], : edge[1]]
        if len(cells := cells[np.isfinite(cells)]):
            expected = plain.statistics(cells)
            figures = [expected[name] for name in ("n", "median", "nmad", "le95")] + [(np.abs(cells) > limit).mean()]
            assert bands[:, row, column] == pytest.approx(figures, abs=tolerance)


@pytest.mark.parametrize(
    ("edge", "block", "tolerance"), [(3, 512, 1e-6), (3, 16, 1e-6), (40, 512, 0.02), (40, 16, 0.02)]
)
def test_a_map_with_chosen_squares(tmp_path, monkeypatch, edge, block, tolerance):
    """With the small block, there are many tasks, and the larger squares do not fit into one."""
    if block < 512:
        monkeypatch.setattr("demcompare.engine.layout._BLOCK", block)
        monkeypatch.setattr("demcompare.engine.layout._TASK_WIDTH", 200)
        monkeypatch.setattr("demcompare.analyses.regions._MOST_SKETCHED", 10)
    reference = np.zeros((310, 320), "float32")
    dem = np.random.default_rng(0).standard_t(5, reference.shape).astype("float32") / 10
    dem[40:90, 50:140] = np.nan
    grid = rasterio.Affine(2, 0, WEST, 0, -2, NORTH)
    paths = write(tmp_path / "dem.tif", dem, grid), write(tmp_path / "reference.tif", reference, grid)
    options = {"map_cell": 2 * edge, "exact": False, "report": False, "chunk": 128}
    result = demcompare.compare(*paths, output=tmp_path / "out", **options)
    assert_map(tmp_path / "out/accuracy_map.tif", dem.astype(float), 3 * result.overall.rmse, (edge, edge), tolerance)
    assert demcompare.dry_run(*paths, **options).passes == 1 + (edge == 3 or block < 512)
    usual = demcompare.compare(*paths, exact=False, chunk=128).confidence
    assert result.confidence.rmse + result.confidence.median == pytest.approx(usual.rmse + usual.median)


def test_a_large_area_gets_a_finer_map_and_the_same_intervals(tmp_path, monkeypatch):
    monkeypatch.setattr("demcompare.analyses.regions._WANTED", 16)
    dem = np.random.default_rng(0).normal(size=(700, 900)).astype("float32")
    mapped, bare = (demcompare.compare(labelled(dem), labelled(dem * 0), report=each) for each in (True, False))
    mapped.save(tmp_path)
    assert_map(tmp_path / "accuracy_map.tif", dem.astype(float), 3 * mapped.overall.rmse, (100, 100), 0.01)
    assert mapped.bootstrap.units == bare.bootstrap.units


def test_a_delivery_by_a_layer_also_after_a_redelivery(tmp_path):
    tiles = Delivery(tmp_path, (3, 3))
    options = {"reference": tiles.reference(), "by": "slope:0,20", "map_cell": 8, "exact": False}
    first = tiles.accept(output=tmp_path / "first", **options)
    tiles.lift(0.5, (1, 1))
    again, fresh = tiles.accept(previous=tmp_path / "first", **options), tiles.accept(**options)
    assert [each.n for each in again.reference.by.groups] == [each.n for each in first.reference.by.groups]
    assert [each.mean for each in again.reference.by.groups] == pytest.approx(
        [each.mean for each in fresh.reference.by.groups]
    )
    assert again.accuracy_map().n.sum() == again.reference.overall.n
