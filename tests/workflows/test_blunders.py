"""Clouds, fills and spikes are told from real change, and made voids."""

import pickle

import numpy as np
import pytest
import rasterio
import shapely

import demcompare
from demcompare.geo.grid import Grid, Transform
from demcompare.workflows.change.blunders import Limits, find_blunders
from tests.making import CELL, CRS, NORTH, WEST, centres, codes, hills, labelled, write
from tests.workflows.test_change import PLAIN, box, layer

NOISE = 0.05
ROWS, COLUMNS = np.indices((90, 90))
RADIUS, SQUARE = np.hypot(ROWS - 45, COLUMNS - 45), np.maximum(abs(ROWS - 45), abs(COLUMNS - 45))
RAGGED = np.random.default_rng(1).normal(size=RADIUS.shape)
TERRAIN = hills(*centres(RADIUS.shape))


def blunders_of(change, in_earlier=False):
    """`change` is in cell widths."""
    limits = Limits.of(Grid(RADIUS.shape, Transform(CELL, 0, WEST, 0, -CELL, NORTH), CRS), NOISE)
    dh = CELL * change + np.random.default_rng(0).normal(0, NOISE, RADIUS.shape)
    earlier = TERRAIN - CELL * change * in_earlier
    return find_blunders(*(values.astype("f4") for values in (dh, earlier, 0 * dh)), limits)


@pytest.mark.parametrize(
    "change",
    [
        np.clip(1.19 * (25 - RADIUS), 0, 20),
        -np.clip(1.19 * (25 - RADIUS), 0, None),
        np.clip(1.19 * (3 - RADIUS), 0, None),
        8 * (SQUARE < 10),
        (SQUARE < 10) * (12 - 0.8 * abs(ROWS - 45)),
        -4 * np.clip((28 - SQUARE) // 6, 0, None),
        -6 * (COLUMNS > 45),
    ],
    ids=["heap", "pit", "small cone", "flat roof", "gable", "quarry", "retreat of a cliff"],
)
def test_real_change_stays(change):
    assert not blunders_of(change).offsets.any()


@pytest.mark.parametrize("in_earlier", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        (RADIUS < 15) * (9 + 1.2 * RAGGED),
        -4.0 * (RADIUS == 0),
        (SQUARE < 20) * -TERRAIN / CELL,
        (COLUMNS < 20) * (9 + RAGGED),
    ],
    ids=["cloud", "spike", "fill", "cloud at the edge"],
)
def test_a_blunder_is_found_whole_and_blamed_on_its_model(change, in_earlier):
    found = blunders_of(change, in_earlier)
    assert np.array_equal(found.offsets != 0, change != 0)
    assert np.array_equal(found.in_earlier, (change != 0) & in_earlier)


def test_a_spike_in_a_pit_is_found_and_the_pit_stays():
    spike = (ROWS == 45) & (COLUMNS == 55)
    assert np.array_equal(blunders_of(6 * spike - np.clip(0.6 * (25 - RADIUS), 0, 10)).offsets != 0, spike)


def test_a_real_town_that_was_built_between_the_surveys_mostly_stays(data):
    with (
        rasterio.open(data / "gothenburg/DSM_KRbig.tif") as dsm,
        rasterio.open(data / "gothenburg/DEM_KRbig.tif") as dtm,
    ):
        later, earlier = dsm.read(1, out_dtype="f4"), dtm.read(1, out_dtype="f4")
    limits = Limits.of(Grid(later.shape, Transform(1, 0, WEST, 0, -1, NORTH), CRS), 0.1)
    assert find_blunders(later - earlier, earlier, 0 * later, limits).offsets.sum() < 0.05 * (later - earlier).sum()


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    """A glacier thins by up to 60 m. One cloud lies where four squares of the search meet, and one across its edge."""
    folder, rng, (x, y) = tmp_path_factory.mktemp("cloudy"), np.random.default_rng(2), centres((560, 600))
    earlier, glacier = 0.3 * (x - WEST) + hills(x, y), box(300, 330, 580, 550)
    ice, cloud = shapely.contains_xy(glacier, x, y), np.zeros(x.shape, bool)
    cloud[490:530, 470:540] = cloud[400:420, 290:330] = cloud[450, 400] = True
    change = ice * 60 * (earlier - earlier[ice].max()) / np.ptp(earlier[ice])
    later = earlier + change + rng.normal(0, NOISE, x.shape) + cloud * rng.normal(40, 4, x.shape)
    models = write(folder / "later.tif", later), write(folder / "earlier.tif", earlier)
    return models, {"zones": layer(folder, [glacier]), **PLAIN}, ice, cloud & ice, change


def test_blunders_are_told_of_with_their_volume(cloudy):
    models, options, _, cloud, _ = cloudy
    (message,) = (note.message for note in demcompare.change(*models, **options).warnings if "outliers" in note.code)
    assert float(message.split(" add ")[1].split()[0].replace(",", "")) == pytest.approx(
        40 * cloud.sum() * CELL**2, rel=0.03
    )


@pytest.mark.slow
def test_outliers_are_voids_in_the_figures_and_in_every_raster(cloudy, tmp_path):
    models, options, ice, cloud, change = cloudy
    result = demcompare.change(*models, **options, outliers=True, fill="elevation", chunk=200, output=tmp_path)
    assert (result.outliers.cells, "outliers-in-zones" in codes(result)) == (cloud.sum(), False)
    assert result.total.valid_fraction == pytest.approx(1 - cloud.sum() / ice.sum())
    assert result.total.volume == pytest.approx(change.sum() * CELL**2, rel=1e-4)
    lazy = demcompare.load(tmp_path).to_rasters().compute()
    for name in ("dh", "sigma"):
        with rasterio.open(tmp_path / f"{name}.tif") as raster:
            cells = raster.read(1)
        assert np.array_equal(np.isnan(cells), cloud)
        np.testing.assert_array_equal(lazy[name], cells)


@pytest.mark.slow
def test_outliers_depend_on_neither_blocks_nor_the_form_of_the_inputs(cloudy):
    models, options, *_ = cloudy
    options = options | {"outliers": True, "coregister": True}
    arrays = []
    for path in models:
        with rasterio.open(path) as raster:
            arrays.append(labelled(raster.read(1)).chunk(150))
    first, second = demcompare.change(*models, **options), demcompare.change(*arrays, **options, chunk=70)
    assert (first.outliers.cells, first.outliers.squares) == (second.outliers.cells, second.outliers.squares)
    assert first.total.volume == pytest.approx(second.total.volume, rel=1e-9)
    dh = pickle.loads(pickle.dumps(first)).to_rasters().dh
    np.testing.assert_allclose(dh, second.to_rasters().dh, atol=1e-4)
