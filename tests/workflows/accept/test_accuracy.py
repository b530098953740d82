"""A reference, points, rules and standards, in one verdict."""

import hashlib

import numpy as np
import pandas as pd
import pytest
from rasterio import Affine

import demcompare
from tests.deliveries import EDGE, Delivery, found, ground, name, only
from tests.making import CELL, NORTH, TRANSFORM, WEST, assert_same, codes, moved, write


def test_the_figures_are_those_of_compare_and_points(delivery):
    delivery.lift(0.4, (1, 1))
    reference, points = delivery.reference(), delivery.points()
    result = delivery.accept(reference=reference, points=points, class_field="cover")
    assert_same(result.reference, demcompare.compare(delivery.folder, reference, report=False))
    alone = demcompare.points(delivery.folder, points, class_field="cover", report=False)
    assert_same(result.checkpoints, alone, keys=("overall", "classes", "standards"))
    assert "accuracy" in result.untested


def test_each_tiles_figures(delivery, tmp_path):
    delivery.put(1, 1, delivery.cells(1, 1) / 0.3048)
    delivery.accept(reference=delivery.reference(), output=tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/tiles.csv", index_col="name")
    for place, factor in (((1, 1), 1 / 0.3048), ((3, 4), 1)):
        truth = delivery.truth[place[0] * EDGE :, place[1] * EDGE :][:EDGE, :EDGE]
        row, dh = table.loc[name(*place)], delivery.cells(*place) * factor - truth
        nmad = 1.4826 * np.median(np.abs(dh - np.median(dh)))
        assert (row.n, row.rmse) == (EDGE**2, pytest.approx(np.sqrt(np.mean(dh**2)), rel=1e-3))
        assert [row["median"], row.nmad, row.le95] == pytest.approx(
            [np.median(dh), nmad, np.quantile(np.abs(dh), 0.95)], abs=0.01 * nmad
        )
        assert row.sha256 == hashlib.sha256(delivery.path(*place).read_bytes()).hexdigest()
    assert list(table.index[table.verdict == "rejected"]) == [name(1, 1)]


def test_a_strip_fails_a_tolerance_and_is_a_note_without_one(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), edge=128)
    z = delivery.cells(1, 2)
    z[32:64, 32:96] -= 0.3
    tile, reference = delivery.put(1, 2, z), delivery.reference()
    strict = delivery.accept(reference=reference, tolerance=0.15)
    offset = only(strict, "offset")
    assert (found(strict), offset.value) == ({tile: {"offset"}}, pytest.approx(-0.3, abs=0.01))
    assert (abs((offset.x - WEST) / CELL - 320), (NORTH - offset.y) / CELL) == (16, 176)
    assert strict.untested == ["completeness"]
    lax = delivery.accept(reference=reference)
    assert (lax.accepted, found(lax, "note")) == (True, {tile: {"offset"}})


def test_a_delivery_that_is_off_as_a_whole_fails_a_tolerance(tmp_path):
    delivery = Delivery(tmp_path, (2, 2), change=lambda z: z + 0.3)
    assert delivery.accept(reference=delivery.reference(), tolerance=0.2).tiles.rejected == 4


