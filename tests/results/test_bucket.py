"""A result in a bucket: as on a disk, and whole whatever cuts a run short."""

import itertools
import json
import threading
from pathlib import Path

import numpy as np
import pytest

import demcompare
from demcompare import InputError, RunError
from demcompare.engine import saved_work
from demcompare.io import manifest, store
from demcompare.io.store import buckets
from demcompare.results import bucket_lock
from demcompare.results.folder import owning, recover
from tests.engine.test_scale import counting_tasks
from tests.making import assert_same, codes, write, write_tiles
from tests.workflows.test_raster_formats import DEM, QUICK, REFERENCE, dh, files, read  # noqa: F401


@pytest.fixture(autouse=True)
def quick_lock(monkeypatch, tmp_path):
    monkeypatch.setattr(bucket_lock, "BEAT", 0.2)
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.glob("*:"))


def names(bucket, prefix="out"):
    return {key.removeprefix(f"{prefix}/") for key in bucket.keys(f"{prefix}/")}


def test_a_saved_result_loads_alike(bucket):
    stored = demcompare.load(Path(__file__).parents[1] / "format_1/compare")
    # pathlib makes one slash of the two.
    stored.save(Path(f"{bucket.url}/out/"))
    for place in (f"{bucket.url}/out", f"{bucket.url}/out/metrics.json", f"/vsis3/{bucket.name}/out/"):
        loaded = demcompare.load(place)
        assert (loaded, loaded._drawing.arrays.keys()) == (stored, stored._drawing.arrays.keys())
    with pytest.raises(InputError, match="does not exist"):
        demcompare.load(f"{bucket.url}/other")


@pytest.mark.parametrize("option", ["output", "save_dh"])
@pytest.mark.parametrize("place", ["{}-absent/a", "{}//a", "http://127.0.0.1:9/a", "gcs://b/a", "/vsimem/a"])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(bucket, files, option, place):  # noqa: F811
    with counting_tasks() as calls, pytest.raises(InputError) as raised:
        demcompare.compare(*files, **{option: f"{place.format(bucket.url)}.tif"}, coregister=True)
    assert (raised.value.code, calls) == ("output-refused", [])


@pytest.mark.slow
def test_each_run_replaces_the_earlier_ones_files_and_no_others(bucket, files, tmp_path):  # noqa: F811
    out, mine = f"{bucket.url}/out", {"notes.txt", "dh/notes.txt", "zones.csv"}
    for form, name in (("tiles", "dh.vrt"), ("zarr", "dh.zarr"), ("tiff", "dh.tif")):
        result = demcompare.change(*files, output=out, coregister=False, raster_format=form, **QUICK)
        copy = bucket.download("out", tmp_path / form)
        np.testing.assert_array_equal(read(copy / name), dh())
        listed = json.loads((copy / manifest.MANIFEST).read_text())["files"]
        assert sorted(manifest.own_files(copy)) == sorted(listed)
        assert {path.name for path in copy.glob("*.*")} - mine == {
            *("metrics.json", manifest.MANIFEST, name, name.replace("dh", "sigma"), "hypsometry.csv", "drawing.npz")
        } | listed.keys() & {"zones.gpkg"}
        for own in mine:
            store.put(f"{out}/{own}", b"mine, or edited")
    assert demcompare.load(out).to_dict() == result.to_dict()
    demcompare.compare(f"{out}/dh.tif", files[1], output=out, exact=False, **QUICK)
    assert names(bucket) == {"metrics.json", manifest.MANIFEST, "dh.tif", *mine}
    with pytest.raises(InputError, match="overwrite the input"):
        demcompare.change(f"/vsis3/{bucket.name}/out/dh.tif", files[1], output=out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "place"), [("{}/out", "{}/out/a/dh.vrt"), ("out", "{}/a/dh.zarr"), ("{}/out", "a/dh.tif")]
)
def test_a_run_resumes_with_its_rasters(bucket, files, tmp_path, output, place):  # noqa: F811
    options = {"output": output.format(bucket.url), "save_dh": place.format(bucket.url), "exact": False, **QUICK}
    with counting_tasks() as whole:
        expected = demcompare.compare(*files, resume=True, **options)
    before = set(bucket.keys())
    for _ in range(2):
        with counting_tasks(fail_at=1), pytest.raises(KeyboardInterrupt):
            demcompare.compare(*files, resume=True, **options)
    with counting_tasks() as rest:
        result = demcompare.compare(*files, resume=True, **options)
    assert (len(rest), set(bucket.keys())) == (len(whole) - 2, before)
    assert_same(result, expected)
    assert not [key for key in before if "unfinished" in key or "partial" in key or "lock" in key]
    for prefix in ("out", "a"):
        bucket.download(prefix, tmp_path / prefix)
    np.testing.assert_array_equal(read(tmp_path / place.removeprefix("{}/")), dh())


