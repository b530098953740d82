"""The sea is no fault at any tide, and faults on a coast are still found."""

import zipfile

import numpy as np
import pytest
import rasterio

import demcompare
from benchmarks.grounds import Ground
from tests.deliveries import EDGE, Delivery, found, only
from tests.making import codes

SHAPE = 3, 4
SLOW = pytest.mark.slow


def coast(root, tides=0.0, shore=2.5):
    """Land lies east of `shore`, which is counted in tiles."""

    def flooded(z):
        inland = np.arange(z.shape[1]) + 0.5 - shore * EDGE
        sea = np.kron(np.broadcast_to(tides, SHAPE), np.ones((EDGE, EDGE)))
        return np.where(inland > 0, (z - 100) * np.minimum(inland / 40, 1), sea)

    return Delivery(root, SHAPE, change=flooded)


def of_the_coast(result):
    kinds = ("seam", "constant", "rounded", "missing-tile")
    return {(finding.tile, finding.code, finding.severity) for finding in result.findings if finding.code in kinds}


def test_tides_are_no_fault_and_enclosed_sea_is_missing_only_if_ordered(tmp_path):
    delivery = coast(tmp_path, np.random.default_rng(0).uniform(-6, 0, SHAPE).round(1))
    delivery.path(1, 1).unlink()
    result = delivery.accept()
    assert (of_the_coast(result), result.tiles.missing, result.coverage) == (set(), 0, 1)
    assert "sea-assumed" in codes(result)
    assert of_the_coast(delivery.accept(area=delivery.area())) == {(None, "missing-tile", "fail")}


@SLOW
def test_enclosed_sea_among_tiles_whose_sea_has_two_levels(tmp_path):
    delivery = coast(tmp_path, -2.0)
    for place in [(0, 1), (2, 1)]:
        delivery.put(*place, delivery.cells(*place) + (np.arange(EDGE) > 40))
    delivery.path(1, 1).unlink()
    assert of_the_coast(delivery.accept()) == set()


@pytest.mark.parametrize(("level", "warned"), [(-1.4, False), pytest.param(50.0, True, marks=SLOW)])
def test_a_plateau_is_told_unless_it_is_sea(tmp_path, level, warned):
    delivery = Delivery(tmp_path, (1, 2), change=lambda z: np.where(np.arange(2 * EDGE) < 40, 0, z - 105) + level)
    told = codes(delivery.accept())
    assert ("plateau" in told, "sea-assumed" in told) == (warned, not warned)


@SLOW
@pytest.mark.parametrize(("cell", "fails"), [(50, False), (2, True)])
def test_only_a_coarse_foreshore_follows_the_tide_of_its_tile(tmp_path, cell, fails):
    rows, columns = np.indices((2 * EDGE, 2 * EDGE))
    z = np.maximum(np.hypot(rows - EDGE, columns - EDGE) * -0.06 + 3.3, 0) - 4
    z[:EDGE, :EDGE] += 2.5
    Ground(z.round(2), rasterio.Affine(cell, 0, 4e5, 0, -cell, 3e5), "EPSG:27700").deliver(tmp_path, EDGE)
    assert found(demcompare.accept(tmp_path, report=False)) == ({"tile_0_0.tif": {"seam"}} if fails else {})


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        pytest.param(lambda z: z + 20, "seam", id="with its sea", marks=SLOW),
        pytest.param(lambda z: np.where(z > 0, z + 1, z), "seam", id="only on land"),
        pytest.param(np.zeros_like, "constant", id="hills as sea", marks=SLOW),
    ],
)
def test_a_wrong_tile_on_the_shore_goes_back_alone(tmp_path, spoil, code):
    delivery = coast(tmp_path, -np.arange(4) / 4)
    tile = delivery.put(1, 2, spoil(delivery.cells(1, 2)))
    assert of_the_coast(delivery.accept()) == {(tile, code, "fail")}


@SLOW
def test_a_missing_tile_is_no_sea_if_land_reaches_it(tmp_path):
    delivery = coast(tmp_path, shore=1.8)
    delivery.path(1, 1).unlink()
    assert of_the_coast(delivery.accept()) == {(None, "missing-tile", "fail")}


