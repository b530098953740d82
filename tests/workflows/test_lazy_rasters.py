"""Stacks, corrections and terrain as lazy arrays: the cells of the commands, with the labels of the inputs."""

import datetime
import pickle

import dask
import dask.array
import distributed
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import demcompare
from demcompare.registration.correction import Rotation
from tests.making import CELL, NORTH, TRANSFORM, WEST, centres, hills, labelled, pair, write

ODD = Affine(2.01, 0, WEST + 0.17, 0, -2.01, NORTH + 0.41)
X, Y = centres((150, 210), ODD)
NOISE = np.random.default_rng(0).normal(0, 0.02, X.shape)
REFERENCE = labelled(hills(X, Y).astype("float32"), ODD)
SHIFTED = labelled((hills(X + 2.6, Y - 1.1) + 3 + NOISE).astype("float32"), ODD)


def watched(array, reads):
    def noted(block):
        reads.append(block.shape)
        return block

    return array.copy(data=dask.array.from_array(array.values, 64).map_blocks(noted, meta=array.values[:0, :0]))


@pytest.fixture(scope="module")
def fitted():
    return demcompare.compare(SHIFTED, REFERENCE, tilt=True, grid="reference", report=False)


def test_a_stack_has_the_coarser_cells_and_reads_only_the_model_asked_for():
    fine = labelled(np.kron(REFERENCE.values + 2, np.ones((2, 2))), ODD * Affine.scale(0.5))
    reads = [], []
    cube = demcompare.stack({"fine": watched(fine, reads[0]), "coarse": watched(REFERENCE, reads[1])})
    assert reads == ([], [])
    assert (cube.dims, list(cube.model), cube.units) == (("model", "y", "x"), ["fine", "coarse"], "m")
    assert cube.chunks == ((1, 1), *REFERENCE.chunk(64).chunks)
    assert_array_equal(xr.align(cube.sel(model="coarse"), REFERENCE, join="exact")[0], REFERENCE)
    assert not reads[0]
    assert_allclose(cube.sel(model="fine") - REFERENCE, 2, atol=1e-3)
    assert list(demcompare.stack(cube.isel(model=[1, 0])).model) == ["coarse", "fine"]


def test_a_stack_keeps_names_dates_and_scalar_coordinates():
    first = SHIFTED.rename("drone").assign_coords(time=np.datetime64("2024-06-01"), sensor="A", site="pit")
    second = (REFERENCE / 0.3048).assign_coords(sensor="B", site="pit")
    cube = demcompare.stack([first, demcompare.Source(second, unit="ft")])
    assert (cube.dims[0], list(cube.model), list(cube.sensor)) == ("model", ["drone", "model 2"], ["A", "B"])
    assert (cube.site.item(), cube.time.isnull().values.tolist()) == ("pit", [False, True])
    assert_allclose(cube[1], REFERENCE, atol=1e-3)
    dated = demcompare.stack({"new": first, datetime.date(2019, 2, 3): REFERENCE})
    assert (dated.dims[0], list(dated.model)) == ("time", ["new", "2019-02-03"])
    assert_array_equal(dated.sel(time="2019-02-03"), REFERENCE)
    xr.testing.assert_identical(demcompare.stack(dated), dated)
    timed = [REFERENCE.assign_coords(time=np.datetime64(f"{year}-06-01T10:20:30.123456789")) for year in (1970, 2024)]
    assert_array_equal(demcompare.stack(timed).time, xr.concat(timed, "time").time)
    assert list(demcompare.stack([REFERENCE.assign_coords(time=year) for year in (2019, 2024)]).time) == [2019, 2024]
    assert list(demcompare.stack([first, first.drop_vars("time")]).model) == ["model 1", "model 2"]


@pytest.mark.parametrize(
    ("models", "message"),
    [([], "nothing to stack"), ([REFERENCE[:50], REFERENCE[90:]], "do not overlap"), ([REFERENCE.values], "ndarray")],
)
def test_what_cannot_be_stacked_is_refused(models, message):
    with pytest.raises(demcompare.InputError, match=message):
        demcompare.stack(models)


