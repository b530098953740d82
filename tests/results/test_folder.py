"""A result folder tells the truth about one run."""

import functools
import itertools
import json
import os
import shutil
import sys
import warnings
from pathlib import Path

import pytest

import demcompare
from demcompare import InputError
from demcompare.io import manifest
from demcompare.results.folder import owning, recover
from tests.making import assert_same, command, pair, write, write_tiles

DEM, REFERENCE = pair()
FORMAT_1 = Path(__file__).parents[1] / "format_1"


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "dem.tif", DEM), write(tmp_path / "reference.tif", REFERENCE)


def listed(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def snapshot(folder):
    return {name: (folder / name).read_bytes() for name in listed(folder)}


@pytest.mark.parametrize("dh", ["dh.tif", "rasters/dh.zarr"])
def test_a_later_run_removes_the_earlier_ones_files_and_no_others(tmp_path, files, dh):
    out = tmp_path / "out"
    options = {"coregister": True, "tables": True, "find_gross_errors": "3rmse", "save_dh": out / dh}
    demcompare.compare(*files, output=out, report=False, **options)
    for name in ("notes.txt", "tables/mine.csv", "tables/overall.csv", "dtm.tif"):
        (out / name).write_text("the user's own, or edited")
    demcompare.compare(*files, output=out, report=False)
    assert listed(out) == {"metrics.json", "notes.txt", "tables/mine.csv", "tables/overall.csv", "dtm.tif"}
    assert not (out / "rasters").exists()


def test_what_a_run_reads_stays(tmp_path, files):
    out = tmp_path / "out"
    demcompare.correct(*files, output=out, report=False)
    before = snapshot(out)
    demcompare.compare(out / "corrected.tif", files[1], output=out, correction=out / "correction.json", report=False)
    assert all(snapshot(out)[name] == before[name] for name in ("corrected.tif", "correction.json"))
    demcompare.compare(*files, output=out, report=False)
    assert listed(out) == {"metrics.json"}


def test_the_files_of_a_folder_of_the_first_release_are_known(tmp_path, files):
    out = shutil.copytree(FORMAT_1 / "compare", tmp_path / "out")
    for name in ("correction.json", "report.html", "corrected.tif", "buildings.gpkg"):
        (out / name).write_text("x")
    demcompare.compare(*files, output=out, report=False)
    assert listed(out) == {"metrics.json", "corrected.tif", "buildings.gpkg"}


def test_a_list_of_files_cannot_reach_outside_its_folder(tmp_path, files):
    (out := tmp_path / "out").mkdir()
    names = {"../dem.tif": None, str(files[0]): None, "..": "folder", ".": "folder"}
    (out / manifest.MANIFEST).write_text(json.dumps({"format": 1, "files": names}))
    assert manifest.own_files(out) == []


def test_a_second_run_at_the_same_time_is_refused(tmp_path, files):
    with owning(tmp_path / "out") as first:
        (first.staging / "metrics.json").write_text("the first")
        done = command("compare", *files, "-o", tmp_path / "out")
        with pytest.raises(InputError, match="Another run"):
            demcompare.load(FORMAT_1 / "plan").save(tmp_path / "out")
    assert (done.returncode, "Another run" in done.stderr) == (2, True)
    assert snapshot(tmp_path / "out") == {"metrics.json": b"the first"}


def test_an_interrupt_at_any_moment_of_the_delivery_replaces_nothing(tmp_path, files, monkeypatch):
    options = {"output": tmp_path / "out", "save_dh": tmp_path / "elsewhere/dh.tif", "report": False, "exact": False}
    demcompare.compare(*files, find_gross_errors="5std", **options)
    before, rename = snapshot(tmp_path), Path.replace
    for moment in itertools.count():
        calls = itertools.count()

        def interrupted(source, target, calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt
            return rename(source, target)

        monkeypatch.setattr(Path, "replace", interrupted)
        try:
            demcompare.compare(*files, max_dh=0.5, **options)
        except KeyboardInterrupt:
            assert snapshot(tmp_path) == before, moment
        else:
            break
    assert moment > 5
    assert snapshot(tmp_path)["elsewhere/dh.tif"] != before["elsewhere/dh.tif"]


@pytest.mark.parametrize("source", ["", "*.tif"])
def test_our_own_rasters_never_become_tiles(tmp_path, files, source):
    delivery = write_tiles(tmp_path / "delivery", DEM, 80)[0].parent
    clean = demcompare.compare(delivery, files[1], save_dh=delivery / "a.tif", report=False)
    demcompare.compare(delivery, files[1], save_dh=delivery / "a.zarr", report=False)
    for _ in range(2):
        demcompare.correct(delivery / source, files[1], output=delivery, report=False)
    assert_same(demcompare.compare(delivery / source, files[1], report=False), clean)
    assert demcompare.info(delivery / "a.tif").sample.median == pytest.approx(clean.overall.median)


def test_dh_cannot_take_the_name_of_another_output(tmp_path, files):
    with pytest.raises(InputError, match="writes itself"):
        demcompare.dry_run(*files, output=tmp_path, save_dh=tmp_path / "accuracy_map.tif")


def deliver(out, elsewhere, run, names):
    """A result whose every file says which run wrote it."""
    with owning(out) as outputs:
        for name in names:
            (outputs.staging / name).parent.mkdir(exist_ok=True)
            (outputs.staging / name).write_text(run)
        outputs.stand_in(elsewhere / "dh.tif").write_text(run)
        (store := outputs.stand_in(out / "dh.zarr")).mkdir()
        (store / "0.0").write_text(run)


def was_killed(action, moment):
    """Runs it in a process that ends, with no cleaning up, before its rename or removal of that number."""
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if not child:
        calls = itertools.count()
        steps = ("os.rename", "os.remove", "os.rmdir")
        sys.addaudithook(lambda event, _: event in steps and next(calls) == moment and os._exit(9))
        try:
            action()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def visible(folder):
    return {name: text.decode() for name, text in snapshot(folder).items() if "/." not in f"/{name}"}


@pytest.mark.parametrize("reader", ["load", "a killed load", "the next run"])
@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_the_old_result_or_the_new(tmp_path, reader):
    names = {"old": ["metrics.json", "report.html", "tables/a.csv"], "new": ["metrics.json", "report.html", "b.tif"]}
    survivors = []
    for moment in itertools.count():
        home = tmp_path / str(moment)
        out = home / "out"
        deliver(out, home, "old", names["old"])
        if not was_killed(functools.partial(deliver, out, home, "new", names["new"]), moment):
            break
        survivors.append(run := (out / "metrics.json").read_text())
        assert set(visible(home).values()) == {run}
        if reader == "the next run":
            with pytest.raises(ZeroDivisionError), owning(out):
                _ = 1 / 0
        else:
            for later in itertools.count() if reader == "a killed load" else ():
                if not was_killed(functools.partial(recover, out), later):
                    break
            with pytest.raises(InputError, match="not JSON"):
                demcompare.load(out)
        assert visible(home) == dict.fromkeys(
            ["dh.tif", "out/dh.zarr/0.0", *(f"out/{name}" for name in names[run])], run
        )
        deliver(out, home, "last", ["metrics.json"])
        assert listed(home) == {"dh.tif", "out/dh.zarr/0.0", "out/metrics.json", f"out/{manifest.MANIFEST}"}
    assert min(survivors.count("old"), survivors.count("new")) > 5


def test_a_journal_cannot_reach_outside_its_folder(tmp_path, files):
    out = shutil.copytree(FORMAT_1 / "compare", tmp_path / "out")
    (out / ".unfinished").mkdir()
    (out / ".unfinished/x").write_text("x")
    moves = [["absent", "metrics.json"], ["../dem.tif", "taken.tif"], [".unfinished/x", "../planted"]]
    (out / ".unfinished/journal.json").write_text(json.dumps([[], moves]))
    demcompare.load(out)
    assert {path.name for path in tmp_path.iterdir()} == {"dem.tif", "reference.tif", "out"}
