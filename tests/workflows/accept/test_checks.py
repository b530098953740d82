"""A check is one file, and what it measured is kept apart from how it is judged."""

import errno
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import demcompare
from demcompare.errors import InputError, RunError
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.workflows.accept import checks
from demcompare.workflows.accept import run as accept_run
from demcompare.workflows.accept.checks.inside import spikes
from tests.deliveries import EDGE, Delivery, found, name
from tests.making import codes
from tests.workflows.accept.test_runs import assert_as_fresh

TOWERS = '''
import numpy as np

from demcompare.workflows.accept.plugin import CellMeasure, Check, EdgeMeasure, FindingKind


class Tallest(CellMeasure):
    """How far a cell rises above the one three to its west, which may lie in another tile."""

    halo = 3

    def of_window(self, cells):
        framed = cells.framed(3).copy()
        self.tile.fill_from_neighbours(framed, cells.window.padded(3, 3))
        return float(np.nanmax(cells.z - framed[3:-3, :-6]))

    def result(self) -> float:
        return max(self.parts)


def shared_cells(tile, other) -> int:
    return tile.raster.grid.window.padded(1, 1).clipped(other.box).cells


SHARED = EdgeMeasure(shared_cells, lambda own, other: True)


def judge(inspection):
    assert sorted(inspection.of_edges(SHARED).values()) == [1] * 8 + [64] * 12
    for number, rise in inspection.of(Tallest).items():
        if rise > 5:
            yield inspection.finding("tower", number, "Take it out.", rise, fails=rise > 20, score=rise)


CHECK = Check([FindingKind("tower", "a tower is left in", rank=105)], judge, [Tallest, SHARED])
'''


@pytest.fixture
def with_towers(tmp_path, monkeypatch):
    def forget():
        checks.all_checks.cache_clear()
        checks.finding_kinds.cache_clear()
        sys.modules.pop(f"{checks.__name__}.towers", None)

    def add():
        (tmp_path / "checks").mkdir()
        (tmp_path / "checks/towers.py").write_text(TOWERS)
        monkeypatch.setattr(checks, "__path__", [*checks.__path__, str(tmp_path / "checks")])
        forget()

    yield add
    forget()


def raised(delivery, place, cells, by):
    z = delivery.cells(*place)
    z[cells] += by
    return delivery.put(*place, z)


def test_a_check_in_one_file_works_end_to_end(tmp_path, with_towers, decoded):
    delivery = Delivery(tmp_path, (3, 3))
    tower = raised(delivery, (1, 1), np.s_[20:23, :3], 30)
    low, high = raised(delivery, (0, 0), np.s_[9:12, 9:12], 8), raised(delivery, (2, 2), np.s_[9:12, 9:12], 15)
    assert delivery.accept(output=tmp_path / "without").accepted
    with_towers()
    result = delivery.accept(output=tmp_path / "first", previous=tmp_path / "without", report=True)
    assert [(finding.tile, finding.severity) for finding in result.findings if finding.code != "object"] == [
        (tower, "fail"),
        (high, "note"),
        (low, "note"),
    ]
    assert result.findings[0].value == pytest.approx(30, abs=1.5)
    assert (tmp_path / "first/redeliver.txt").read_text() == f"{tower}\n"
    assert "a tower is left in" in (tmp_path / "first/report.html").read_text()
    decoded.clear()
    waived = delivery.accept(previous=tmp_path / "first", waive=["tower"])
    assert (waived.accepted, waived.tiles.read, decoded) == (True, 0, set())
    # The tile itself is as it was, but the cells that it borrowed are not.
    raised(delivery, (1, 0), np.s_[20:23, -3:], 30)
    again = delivery.accept(previous=tmp_path / "first")
    assert again.redeliver == [name(1, 0)]
    assert_as_fresh(again, delivery.accept())


@pytest.fixture(scope="module")
def judged_once(tmp_path_factory):
    delivery = Delivery(tmp_path_factory.mktemp("judged"), (3, 3))
    raised(delivery, (0, 0), np.s_[[10, 20, 30], [10, 20, 30]], [6, 12, -25])
    raised(delivery, (0, 2), np.s_[20:40, 20:40], np.nan)
    raised(delivery, (1, 1), np.s_[:, :], 0.3)
    delivery.path(2, 2).write_bytes(delivery.path(2, 2).read_bytes()[:2000])
    options = {"reference": delivery.reference(), "tolerance": 0.2}
    delivery.accept(output=delivery.root / "first", **options)
    return delivery, options


@pytest.mark.parametrize(
    "judging",
    [
        {"waive": ["spike", "unreadable"], "surface": True},
        {"max_void": 0.2, "max_spike": 10, "tolerance": 0.5},
        {"max_void": 0, "tolerance": 0.001},
        {"require": ["tile[*].rmse<=0.1", "rmse<=0.5"], "standard": "asprs-10cm", "tolerance": None},
    ],
    ids=["waivers", "looser", "tighter", "rules"],
)
def test_what_only_judges_reads_no_tile(judged_once, decoded, judging):
    delivery, options = judged_once
    again = delivery.accept(previous=delivery.root / "first", **options | judging)
    assert (again.tiles.read, decoded, "previous-discarded" in codes(again)) == (0, set(), False)
    fresh = delivery.accept(**options | judging)
    assert_as_fresh(again, fresh)
    assert [rule.passed for rule in again.requirements] == [rule.passed for rule in fresh.requirements]


