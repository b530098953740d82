import numpy as np
import pytest
from scipy import ndimage

from demcompare.kernels.shift_fit import shifted_heights, smoothed_gradients


def test_gradients_are_smoothed_as_scipy_does():
    heights, weights = np.random.default_rng(0).normal(size=(20, 31)), np.float32([1, 3, 4, 3, 1])
    smoothed_gradients(heights[None], weights, out := np.empty((1, 20, 31), np.complex64))
    down, along, whole = (
        ndimage.correlate(values, np.outer(weights, weights), mode="constant")
        for values in (*np.gradient(heights), np.ones_like(heights))
    )
    assert out[0] == pytest.approx((along + 1j * down) / whole, abs=1e-5)


def test_a_void_does_not_bend_the_gradient_of_a_plane():
    heights = np.add.outer(3.0 * np.arange(12), -2.0 * np.arange(14))
    heights[4:7, 5:9] = np.nan
    smoothed_gradients(heights[None], np.ones(5, np.float32), out := np.empty((1, 12, 14), np.complex64))
    assert out[0] == pytest.approx(np.where(np.isnan(heights), np.nan, -2 + 3j), nan_ok=True)


def test_shifted_heights_and_their_derivatives_are_exact_on_a_saddle():
    chance, centres = np.random.default_rng(0), np.arange(16) + 0.5
    (columns, rows), moved = chance.uniform(4, 12, (2, 50)), chance.uniform(-2, 2, (50, 2))
    moved[0], turn, heights, gradient = 20, chance.normal(size=(50, 2, 4)), np.empty(50), np.empty((50, 4))
    shifted_heights(centres**2 + 3 * centres * centres[:, None], columns, rows, moved, turn, heights, gradient)
    x, y = columns + moved[:, 0], rows + moved[:, 1]
    assert np.isnan(heights[0])
    assert heights[1:] == pytest.approx((x**2 + 3 * x * y)[1:])
    assert gradient[1:] == pytest.approx(np.einsum("an,nat->nt", [2 * x + 3 * y, 3 * x], turn)[1:])