def test_a_coarser_reference_that_covers_a_part(delivery):
    delivery.lift(0.5, (1, 1))
    coarse = delivery.truth[: 3 * EDGE].reshape(-1, 4, 5 * EDGE // 4, 4).mean(axis=(1, 3))
    reference = write(delivery.root / "coarse.tif", coarse, TRANSFORM * Affine.scale(4))
    result = delivery.accept(reference=reference, tolerance=0.2, require="tile[*].rmse<=0.1")
    assert found(result) == {name(1, 1): {"seam", "offset", "rule"}}
    assert (result.tiles.with_errors, "tiles-not-compared" in codes(result)) == (15, True)


def test_rules_name_their_evidence_and_their_tiles(delivery):
    noisy = delivery.put(2, 4, delivery.cells(2, 4) + np.random.default_rng(2).normal(0, 0.12, (EDGE, EDGE)))
    evidence = {"reference": delivery.reference(), "points": delivery.points(), "class_field": "cover"}
    rules = {
        "coverage>=0.995": True,
        "checkpoints.class[open].rmse<=0.1": True,
        "checkpoints.class[*].rmse<=0.001": False,
        "reference.nmad<=0.05": True,
        "tile[*].rmse<=0.1": False,
        "cell_size<=1": False,
    }
    result = delivery.accept(require=list(rules), **evidence)
    assert {each.rule: each.passed for each in result.requirements} == rules
    assert (result.requirements[4].failing, result.redeliver) == ([noisy], [noisy])
    assert sorted(result.requirements[2].failing) == ["forest", "open"]
    with pytest.raises(demcompare.InputError, match=r"reference\.rmse"):
        delivery.accept(require="rmse<=0.1", **evidence)


def test_without_a_reference_a_tiles_errors_are_those_at_its_points(delivery):
    points = delivery.points(400)
    delivery.lift(0.5, (3, 2))
    result = delivery.accept(points=points, require=["tile[*].rmse<=0.1", "nmad<=0.1"], waive="seam")
    assert (found(result), [each.passed for each in result.requirements]) == ({name(3, 2): {"rule"}}, [False, True])
    assert only(result, "rule").value == pytest.approx(0.5, abs=0.02)


def test_a_coverage_rule_does_not_test_accuracy(delivery):
    assert "accuracy" in delivery.accept(reference=delivery.reference(), require="coverage>=0.9").untested


@pytest.mark.parametrize(
    ("standard", "count", "error", "passed"),
    [
        ("usgs-ql3", 60, 0.0, True),
        ("usgs-ql3", 60, 0.25, False),
        ("USGS-QL2", 60, 0.07, False),
        ("usgs-ql3", 20, 0.0, False),
        ("asprs-5cm", 60, 0.0, True),
        ("asprs-5cm", 60, 0.07, False),
        ("asprs-10cm", 29, 0.0, False),
    ],
)
def test_named_standards(tmp_path, standard, count, error, passed):
    delivery = Delivery(tmp_path, (2, 2))
    result = delivery.accept(points=delivery.points(count, error), standard=standard, reference_rmse=0.01)
    assert (result.accepted, result.untested, result.redeliver) == (
        passed,
        ["standard"] * (count < 30) + ["completeness"],
        [],
    )


def test_the_checkpoints_are_stored_and_drawn_with_the_accuracy_of_the_standard(delivery, tmp_path):
    out = tmp_path / "out"
    result = delivery.accept(points=delivery.points(40, 0.02), standard="asprs-5cm", report=True, output=out)
    assert (result.settings["sigma_spec"], result.checkpoints.settings["sigma_spec"]) == (None, 0.05)
    assert (out / "report.html").exists()


def test_a_standard_without_evidence_is_said_to_be_untested(delivery):
    result = delivery.accept(standard="usgs-ql1")
    assert ("accuracy" in result.untested, codes(result)) == (True, {"standard-untested"})


def test_a_standard_of_ones_own(delivery, tmp_path):
    z = delivery.cells(2, 2)
    z[10:20, 10:20], z[40, 40] = np.nan, 300
    tile, standard = delivery.put(2, 2, z), tmp_path / "ours.toml"
    standard.write_text('name = "DHM 2026"\nextends = "asprs-10cm"\nmax-void = "5%"\nrequire = ["le95<=0.01"]\n')
    result = delivery.accept(points=delivery.points(), standard=standard)
    assert (found(result), result.limits.standard) == ({tile: {"spike"}}, "DHM 2026")
    assert {each.rule: each.passed for each in result.requirements} == {"le95<=0.01": False, "asprs-10cm": True}
    assert found(delivery.accept(standard=standard, max_void=0.01, surface=True)) == {tile: {"void"}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max_viod = 0.1", "max_void"),
        ("", "no rule"),
        ("format = 2", "Upgrade"),
        ("require = 'rmse'", "rmse"),
        ("=", "TOML"),
    ],
)
def test_a_wrong_standard_is_refused(tmp_path, text, words):
    (tmp_path / "ours.toml").write_text(text)
    with pytest.raises(demcompare.InputError, match=words):
        Delivery(tmp_path, (1, 1)).accept(standard=tmp_path / "ours.toml")


def test_a_perfect_tile_has_no_error_against_a_coarse_reference_off_its_edges(tmp_path):
    delivery = Delivery(tmp_path, (3, 3), edge=100, change=lambda z: 100 + 0.6 * np.indices(z.shape).sum(axis=0))
    coarse = delivery.z[1:291, 1:291].reshape(29, 10, 29, 10).mean(axis=(1, 3))
    reference = write(tmp_path / "coarse.tif", coarse, moved(TRANSFORM, 1, 1) * Affine.scale(10))
    assert delivery.accept(reference=reference, require="tile[*].rmse<=0.001").accepted


def test_a_point_beside_a_bad_tile_does_not_fail_its_own(delivery):
    bad = delivery.put(0, 1, delivery.cells(0, 1) / 0.3048)
    x, y = WEST + CELL * np.array([EDGE - 0.2, 30, EDGE + 30]), np.full(3, NORTH - 61.0)
    result = delivery.accept(points=pd.DataFrame({"x": x, "y": y, "z": ground(x, y)}), require="tile[*].rmse<=0.1")
    assert result.requirements[0].failing == [bad]


@pytest.mark.parametrize(
    "options", [{"tolerance": 0.1, "waive": "offset"}, {"require": "tile[*].rmse<=0.1", "waive": "rule"}]
)
def test_a_waived_test_of_accuracy_is_no_test(tmp_path, options):
    delivery = Delivery(tmp_path, (2, 2), change=lambda z: z + 5)
    result = delivery.accept(reference=delivery.reference(), **options)
    assert (result.accepted, "accuracy" in result.untested) == (True, True)


def test_checkpoints_in_a_mask_are_not_dropped_in_silence(delivery):
    evidence = {"reference": delivery.reference(), "points": delivery.points(200), "points_crs": 25832}
    result = delivery.accept(
        exclude=delivery.layer("built", delivery.box(0, 1, 0, 5)), class_field="cover", vegetated=["forest"], **evidence
    )
    assert codes(result) == {"points-masked", "tiles-not-compared"}