def test_a_lowered_limit_does_not_read_the_reference_and_is_kept(judged_once, decoded, tmp_path):
    delivery, options = judged_once
    lowered = delivery.accept(previous=delivery.root / "first", output=tmp_path, max_spike=0.05, **options)
    assert (lowered.tiles.read, "reference.tif" in decoded) == (8, False)
    assert_as_fresh(lowered, delivery.accept(max_spike=0.05, **options))
    for limit in (4, 0.06):
        assert delivery.accept(previous=tmp_path, output=tmp_path, max_spike=limit, **options).tiles.read == 0


def test_a_raised_limit_counts_the_spikes_that_are_not_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(spikes, "_LISTED_IN_ALL", 8)
    delivery = Delivery(tmp_path, (1, 1))
    z, sizes = np.full((EDGE, EDGE), 1.0), np.arange(4.125, 9, 0.25)
    z[5, 2 : 2 + 3 * len(sizes) : 3] += sizes
    delivery.put(0, 0, z)
    delivery.accept(output=tmp_path / "first")
    # Sizes are kept to the centimetre, so only a limit that lies within a spike's own needs its tile.
    for limit, read in {5: 0, 5.12: 0, 5.13: 0, 5.2001: 0, 5.126: 1, 8.5: 0, 20: 0}.items():
        again = delivery.accept(previous=tmp_path / "first", max_spike=limit)
        assert (again.findings, again.tiles.read) == (delivery.accept(max_spike=limit).findings, read)
        if (count := (sizes > limit).sum()) > 4:
            assert f"It has {count} spikes" in again.findings[0].message


def test_a_limit_that_makes_a_filled_hole_ground_reads_that_tile(tmp_path):
    delivery = Delivery(tmp_path, (2, 2), nodata=None)
    z = delivery.cells(1, 1)
    z[10:30, 10:30] = 0
    tile = delivery.put(1, 1, z)
    assert found(delivery.accept(output=tmp_path / "first")) == {tile: {"void"}}
    for limit, read in {20: 0, 60: 1}.items():
        again = delivery.accept(previous=tmp_path / "first", max_spike=limit)
        assert again.tiles.read == read
        assert_as_fresh(again, delivery.accept(max_spike=limit))


def test_a_new_tile_that_overlaps_is_seen_by_the_old_one(tmp_path):
    delivery = Delivery(tmp_path, (2, 2))
    tile = raised(delivery, (1, 1), np.s_[20:40, 20:40], np.nan)
    assert found(delivery.accept(output=tmp_path / "first")) == {tile: {"void"}}
    delivery.path(1, 1).rename(tmp_path / "aside.tif")
    delivery.put(1, 1)
    delivery.path(1, 1).rename(delivery.folder / "patch.tif")
    (tmp_path / "aside.tif").rename(delivery.path(1, 1))
    assert_as_fresh(delivery.accept(previous=tmp_path / "first"), delivery.accept())


def test_a_resumed_run_may_be_judged_otherwise(judged_once, tmp_path, monkeypatch, decoded):
    delivery, options = judged_once
    judging = {"waive": ["void"], "max_spike": 10, "tolerance": 0.5, "require": ["rmse<=1"], "standard": "usgs-ql2"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(accept_run, "in_order", lambda *_: signal.raise_signal(signal.SIGINT))
        delivery.accept(output=tmp_path, resume=True, **options)
    again = delivery.accept(output=tmp_path, resume=True, **options | judging)
    assert (again.tiles.read, "resume-discarded" in codes(again)) == (0, False)
    assert_as_fresh(again, delivery.accept(**options | judging))


@pytest.mark.parametrize("failing", ["cells", "checksum"])
def test_a_fault_around_the_data_is_no_finding(tmp_path, monkeypatch, failing):
    delivery, fetch, opened = Delivery(tmp_path, (2, 2)), ChunkCache._fetch, Path.open

    def no_answer(cache, tile, window):
        if tile.name.endswith(name(1, 0)):
            raise RunError("The server does not answer.")
        return fetch(cache, tile, window)

    def bad_disk(path, *arguments, **options):
        if path.name == name(1, 0):
            raise OSError(errno.EIO, "Input/output error")
        return opened(path, *arguments, **options)

    monkeypatch.setattr(*((ChunkCache, "_fetch", no_answer) if failing == "cells" else (Path, "open", bad_disk)))
    with pytest.raises(RunError, match=r"does not answer|Input/output error"):
        delivery.accept()


def test_what_a_flag_settles_is_told_by_its_code_and_not_by_its_words(tmp_path):
    with pytest.raises(InputError, match="furlong is not a unit"):
        Delivery(tmp_path, (1, 2)).accept(dem_unit="furlong")
    (tmp_path / "odd").mkdir()
    (tmp_path / "odd/tile--dem-1.tif").write_text("no raster")
    assert found(demcompare.accept(tmp_path / "odd", report=False)) == {"tile--dem-1.tif": {"unreadable"}}
