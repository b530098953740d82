"""Tiles that do not join: the right one is blamed, and real terrain is not."""

import numpy as np
import pytest

import demcompare
from benchmarks.real_tiles import cut
from tests.deliveries import EDGE, Delivery, found, name, only


@pytest.mark.parametrize(
    "places",
    [
        [(2, 2)],
        [(0, 0)],
        [(0, 2), (4, 4)],
        [(1, 1), (1, 2)],
        [(1, 1), (2, 2), (1, 3)],
        [(0, 1), (1, 0), (1, 1)],
        [(1, 2), (2, 1), (2, 3), (3, 2)],
        [(row, column) for row in (1, 2, 3) for column in (1, 2, 3)],
        [(2, column) for column in range(5)],
        [(row, 1) for row in range(5)],
    ],
    ids=["middle", "corner", "rim", "pair", "diagonal", "round a corner", "ring", "block", "row", "column"],
)
def test_raised_tiles_are_blamed_and_not_their_neighbours(delivery, places):
    raised = delivery.lift(0.3, *places)
    result = delivery.accept()
    assert found(result) == raised
    assert result.redeliver == sorted(raised)
    assert [each.value for each in result.findings] == pytest.approx([0.3] * len(raised), abs=0.03)


def test_the_step_is_the_defined_one(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    delivery.lift(-0.5, (0, 1))
    z = delivery.z[:, EDGE - 2 : EDGE + 2].T - [[0], [0], [0.5], [0.5]]
    step = np.median((z[2] - z[1]) - ((z[1] - z[0]) + (z[3] - z[2])) / 2)
    left, right = delivery.accept().findings
    assert (left.value, right.value) == pytest.approx((-step, step), abs=1e-4)
    assert "equal size" in left.message


@pytest.mark.parametrize("spoil", [np.flipud, np.fliplr, np.transpose, lambda z: z + np.linspace(-2, 2, EDGE)])
def test_a_flipped_or_tilted_tile(delivery, spoil):
    tile = delivery.put(2, 3, spoil(delivery.cells(2, 3)))
    assert found(delivery.accept()) == {tile: {"seam"}}


def test_two_tiles_in_each_others_places(delivery):
    swapped = delivery.put(1, 1, delivery.cells(3, 3)), delivery.put(3, 3, delivery.cells(1, 1))
    assert found(delivery.accept()).keys() == set(swapped)


@pytest.mark.parametrize("factor", [1 / 0.3048, 100, 0.3048])
def test_another_unit(delivery, factor):
    tiles = [delivery.put(*place, delivery.cells(*place) * factor) for place in ((1, 1), (1, 2))]
    result = delivery.accept()
    assert found(result) == {tile: {"unit"} for tile in tiles}
    assert result.findings[0].value == pytest.approx(factor, rel=0.01)


def test_a_wall_along_one_edge_is_a_note(delivery):
    z = delivery.cells(2, 2)
    z[:, -8:] += np.linspace(0.2, 1.5, 8)
    delivery.put(2, 2, z)
    result = delivery.accept()
    assert result.accepted
    assert only(result, "seam").severity == "note"


def test_an_island_is_judged_alone(tmp_path):
    delivery = Delivery(tmp_path, (3, 6))
    for row in range(3):
        delivery.path(row, 3).unlink()
    delivery.lift(5, *((row, column) for row in range(3) for column in (4, 5)))
    assert delivery.accept().accepted
    raised = delivery.lift(6, (1, 4))
    assert found(delivery.accept()) == raised


@pytest.mark.parametrize("overlap", [1, 10])
def test_tiles_that_overlap(tmp_path, overlap):
    delivery = Delivery(tmp_path, (4, 4), overlap=overlap)
    clean = delivery.accept()
    assert (clean.findings, clean.coverage) == ([], 1)
    raised = delivery.lift(0.1, (1, 2))
    result = delivery.accept()
    assert found(result) == raised
    assert only(result, "seam").value == pytest.approx(0.1, abs=1e-4)


def test_overlapping_tiles_that_were_gridded_apart_may_differ_by_their_noise(tmp_path):
    delivery, chance = Delivery(tmp_path, (4, 4), overlap=6, noise=0), np.random.default_rng(3)
    for place in np.ndindex(4, 4):
        delivery.put(*place, delivery.cells(*place) + chance.normal(0, 0.05, (EDGE + 6,) * 2))
    assert delivery.accept().findings == []


def test_whole_metres_are_no_fault_if_all_tiles_have_them(tmp_path):
    delivery = Delivery(tmp_path, change=np.round)
    assert delivery.accept().findings == []
    raised = delivery.lift(3, (2, 2))
    assert found(delivery.accept()) == raised


def test_an_edge_with_few_steps_is_no_evidence(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    z = delivery.cells(0, 1) + 1
    z[25:, :5] = np.nan
    delivery.put(0, 1, z)
    result = delivery.accept()
    assert [(each.code, each.severity) for each in result.findings] == [("void", "note")]
    assert "seams-untested" in {each.code for each in result.warnings}


def test_sea_is_no_finding_and_a_flat_tile_on_land_a_fault(tmp_path):
    def coast(z):
        return np.maximum((z - 100) * np.clip((np.arange(z.shape[1]) - 2.2 * EDGE) / 100, 0, 1) ** 2, 0)

    delivery = Delivery(tmp_path, (3, 5), change=coast)
    result = delivery.accept()
    assert not {"constant", "seam"} & {finding.code for finding in result.findings}
    assert result.accepted
    assert any(warning.code == "sea-assumed" and "6 tiles" in warning.message for warning in result.warnings)
    flat = delivery.put(1, 4, np.zeros((EDGE, EDGE)))
    assert found(delivery.accept()) == {flat: {"constant"}}


def test_a_delivery_that_is_mostly_zeros_does_not_outvote_the_rest(tmp_path):
    delivery = Delivery(tmp_path, (3, 3))
    flat = {delivery.put(row, column, np.zeros((EDGE, EDGE))) for row in range(3) for column in (0, 1)}
    assert found(delivery.accept()) == {tile: {"constant"} for tile in flat}


@pytest.mark.parametrize(
    ("file", "edge", "surface"),
    [
        ("gothenburg/DEM_KRbig.tif", 32, False),
        ("gothenburg/DSM_KRbig.tif", 32, True),
        ("beach/mar_20180621_dsm_resampled_1m.tif", 50, True),
        ("los-angeles/los_angeles_dem_geoid.tif", 50, False),
        ("oetztal/srtm_oetztal.tif", 74, False),
    ],
)
def test_real_terrain_raises_no_alarm(data, tmp_path, file, edge, surface):
    cut(data / file, tmp_path, edge)
    assert found(demcompare.accept(tmp_path, surface=surface, report=False)) == {}


def test_a_void_rim_does_not_switch_the_test_off(tmp_path):
    def with_rims(z):
        z[EDGE - 1 :: EDGE] = z[:, EDGE - 1 :: EDGE] = np.nan
        return z

    delivery = Delivery(tmp_path, (3, 3), change=with_rims)
    assert delivery.accept(waive="void").redeliver == []
    raised = delivery.lift(0.5, (1, 1))
    result = delivery.accept(waive="void")
    assert (found(result), only(result, "seam").value) == (raised, pytest.approx(0.5, abs=0.05))


def test_tiles_with_no_tested_edge_are_named(tmp_path):
    assert [each.code for each in Delivery(tmp_path, (1, 2), edge=20).accept().warnings] == ["seams-untested"]


@pytest.mark.parametrize("spoil", [np.zeros_like, np.flipud])
@pytest.mark.parametrize(("shape", "places"), [((4, 4), [(0, 1), (1, 0)]), ((1, 7), [(0, 2)])])
def test_sound_tiles_that_bad_ones_cut_off_are_not_blamed(tmp_path, spoil, shape, places):
    delivery = Delivery(tmp_path, shape)
    spoiled = {delivery.put(*place, spoil(delivery.cells(*place))) for place in places}
    assert found(delivery.accept()).keys() == spoiled


def test_a_large_file_outweighs_a_few_small_ones(tmp_path):
    delivery = Delivery(tmp_path, (4, 4))
    raised = delivery.lift(0.5, *((row, 3) for row in range(4)))
    for place in np.ndindex(4, 3):
        delivery.path(*place).unlink()
    delivery.put(0, 0, delivery.z[:, : 3 * EDGE])
    assert found(delivery.accept()) == raised


def test_a_tile_of_water_must_join_its_lake(tmp_path):
    def with_a_lake(z):
        z[EDGE - 20 : 2 * EDGE + 20, EDGE - 20 : 2 * EDGE + 20] = 110
        return z

    delivery = Delivery(tmp_path, (3, 3), change=with_a_lake)
    water = delivery.layer("water", delivery.box(0.7, 2.3, 0.7, 2.3))
    clean = delivery.accept(water=water)
    assert (clean.findings, clean.warnings) == ([], [])
    delivery.lift(2, (1, 1))
    failures = found(delivery.accept(water=water))
    assert failures.keys() == {name(1, 1)}
    assert "water" in failures[name(1, 1)]


def test_two_files_for_one_sheet_must_agree(delivery):
    delivery.path(1, 1).rename(delivery.folder / "again.tif")
    delivery.put(1, 1)
    assert delivery.accept().accepted
    z = delivery.cells(1, 1)
    z[20:45, 20:45] += 2
    delivery.put(1, 1, z)
    assert found(delivery.accept()) == {"again.tif": {"seam"}, name(1, 1): {"seam"}}


@pytest.mark.parametrize("evidence", [pytest.param("reference", marks=pytest.mark.slow), "points"])
def test_the_larger_group_goes_back_if_the_evidence_shows_it_to_be_wrong(tmp_path, evidence):
    delivery = Delivery(tmp_path, (2, 3))
    raised = delivery.lift(0.5, *np.ndindex(2, 2))
    alone = delivery.accept()
    assert found(alone).keys() == {name(0, 2), name(1, 2)}
    assert all("majority" in finding.message for finding in alone.findings if finding.code == "seam")
    given = {"reference": delivery.reference()} if evidence == "reference" else {"points": delivery.points()}
    assert found(delivery.accept(**given, **({"points_crs": 25832} if evidence == "points" else {}))) == raised


@pytest.mark.slow
def test_evidence_that_fits_neither_group_leaves_it_to_the_majority(tmp_path):
    delivery = Delivery(tmp_path, (2, 3))
    lowered = delivery.lift(-0.5, (0, 2), (1, 2))
    assert found(delivery.accept(points=delivery.points(error=2), points_crs=25832)) == lowered


@pytest.mark.slow
def test_a_flipped_tile_does_not_take_a_small_island_with_it(tmp_path):
    delivery = Delivery(tmp_path, (2, 3))
    for column in (0, 2):
        delivery.path(1, column).unlink()
    tile = delivery.put(0, 1, delivery.cells(0, 1)[::-1, ::-1])
    assert found(delivery.accept()) == {tile: {"seam"}}


@pytest.mark.slow
def test_a_copy_of_a_biased_reference_does_not_condemn_the_other_tiles(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), change=lambda z: z + 0.3)
    copy = delivery.put(1, 1, delivery.truth[EDGE : 2 * EDGE, EDGE : 2 * EDGE])
    assert found(delivery.accept(reference=delivery.reference())).keys() == {copy}


@pytest.mark.slow
def test_a_raised_tile_with_one_rough_edge_does_not_cut_off_the_tiles_behind_it(tmp_path):
    def rough_in_the_west(z):
        west = z[EDGE : 2 * EDGE, 2 * EDGE - 18 : 2 * EDGE + 18]
        west += np.random.default_rng(1).normal(0, 0.1, 36) * (np.abs(np.arange(36) - 17.5) > 2)
        return z

    delivery = Delivery(tmp_path, (3, 4), change=rough_in_the_west)
    for place in [(0, 1), (2, 1), (0, 3), (2, 3)]:
        delivery.path(*place).unlink()
    raised = delivery.lift(0.3, (1, 2))
    assert found(delivery.accept()) == raised
