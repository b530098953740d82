"""Shifts, tilts and systematic errors, against known truths."""

import json
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
from rasterio import Affine
from scipy import ndimage

import demcompare
from benchmarks.intervals import correlated
from demcompare import InputError
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.groups import Running
from demcompare.registration.coregistration import estimate_correction
from demcompare.registration.fit import Terms
from tests.making import CRS, NORTH, WEST, aligned, assert_same, centres, codes, command, hills, labelled, write

SHAPE = (400, 450)


def terrain(x, y, cell=2):
    """Analytic, and the same in cells at any cell size."""
    x, y = (x - WEST) * 2 / cell, (y - NORTH) * 2 / cell
    return cell / 2 * (hills(x + WEST, y + NORTH) + 14 * np.sin(x / 151 - y / 83 + 1) + 3 * np.cos(x / 29 - y / 37))


def survey(dx, dy, dz, cell=2, noise=0.15, forest=0.0, shape=SHAPE, ground=terrain):
    """A DEM that needs this correction, and its reference."""
    chance, transform = np.random.default_rng(0), Affine(cell, 0, WEST, 0, -cell, NORTH)
    x, y = centres(shape, transform)
    cover = ndimage.gaussian_filter(chance.normal(size=shape), 14)
    dem = (
        ground(x + dx, y + dy, cell)
        - dz
        + chance.normal(0, noise, shape)
        + 15 * (cover > np.quantile(cover, 1 - forest))
    )
    return labelled(dem, transform), labelled(ground(x, y, cell) + chance.normal(0, noise / 3, shape), transform)


def correction(*inputs, **options):
    return demcompare.compare(*inputs, coregister=True, report=False, exact=False, **options).correction


@pytest.mark.parametrize(
    ("truth", "cell", "noise", "forest"),
    [
        ((3.53, 8.42, 0.77), 2, 0.3, 0.1),
        ((48, 195, -2), 10, 2, 0.3),
        ((-61, 75.3, 48), 2, 0.15, 0),
        ((0.5, -0.5, 0), 2, 1, 0),
        ((0, 0, 0), 2, 0.2, 0.45),
    ],
)
def test_a_shift_is_recovered_under_forest(truth, cell, noise, forest):
    found = correction(*survey(*truth, cell, noise, forest))
    assert (found.dx, found.dy) == pytest.approx(truth[:2], abs=0.02 * cell)
    assert found.dz == pytest.approx(truth[2], abs=0.02 * cell)
    assert found.converged
    assert found.horizontal_determined
    assert 0 < found.standard_error.dx < 0.01 * cell


@pytest.mark.slow
def test_a_shift_beyond_the_margin_is_found_on_larger_cells():
    rough = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(900, 900)), 5) * 200
    found = correction(labelled(rough[110:810, 90:790]), labelled(rough[:700, :700]))
    assert (found.dx, found.dy) == pytest.approx((180, -220), abs=0.02)


@pytest.mark.parametrize(
    "ground",
    [
        lambda x, y, cell: 0 * x + 12,
        lambda x, y, cell: 0.3 * (x - WEST) - 0.1 * (y - NORTH),
        lambda x, y, cell: 9 * np.sin((x + 0.6 * y) / 40),
    ],
    ids=["plain", "one slope", "parallel ridges"],
)
@pytest.mark.parametrize("noise", [0, 0.1, 1.5])
@pytest.mark.slow
def test_no_shift_is_invented(ground, noise):
    result = demcompare.compare(*survey(0, 0, 0.7, noise=noise, ground=ground), coregister=True, report=False)
    found = result.correction
    assert (found.horizontal_determined, found.dx, found.dy) == (False, 0, 0)
    assert found.dz == pytest.approx(0.7, abs=0.02)
    assert "shift-undetermined" in codes(result)


def test_identical_models_stay_identical():
    reference = survey(0, 0, 0)[1]
    assert demcompare.compare(reference, reference, coregister=True, tilt=True).overall.rmse < 1e-9


def test_masks_are_respected():
    dem, reference = survey(3, -2, 0)
    moving = np.arange(SHAPE[1]) > 150 + 0 * dem.values
    dem = dem.where(~moving, survey(-9, 9, 3)[0])
    found = correction(dem, reference, exclude=labelled(moving))
    assert (found.dx, found.dy, found.dz) == pytest.approx((3, -2, 0), abs=0.04)


