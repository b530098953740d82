"""One pass for the checks and the comparison, and huge tiles that several tasks share."""

import logging
import os
from collections import Counter

import numpy as np
import pytest
import rasterio
import rioxarray

import demcompare
from demcompare.analyses import measurement
from demcompare.geo.window import Window
from demcompare.io.rasters import tile as stored_tile
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.workflows.accept import against_reference, cells
from demcompare.workflows.accept.tile_pass import inspector, shares, tiling
from demcompare.workflows.accept.tile_pass.visits import THE_FILE
from tests.deliveries import Delivery, found, name
from tests.making import CELL, NORTH, WEST, assert_same, codes, write
from tests.workflows.accept.test_runs import assert_as_fresh

TILED = {"tiled": True, "blockxsize": 32, "blockysize": 32}


@pytest.fixture
def in_small(monkeypatch):
    """Windows of 100 cells, chunks of 32, and tasks to match."""
    monkeypatch.setattr(stored_tile, "_READ_CELLS", 32**2)
    monkeypatch.setattr(cells, "_WINDOW_EDGE", 100)
    monkeypatch.setattr(shares, "_LEAST_TASK_CELLS", 100**2)
    monkeypatch.setattr(shares, "_LEAST_SPLIT_CELLS", 200**2)
    for constant, value in {"_LEAST_BAND": 64, "_LEAST_BLOCK": 32, "_USUAL_SQUARE": 190}.items():
        monkeypatch.setattr(tiling, constant, value)


@pytest.fixture
def cells_decoded(monkeypatch):
    """Of the reference, and of the tiles."""
    counts, fetch = Counter(), ChunkCache._fetch

    def counting(cache, tile, window):
        counts["reference" if os.path.basename(tile.name) == "reference.tif" else "tiles"] += window.cells
        return fetch(cache, tile, window)

    monkeypatch.setattr(ChunkCache, "_fetch", counting)
    return counts


@pytest.fixture
def sections(monkeypatch):
    """The section of each visit, or None for a whole tile."""
    taken, walk = [], inspector.walk

    def noting(around, cache, bands, visits, *more):
        taken.extend(visit.section for visit in visits)
        return walk(around, cache, bands, visits, *more)

    monkeypatch.setattr(inspector, "walk", noting)
    return taken


def spoil_chunk(path, row, column):
    with rasterio.open(path) as raster:
        start = int(raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", 1))
    content = bytearray(path.read_bytes())
    content[start + 10 : start + 30] = bytes(20)
    path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("across", "edge", "layout"),
    [(4, 1000, {"tiled": True}), (1, 4000, {"tiled": True}), (1, 4000, {})],
    ids=["tiles", "huge", "huge in strips"],
)
def test_each_chunk_is_decoded_about_once(tmp_path, cells_decoded, across, edge, layout):
    delivery = Delivery(tmp_path, (across, across), edge=edge, compress=None, **layout)
    reference = write(tmp_path / "reference.tif", delivery.truth.astype("float32"), tiled=True)
    result = delivery.accept(reference=reference, exact=False, workers=2 if across == 1 else 1)
    assert (result.accepted, result.reference.overall.n) == (True, 4000**2)
    assert max(cells_decoded.values()) <= 1.3 * 4000**2


def test_the_comparison_rides_with_the_checks(tmp_path, in_small, cells_decoded):
    delivery = Delivery(tmp_path, (4, 4), edge=100, **TILED)
    reference = write(tmp_path / "reference.tif", delivery.truth.astype("float32"), **TILED)
    options = {"reference": reference, "exact": False, "workers": 1}
    assert delivery.accept(**options, dry_run=True).passes == 1
    result = delivery.accept(**options)
    # The first look takes four windows of 128 cells, and the second task the chunks along the first.
    assert max(cells_decoded.values()) <= 1.2 * 400**2 + 4 * 160**2
    assert_same(result.reference, demcompare.compare(delivery.folder, reference, exact=False, report=False))


@pytest.mark.parametrize(
    ("chunk", "look_edge", "squares"),
    [
        pytest.param((0, 0), 8, [6, 6], id="another task reads its sound chunks"),
        pytest.param((3, 3), 8, [6, 4], id="every task that reads it meets the damage", marks=pytest.mark.slow),
        pytest.param((1, 1), 1000, [None, 6], id="the first look meets it", marks=pytest.mark.slow),
    ],
)
def test_a_damaged_tile_is_left_out_of_the_comparison(tmp_path, in_small, monkeypatch, chunk, look_edge, squares):
    pending, make_pass = [], inspector.Inspector.make_pass

    def noting(self, pass_name, engine, store, kept, tiles):
        pending.append(kept and len(kept.pending))
        make_pass(self, pass_name, engine, store, kept, tiles)

    monkeypatch.setattr(inspector.Inspector, "make_pass", noting)
    monkeypatch.setattr(measurement, "_LOOK_EDGE", look_edge)
    delivery = Delivery(tmp_path, (4, 6), edge=100, **TILED)
    reference, place = delivery.reference(), (1, 1)
    tile = delivery.put(*place, delivery.cells(*place) + 1)
    spoil_chunk(delivery.path(*place), *chunk)
    result = delivery.accept(reference=reference, workers=2)
    assert (found(result), pending) == ({tile: {"unreadable"}}, squares)
    delivery.path(*place).unlink()
    assert_same(result.reference, demcompare.compare(delivery.folder, reference, report=False))


