"""The 95% intervals, by simulation from known truths and against SciPy."""

import numpy as np
import pytest
from scipy import stats

import demcompare
from benchmarks.intervals import KINDS, SHOWN, measure, strips
from demcompare.stats.blocks import BlockModel
from demcompare.stats.bootstrap import of_points
from tests.making import CELL, NORTH, WEST, labelled

# For each figure of SHOWN, the most that its median interval may be, in widths of the exact one: about 1.2 times what
# `python -m benchmarks.intervals` measures. Twenty points cannot bound LE95 from above, so that interval is open.
WIDEST = {
    "20 points": (1.3, 1.3, 1.4, 1.3, 1.7, 1.4, None),
    "300 points": (1.25, 1.3, 1.25, 1.25, 1.3, 1.25, 1.45),
    "100 points, skewed": (1.4, 1.3, 1.25, 1.3, 1.25, 1.25, 2.0),
    "100 points, 4% blunders": (1.4, 1.3, 2.5, 2.5, 1.3, 1.25, 2.4),
    "range 4 cells": (1.35, 1.4, 1.4, 1.4, 1.4, 1.4, 1.4),
    "range 35%": (1.4, 1.45, 2.5, 2.4, 2.4, 2.2, 2.4),
    "7 strips at 35 degrees": (1.75, 2.2, 2.3, 2.3, 2.2, 2.3, 2.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WIDEST)
def test_intervals_hold_the_truth_and_are_not_wide(kind):
    runs = 120 if kind in ("300 points", "range 4 cells") else 200
    for name, (share, width), widest in zip(SHOWN, measure(KINDS[kind], runs), WIDEST[kind], strict=True):
        assert share >= 0.9, name
        assert np.isinf(width) if widest is None else width < widest, name


@pytest.mark.parametrize("n", [5, 6, 20, 71, 72, 300])
def test_quantiles_take_the_order_statistics_that_scipy_does(n):
    dh = np.random.default_rng(n).normal(size=n)
    ends, method = of_points(dh)
    for name, values, share, floor in (("median", dh, 0.5, -np.inf), ("le95", np.abs(dh), 0.95, 0)):
        low, high = stats.quantile_test(values, p=share).confidence_interval()
        assert ends[name] == (floor if np.isnan(low) else low, np.inf if np.isnan(high) else high)
    assert ("LE95 takes 72" in (method.open_ends or "")) == (n < 72)


def test_equal_errors_have_intervals_of_no_width():
    assert of_points(np.full(100, 0.25))[0]["rmse"] == (0.25, 0.25)


def test_independent_blocks_get_about_students_interval():
    chance, (x, y) = np.random.default_rng(0), np.indices((8, 8)).reshape(2, -1)
    model, drawn = BlockModel.of(x, y, np.ones(64)), chance.normal(size=(40, 64))
    ratios = [model.margins(each)[0] / (stats.t.ppf(0.975, 63) * stats.sem(each)) for each in drawn]
    assert 1 <= np.median(ratios) < 1.2


def test_checkpoints_in_a_few_flight_strips_are_not_taken_as_independent(tmp_path):
    chance = np.random.default_rng(1)
    errors = 0.1 * strips(chance, (200, 200), 4) + chance.normal(0, 0.03, (200, 200))
    rows, columns = chance.integers(200, size=(2, 600))
    table = np.c_[WEST + CELL * (columns + 0.5), NORTH - CELL * (rows + 0.5), np.zeros(600)]
    np.savetxt(tmp_path / "points.csv", table, "%.3f", ",", header="x,y,z", comments="")
    shuffled = chance.permutation(errors.ravel()).reshape(errors.shape)
    striped, plain = (
        demcompare.points(labelled(each), tmp_path / "points.csv", report=False) for each in (errors, shuffled)
    )
    assert (striped.bootstrap.correlated, plain.bootstrap.correlated) == (True, False)
    assert np.ptp(striped.confidence.mean) > 5 * np.ptp(plain.confidence.mean)
