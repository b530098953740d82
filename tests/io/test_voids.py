"""Fills are settled once for a source: the same in any layout, found when rare, and not confused with real depths."""

import dask.array
import numpy as np
import pytest

import demcompare
from demcompare.engine import clusters
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.decoding import sample_windows
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.options.groups import Running
from demcompare.options.source import Input
from tests.deliveries import Delivery, found
from tests.making import TRANSFORM, centres, codes, hills, labelled, moved, write, write_tiles

SHAPE = (640, 704)
LAND = (hills(*centres(SHAPE)) - 600).astype("float32")
HOLE = np.zeros(SHAPE, bool)
HOLE[40:560, 30:600] = True
TILED = {"tiled": True, "blockxsize": 128, "blockysize": 128}
LAYOUTS = {
    "strips": lambda at, z: write(at / "dem.tif", z),
    "tiles": lambda at, z: write(at / "dem.tif", z, **TILED),
    "south up": lambda at, z: write(at / "dem.tif", z[::-1], moved(TRANSFORM, len(z), 0) * TRANSFORM.scale(1, -1)),
    "mosaic": lambda at, z: write_tiles(at, z, 150),
    "overlapping mosaic": lambda at, z: write_tiles(at, z, 150, overlap=10),
    "array": lambda at, z: labelled(z),
    "Dask array": lambda at, z: labelled(z).chunk(100),
}


def sampled_cells():
    sampled = np.zeros(SHAPE, bool)
    for ((_, window),) in sample_windows([open_mosaic(Input(labelled(LAND), role="dem")).tiles[0].grid]):
        sampled[window.slices] = True
    return sampled


SAMPLED = sampled_cells()
UNSAMPLED = np.s_[0:60, 320:380]


def compare(dem, reference=LAND, **options):
    return demcompare.compare(dem, labelled(reference), report=False, **options)


def voids(dem, **options):
    return np.isnan(demcompare.difference(dem, labelled(LAND), **options).to_numpy())


def assert_told(result, count):
    """So many cells are left out, and the warning says so."""
    told = [int(notice.message.split()[0]) for notice in result.warnings if notice.code == "undeclared-nodata"]
    assert (LAND.size - result.overall.n, told) == (count, [count] if count else [])


def with_unsampled(z, values):
    assert not SAMPLED[UNSAMPLED].any()
    z = z.copy()
    z[UNSAMPLED] = values
    return z


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("fill", [-400, -3047.7])
def test_a_fill_larger_than_any_chunk_is_a_void_in_every_layout(tmp_path, layout, fill):
    dem = LAYOUTS[layout](tmp_path, np.where(HOLE, np.float32(fill), LAND))
    for chunk in (128, 2048):
        np.testing.assert_array_equal(voids(dem, chunk=chunk), HOLE)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_has_the_same_sample(tmp_path, layout):
    """Only the sample can tell this fill, so one that missed the patch would count it."""
    z = LAND.copy()
    row, column = np.argwhere(SAMPLED)[0]
    z[row : row + 4, column : column + 4] = z[3, 330] = -3047.7
    assert voids(LAYOUTS[layout](tmp_path, z)).sum() == 17


@pytest.mark.slow
def test_a_dask_array_has_its_fills_on_a_cluster():
    with clusters.executor_for(Running(processes=1)) as executor:
        dem = labelled(np.where(HOLE, -400, LAND)).chunk(100)
        assert_told(compare(dem, chunk=128, scheduler=executor.client.scheduler.address), HOLE.sum())


@pytest.mark.parametrize(
    ("ground", "fill"),
    [
        *(("land", fill) for fill in (-999, -888, -400, -1234, -327.68, -9999.9, 9999, 20000)),
        *(("whole metres", fill) for fill in (-999, -888, -500)),
        *(("sea floor", fill) for fill in (-999, -8888, 9999)),
    ],
)
def test_a_rare_fill_that_the_sample_misses_is_a_void(ground, fill):
    clean = {"land": LAND, "whole metres": np.round(LAND), "sea floor": LAND - 4000}[ground]
    dem = with_unsampled(clean, np.where(np.eye(60) * (np.arange(60) < 3), fill, clean[UNSAMPLED]))
    np.testing.assert_array_equal(voids(labelled(dem)), dem != clean)


def test_a_sampled_blunder_hides_no_fill():
    dem = with_unsampled(LAND, -999)
    dem[tuple(np.argwhere(SAMPLED)[0])] = -2000.3
    assert_told(compare(labelled(dem)), 3600)


