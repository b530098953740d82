"""An analysis is one class, and one field of a result."""

import numpy as np
import pytest

import demcompare
from demcompare.analyses import plugin
from demcompare.engine.passes import by_rider
from demcompare.geo.window import Halo
from demcompare.stats.tally import Tally
from tests.making import assert_same, labelled, pair


class Reach(plugin.ErrorAnalysis):
    """Counts the cells that have a valid DEM cell 40 columns to the west, which is beyond any other's halo."""

    name = "reach"
    halo = Halo(40, 0)
    count = 0

    def add_errors(self, errors):
        block = errors.block
        self.count += np.isfinite(
            block["dem"][block.window.moved(0, -40).within(block.window.padded(*block.halo))]
        ).sum()

    def summary(self):
        return {"reach": Tally.dense(np.array([self.count]))}

    def finalise(self, measured):
        return int(measured.summary["reach"].counts[0])


def test_a_listed_analysis_is_run_with_its_halo_and_changes_no_other(monkeypatch):
    dem, reference = pair()
    expected = demcompare.compare(labelled(dem), labelled(reference), report=False)
    listed = plugin._listed
    monkeypatch.setattr(plugin, "_listed", lambda record: listed(record) | {"reach": Reach})
    found = {}
    monkeypatch.setattr(Reach, "finalise", lambda *given, own=Reach.finalise: found.update(n=own(*given)))
    assert_same(demcompare.compare(labelled(dem), labelled(reference), chunk=64, report=False), expected)
    assert found["n"] == np.isfinite(dem[:, :-40]).sum()


def test_two_tallies_of_one_name_are_refused():
    with pytest.raises(ValueError, match="both have a tally 'reach'"):
        by_rider([(0, Reach()), (0, Reach())])