@pytest.mark.slow
def test_rank_takes_its_names_from_a_dictionary_or_the_arrays():
    models = {"shifted": SHIFTED, "noisy": REFERENCE + NOISE}
    for given in (models, [model.rename(name) for name, model in models.items()]):
        result = demcompare.rank(given, reference=REFERENCE, report=False)
        assert {model.name: model.overall.rmse < 0.1 for model in result.models} == {"shifted": False, "noisy": True}


def test_a_correction_applies_lazily_with_the_cells_of_the_comparison(fitted):
    reads = []
    dem = watched(SHIFTED, reads).rename("drone").assign_coords(sensor="A")
    moved = fitted.correction.apply(dem)
    dh = demcompare.difference(dem, REFERENCE, correction=fitted.correction, grid="reference")
    assert not reads
    assert (moved.name, moved.chunks, moved.sensor, moved.dtype) == ("drone", dem.chunks, "A", dem.dtype)
    xr.align(moved, dem, join="exact")
    assert_allclose((moved - REFERENCE).sel(x=dh.x, y=dh.y), dh, atol=1e-4)
    assert_allclose(fitted.to_rasters().dh, dh, atol=1e-6)
    assert float(abs(dh).mean()) < 0.03


def test_a_correction_stays_where_it_was_fitted(fitted):
    tilted = fitted.correction._with(tilt=fitted.correction.tilt.model_copy(update={"x": 0.01}))
    whole = tilted.apply(SHIFTED)
    assert float(abs(whole - fitted.correction.apply(SHIFTED)).max()) > 1
    from_the_south = tilted.apply(SHIFTED[90:20:-1, 130:] / 0.3048, dem_unit="ft")
    assert from_the_south.y[0] < from_the_south.y[-1]
    assert_allclose((from_the_south - whole)[3:-3, 3:-3], 0, atol=1e-3)


def test_moved_cells_keep_the_dimensions_and_chunks_of_the_dem(fitted):
    dem = SHIFTED.rename(x="easting", y="northing")[::-1].chunk(64)
    dh = demcompare.difference(dem, REFERENCE, correction=fitted.correction)
    assert (dh.dims, dh.chunks[0][0], float(dh.northing.diff("northing").min()) > 0) == (dem.dims, 64, True)
    assert float(abs(dh - dh.mean()).mean()) < 0.03


@pytest.mark.parametrize("degrees", [None, 0.2])
def test_a_result_runs_the_way_of_its_input_and_its_transform_says_so(fitted, degrees):
    """Turned cells have no coordinates, so xarray joins them with others by their order alone."""
    correction = fitted.correction._with(rotation=degrees and Rotation(degrees=degrees, scale=1))
    upright = demcompare.difference(SHIFTED, REFERENCE, correction=correction)
    flipped = demcompare.difference(SHIFTED[::-1, ::-1], REFERENCE, correction=correction)
    assert_allclose(flipped[::-1, ::-1], upright, rtol=0, atol=1e-9)
    assert_allclose(flipped.rio.transform() * upright.shape[::-1], upright.rio.transform() * (0, 0), rtol=0, atol=1e-6)
    place = shapely.Point(X[30, 40], Y[30, 40])
    assert_allclose(demcompare.heights_at(flipped, place), demcompare.heights_at(upright, place), equal_nan=False)


def test_a_difference_finds_the_correction_that_compare_does(fitted):
    dh = demcompare.difference(SHIFTED, REFERENCE, tilt=True, grid="reference")
    assert (dh.dx, dh.dy) == (fitted.correction.dx, fitted.correction.dy)
    assert (dh.dx, dh.dy) == pytest.approx((2.6, -1.1), abs=0.05)
    with pytest.raises(demcompare.InputError, match="Leave out coregister=True"):
        demcompare.difference(SHIFTED, REFERENCE, correction=fitted.correction, coregister=True)


@pytest.mark.parametrize("chunks", [None, pytest.param(64, marks=pytest.mark.slow)])
def test_an_array_that_reaches_beyond_the_dem_is_a_reference_for_a_shift(chunks):
    wide = labelled(hills(*centres((330, 330), ODD)), ODD)
    dh = demcompare.difference(SHIFTED[5:140, 20:160], wide.chunk(chunks) if chunks else wide, coregister=True)
    assert (dh.dx, dh.dy) == pytest.approx((2.6, -1.1), abs=0.05)


def test_a_lazy_result_warns_of_what_the_headers_leave_in_doubt():
    with pytest.warns(demcompare.ResultWarning, match="assumed-unit"):
        demcompare.difference(*[labelled(REFERENCE.values, crs="EPSG:2263")] * 2)


