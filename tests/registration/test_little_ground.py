"""Shifts from a few control points or from a narrow road, and terms that do harm."""

import numpy as np
import pandas as pd
import pytest
from rasterio import Affine
from scipy import ndimage

import demcompare
from benchmarks import shifts
from demcompare import InputError
from demcompare.engine.engine import start_engine
from demcompare.options.groups import Running
from demcompare.registration.coregistration import estimate_correction
from demcompare.registration.fit import Terms
from tests.making import CRS, NORTH, WEST, aligned, centres, codes, labelled

METRE = Affine(1, 0, WEST, 0, -1, NORTH)


@pytest.fixture(scope="module")
def engine():
    with start_engine(Running(workers=1)) as started:
        yield started


def rolling(x, y):
    x, y = x - WEST, y - NORTH
    return 200 + 3 * np.sin(x / 17 + y / 41) + 4 * np.cos(y / 23 - x / 57) + 0.6 * np.sin(x / 6 - y / 9)


def model(dx=0.0, dy=0.0, dz=0.0, size=160, cell=1.0, noise=0.03, ground=rolling):
    """One that needs this correction."""
    transform = METRE * Affine.scale(cell)
    x, y = centres((size, size), transform)
    errors = np.random.default_rng(round(1000 * noise)).normal(0, noise, x.shape)
    return labelled(ground(x + dx, y + dy) - dz + errors, transform)


def control(count, low=20, high=140, ground=rolling):
    chance = np.random.default_rng(count)
    east, south = chance.uniform(low, high, (2, count))
    x, y = WEST + east, NORTH - south
    return pd.DataFrame({"x": x, "y": y, "z": ground(x, y) + chance.normal(0, 0.02, count)})


def to_points(dem, points, **options):
    return demcompare.points(dem, points, points_crs=CRS, coregister=True, report=False, workers=1, **options)


def test_a_dozen_points_give_the_shift_despite_a_blunder_and_in_any_order():
    dem, points = model(11.5, -7.2, 0.8), control(12)
    points.loc[4, "z"] += 2
    found = to_points(dem, points).correction
    assert (found.dx, found.dy, found.dz) == pytest.approx((11.5, -7.2, 0.8), abs=0.2)
    assert 0.02 < found.standard_error.dx < 0.3
    assert found.inlier_share == pytest.approx(11 / 12)
    assert to_points(dem, points[::-1]).correction == found


def test_twenty_points_give_a_tilt_as_well():
    x, _ = centres((160, 160), METRE)
    found = to_points(model(1.5, -1, 0.8) - 0.01 * (x + 1.5 - x.mean()), control(20), tilt=True).correction
    assert (found.dx, found.dy) == pytest.approx((1.5, -1), abs=0.2)
    assert (found.dz, 100 * found.tilt.x, 100 * found.tilt.y) == pytest.approx((0.8, 1, 0), abs=0.05)


def test_five_points_give_only_the_height_and_two_are_refused():
    result = to_points(model(dz=0.8), control(5))
    assert (result.correction.dx, result.correction.dz) == (0, pytest.approx(0.8, abs=0.05))
    assert "shift-undetermined" in codes(result)
    with pytest.raises(InputError, match="at least 3 points"):
        to_points(model(), control(2))


def test_points_on_one_slope_give_no_shift():
    def slope(x, y):
        return 0.2 * (x - WEST) + 0.1 * (y - NORTH)

    assert not to_points(model(2, 1, ground=slope), control(15, ground=slope)).correction.horizontal_determined


@pytest.mark.slow
@pytest.mark.parametrize(("count", "shift"), [(20, 0.5), (20, 4.2), (600, 1.6), (600, 4.2)])
def test_points_give_the_shift_of_fine_cells(count, shift):
    found = to_points(model(shift, -shift / 2, size=1200, cell=0.05), control(count, 6, 54)).correction
    assert (found.dx, found.dy) == pytest.approx((shift, -shift / 2), abs=0.15)


def road(size, width):
    rows, columns = np.indices((size, size))
    return np.abs(columns - size / 2 - 25 * np.sin(rows / 25)) < width / 2


def test_a_road_gives_the_shift_though_all_beside_it_has_changed(engine):
    stable = road(160, 3)
    reference = model(noise=0.01) + ~stable * np.random.default_rng(0).uniform(1, 3, stable.shape)
    pair = aligned(model(7.6, -3.4, 0.3), reference, include=labelled(stable, METRE))
    found = estimate_correction(pair, Terms(), engine)
    assert (found.dx, found.dy, found.dz) == pytest.approx((7.6, -3.4, 0.3), abs=0.05)
    assert found.converged


def test_a_level_road_gives_no_shift(engine):
    dem, reference = (model(noise=noise, ground=lambda x, y: 0 * x + 12) for noise in (0.05, 0.03))
    pair = aligned(dem, reference, include=labelled(road(160, 3), METRE))
    assert not estimate_correction(pair, Terms(), engine).horizontal_determined


@pytest.mark.slow
def test_a_short_road_is_found_in_a_large_area(engine):
    changed = np.ones((5000, 5000), bool)
    changed[3100:3260, 700:860] = ~road(160, 4)
    x, y = WEST + np.arange(5000) + 0.5, NORTH - np.arange(5000)[:, None] - 0.5
    dem, reference = (
        labelled((3 * np.sin((x + dx) / 11)).astype("f4") + (4 * np.cos((y + dy) / 13)).astype("f4"), METRE)
        for dx, dy in ((1.6, -0.7), (0, 0))
    )
    found = estimate_correction(aligned(dem, reference, exclude=labelled(changed, METRE)), Terms(), engine)
    assert (found.dx, found.dy) == pytest.approx((1.6, -0.7), abs=0.05)


def test_a_shift_that_makes_most_ground_worse_is_left_out(engine):
    """A steep slide has moved. The rough plain around it has not."""
    chance, (x, y) = np.random.default_rng(0), centres((200, 200), METRE)
    plain = 200 + ndimage.gaussian_filter(chance.normal(0, 0.6, x.shape), 1)
    slide = x < WEST + 80
    dem, reference = (np.where(slide, 3 * (rolling(x + dx, y) - 200) + 200, plain) for dx in (1.5, 0))
    dem = labelled(dem - 0.5 + chance.normal(0, 0.02, x.shape), METRE)
    found = estimate_correction(aligned(dem, labelled(reference, METRE)), Terms(), engine)
    assert (found.left_out, found.horizontal_determined, found.dx) == (["shift"], False, 0)
    assert found.dz == pytest.approx(0.5, abs=0.01)


def test_a_tilt_that_few_points_do_not_bear_out_is_left_out():
    result = to_points(model(1.5, -1, 0.8), control(14), tilt=True)
    assert (result.correction.left_out, result.correction.tilt) == (["tilt"], None)
    assert "term-left-out" in codes(result)
    assert (result.correction.dx, result.correction.dz) == pytest.approx((1.5, 0.8), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "runs"), [("12 points, 1 blunder", 60), ("road, 3 cells wide", 15)])
def test_standard_errors_hold_the_truth(engine, case, runs):
    ground = 60 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 8)
    scores = shifts.simulate(case, ground, 1.0, 0.05, runs, engine)[:, 1]
    assert len(scores) > 0.8 * runs
    assert np.mean(scores < 1.96) >= 0.9
    assert scores.max() < 5