def test_a_damaged_reference_is_no_finding(tmp_path, in_small):
    delivery = Delivery(tmp_path, (1, 1), edge=300, **TILED)
    reference = write(tmp_path / "reference.tif", delivery.truth.astype("float32"), compress="deflate", **TILED)
    spoil_chunk(reference, 9, 0)
    with pytest.raises(demcompare.InputError, match=r"reference\.tif"):
        delivery.accept(reference=reference, workers=2)


@pytest.mark.slow
def test_a_run_that_stops_in_the_pass_goes_on_to_the_same_figures(tmp_path, in_small, monkeypatch, caplog):
    delivery = Delivery(tmp_path, (4, 4), edge=100)
    options, receive = {"reference": delivery.reference(), "exact": False}, against_reference.KeptSquares.receive
    saving = {"output": tmp_path / "out", "resume": True}

    def then_stop(*arguments):
        receive(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(against_reference.KeptSquares, "receive", then_stop)
        delivery.accept(**options, **saving, workers=1)
    with caplog.at_level(logging.INFO, "demcompare"):
        again = delivery.accept(**options, **saving, workers=3)
    assert (again.tiles.read, "resume-discarded" in codes(again), "again" in caplog.text) == (8, False, False)
    assert_same(again.reference, delivery.accept(**options).reference)


def faults_on_the_cuts(z):
    z[[99, 200, 199, 399], [200, 30, 199, 100]] += 20
    z[170:230, 280:330] = np.nan
    z[290:310, 190:210] = 0
    z[20:90, 160:240] += 0.4
    return z


@pytest.mark.parametrize("layout", [TILED, pytest.param({}, marks=pytest.mark.slow)], ids=["tiled", "in strips"])
def test_a_huge_tile_is_shared_out_and_has_the_same_findings(tmp_path, in_small, sections, layout):
    delivery = Delivery(tmp_path, (1, 1), edge=400, change=faults_on_the_cuts, **layout)
    options = {"reference": delivery.reference(), "tolerance": 0.2, "exact": False}
    shared = delivery.accept(**options, workers=4)
    assert (len(sections), sections.count(THE_FILE), Window.around(set(sections) - {THE_FILE})) == (
        5,
        1,
        Window(0, 400, 0, 400),
    )
    spikes = [(finding.x, finding.y) for finding in shared.findings if finding.code == "spike"]
    assert (WEST + 199.5 * CELL, NORTH - 199.5 * CELL) in spikes
    assert shared.coverage == 1 - (60 * 50 + 20 * 20) / 400**2
    alone = delivery.accept(**options, workers=1)
    assert sections[5:] == [None]
    assert_as_fresh(shared, alone)
    assert_same(shared.reference, alone.reference)


@pytest.mark.slow
def test_huge_tiles_on_processes_against_a_dask_array(tmp_path):
    delivery = Delivery(tmp_path, (1, 2), edge=3000, compress=None, tiled=True)
    z = delivery.cells(0, 1) + 0.5
    z[1000, 1999] += 20
    delivery.put(0, 1, z)
    options = {"tolerance": 0.2, "exact": False}
    lazy = rioxarray.open_rasterio(reference := delivery.reference(), chunks=1024)[0]
    shared = delivery.accept(reference=lazy, processes=2, **options)
    assert found(shared)[name(0, 1)] >= {"offset", "spike"}
    assert_as_fresh(shared, delivery.accept(reference=reference, workers=1, **options))


def test_a_huge_tile_is_told_its_first_damage(tmp_path, in_small):
    delivery = Delivery(tmp_path, (1, 1), edge=400, **TILED)
    for chunk in ((11, 1), (2, 11)):
        spoil_chunk(delivery.path(0, 0), *chunk)
    shared = delivery.accept(workers=4)
    assert found(shared) == {name(0, 0): {"unreadable"}}
    assert shared.findings == delivery.accept(workers=1).findings


def test_a_file_in_one_piece_is_not_shared_out(tmp_path, in_small, sections):
    assert Delivery(tmp_path, (1, 1), edge=400, blockysize=400).accept(workers=4).accepted
    assert sections == [None]


def test_squares_follow_the_tiles():
    boxes = [Window(0, 1001, 0, 5000).moved(70 + 1000 * row, 5000 * column) for row, column in np.ndindex(5, 2)]
    squares = tiling.Tiling.of(boxes).squares(1)
    assert squares.rows.between(0, 5000) == [70, 2070, 4070]
    assert squares.columns.between(0, 10000) == [2000, 5000, 7000]
    assert np.diff(squares.columns.numbers(np.array([1999, 2000, 4999, 5000]))).tolist() == [1, 0, 1]
