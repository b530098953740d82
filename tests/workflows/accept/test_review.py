"""Ids, decisions, and what a later round says of an earlier one."""

import datetime
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import demcompare
from demcompare.workflows.accept.checks.inside import spikes
from demcompare.workflows.accept.review_file import Decision, save_decision
from tests.deliveries import Delivery, found, name, only
from tests.making import NORTH, TRANSFORM, WEST, codes

SPIKED, HOLED = name(0, 0), name(1, 1)
IN_THE_LAST_TILE = {"x": WEST + 150.5 * TRANSFORM.a, "y": NORTH - 100.5 * TRANSFORM.a}


def spike(delivery, by=12.0, *cells):
    z = delivery.cells(0, 0)
    for cell in cells or [(20, 30)]:
        z[cell] += by
    delivery.put(0, 0, z)


@pytest.fixture
def faulty(tmp_path):
    delivery = Delivery(tmp_path, (2, 3))
    spike(delivery)
    z = delivery.cells(1, 1)
    z[20:40, 20:40] = np.nan
    delivery.put(1, 1, z)
    return delivery


def decided(folder, *decisions):
    for decision in decisions:
        save_decision(str(folder / "review.csv"), decision)
    return folder / "review.csv"


def sent_again(delivery, folder, *places):
    """A folder with only these tiles, as they should be."""
    sound = Delivery(folder, delivery.shape)
    for place in set(np.ndindex(sound.shape)) - set(places):
        sound.path(*place).unlink()
    return sound.folder


def test_decisions_hold_until_their_file_changes(faulty, tmp_path, decoded):
    out = tmp_path / "out"
    first = faulty.accept(output=out)
    ids = only(first, "spike").id, only(first, "void").id
    review = decided(out, *(Decision(own, "dismiss", "Ann", "Real") for own in (*ids, "no-such-id")))
    decided(out, Decision("", "confirm", "Ann", "A culvert is cut", **IN_THE_LAST_TILE))
    saved = review.read_bytes()
    decoded.clear()
    second = faulty.accept(output=out, previous=out, review=review)
    assert (found(second), decoded, review.read_bytes()) == ({name(1, 2): {"reviewer"}}, set(), saved)
    assert second.review.to_dict() == {
        "dismissed": 2,
        "confirmed": 1,
        "added": 1,
        "lapsed": [],
        "unmatched": ["no-such-id"],
    }
    assert (second.since_previous.mended, second.since_previous.cleared) == ([], [SPIKED, HOLED])
    listed = pd.read_csv(out / "redeliver.csv").iloc[0]
    assert (listed.tile, listed.x, listed.y, listed.crs) == (name(1, 2), *IN_THE_LAST_TILE.values(), first.grid.crs)

    spike(faulty, 12.5)
    faulty.put(1, 2, faulty.cells(1, 2) + 0.001)
    for _ in range(2):
        later = faulty.accept(output=out, previous=out, review=review)
        assert (found(later), len(later.review.lapsed)) == ({SPIKED: {"spike"}}, 2)
        assert ("review-lapsed" in codes(later), later.since_previous.mended) == (True, [])
    decided(out, Decision(only(later, "reviewer").id, "confirm"))
    assert faulty.accept(previous=out, review=review).redeliver == [SPIKED, name(1, 2)]
    assert "review-unused" in codes(faulty.accept(previous=out))


def test_an_id_outlasts_all_but_its_own_file(faulty, tmp_path):
    faulty.path(0, 2).write_text("lost")
    first = {finding.code: finding.id for finding in faulty.accept().findings}
    moved = shutil.copytree(faulty.folder, tmp_path / "moved", copy_function=shutil.copyfile)
    (moved / name(1, 0)).unlink()
    (moved / f"{SPIKED}.aux.xml").write_text("<PAMDataset></PAMDataset>")
    again = demcompare.accept(moved, max_spike=5, waive=["void"], report=False)
    assert {finding.code: finding.id for finding in again.findings} == first
    (moved / name(0, 2)).write_text("gone")
    assert only(demcompare.accept(moved, report=False), "unreadable").id != first["unreadable"]


def test_a_filled_in_copy_of_the_findings_is_a_review(faulty, tmp_path):
    own = decided(tmp_path, Decision("", "confirm", "Ann", "Cut", **IN_THE_LAST_TILE))
    table = faulty.accept(review=own, surface=True).to_geopandas("findings")
    table.loc[table.code == "spike", "decision"], table.loc[table.code == "void", "decision"] = "confirm", "dismiss"
    table.to_file(tmp_path / "copy.gpkg")
    result = faulty.accept(review=tmp_path / "copy.gpkg", surface=True, waive=["spike"])
    assert (found(result), result.review.unmatched) == ({SPIKED: {"spike"}, name(1, 2): {"reviewer"}}, [])


