"""Whatever wrote a file, our readers give the cells that GDAL gives, or that were written to a Zarr store."""

import os
import random

import numpy as np
import pytest

from demcompare.geo.window import Window
from demcompare.io.rasters.zarr_stores import ZarrChunks
from tests.io.other_writers import TIFF_WRITERS, ZARR_WRITERS, header_of, read, read_by_gdal

ROUNDS = int(os.environ.get("DEMCOMPARE_TEST_ROUNDS", 1))


def assert_gives(header, expected, chance, seed):
    (top, bottom), (left, right) = (sorted(chance.sample(range(length + 1), 2)) for length in expected.shape)
    for window in (Window.of(expected.shape), Window(top, bottom, left, right)):
        found = read(header, window)
        assert found.dtype.name == expected.dtype.name, f"seed {seed}"
        np.testing.assert_array_equal(found, expected[window.slices], f"seed {seed}")


@pytest.mark.parametrize("count", [25, pytest.param(200 * ROUNDS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("writer", TIFF_WRITERS)
def test_tiffs(tmp_path, writer, count):
    short_ways = 0
    for seed in range(count):
        chance, path = random.Random(seed), tmp_path / f"{seed}.tif"
        writer(path, chance)
        header = header_of(path)
        assert_gives(header, read_by_gdal(path), chance, seed)
        short_ways += header.reader.packing is not None
    assert 0.1 * count < short_ways < 0.9 * count


@pytest.mark.parametrize("count", [6, pytest.param(30 * ROUNDS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("writer", ZARR_WRITERS)
def test_zarr_stores(tmp_path, writer, count):
    short_ways = 0
    for seed in range(count):
        chance, path = random.Random(seed), tmp_path / f"{seed}.zarr"
        written = writer(path, chance)
        header = header_of(path)
        assert_gives(header, written, chance, seed)
        short_ways += isinstance(header.reader, ZarrChunks)
    assert short_ways > 0.1 * count
