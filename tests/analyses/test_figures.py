"""Every figure of `compare` against plain NumPy."""

import itertools

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine

import demcompare
from tests import plain
from tests.making import CELL, NORTH, TRANSFORM, WEST, assert_same, centres, codes, hills, labelled, moved, pair, write


@pytest.fixture(scope="module", params=[{"chunk": 64}, {"exact": False}], ids=["small blocks", "one pass"])
def case(request):
    dem, reference = pair()
    result = demcompare.compare(labelled(dem), labelled(reference), **request.param)
    return result, dem.astype(float) - reference, dem, reference


def test_overall(case):
    result, dh, *_ = case
    plain.check_statistics(result.overall, dh, exact=result.settings["exact"] is None)
    assert result.exact == (result.settings["exact"] is None)


def test_slope_classes_splits_and_fit(case):
    result, dh, _, reference = case
    tangent = plain.horn(reference, CELL, CELL)[0]
    for found, (low, high) in zip(result.slope.classes, itertools.pairwise(plain.SLOPE_EDGES), strict=True):
        cells = (tangent >= low) & (tangent < high) & ~np.isnan(dh)
        assert (found.from_, found.to or np.inf) == (low, high)
        plain.check_statistics(found, dh[cells])
        assert found.mean_tan == (pytest.approx(tangent[cells].mean(), rel=1e-6) if cells.any() else None)
    for split, at in zip(result.slope.splits, (0.1, 0.2), strict=True):
        plain.check_statistics(split.below, dh[tangent < at])
        plain.check_statistics(split.above, dh[tangent >= at])
    for key, tolerance in (("std", 1e-6), ("nmad", 2e-3)):
        line = getattr(result.slope.fit, key)
        assert (line.a, line.b) == pytest.approx(plain.slope_fit(dh, tangent, True, key), abs=tolerance)


def test_aspect_sectors_and_their_fits(case):
    result, dh, _, reference = case
    tangent, bearing = plain.horn(reference, CELL, CELL)
    assert [each.name for each in result.aspect.classes] == ["N", "NE", "E", "SE", "S", "SW", "W", "NW"]
    for sector, found in enumerate(result.aspect.classes):
        cells = ((bearing + 22.5) % 360 // 45 == sector) & (tangent >= 0.05)
        plain.check_statistics(found, dh[cells])
        assert (found.fit.std.a, found.fit.std.b) == pytest.approx(plain.slope_fit(dh, tangent, cells, "std"), abs=1e-6)


def test_frequency_distributions(case):
    result, dh, _, reference = case
    assert result.heights.counts == np.histogram(reference[~np.isnan(dh)], result.heights.edges)[0].tolist()
    assert result.histogram.counts == np.histogram(dh[~np.isnan(dh)], result.histogram.edges)[0].tolist()
    assert result.slope.distribution.counts == [each.n for each in result.slope.classes]
    assert result.heights.cumulative[-1] == result.slope.distribution.cumulative[-1] == 1


def test_interpolation_loss(case):
    result, _, dem, reference = case
    for found, model in ((result.interpolation_loss.dem, dem), (result.interpolation_loss.reference, reference)):
        steps, mean_slope, mean_change = plain.loss(model, CELL, CELL)
        assert [(each.step, each.n) for each in found.steps] == [(k, n) for k, (n, _) in steps.items()]
        rmse = [each[1] for each in steps.values()]
        assert [each.rmse for each in found.steps] == pytest.approx(rmse, rel=1e-6)
        assert found.exponent == pytest.approx(np.polyfit(np.log([1, 2, 4]), np.log(rmse), 1)[0], abs=1e-5)
        assert (found.mean_slope, found.mean_slope_change) == pytest.approx((mean_slope, mean_change), rel=1e-6)


def test_relative_accuracy(case):
    result, dh, *_ = case
    assert [each.lag for each in result.relative.lags] == plain.LAGS
    for found in result.relative.lags:
        along, down = plain.pair_differences(dh, found.lag)
        assert (found.n, found.distance_x) == (along.size + down.size, found.lag * CELL)
        expected = plain.rsz(np.append(along, down)), plain.rsz(along), plain.rsz(down)
        assert (found.rsz, found.rsz_x, found.rsz_y) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("shape", "tolerance"), [((90, 140), 1e-5), ((700, 900), 0.04)])
def test_sampled_pairs_reach_half_the_extent(shape, tolerance):
    dem, reference = pair(shape)
    dem += np.linspace(0, 1, shape[1], dtype="float32")
    sampled = demcompare.compare(labelled(dem), labelled(reference)).relative.sampled
    assert shape[1] / 4 < sampled[-1].lag <= shape[1] / 2
    for found in sampled:
        both = np.concatenate(plain.pair_differences(dem.astype(float) - reference, found.lag))
        expected = plain.statistics(both)
        assert (found.nmad, found.le90) == pytest.approx(
            (expected["nmad"] / np.sqrt(2), expected["le90"]), rel=tolerance
        )


def test_cell_account(case):
    result, dh, dem, reference = case
    a, b = np.isnan(dem), np.isnan(reference)
    expected = {
        "compared": (~a & ~b).sum(),
        "void_in_dem": (a & ~b).sum(),
        "void_in_reference": (~a & b).sum(),
        "void_in_both": (a & b).sum(),
    }
    assert result.cells.to_dict() == {"total": dh.size, "masked": 0, "beyond_max_dh": 0, **expected}


