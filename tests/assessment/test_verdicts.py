"""`compare` and `points` claim no more than they tested."""

import numpy as np
import pytest

import demcompare
from demcompare.assessment.standards import checkpoints_for
from demcompare.engine.riders import PassRunner
from demcompare.report.terminal import verdict_lines
from tests.deliveries import EDGE, Delivery
from tests.making import codes, labelled, write


@pytest.fixture
def delivery(tmp_path):
    return Delivery(tmp_path, (4, 4))


def compare(delivery, reference=None, **options):
    return demcompare.compare(delivery.folder, reference or delivery.reference(), report=False, **options)


def test_rules_met_on_a_mostly_void_dem_come_with_the_coverage(delivery):
    dem = np.where(np.arange(4 * EDGE) < 3 * EDGE, np.nan, delivery.z)
    result = demcompare.compare(labelled(dem), labelled(delivery.truth), require="rmse<=0.1", report=False)
    assert (result.accepted, result.coverage, codes(result)) == (True, 0.25, {"low-coverage"})
    said = verdict_lines(result)[-1]
    assert (said.startswith("Rules met"), "25.0%" in said, "worst" in said) == (True, True, True)
    assert not demcompare.compare(labelled(dem), labelled(delivery.truth), report=False).warnings


def test_coverage_counts_the_included_area_wherever_the_models_end(delivery):
    for place in ((1, 1), (0, 3), (1, 3), (2, 3), (3, 3)):
        delivery.path(*place).unlink()
    area, lake = delivery.layer("area", delivery.box(0, 5, 0, 4)), delivery.layer("lake", delivery.box(4, 5, 0, 2))
    small = write(delivery.root / "small.tif", delivery.truth[:100, :100])
    assert compare(delivery).coverage == pytest.approx(11 / 12)
    for reference in (None, small):
        assert compare(delivery, reference, include=area).coverage == pytest.approx(11 / 20)
        result = compare(delivery, reference, include=area, exclude=lake, require="coverage>=0.99")
        assert (result.coverage, result.accepted) == (pytest.approx(11 / 18), False)


def test_a_rule_for_every_class_names_those_that_fail(delivery):
    delivery.lift(0.3, (0, 0))
    classes = delivery.layer("cover", delivery.box(0, 1, 0, 1), delivery.box(1, 4, 0, 4), cover=["bog", "open"])
    result = compare(delivery, classes=classes, class_field="cover", require=["class[*].rmse<=0.1", "class[*].rmse<1"])
    strict, lax = result.requirements
    assert (strict.passed, strict.failing, strict.value) == (False, ["bog"], pytest.approx(0.3, abs=0.01))
    assert lax.passed


def test_an_absent_class_is_warned_of_before_the_read(delivery, monkeypatch, caplog):
    classes = delivery.layer("cover", delivery.box(0, 4, 0, 4), cover=["open"])
    monkeypatch.setattr(PassRunner, "run", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        compare(delivery, classes=classes, class_field="cover", require="class[opne].rmse<=0.1")
    assert "'opne'" in caplog.text


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"max_dh": 5}, "--max-dh"),
        ({"coregister": True}, "a correction"),
        ({"filter_ground": True}, "ground filter"),
        ({"reference_rmse": 0.051}, "twice as accurate"),
    ],
)
def test_no_statement_but_of_the_dem_as_delivered(delivery, options, why):
    said = compare(delivery, sigma_spec=0.1, **options).standards
    assert (said.asprs.passed, said.usgs.levels_met) == (None, [])
    assert all(why in each.statement and "no checkpoint survey" in each.statement for each in (said.asprs, said.usgs))


def test_what_a_survey_is_too_small_or_too_biased_to_show(delivery):
    def standards(count, error):
        return demcompare.points(delivery.folder, delivery.points(count, error), sigma_spec=0.1, report=False).standards

    few, biased = standards(29, 0), standards(30, 0.04)
    assert (few.asprs.passed, few.usgs.levels_met, few.asprs.to_investigate) == (False, [], [])
    assert (biased.asprs.passed, len(biased.asprs.to_investigate)) == (True, 1)
    assert "not checked" in biased.asprs.statement
    assert len(standards(30, 0.4).asprs.to_investigate) == 2
    assert [checkpoints_for(area) for area in (5, 1000, 1001, 9000, 50_000)] == [30, 30, 40, 110, 120]
