"""The statistics of any array, heights at points, and tables that keep the user's own rows."""

import pickle

import dask.array
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import demcompare
from demcompare.stats import refinement
from tests.making import CELL, CRS, NORTH, WEST, labelled, pair

CHANCE = np.random.default_rng(1)
NORMAL = CHANCE.normal(size=6000)
VALUES = {
    "heavy tails": CHANCE.standard_t(2, 6000).astype("float32"),
    "far from zero": 1e6 + 1e-3 * NORMAL,
    "tiny": 1e-12 * NORMAL,
    "two clumps": np.where(np.arange(6000) < 2900, 48 + NORMAL / 100, -3e30 * abs(NORMAL)),
    "whole": np.round(3 * NORMAL).astype("int16"),
    "mostly one value": np.where(abs(NORMAL) < 1, 48.1, NORMAL),
    "void where it is sampled": np.where(np.arange(6000) < 300, 5000 + NORMAL / 100, np.nan),
    "infinite": np.where(NORMAL > 2, np.inf, NORMAL),
}


def assert_figures_of(found, values):
    values = values[np.isfinite(values)].astype(float)
    median = np.median(values)
    quantiles = median, 1.4826 * np.median(abs(values - median)), *np.quantile(abs(values), [0.9, 0.95])
    assert (found.n, set(found.error_bound.to_dict().values())) == (values.size, {0})
    assert_allclose([found.median, found.nmad, found.le90, found.le95], quantiles, rtol=1e-12)
    assert_allclose([found.mean, found.std, found.max], [values.mean(), values.std(ddof=1), values.max()], rtol=1e-9)


@pytest.mark.parametrize("kind", VALUES)
def test_statistics_are_those_of_numpy(monkeypatch, kind):
    # As if the values were too many to hold those that decide the quantiles.
    monkeypatch.setattr(refinement, "MOST_VALUES", 50)
    values = VALUES[kind].reshape(6, 20, 50)
    before = values.copy()
    assert_figures_of(demcompare.statistics(xr.DataArray(values).chunk({"dim_0": 1})), values)
    np.testing.assert_array_equal(values, before)


def test_statistics_take_arrays_of_any_make():
    lazy = dask.array.from_array(NORMAL, 2000)
    assert_figures_of(demcompare.statistics(lazy[lazy > 0]), NORMAL[NORMAL > 0])
    assert_figures_of(demcompare.statistics(np.ma.masked_less(NORMAL, 0)), NORMAL[NORMAL > 0])
    assert_figures_of(demcompare.statistics(pd.Series([1, None, 4], dtype="Int64")), np.array([1, 4]))
    packed = xr.DataArray(np.array([10, -9999, 30, 80], "int16"), attrs={"_FillValue": -9999, "scale_factor": 0.1})
    assert_figures_of(demcompare.statistics(packed), np.array([1, 3, 8]))
    assert [demcompare.statistics(np.array(few)).n for few in ([], [np.nan], 3.0)] == [0, 0, 1]


@pytest.mark.parametrize(
    ("given", "message"), [("dh.tif", "is a str"), (xr.Dataset({"dh": 1}), "variables: dh"), (np.array(["a"]), "<U1")]
)
def test_statistics_refuse_what_is_no_array_of_numbers(given, message):
    with pytest.raises(demcompare.InputError, match=message):
        demcompare.statistics(given)


def test_statistics_refuse_an_array_that_changes_between_passes():
    unsteady = dask.array.zeros(4000, chunks=2000).map_blocks(lambda block: CHANCE.random(block.shape), dtype=float)
    with pytest.raises(demcompare.RunError, match="other values on its second read"):
        demcompare.statistics(unsteady)


DEM, REFERENCE = map(labelled, pair())
ROWS, COLUMNS = CHANCE.uniform(2, (147, 207), (40, 2)).T
COLUMNS[7] = -40
HEIGHTS = ndimage.map_coordinates(DEM.values.astype(float), [ROWS, COLUMNS], order=1, cval=np.nan)
POINTS = geopandas.GeoDataFrame(
    {"crew": pd.Categorical(["north", "south"] * 20), "z": np.nan_to_num(HEIGHTS, nan=800) - 0.5, "status": "paid"},
    pd.Index([f"P{number // 2}" for number in CHANCE.permutation(40)], name="station"),
    geometry=geopandas.points_from_xy(WEST + (COLUMNS + 0.5) * CELL, NORTH - (ROWS + 0.5) * CELL, crs=CRS),
)


def test_heights_at_points_are_bilinear_and_keep_the_index():
    for dem, points in ((DEM, POINTS), (DEM.chunk(64), POINTS.geometry.to_crs(4326))):
        heights = demcompare.heights_at(dem, points)
        assert heights.index.equals(POINTS.index)
        assert_allclose(heights, HEIGHTS, atol=1e-4)
    assert_allclose(demcompare.heights_at(DEM, [None, POINTS.geometry.iloc[0]]), [np.nan, HEIGHTS[0]])
    assert demcompare.heights_at(DEM, POINTS.iloc[:0]).empty
    with pytest.raises(demcompare.InputError, match="one point in each row"):
        demcompare.heights_at(DEM, POINTS.buffer(1))


def test_residuals_keep_the_index_and_the_columns_of_the_points():
    points = POINTS.set_geometry([None, *POINTS.geometry[1:]], crs=CRS)
    result = demcompare.points(DEM, points, by="curvature", report=False)
    points["crew"] = "changed since"
    table = pickle.loads(pickle.dumps(result)).to_geopandas()
    pd.testing.assert_series_equal(table.crew, POINTS.crew)
    assert (table.status.iloc[7], table.status_input.iloc[7], "z_input" in table) == ("outside", "paid", False)
    assert_allclose(table.dem[1:], HEIGHTS[1:], atol=1e-4)
    used = (table.status == "used").to_numpy()
    curvatures = demcompare.curvature(DEM).values[ROWS[used].round().astype(int), COLUMNS[used].round().astype(int)]
    counts = np.bincount(np.digitize(curvatures[~np.isnan(curvatures)], result.by.layers[0].edges))
    assert [group.n for group in result.by.groups if group.n] == counts[counts > 0].tolist()


def test_each_point_of_a_multipoint_has_the_row_of_its_feature():
    places = shapely.force_3d(POINTS.geometry.to_numpy(), POINTS.z)
    crews = geopandas.GeoSeries([shapely.multipoints(places[:10]), shapely.multipoints(places[10:])], ["a", "b"], CRS)
    assert list(demcompare.points(DEM, crews, report=False).to_geopandas().index) == ["a"] * 10 + ["b"] * 30


def test_zones_keep_their_index_and_columns():
    zones = POINTS.iloc[10:13].assign(geometry=POINTS.iloc[10:13].buffer(9), area=1, name=["c", "a", "b"])
    result = demcompare.change(DEM, REFERENCE, zones=zones.set_index("name"), coregister=False, years=2, report=False)
    figures = result.to_xarray()
    assert [figures[name].units for name in ("area", "mean_se", "volume_rate")] == ["m2", "m", "m3/year"]
    table = result.to_geopandas()
    assert list(table.index) == [zone.name for zone in result.zones] == ["c", "a", "b"]
    assert (list(table.crew), list(table.area_input)) == (list(zones.crew), [1, 1, 1])
    assert list(table["area"]) == [zone.area for zone in result.zones]