def test_the_shift_follows_the_axes_of_the_dem_in_any_crs():
    dem, reference = survey(7, -4, 1)
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(WEST, NORTH)
    transform = Affine(5e-5, 0, lon, 0, -2.5e-5, lat)
    x, y = pyproj.Transformer.from_crs(4326, CRS, always_xy=True).transform(*centres((280, 280), transform))
    found = correction(dem, labelled(terrain(x, y), transform, 4326))
    assert (found.dx, found.dy, found.dx_degrees) == pytest.approx((7, -4, None), abs=0.04)
    found = correction(labelled(terrain(x + 7, y - 4), transform, 4326), reference)
    assert (found.dx, found.dy) == pytest.approx((7, -4), abs=0.04)
    assert found.dy_degrees == pytest.approx(-4 / 111_340, rel=0.01)


def test_the_estimate_depends_on_neither_blocks_nor_workers():
    pair = survey(3.53, 8.42, 0.77, forest=0.1)
    first, second = (
        demcompare.compare(*pair, tilt=True, report=False, **each)
        for each in ({"chunk": 64, "workers": 3}, {"workers": 1})
    )
    assert first.correction == second.correction
    assert_same(first, second, keys=("before", "overall", "slope", "gross_errors"))
    assert first.before.nmad > 5 * first.overall.nmad


@pytest.mark.slow
def test_the_sample_is_bounded_at_any_size(tmp_path, monkeypatch):
    import dask.array

    from demcompare.engine.engine import start_engine

    huge = labelled(dask.array.random.default_rng(0).random((60_000, 60_000), chunks=600))
    read, fetch = [], ChunkCache._fetch
    monkeypatch.setattr(
        ChunkCache, "_fetch", lambda self, tile, window: read.append(window.cells) or fetch(self, tile, window)
    )
    with start_engine(Running()) as engine:
        assert estimate_correction(aligned(huge, huge), Terms(), engine).dz == pytest.approx(0, abs=1e-9)
    assert sum(read) < 5e6


@pytest.mark.slow
def test_tilt_wave_and_height_scale_come_out_together(tmp_path):
    dem, reference = survey(3.5, -2.2, 0.8, noise=0.2)
    x, y = centres(SHAPE)
    detail = np.zeros(SHAPE)
    detail[200:203, 100:103] = 2
    faulty = dem + detail + 0.002 * (x - WEST) - 0.001 * (y - NORTH) + 1.2 * np.sin(y / 40) + 0.01 * (dem - 800)
    rmse = {}
    for systematic in ("linear", "smooth"):
        result = demcompare.correct(faulty, reference, systematic=systematic, output=tmp_path, report=False)
        again = demcompare.compare(tmp_path / "corrected.tif", reference, report=False)
        assert again.overall.rmse == pytest.approx(result.overall.rmse, abs=1e-4)
        rmse[systematic] = again.overall.rmse
    assert rmse["smooth"] < 1.15 * 0.2 < 0.7 < rmse["linear"]
    with rasterio.open(tmp_path / "corrected.tif") as corrected:
        assert (corrected.read(1) - dem.values - 0.8)[200:203, 100:103].mean() == pytest.approx(2, abs=0.1)


def test_a_tilt_is_recovered():
    dem, reference = survey(2, 1, 0.5, forest=0.2)
    x, y = centres(SHAPE)
    found = correction(dem - 0.004 * (x - x.mean()) + 0.002 * (y - y.mean()), reference, tilt=True)
    assert (found.tilt.x, found.tilt.y) == pytest.approx((0.004, -0.002), abs=2e-5)
    assert (found.dx, found.dy, found.dz) == pytest.approx((2, 1, 0.5), abs=0.03)