def test_tiles_far_apart_are_sampled(tmp_path):
    """Were they missed, the sea floor would be taken for land, and its cells at -999 and -1000 for fills."""
    z = np.round(LAND - 1200)
    tiles = [write(tmp_path / f"{at}.tif", z, moved(TRANSFORM, at, at)) for at in (0, 200_000)]
    assert not voids(tiles).any()


REAL = {
    "a sea floor in whole metres": np.round(LAND - 1200),
    "a sea floor with an unsampled trench": with_unsampled(np.round(LAND - 3000), -4000 - 10 * np.arange(60)),
    "a coast and a shelf": np.round(LAND - np.linspace(0, 1500, SHAPE[1], dtype="float32")),
    "the Dead Sea": np.maximum(LAND - np.linspace(-500, 1200, SHAPE[1], dtype="float32"), -430),
    "the Dead Sea, with no shore in the sample": np.where(np.arange(SHAPE[1]) < 320, np.float32(-430), LAND),
    "unsampled blunders": with_unsampled(LAND, -2000.3 + np.arange(60)),
}


@pytest.mark.parametrize("name", REAL)
def test_real_depths_and_blunders_count(tmp_path, name):
    assert not voids(write(tmp_path / "dem.tif", REAL[name], **TILED)).any()


def test_a_mine_that_the_sample_misses_loses_only_round_depths_and_not_in_silence():
    dem = with_unsampled(np.round(LAND), -380 - np.arange(60))
    assert_told(compare(labelled(dem)), 60)
    assert not voids(labelled(dem), dem_nodata="none").any()


@pytest.mark.parametrize(("metres", "factor"), [(LAND, 100), (LAND + 2600, 1 / 0.3048)])
def test_heights_in_another_unit_are_no_fills(metres, factor):
    result = compare(labelled(np.round(metres * factor)), metres)
    assert "likely-unit" in codes(result)
    assert_told(result, 0)


def test_a_scaled_fill_is_known_by_its_stored_value(tmp_path):
    dem = write(tmp_path / "dem.tif", with_unsampled(np.round(LAND / 0.3048), -8888).astype("int16"))
    assert voids(dem, dem_unit="ft").sum() == 3600


def test_a_usual_model_is_not_sampled_and_another_only_once(tmp_path, monkeypatch):
    windows, read = [], ChunkCache._sampled
    monkeypatch.setattr(ChunkCache, "_sampled", lambda cache, window: windows.append(window) or read(cache, window))
    voids(write(tmp_path / "land.tif", np.where(HOLE, -9999, LAND)), chunk=64)
    assert not windows
    voids(write(tmp_path / "sea.tif", LAND - 4000), chunk=64)
    assert len(windows) == 12


def test_a_lazy_difference_reads_nothing_until_computed():
    computed = []
    z = dask.array.from_array(np.where(HOLE, -400, LAND), 100)
    z = z.map_blocks(lambda block: computed.append(block.shape) or block, meta=LAND[:0, :0])
    dh = demcompare.difference(labelled(z), labelled(LAND), chunk=128)
    assert not computed
    np.testing.assert_array_equal(np.isnan(dh), HOLE)
    assert len(computed) == z.npartitions


def test_a_damaged_tile_in_the_sample_is_refused(tmp_path):
    tiles = write_tiles(tmp_path, LAND - 4000, 352, compress="deflate")
    tiles[-1].write_bytes(tiles[-1].read_bytes()[:5000])
    with pytest.raises(demcompare.InputError, match=tiles[-1].name):
        compare(tiles, LAND[:100, :100])


def test_a_delivered_tile_is_judged_alone(tmp_path):
    """So neither a damaged tile nor a redelivery changes what is kept of the others."""
    delivery = Delivery(tmp_path, (3, 3), edge=128)
    z = delivery.cells(0, 0)
    z[10:110, 10:110] = -400
    holed, damaged = delivery.put(0, 0, z), delivery.path(2, 2)
    damaged.write_bytes(damaged.read_bytes()[:5000])
    first = found(delivery.accept(output=tmp_path / "first"))
    assert (first.keys(), first[holed]) == ({holed, damaged.name}, {"void"})
    delivery.put(2, 2)
    again = delivery.accept(previous=tmp_path / "first")
    assert (again.tiles.read, found(again)) == (1, {holed: {"void"}})