def test_dismissing_all_that_is_listed_does_not_pass_what_is_not(faulty, tmp_path, monkeypatch):
    monkeypatch.setattr(spikes, "_LISTED_IN_ALL", 1)
    spike(faulty, 12, *((10, 6 * column) for column in range(1, 8)))
    listed = [Decision(finding.id, "dismiss") for finding in faulty.accept().findings]
    assert found(faulty.accept(review=decided(tmp_path, *listed))) == {SPIKED: {"spike"}}


def test_each_rule_of_a_tile_has_its_own_decision(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    spike(delivery, 2)
    options = {"reference": delivery.reference(), "require": ["tile[*].max<=1", "tile[*].max_abs<=1"]}
    one, _ = (finding for finding in delivery.accept(**options).findings if finding.code == "rule")
    result = delivery.accept(review=decided(tmp_path, Decision(one.id, "dismiss")), **options)
    assert ([outcome.passed for outcome in result.requirements], result.redeliver) == ([True, False], [SPIKED])


def test_contrary_decisions_are_refused_and_a_stray_place_is_named(faulty, tmp_path):
    (review := tmp_path / "review.csv").write_text("id,decision\na,dismiss\na,confirm")
    with pytest.raises(demcompare.InputError, match="both dismisses and confirms a"):
        faulty.accept(review=review)
    review.write_text("")
    with pytest.raises(demcompare.InputError, match="is empty"):
        faulty.accept(review=review)
    review.write_text("x,y,decision\n9.5,56.1,confirm")
    result = faulty.accept(review=review, waive=["spike", "void"])
    assert (result.accepted, found(result), codes(result)) == (False, {None: {"reviewer"}}, {"review-unmatched"})


def test_rounds_of_new_tiles_and_their_history(faulty, tmp_path):
    faulty.path(0, 1).unlink()
    (faulty.folder / "north").mkdir()
    faulty.path(0, 0).rename(faulty.folder / "north" / SPIKED)
    (faulty.folder / "tiles.md5").write_text(f"{'0' * 32} north/{SPIKED}\n{'0' * 32} {name(0, 1)}")
    faulty.accept(output=tmp_path / "1")
    second = sent_again(faulty, faulty.folder / "second", (0, 0), (0, 1))
    result = faulty.accept(redelivered=[second], previous=tmp_path / "1", output=tmp_path / "2")
    assert (result.since_previous.mended, result.redeliver) == ([f"north/{SPIKED}", name(0, 1)], [HOLED])
    third = Delivery(tmp_path / "third", (2, 3))
    third.put(1, 2, third.cells(1, 2) + 0.001)
    result = faulty.accept(redelivered=[second, third.folder], previous=tmp_path / "2")
    assert (result.accepted, result.since_previous.mended, result.since_previous.changed) == (
        True,
        [HOLED],
        [name(1, 2)],
    )
    assert [(past.accepted, past.rejected, past.missing) for past in result.history] == [(3, 2, 1), (5, 1, 0)]
    assert (datetime.date.today() - datetime.date.fromisoformat(result.history[0].date)).days <= 1


def test_a_tile_may_come_again_in_another_format(faulty, tmp_path):
    faulty.path(1, 1).rename(faulty.folder / "N1.E1.tif")
    faulty.accept(output=tmp_path / "1")
    second = sent_again(faulty, tmp_path / "second", (0, 0), (1, 2))
    faulty.path(1, 2).unlink()
    (second / SPIKED).rename(second / "TILE_0_0.tiff")
    (second / name(1, 2)).rename(second / "N1.E2.tif")
    result = faulty.accept(redelivered=[second], previous=tmp_path / "1")
    assert (result.tiles.total, result.since_previous.mended, result.redeliver) == (6, ["TILE_0_0.tiff"], ["N1.E1.tif"])
    assert codes(result) == set()
    (second / "TILE_0_0.tiff").rename(second / "tile_0_0_v2.tif")
    assert "redelivered-stacked" in codes(faulty.accept(redelivered=[second]))


def test_a_namesake_in_another_folder_does_not_stand_for_a_tile_that_is_gone(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    spike(delivery)
    for column, folder in enumerate("ab"):
        os.renames(delivery.path(0, column), delivery.folder / folder / "dem.tif")
    delivery.accept(output=tmp_path / "1")
    (delivery.folder / "a/dem.tif").unlink()
    assert delivery.accept(previous=tmp_path / "1").since_previous.withdrawn == ["a/dem.tif"]


def test_a_new_file_with_the_old_size_and_date_is_read(tmp_path):
    first, second = (Delivery(tmp_path / folder, (1, 2), compress=None) for folder in "ab")
    spike(second)
    os.utime(first.path(0, 0), (1e9, 1e9))
    first.accept(output=tmp_path / "out")
    os.utime(second.path(0, 0), (1e9, 1e9))
    assert first.accept(redelivered=[second.folder], previous=tmp_path / "out").redeliver == [SPIKED]


@pytest.mark.parametrize("easier", [{"max_spike": 20}, {"waive": ["spike"]}, {"surface": True}])
def test_an_easier_test_mends_only_what_the_old_one_would(faulty, tmp_path, easier):
    faulty.accept(output=tmp_path / "first")
    spike(faulty, 11)
    faulty.put(1, 1)
    changes = faulty.accept(previous=tmp_path / "first", max_void="20%", **easier).since_previous
    assert (changes.mended, changes.cleared) == ([HOLED], [SPIKED])


def test_the_new_tiles_alone_are_not_taken_for_the_delivery(tmp_path):
    """The tile is as far off as before, and passes for want of neighbours."""
    delivery = Delivery(tmp_path, (3, 3))
    (again := tmp_path / "again").mkdir()
    delivery.lift(0.5, (0, 1))
    delivery.accept(output=tmp_path / "1")
    delivery.lift(0.51, (0, 1))
    delivery.path(0, 1).rename(again / name(0, 1))
    result = demcompare.accept(again, previous=tmp_path / "1", report=False)
    assert (result.since_previous.mended, result.since_previous.cleared) == ([], [name(0, 1)])
    assert codes(result) == {"tiles-absent"}


def test_a_new_name_hides_no_change_and_a_forgotten_round_is_named(tmp_path):
    delivery = Delivery(tmp_path, (1, 3))
    second = sent_again(delivery, tmp_path / "second", (0, 0))
    spike(delivery)
    delivery.accept(redelivered=[second], output=tmp_path / "2")
    delivery.put(0, 2, delivery.cells(0, 2) + 0.001)
    for column in (1, 2):
        delivery.path(0, column).rename(delivery.folder / f"v2_{column}.tif")
    result = delivery.accept(previous=tmp_path / "2")
    assert (result.since_previous.changed, codes(result)) == ([SPIKED, "v2_2.tif"], {"redelivered-unused"})


@pytest.mark.slow
@pytest.mark.parametrize(("evidence", "rule"), [("reference", "tile[*].max<=0.3"), ("points", "tile[*].rmse<=0.3")])
def test_evidence_that_was_rewritten_mends_nothing(tmp_path, evidence, rule):
    delivery = Delivery(tmp_path, (1, 1))
    options = {evidence: getattr(delivery, evidence)(), "require": rule}
    delivery.lift(0.6, (0, 0))
    delivery.accept(output=tmp_path / "1", **options)
    delivery.put(0, 0)
    (tmp_path / "copy").mkdir()
    copied = options | {evidence: shutil.copy(options[evidence], tmp_path / "copy")}
    assert delivery.accept(previous=tmp_path / "1", **copied).since_previous.mended == [SPIKED]
    delivery.lift(0.61, (0, 0))
    delivery.truth += 0.6
    delivery.reference(), delivery.points(error=-0.6)
    assert delivery.accept(previous=tmp_path / "1", **options).since_previous.cleared == [SPIKED]


@pytest.mark.slow
def test_a_mask_that_was_drawn_again_over_the_fault_mends_nothing(tmp_path):
    delivery = Delivery(tmp_path, (1, 1))
    options = {"reference": delivery.reference(), "require": "tile[*].max<=0.3"}
    spike(delivery, 2)
    delivery.accept(output=tmp_path / "1", exclude=[delivery.layer("mask", delivery.box(0.8, 1, 0, 1))], **options)
    spike(delivery, 2.1)
    (tmp_path / "mask.gpkg").unlink()
    options["exclude"] = [delivery.layer("mask", delivery.box(0, 0.5, 0, 1))]
    assert delivery.accept(previous=tmp_path / "1", **options).since_previous.cleared == [SPIKED]


@pytest.mark.slow
def test_up_to_is_the_worst_cell_and_a_later_round_keeps_the_relief(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    z = delivery.cells(0, 0)
    z[8:56, 8:56] += np.linspace(0.3, 0.9, 48)
    delivery.put(0, 0, z)
    options = {"reference": delivery.reference(), "tolerance": 0.2, "report": True, "output": tmp_path / "out"}
    first = delivery.accept(**options)
    assert f"up to {(z - delivery.truth[:, :64]).max():.3f} m above" in only(first, "offset").message
    delivery.put(0, 0)
    later = delivery.accept(previous=tmp_path / "out", **options)
    assert later._drawing.arrays["relief"][0] == pytest.approx(delivery.z, abs=0.2)
    assert np.array_equal(later._drawing.arrays["relief"][..., 64:], first._drawing.arrays["relief"][..., 64:])
