"""Redeliveries, resumed runs, clusters, and what is written."""

import os
import shutil
import signal

import numpy as np
import pyogrio
import pytest

import demcompare
from demcompare.workflows.accept import run as accept_run
from tests.deliveries import EDGE, Delivery, found, name
from tests.making import assert_same, codes, command


def assert_as_fresh(again, fresh):
    assert (again.findings, again.coverage, again.redeliver) == (fresh.findings, fresh.coverage, fresh.redeliver)
    assert again.tables()["tiles"].equals(fresh.tables()["tiles"])
    if fresh.reference:
        rows = (
            [each.overall, *each.slope.classes, *each.aspect.classes] for each in (again.reference, fresh.reference)
        )
        for got, want in zip(*rows, strict=True):
            assert (got.n, got.rmse or 0) == (want.n, pytest.approx(want.rmse or 0, rel=1e-6))
            for key in ("median", "nmad", "le95") if got.n else ():
                bound = sum(dict(each.error_bound or {}).get(key, 0) for each in (got, want))
                assert getattr(got, key) == pytest.approx(getattr(want, key), abs=bound + 1e-7), key


def test_only_what_changed_is_read_with_its_neighbours(delivery, tmp_path, decoded):
    delivery.lift(0.5, (0, 0), (4, 4))
    delivery.accept(output=tmp_path / "first")
    delivery.put(0, 0)
    delivery.lift(-0.5, (0, 4))
    os.utime(delivery.path(2, 2), (1, 1))
    decoded.clear()
    again = delivery.accept(previous=tmp_path / "first")
    assert decoded == {name(*place) for place in ((0, 0), (0, 1), (1, 0), (0, 4), (0, 3), (1, 4))}
    assert again.since_previous.to_dict() == {
        "mended": [name(0, 0)],
        "still_failing": [name(4, 4)],
        "newly_failing": [name(0, 4)],
        "withdrawn": [],
        "changed": [name(0, 4)],
        "cleared": [],
    }
    assert_as_fresh(again, delivery.accept())


@pytest.mark.slow
def test_a_chain_of_redeliveries_into_one_folder(tmp_path):
    delivery, out = Delivery(tmp_path, (6, 6), edge=128), tmp_path / "out"
    options = {"reference": delivery.reference(), "tolerance": 0.2, "tile_index": delivery.index()}
    z = delivery.cells(2, 2)
    z[40, -1] += 8
    delivery.put(2, 2, z)
    delivery.path(2, 3).unlink()
    delivery.path(0, 0).write_text("lost")
    delivery.put(4, 4, delivery.cells(4, 4) * 100)
    delivery.accept(output=out, **options)
    beside = delivery.cells(2, 3)
    # The two cells together are too low for a group that fails.
    beside[40, 0] += 8
    steps = [
        (lambda: delivery.put(2, 3, beside), [name(2, 3)]),
        (lambda: delivery.put(4, 4), [name(4, 4)]),
        (lambda: delivery.put(0, 0), [name(0, 0)]),
        (lambda: delivery.path(5, 2).unlink(), []),
    ]
    for change, mended in steps:
        change()
        again = delivery.accept(output=out, previous=out, **options)
        assert (again.since_previous.mended, "previous-discarded" in codes(again)) == (mended, False)
        assert again.tiles.read <= 3
        assert_as_fresh(again, delivery.accept(**options))


def test_a_copy_elsewhere_is_known_by_its_checksums(delivery, tmp_path, decoded):
    delivery.accept(output=tmp_path / "first")
    shutil.copytree(delivery.folder, tmp_path / "second", copy_function=shutil.copyfile)
    decoded.clear()
    again = demcompare.accept(tmp_path / "second", previous=tmp_path / "first", report=False)
    assert (again.accepted, again.tiles.read, decoded) == (True, 0, set())


def test_a_change_that_keeps_the_size_is_seen(tmp_path):
    delivery = Delivery(tmp_path, compress=None)
    delivery.accept(output=tmp_path / "first")
    raised = delivery.lift(1, (2, 2))
    assert found(delivery.accept(previous=tmp_path / "first")) == raised


@pytest.mark.parametrize("change", ["setting", "reference", "state"])
def test_anything_else_that_changed_has_all_read_again(delivery, tmp_path, change):
    options = {"reference": delivery.reference(), "tolerance": 0.2}
    delivery.accept(output=tmp_path / "first", **options)
    if change == "setting":
        options["max_spike"] = 0.03
    elif change == "reference":
        delivery.truth += 1
        delivery.reference()
    else:
        (tmp_path / "first/inspection.sqlite").write_bytes(b"damaged" * 999)
    again = delivery.accept(previous=tmp_path / "first", **options)
    assert (again.tiles.read, "previous-discarded" in codes(again)) == (25, True)
    assert_as_fresh(again, delivery.accept(**options))


