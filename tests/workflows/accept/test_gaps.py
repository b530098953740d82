"""Void rows and columns, narrow gaps between tiles, and the seams across them."""

import numpy as np
import pyogrio.raw
import pytest
import shapely

import demcompare
from tests.deliveries import EDGE, Delivery, found, name, only
from tests.making import CELL, NORTH, TRANSFORM, WEST, moved, write

SLOW = pytest.mark.slow


@pytest.fixture
def delivery(tmp_path):
    return Delivery(tmp_path, (3, 3))


def without(delivery, place, cells):
    z = delivery.cells(*place)
    z[cells] = np.nan
    return delivery.put(*place, z)


def drawn(folder, layer):
    return shapely.union_all(shapely.from_wkb(pyogrio.raw.read(folder / "findings.gpkg", layer=layer)[2]))


def test_a_void_row_fails_whatever_its_share_and_has_its_outline(delivery, tmp_path):
    tile = without(delivery, (1, 0), np.s_[16])
    result = delivery.accept(max_void=0.2, output=tmp_path / "out")
    assert (found(result), only(result, "void").value) == ({tile: {"void"}}, 1 / EDGE)
    assert drawn(tmp_path / "out", "outlines").equals(delivery.box(1.25, 1.25 + 1 / EDGE, 0, 1))


def test_a_void_row_fails_beside_another_void(delivery):
    rows, columns = np.indices((EDGE, EDGE))
    tile = without(delivery, (1, 1), (rows == 16) | ((abs(rows - 18) < 2) & (columns < EDGE // 4)))
    assert found(delivery.accept(max_void=0.2)) == {tile: {"void"}}


def test_a_void_side_fails_unless_it_may_be_the_end_of_the_project(delivery):
    inner, outer = without(delivery, (0, 0), np.s_[:, -2:]), without(delivery, (2, 2), np.s_[-1])
    result = delivery.accept(max_void=0.2)
    assert (found(result), found(result, "note")[outer]) == ({inner: {"void"}}, {"void"})


@SLOW
def test_a_strait_that_takes_a_whole_row_is_no_lost_line(delivery):
    rows, columns = np.indices((EDGE, EDGE))
    without(delivery, (1, 1), np.abs(rows - 30) < 1 + (columns - 32) ** 2 / 400)
    assert found(delivery.accept(max_void=0.2)) == {}


@pytest.mark.parametrize(("lost", "code"), [(2, "void"), pytest.param(5, "missing-tile", marks=SLOW)])
def test_the_tile_that_is_cut_short_is_named(delivery, lost, code):
    tile = delivery.put(1, 1, delivery.cells(1, 1)[:, lost:], transform=moved(TRANSFORM, EDGE, EDGE + lost))
    result = delivery.accept()
    assert (found(result), result.coverage) == ({tile: {code}}, pytest.approx(1 - lost / EDGE / 9))
    assert (only(result, code).x, only(result, code).y) == (WEST + CELL * (EDGE + lost / 2), NORTH - CELL * 1.5 * EDGE)


@pytest.mark.parametrize("cells", [2.5, pytest.param(9.5, marks=SLOW)])
def test_a_gap_that_a_header_causes_is_not_told_again(delivery, cells):
    tile = delivery.put(1, 1, nudge=cells)
    assert found(delivery.accept()) == {tile: {"header"}}


def test_seams_are_tested_and_missing_tiles_found_among_tiles_that_are_all_short(tmp_path):
    delivery = Delivery(tmp_path, (3, 4))
    for place in np.ndindex(3, 4):
        delivery.put(*place, delivery.cells(*place)[:-3, :-3] + (place == (0, 0)))
    delivery.path(1, 2).unlink()
    result = delivery.accept(waive="void", output=tmp_path / "out")
    assert (only(result, "seam").tile, only(result, "seam").value) == (name(0, 0), pytest.approx(1, abs=0.05))
    assert (result.tiles.missing, found(result)[None]) == (1, {"missing-tile"})
    assert drawn(tmp_path / "out", "lines").length == 2 * (EDGE - 3) * CELL


def test_a_step_along_180_degrees(delivery, tmp_path):
    for row, column in np.ndindex(2, 3):
        west = (179.8, 179.9, -180)[column]
        place = type(TRANSFORM)(0.1 / EDGE, 0, west, 0, -0.1 / EDGE, 60 - row / 10)
        z = (delivery.cells(row, column) + 9 * (west < 0)).astype("float32")
        write(tmp_path / "degrees" / name(row, column), z, transform=place, crs="EPSG:4326")
    result = demcompare.accept(tmp_path / "degrees", report=False)
    assert found(result) == {name(0, 2): {"seam"}, name(1, 2): {"seam"}}
    assert [finding.x for finding in result.findings if finding.code == "seam"] == pytest.approx([-180] * 2)


@SLOW
def test_a_void_row_is_found_though_overlapping_tiles_fill_its_ends(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), overlap=6)
    tile = without(delivery, (1, 1), np.s_[30])
    assert found(delivery.accept(max_void=0.2)) == {tile: {"void"}}


@SLOW
def test_a_slit_between_two_tiles_is_not_the_end_of_the_project(delivery):
    inner = delivery.put(0, 1, delivery.cells(0, 1)[:, :-6])
    delivery.put(2, 1, delivery.cells(2, 1)[:-6])
    assert found(delivery.accept(tile_index=delivery.index())) == {inner: {"missing-tile"}}
