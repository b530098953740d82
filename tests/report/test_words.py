"""The sentences of a result quote the figures that they name."""

import numpy as np

import demcompare
from demcompare.report.tables import assessment_tables
from demcompare.report.terminal import assessment_synopsis
from demcompare.report.words import metres
from tests.making import CELL, labelled


def test_the_slope_at_which_errors_double_is_named_with_its_class():
    slope = np.repeat([0.01, 0.07, 0.12, 0.6], [300, 40, 40, 40])
    ground = np.tile(np.cumsum(slope) * CELL, (100, 1))
    noise = np.random.default_rng(0).normal(size=ground.shape) * slope
    result = demcompare.compare(labelled(ground + noise), labelled(ground), report=False)
    said = [each for each in assessment_synopsis(result, []) if isinstance(each, str)]
    (steeper,) = (each for each in result.slope.classes if each.from_ == 0.1)
    (sentence,) = (each for each in said if "at least double" in each)
    assert "above 10% slope" in sentence
    assert f"{metres(steeper.nmad)} m at 10 to {100 * steeper.to:g}%" in sentence
    assert f"The overall LE68 is {metres(result.overall.le68)} m." in said


def test_a_class_of_three_cells_is_marked():
    ground, classes = np.zeros((10, 10)), np.ones((10, 10), "u1")
    classes[0, :3] = 2
    dem = ground + np.random.default_rng(0).normal(size=ground.shape)
    result = demcompare.compare(labelled(dem), labelled(ground), classes=labelled(classes), report=False)
    (table,) = (table for table in assessment_tables(result) if table.title == "By class (m)")
    assert [row[:2] for row in table.rows] == [["1", "97"], ["2", "3 (too few)"]]