def test_a_pure_shift_is_not_resampled_and_can_be_applied_again(tmp_path):
    dem, reference = (
        write(tmp_path / f"{i}.tif", z.values.astype("f4")) for i, z in enumerate(survey(3.53, 8.42, 0.77))
    )
    done = command("correct", dem, reference, "-o", tmp_path / "a", "--no-report")
    assert (done.returncode, "as delivered" in done.stdout) == (0, True), done.stderr
    saved = json.loads((tmp_path / "a/correction.json").read_text())
    assert (
        command(
            "correct", dem, "--correction", tmp_path / "a/correction.json", "-o", tmp_path / "b", "--no-report"
        ).returncode
        == 0
    )
    for folder in "ab":
        with rasterio.open(tmp_path / folder / "corrected.tif") as corrected, rasterio.open(dem) as original:
            assert corrected.transform[:6] == pytest.approx(
                (2, 0, WEST + saved["dx"], 0, -2, NORTH + saved["dy"]), abs=1e-6
            )
            np.testing.assert_array_equal(
                corrected.read(1), (original.read(1).astype(float) + saved["dz"]).astype("f4")
            )
        assert demcompare.load(tmp_path / folder).correction.to_dict() == saved
    assert_same(
        demcompare.compare(dem, reference, correction=tmp_path / "a/correction.json"), demcompare.load(tmp_path / "a")
    )
    with pytest.raises(InputError, match="overwrite"):
        demcompare.correct(tmp_path / "a/corrected.tif", reference, output=tmp_path / "a")
    with pytest.raises(InputError, match="not a readable correction"):
        demcompare.compare(dem, reference, correction=tmp_path / "a/metrics.json")


def test_a_shift_field_tells_flight_blocks_apart(tmp_path):
    (west, reference), (east, _) = survey(3, 1, 0.2, shape=(200, 400)), survey(-2, -4, -0.3, shape=(200, 400))
    result = demcompare.compare(
        west.where(west.x < WEST + 400, east), reference, shift_field=400, output=tmp_path, report=False
    )
    np.testing.assert_allclose(
        [(tile.dx, tile.dy, tile.dz) for tile in result.shift_field], [(3, 1, 0.2), (-2, -4, -0.3)], atol=0.04
    )
    stored = pyogrio.read_info(tmp_path / "shift_field.gpkg")
    assert (stored["features"], stored["crs"], "standard_error_dx" in stored["fields"]) == (2, CRS, True)


def test_a_plain_comparison_notices_a_shift():
    result = demcompare.compare(*survey(1.5, -2.5, 0.3, forest=0.1), report=False)
    assert "likely-shift" in codes(result)
    assert (result.shift_hint.dx, result.shift_hint.dy) == pytest.approx((1.5, -2.5), abs=0.25)
    assert "likely-shift" not in codes(demcompare.compare(*survey(0, 0, 0.3, forest=0.1), report=False))


def test_trends_against_x_y_and_z():
    reference = survey(0, 0, 0, shape=(100, 120))[1]
    x, y = centres((100, 120))
    for axis, along in (("x", x), ("y", y), ("z", reference.values)):
        dh = 0.01 * (along - along.mean())
        trend = getattr(demcompare.compare(reference + dh, reference, chunk=64, report=False).systematic, axis)
        assert (trend.linear.b, sum(trend.n)) == pytest.approx((0.01, dh.size), rel=1e-3)
        for values in (trend.mean, trend.smooth):
            np.testing.assert_allclose(values, 0.01 * (np.array(trend.positions) - along.mean()), atol=0.005)


def test_srtm(data):
    result = demcompare.compare(
        data / "srtm-shifted/srtm_blurred_and_shifted.tif",
        data / "srtm-shifted/srtm_ref.tif",
        coregister=True,
        report=False,
    )
    assert (result.correction.dx_degrees * 1200, result.correction.dy_degrees * 1200) == pytest.approx(
        (3, -5), abs=0.02
    )
    assert (result.before.rmse, result.overall.rmse) == pytest.approx((90.6856, 5.3675), rel=0.01)