def test_an_exact_pass_can_be_asked_for(tmp_path):
    delivery = Delivery(tmp_path, (4, 4), edge=128)
    reference = delivery.reference()
    delivery.accept(reference=reference, output=tmp_path / "first")
    delivery.lift(0.4, (0, 0))
    again = delivery.accept(reference=reference, previous=tmp_path / "first", exact=True)
    fresh = delivery.accept(reference=reference, exact=True)
    assert_same(again.reference, fresh.reference, keys=["overall"])
    assert_as_fresh(again, fresh)


def test_a_stopped_run_goes_on(delivery, tmp_path, monkeypatch):
    delivery.lift(0.5, (1, 1))
    options = {"reference": delivery.reference(), "output": tmp_path / "out", "resume": True}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(accept_run, "in_order", lambda *_: signal.raise_signal(signal.SIGINT))
        delivery.accept(**options)
    delivery.put(1, 1)
    delivery.lift(0.5, (3, 3))
    assert_as_fresh(delivery.accept(**options), delivery.accept(reference=options["reference"]))


def test_workers_and_blocks_change_nothing(delivery):
    delivery.lift(0.5, (1, 1), (3, 4))
    delivery.put(2, 2, np.full((EDGE, EDGE), np.nan))
    delivery.path(4, 0).write_bytes(delivery.path(4, 0).read_bytes()[:2000])
    options = {"reference": delivery.reference(), "points": delivery.points(), "area": delivery.area()}
    expected = delivery.accept(workers=1, **options)
    for place in ({"workers": 3, "chunk": 64}, {"processes": 2}):
        result = delivery.accept(**options, **place)
        assert_as_fresh(result, expected)
        assert_same(result.reference, expected.reference)


def test_the_command_and_its_files(delivery, tmp_path):
    out, area = tmp_path / "out", delivery.area()
    dry = command("accept", delivery.folder, "--dry-run", "--json")
    assert f'"cells": {25 * EDGE**2}' in dry.stdout
    clean = command("accept", delivery.folder, "-o", out, "--area", area, "--no-report")
    assert (clean.returncode, (out / "redeliver.txt").read_text()) == (0, "")
    assert "Accepted: 25 tiles. Coverage is 100%. Not tested: accuracy" in clean.stdout
    delivery.lift(0.5, (1, 1))
    (tmp_path / "job.toml").write_text('command = "accept"\ndelivery = "tiles"\noutput = "out"\nstandard = "usgs-ql2"')
    rejected = command("run", tmp_path / "job.toml", "--no-report")
    assert (rejected.returncode, (out / "redeliver.txt").read_text()) == (3, f"{name(1, 1)}\n")
    assert name(1, 1) in rejected.stdout
    assert [pyogrio.read_info(out / f"{layer}.gpkg", layer)["features"] for layer in ("tiles", "findings")] == [25, 1]
    demcompare.load(out).save(tmp_path / "copy")
    assert len(demcompare.load(tmp_path / "copy").tables()["tiles"]) == 25


def test_a_result_inside_the_delivery_is_no_tile(delivery):
    for _ in range(2):
        result = delivery.accept(reference=delivery.reference(), output=delivery.folder / "qa")
        assert (result.accepted, result.tiles.total) == (True, 25)


def test_the_demo_finds_what_it_planted(tmp_path):
    result = demcompare.demo(delivery=True, output=tmp_path, report=False)
    assert result.redeliver == sorted(each.tile for each in result.planted)
    assert all(each.code in result.found_in(each.tile) for each in result.planted)
    noted = {(note.tile, note.code) for note in result.findings if note.severity == "note"}
    assert {(fault.tile, fault.code) for fault in result.planted_notes} <= noted
    assert demcompare.load(tmp_path).to_dict() == result.to_dict()
    shutil.copytree(tmp_path / "demo_mended", tmp_path / "demo_tiles", dirs_exist_ok=True)
    assert demcompare.accept(tmp_path / "demo_tiles", water=tmp_path / "demo_water.gpkg", report=False).accepted


def test_a_tile_that_is_taken_out_is_not_mended_but_a_renamed_one_is(tmp_path):
    delivery = Delivery(tmp_path, (4, 4))
    delivery.lift(0.5, (0, 1), (3, 2))
    delivery.accept(output=tmp_path / "first")
    delivery.path(0, 1).unlink()
    delivery.put(3, 2)
    delivery.path(3, 2).rename(delivery.folder / "second try.tif")
    again = delivery.accept(previous=tmp_path / "first")
    assert (again.since_previous.mended, again.since_previous.withdrawn) == ([name(3, 2)], [name(0, 1)])
    assert (again.tiles.read, codes(again)) == (1, {"tiles-withdrawn"})