@pytest.mark.parametrize("shape", [(1, 300), (300, 1), (1, 1), (2, 2), (3, 3)])
def test_thin_rasters(tmp_path, shape):
    dem, reference = pair(shape, voids=False)
    result = demcompare.compare(write(tmp_path / "a.tif", dem), labelled(reference), chunk=64)
    dh = dem.astype(float) - reference
    plain.check_statistics(result.overall, dh, exact=True)
    assert sum(each.n for each in result.slope.classes) == (shape == (3, 3))
    assert result.relative.lags[0].rsz == pytest.approx(plain.rsz(np.concatenate(plain.pair_differences(dh, 1))))


@pytest.mark.parametrize("offset", [0, 7])
def test_equal_errors_everywhere(offset):
    reference = np.round(pair()[1])
    result = demcompare.compare(labelled(reference + offset), labelled(reference), exact=False)
    plain.check_statistics(result.overall, reference * 0 + offset, exact=True)


def test_a_datum_offset_keeps_the_resolution_and_is_reported():
    reference = pair()[1]
    dem = (reference + np.random.default_rng(0).normal(48, 0.04, reference.shape)).astype("float32")
    result = demcompare.compare(labelled(dem), labelled(reference), exact=False)
    plain.check_statistics(result.overall, dem.astype(float) - reference)
    assert not result.exact
    assert result.overall.error_bound.nmad <= 0.01 * result.overall.nmad
    assert "vertical-offset" in codes(result)


def test_the_bounds_stay_tight_when_the_first_look_finds_nothing():
    reference = np.full((3000, 3000), np.nan, "float32")
    reference[:40, :100] = 100
    dem = reference + np.random.default_rng(0).normal(48, 0.04, reference.shape).astype("float32")
    result = demcompare.compare(labelled(dem), labelled(reference), exact=False)
    plain.check_statistics(result.overall, dem.astype(float) - reference)
    for found in (result.overall, result.slope.classes[0]):
        assert found.error_bound.nmad <= 0.01 * found.nmad


def test_a_slope_exactly_on_an_edge_is_in_the_upper_class():
    for index, edge in enumerate(plain.SLOPE_EDGES[1:-1], 1):
        ramp = labelled(np.tile(np.arange(9.0) * round(edge * 20), (9, 1)), Affine(20, 0, WEST, 0, -20, NORTH))
        assert demcompare.compare(ramp, ramp).slope.classes[index].n == 49


def test_max_dh_leaves_out_and_counts():
    dem, reference = pair()
    dh = dem.astype(float) - reference
    result = demcompare.compare(labelled(dem), labelled(reference), max_dh=0.6)
    assert result.cells.beyond_max_dh == (np.abs(dh) > 0.6).sum()
    dh[np.abs(dh) > 0.6] = np.nan
    plain.check_statistics(result.overall, dh, exact=True)
    assert result.relative.lags[3].n == sum(map(len, plain.pair_differences(dh, 4)))


@pytest.fixture(scope="module")
def placements(tmp_path_factory):
    """A DEM against references that need each way of resampling."""
    folder = tmp_path_factory.mktemp("placements")
    dem = write(folder / "dem.tif", pair((200, 270))[0], tiled=True, blockxsize=32, blockysize=32)
    to_lon_lat = pyproj.Transformer.from_crs(25832, 4326, always_xy=True)
    lon, lat = to_lon_lat.transform(WEST - 20, NORTH + 20)
    grids = {
        "same": (TRANSFORM, 25832, (200, 270)),
        "offset": (moved(TRANSFORM, 3.3, -7.6), 25832, (200, 270)),
        "finer": (Affine(0.7, 0, WEST, 0, -0.7, NORTH), 25832, (560, 700)),
        "lon/lat": (Affine(3e-5, 0, lon, 0, -1.5e-5, lat), 4326, (250, 300)),
        "finer lon/lat": (Affine(1e-5, 0, lon, 0, -0.6e-5, lat), 4326, (600, 800)),
    }
    found = {}
    for index, (name, (transform, crs, shape)) in enumerate(grids.items()):
        values = hills(*pyproj.Transformer.from_crs(crs, 25832, always_xy=True).transform(*centres(shape, transform)))
        values[np.random.default_rng(1).random(shape) < 0.003] = -9999
        reference = write(folder / f"{index}.tif", values, transform, f"EPSG:{crs}")
        found[name] = (
            reference,
            {
                exact: demcompare.compare(dem, reference, workers=1, exact=exact, report=False)
                for exact in (False, True)
            },
        )
    return dem, found


@pytest.mark.parametrize("name", ["same", "offset", "finer", "lon/lat", "finer lon/lat"])
@given(chunk=st.integers(64, 300), workers=st.integers(1, 5), exact=st.booleans())
@settings(max_examples=5)
def test_blocks_and_workers_change_nothing(placements, name, chunk, workers, exact):
    dem, found = placements
    result = demcompare.compare(dem, found[name][0], chunk=chunk, workers=workers, exact=exact, report=False)
    assert_same(result, found[name][1][exact])
    assert result.warnings == found[name][1][exact].warnings