@pytest.mark.parametrize(
    ("dem", "reference", "move"),
    [
        ("beach/mar_20180621_dsm_resampled_1m.tif", "beach/mar_20180601_dsm_resampled_1m.tif", (4.3, -6.6)),
        ("oetztal/dem_rofental_100.asc", "oetztal/srtm_oetztal.tif", (-730, 1260)),
        ("gothenburg/DSM_KRbig.tif", "gothenburg/DSM_KRbig.tif", (25.4, 3.7)),
    ],
)
def test_moving_a_real_dem_moves_the_estimate(data, dem, reference, move):
    with rasterio.open(data / dem) as raster:
        z, (a, _, c, _, e, f), crs = (
            raster.read(1, masked=True).filled(np.nan),
            raster.transform[:6],
            raster.crs or "EPSG:32632",
        )
    still, moved = (
        correction(labelled(z, Affine(a, 0, c + dx, 0, e, f + dy), crs), data / reference) for dx, dy in ((0, 0), move)
    )
    assert (still.dx - moved.dx, still.dy - moved.dy) == pytest.approx(move, abs=0.02 * a)


def test_scattered_voids_and_blunders():
    (dem, reference), chance = survey(4.6, -2.8, -2), np.random.default_rng(1)
    found = correction(dem + 15 * (chance.random(SHAPE) < 0.1), reference.where(chance.random(SHAPE) > 0.25))
    assert (found.dx, found.dy, found.dz) == pytest.approx((4.6, -2.8, -2), abs=0.04)


def test_a_bare_offset_converges_and_moves_nothing():
    reference = survey(0, 0, 0)[1].astype("f4")
    found = correction(reference + np.float32(1.1), reference)
    assert (found.dx, found.dy, found.dz, found.converged) == (0, 0, pytest.approx(-1.1, abs=1e-4), True)


def test_a_tilt_serves_a_neighbour_but_not_another_site():
    dem, reference = survey(1, 2, 0.5, shape=(160, 160))
    found = correction(dem, reference, tilt=True)

    def applied(metres_east):
        pair = (each.assign_coords(x=each.x + metres_east) for each in (dem, reference))
        return demcompare.compare(*pair, correction=found, report=False, require="nmad<1")

    assert applied(320).requirements[0].note == "After the correction."
    with pytest.raises(InputError, match="far from where"):
        applied(20_000)


def test_a_rule_without_a_reference_is_refused():
    saved = Path(__file__).parents[1] / "format_1/correction.json"
    with pytest.raises(InputError, match="require"):
        demcompare.correct(survey(0, 0, 0)[0], correction=saved, require="rmse<=0.1")


@pytest.mark.parametrize("share", [0.2, 0.35, 0.5])
def test_a_shift_is_recovered_with_forest_on_the_steepest_ground(share):
    (x, y), chance = centres(SHAPE), np.random.default_rng(0)
    ground = terrain(x + 3, y - 2)
    steepness = ndimage.gaussian_filter(np.hypot(*np.gradient(ground)), 2)
    crowns = (steepness > np.quantile(steepness, 1 - share)) * chance.uniform(8, 25, SHAPE)
    found = correction(labelled(ground + crowns + chance.normal(0, 0.1, SHAPE)), labelled(terrain(x, y)))
    assert (found.dx, found.dy, found.dz) == pytest.approx((3, -2, 0), abs=0.05)


def test_dz_sits_on_the_open_ground_when_roofs_and_crowns_are_most_cells():
    ground, chance = terrain(*centres(SHAPE)), np.random.default_rng(0)
    cover = ndimage.gaussian_filter(chance.normal(size=SHAPE), 4)
    objects = (cover > np.quantile(cover, 0.35)) * chance.exponential(6, SHAPE)
    found = correction(labelled(ground + objects + chance.normal(-0.3, 0.08, SHAPE)), labelled(ground))
    assert found.dz == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
def test_standard_errors_allow_for_errors_of_long_range():
    ground, chance, held = terrain(*centres((96, 96))), np.random.default_rng(0), []
    shifts_held = []
    for _ in range(60):
        errors = 0.1 * correlated(chance, ground.shape, 30) + chance.normal(0, 0.05, ground.shape)
        found = correction(labelled(ground + errors), labelled(ground))
        held.append(abs(found.dz) < 1.96 * found.standard_error.dz)
        # A shift that only fits the noise may be left out, and then has no standard error.
        if "shift" not in found.left_out:
            shifts_held.append(abs(found.dx) < 1.96 * found.standard_error.dx)
    assert len(shifts_held) >= 50
    assert min(np.mean(held), np.mean(shifts_held)) >= 0.9