def test_saved_work_outlasts_a_kill_and_does_not_pile_up(bucket, monkeypatch):
    monkeypatch.setattr(saved_work, "_LONGEST_UNSENT", 0)
    work = saved_work.Resumption(bucket.url, "a run").work
    for number in range(4):
        work.put("total", b"%d" % number)
        work.put(f"piece {number % 2}", b"x")
        work.commit()
    assert len(bucket.keys()) == 1 + 2 + 3
    later = saved_work.Resumption(bucket.url, "a run")
    assert (later.work.get("total"), later.work.get("piece 1"), later.notices) == (b"3", b"x", [])
    other = saved_work.Resumption(bucket.url, "another")
    assert (other.work.get("total"), other.notices[0].code, len(bucket.keys())) == (None, "resume-discarded", 1)
    for opened in (work, later.work, other.work):
        opened.close()


@pytest.mark.slow
def test_every_option_that_names_a_result_takes_a_url(bucket, tmp_path):
    delivery, out = write_tiles(tmp_path / "tiles", REFERENCE[:, :200], 100)[0].parent, f"{bucket.url}/out"
    first = demcompare.accept(delivery, output=out, resume=True, **QUICK)
    second = demcompare.accept(delivery, output=out, previous=out, **QUICK)
    assert (first.tiles.read, second.tiles.read, codes(second) & {"previous-discarded"}) == (4, 0, set())
    assert len(demcompare.redraw(out).to_geopandas("tiles")) == 4
    assert {"report.html", "tiles.csv"} <= names(bucket)
    pair = write(tmp_path / "a.tif", DEM[:, :300]), write(tmp_path / "b.tif", REFERENCE[:, :300])
    correction = demcompare.compare(*pair, output=out, coregister=True, filter_ground=True, **QUICK).correction
    assert "dtm.tif" in names(bucket)
    assert demcompare.correct(pair[0], correction=out, output=out, **QUICK).correction == correction
    assert names(bucket) == {"metrics.json", manifest.MANIFEST, "correction.json", "corrected.tif"}


def deliver(out, run, own):
    with owning(out) as outputs:
        for name in ("metrics.json", "report.html", own):
            (outputs.staging / name).write_text(run)
        (tiles := outputs.raster("dh.vrt")).file.write_text(run)
        store.put(f"{tiles.folder}/dh_0_{len(own)}.tif", run.encode())


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_kill_at_any_request_leaves_the_old_result_or_the_new(bucket, monkeypatch):
    monkeypatch.setattr(bucket_lock, "_BEATS_MISSED", 0)
    monkeypatch.setattr(bucket_lock, "BEAT", 0.01)
    monkeypatch.setattr(bucket_lock.BucketLock, "_beat", lambda *_: None)
    survivors, own = [], {"old": "a.csv", "new": "bb.csv"}

    def visible(prefix):
        return {
            name: store.read(f"{bucket.url}/{prefix}/{name}").decode()
            for name in names(bucket, prefix)
            if name[0] != "."
        }

    for moment in itertools.count(step=3):
        out, writes = f"{bucket.url}/{moment}", itertools.count()
        deliver(out, "old", own["old"])

        def mortal(request, writes=writes, moment=moment):
            def asked(*given):
                if next(writes) >= moment:
                    raise Killed
                return request(*given)

            return asked

        try:
            with monkeypatch.context() as patch:
                for name in ("put", "copy", "delete"):
                    patch.setattr(buckets, name, mortal(getattr(buckets, name)))
                deliver(out, "new", own["new"])
            break
        except Killed:
            assert set(visible(moment).values()) == {visible(moment)["metrics.json"]}
        recover(out)
        survivors.append(run := visible(moment)["metrics.json"])
        expected = ["metrics.json", "report.html", "dh.vrt", own[run], f"dh/dh_0_{len(own[run])}.tif"]
        assert visible(moment) == dict.fromkeys(expected, run)
    assert min(survivors.count("old"), survivors.count("new")) > 1


def test_a_live_lock_refuses_and_a_dead_one_is_taken_over(bucket):
    with owning(bucket.url), pytest.raises(InputError, match="Another run"), owning(bucket.url):
        pass
    store.put(f"{bucket.url}/{bucket_lock.NAME}", b"of a run that was killed")
    deliver(bucket.url, "new", "a.csv")
    assert not bucket.keys(bucket_lock.NAME)
    assert not [thread for thread in threading.enumerate() if "_beat" in thread.name]


def test_a_run_that_has_lost_its_lock_delivers_nothing(bucket, monkeypatch):
    monkeypatch.setattr(bucket_lock, "BEAT", 60)

    def overtaken():
        with owning(bucket.url) as outputs:
            (outputs.staging / "metrics.json").write_text("late")
            store.put(f"{bucket.url}/{bucket_lock.NAME}", b"of another run")

    with pytest.raises(RunError, match="taken over"):
        overtaken()
    assert bucket.keys() == [bucket_lock.NAME]
