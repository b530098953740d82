"""The variance of a sum over a zone, against the sum over all pairs of its cells."""

import numpy as np
import pytest
from scipy import ndimage, signal

from demcompare.kernels.zones import add_squares
from demcompare.stats.correlation import Covariance, Structure
from demcompare.stats.weighted_sums import FINE_LEVELS, Weights, variances

SIZE, CELL = 600, (2.0, 3.0)
ROWS, COLUMNS = np.indices((SIZE, SIZE))
PATCHES = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIZE, SIZE)), 5)
SHAPES = {
    "disc": np.hypot(ROWS - 290, COLUMNS - 311) < 270,
    "small": (abs(ROWS - 45) < 5) & (abs(COLUMNS - 18) < 8),
    "river": abs(ROWS - 300 - 200 * np.sin(COLUMNS / 130)) < 4,
    "islands": PATCHES > 0.07,
    "speckled": (np.hypot(ROWS - 200, COLUMNS - 200) < 150) & (np.random.default_rng(1).random((SIZE, SIZE)) < 0.5),
}


def gathered(weights, level):
    runs = np.column_stack([np.zeros(SIZE, int), np.arange(SIZE), np.zeros(SIZE, int), np.full(SIZE, SIZE)])
    levels, energies = np.array([level]), np.zeros((1, FINE_LEVELS))
    places, sums = np.empty((weights.size, 3), int), np.empty(weights.size)
    count = add_squares(runs, weights, (0, 0), levels, energies, places, sums)
    return Weights(levels, energies, *np.ascontiguousarray(places[:count].T), sums[:count])


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("most", "tolerance"), [(1500, 0.035), (150, 0.13)])
def test_the_variance_is_near_that_of_all_pairs(name, most, tolerance):
    weights = SHAPES[name] * (1 + np.abs(10 * PATCHES))
    found = next(each for level in range(9) if len((each := gathered(weights, level)).sums) <= most)
    pairs = signal.fftconvolve(weights, weights[::-1, ::-1])
    down, along = np.indices(pairs.shape) - (SIZE - 1)
    distances = np.hypot(along * CELL[0], down * CELL[1])
    assert variances(found, Covariance(1.0, (), CELL))[0] == pytest.approx((weights**2).sum())
    for reach in (8, 30, 100, 400, 3000):
        for shape, correlation in (
            ("gaussian", np.exp(-3 * (distances / reach) ** 2)),
            ("exponential", np.exp(-3 * distances / reach)),
        ):
            model = Covariance(0.0, ((Structure(shape, reach), 1.0),), CELL)
            assert variances(found, model)[0] == pytest.approx((pairs * correlation).sum(), rel=tolerance), (
                shape,
                reach,
            )