@pytest.mark.parametrize("crs", ["EPSG:25832", "EPSG:4326"])
def test_the_curvature_of_a_bowl(crs):
    """A degree at 60 degrees north is 55,800 m from west to east, and 111,412 m from south to north."""
    in_degrees = crs == "EPSG:4326"
    transform = Affine(1e-4, 0, 10, 0, -1e-4, 60.004) if in_degrees else TRANSFORM * Affine.scale(1, 1.5)
    x, y = (axis - axis.mean() for axis in centres((80, 90), transform))
    x, y = (55_800 * x, 111_412 * y) if in_degrees else (x, y)
    curvature = demcompare.curvature(labelled(0.001 * x**2 + 0.002 * y**2, transform, crs), chunk=64)
    assert (curvature.units, int(curvature.count())) == ("1/m", 78 * 88)
    assert_allclose(curvature[1:-1, 1:-1], 0.006, rtol=1e-3)


@pytest.mark.parametrize(
    ("east", "north", "light"), [(0, 0, 0.5**0.5), (0.5**0.5, -(0.5**0.5), 1), (-2, 2, 0), (1, 1, 6**-0.5)]
)
def test_the_light_on_a_plane(east, north, light):
    x, y = centres((8, 9))
    plane = labelled(east * (x - WEST) + north * (y - NORTH))
    assert_allclose(demcompare.hillshade(plane)[1:-1, 1:-1], light, atol=1e-9)


def test_statistics_by_curvature_are_those_of_its_cells():
    dem, reference = map(labelled, pair())
    edges = [-0.05, 0, 0.05]
    groups = demcompare.compare(dem, reference, by=("curvature", edges), chunk=64, report=False).by.groups
    z, dh = reference.values.astype(float), (dem - reference.astype(float)).values[1:-1, 1:-1]
    laplacian = (z[:-2, 1:-1] + z[2:, 1:-1] + z[1:-1, :-2] + z[1:-1, 2:] - 4 * z[1:-1, 1:-1]) / CELL**2
    known = ~np.isnan(laplacian + dh)
    bins = np.digitize(laplacian[known], edges)
    assert [group.n for group in groups] == np.bincount(bins).tolist()
    assert_allclose([group.mean for group in groups], np.bincount(bins, dh[known]) / np.bincount(bins))


def test_a_country_costs_a_small_graph():
    edge = 1 << 18
    axes = {"y": NORTH - np.arange(edge), "x": WEST + np.arange(edge)}
    country = xr.DataArray(dask.array.ones((edge, edge), chunks=2048), axes, ("y", "x")).rio.write_crs("EPSG:25832")
    cube = demcompare.stack([country, country + 1])
    assert len(pickle.dumps(cube.data.dask)) < 1e6
    assert_array_equal(cube[:, 5000, 5000], [1, 2])


@pytest.mark.slow
def test_a_study_runs_on_worker_processes_from_zarr_to_zarr(tmp_path, fitted):
    for name, model in (("dem", SHIFTED), ("reference", REFERENCE)):
        model.chunk(64).to_dataset(name="z").to_zarr(tmp_path / f"{name}.zarr", consolidated=False)
    dem = xr.open_zarr(tmp_path / "dem.zarr", decode_coords="all", consolidated=False).z
    reference = rioxarray.open_rasterio(write(tmp_path / "ref.tif", REFERENCE.values, ODD), masked=True, chunks=64)
    moved = fitted.correction.apply(dem * 1)
    cube = demcompare.stack({"moved": moved, "zarr": tmp_path / "reference.zarr", "tiff": reference})
    study = xr.Dataset({"cube": cube, "spread": cube.std("model"), "light": demcompare.hillshade(moved)})
    expected, figures = study.compute(), demcompare.statistics(study.spread)
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**place) as cluster, distributed.Client(cluster):
        study.to_zarr(tmp_path / "study.zarr", consolidated=False)
        assert demcompare.statistics(study.spread).nmad == figures.nmad
    stored = xr.open_zarr(tmp_path / "study.zarr", decode_coords="all", consolidated=False)
    xr.testing.assert_equal(stored, expected)
    assert stored.cube.rio.crs == REFERENCE.rio.crs