def test_an_island_that_is_raised_with_its_sea_is_found_by_the_water(tmp_path):
    delivery = coast(tmp_path)
    z = delivery.cells(1, 1)
    z[30:36, 30:36] = np.arange(36).reshape(6, 6) * 0.037
    tile = delivery.put(1, 1, z + 20)
    result = delivery.accept()
    assert (of_the_coast(result), only(result, "seam").value) == ({(tile, "seam", "fail")}, 20)


@SLOW
def test_a_beach_that_begins_on_an_edge_does_not_contradict_the_sea(tmp_path):
    assert of_the_coast(coast(tmp_path, shore=2).accept()) == set()


@pytest.mark.parametrize("east", [40, pytest.param(EDGE, marks=SLOW)])
def test_a_flat_bank_whole_metres_above_the_sea_is_not_rounded(tmp_path, east):
    delivery = coast(tmp_path, -1.4)
    z = delivery.cells(1, 0)
    z[5:60, 20:east] = -0.4
    delivery.put(1, 0, z)
    assert of_the_coast(delivery.accept()) == set()


@pytest.mark.parametrize("height", [0.4, pytest.param(-1.5, marks=SLOW)], ids=["marsh", "polder"])
def test_zeros_in_low_land_are_no_sea(tmp_path, height):
    delivery = Delivery(tmp_path, (3, 3), change=lambda z: (z - z.mean()) / 50 + height)
    tile = delivery.put(1, 1, np.zeros((EDGE, EDGE)))
    assert of_the_coast(delivery.accept()) == {(tile, "constant", "fail")}


@SLOW
def test_a_raised_tile_near_the_height_0_is_not_in_feet(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), change=lambda z: (z - z[EDGE : 2 * EDGE, EDGE : 2 * EDGE].mean()) / 40 + 1)
    raised = delivery.lift(1 / 0.3048 - 1, (1, 1))
    assert found(delivery.accept()) == raised


@SLOW
def test_flats_may_lie_bare_in_one_tile_and_be_flooded_in_the_next(tmp_path):
    delivery = Delivery(tmp_path, (2, 2), change=lambda z: (z - z.mean()) / 20)
    for column, tide in enumerate([1.3, 1.9]):
        delivery.put(1, column, np.full((EDGE, EDGE), tide))
    assert of_the_coast(delivery.accept()) == set()


def test_a_lake_at_two_levels_is_a_note(tmp_path):
    def with_a_lake(z):
        z[10:60, EDGE - 20 : EDGE + 20] = np.repeat([110.0, 109.0], 20)
        return z

    result = Delivery(tmp_path, (1, 2), change=with_a_lake).accept()
    assert (only(result, "seam").severity, only(result, "seam").value) == ("note", 1)


@SLOW
def test_the_terraces_of_whole_metres_are_no_water(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), noise=0, change=lambda z: np.round(z - 118))
    raised = delivery.lift(3, (1, 1))
    assert {tile for tile, kinds in found(delivery.accept()).items() if "seam" in kinds} == raised.keys()


def test_a_text_grid_has_no_data_type_and_need_not_name_a_nodata_value(tmp_path):
    for column, (number, tag) in enumerate([("%.1f", ""), ("%.1f", "\nnodata_value -9999"), ("%d", "")]):
        header = f"ncols 8\nnrows 8\nxllcorner {8 * column}\nyllcorner 0\ncellsize 1{tag}"
        np.savetxt(tmp_path / f"{column}.asc", np.eye(8), number, header=header, comments="")
    assert found(demcompare.accept(tmp_path, dem_crs=27700, report=False)) == {}


@SLOW
def test_a_published_coast_is_accepted_but_for_hills_given_as_sea(data, tmp_path):
    with zipfile.ZipFile(data / "britain/argyll.zip") as archive:
        archive.extractall(tmp_path)
    header = (tmp_path / "NR39.asc").read_text().splitlines()[:5]
    np.savetxt(tmp_path / "NR39.asc", np.full((200, 200), -1.4), "%.1f", header="\n".join(header), comments="")
    result = demcompare.accept(tmp_path, dem_crs=27700, report=False)
    assert (found(result), result.tiles.missing) == ({"NR39.asc": {"constant"}}, 0)
