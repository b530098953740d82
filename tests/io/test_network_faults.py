"""A fault of the network is never a void, a finding or a figure."""

import base64
import gc
import shutil
import traceback
from urllib.parse import unquote

import numpy as np
import pytest
import rasterio

import demcompare
from demcompare import InputError, RunError
from demcompare.io.store import answers, ranges, web
from tests import range_server
from tests.deliveries import Delivery, found, name
from tests.io import forms, test_point_formats
from tests.io.forms import WITH_HOLE, assert_reads_as
from tests.io.test_remote import ONLY_ON_DISK
from tests.making import labelled, pair, write
from tests.workflows import test_altimetry

DEM, REFERENCE = pair((300, 400), voids=False)
QUICK = {"report": False, "exact": False}
STAND_IN = "http://127.0.0.1/"


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "PATIENCE", 0.3)
    monkeypatch.setattr(answers, "FIRST_WAIT", 0.01)
    with range_server.serving(tmp_path) as address:
        yield address


def listed(url, folder, form="{url}/{path}"):
    lines = (form.format(url=url, path=f"{folder.name}/{tile.name}") for tile in sorted(folder.glob("*.tif")))
    (folder.parent / "tiles.txt").write_text("\n".join(lines))
    return folder.parent / "tiles.txt"


@pytest.mark.parametrize(("make", "pattern"), [(forms.with_mask_file, "msk"), (forms.with_aux_xml, "aux")])
def test_a_sidecar_that_does_not_answer_is_not_absent(tmp_path, url, make, pattern):
    dem = f"{url}/{make(tmp_path).name}"
    for fault in ("drop", "page"):
        range_server.fail(tmp_path, pattern, fault)
        assert_reads_as(dem, WITH_HOLE)
    range_server.fail(tmp_path, pattern, 503, times=1000)
    with pytest.raises(RunError, match=pattern):
        demcompare.info(dem)


def test_a_mask_inside_the_file_is_not_lost(tmp_path, url):
    """Its directory lies at the file's end, and GDAL passes over one that it cannot read."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(write(tmp_path / "dem.tif", DEM), "r+") as file:
        file.write_mask(np.arange(400) < np.full((300, 1), 100))
    range_server.fail(tmp_path, "tif [1-9]", times=1)
    assert demcompare.compare(f"{url}/dem.tif", labelled(REFERENCE), **QUICK).overall.n == 300 * 100
    range_server.fail(tmp_path, "tif [1-9]", times=1000)
    with pytest.raises(RunError) as stop:
        demcompare.info(f"{url}/dem.tif")
    assert stop.value.code == "no-answer"


@pytest.mark.parametrize("fault", [503, "drop", "page", 404, 403])
def test_a_tile_whose_cells_do_not_come_is_no_finding(tmp_path, url, fault):
    delivery = Delivery(tmp_path, (2, 2), edge=128, compress="none")
    range_server.fail(tmp_path, f"{name(1, 1)} [1-9]", fault, times=1000)
    with pytest.raises(RunError, match=name(1, 1)):
        demcompare.accept(listed(url, delivery.folder), report=False)


def test_a_web_page_stands_for_an_absent_sidecar_but_never_for_an_absent_tile(tmp_path, url):
    tiles = listed(url, Delivery(tmp_path, (2, 2)).folder)
    range_server.fail(tmp_path, "msk|aux", "page", times=1000)
    assert found(demcompare.accept(tiles, report=False)) == {}
    range_server.fail(tmp_path, name(1, 1), "page", times=1000)
    with pytest.raises(InputError, match="web page"):
        demcompare.accept(tiles, report=False)


def test_absent_and_damaged_tiles_are_findings_as_on_disk(tmp_path, url):
    delivery = Delivery(tmp_path, (3, 3))
    tiles, cut = listed(url, delivery.folder), delivery.path(0, 0)
    on_disk = tmp_path / "on-disk.txt"
    on_disk.write_text(tiles.read_text().replace(f"{url}/", ""))
    cut.write_bytes(cut.read_bytes()[:-2000])
    delivery.path(1, 1).unlink()
    local, remote = (found(demcompare.accept(path, report=False)) for path in (on_disk, tiles))
    assert remote == {tile.removeprefix("tiles/"): codes for tile, codes in local.items()}
    assert remote[name(0, 0)] == {"unreadable"}


def test_a_login_holds_for_sidecars_and_without_one_nothing_is_absent(tmp_path, url, monkeypatch):
    dem = f"{url}/{forms.with_aux_xml(tmp_path).name}"
    (tmp_path / "login").write_text("Basic " + base64.b64encode(b"me:dummy").decode())
    with pytest.raises(InputError, match="login"):
        demcompare.info(dem)
    assert "dummy" not in assert_reads_as(dem.replace("//", "//me:dummy@"), WITH_HOLE).to_json()
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password dummy\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert_reads_as(dem, WITH_HOLE)


def test_403_is_absent_for_zarr_metadata_but_not_for_a_chunk(tmp_path, url):
    labelled(DEM).to_dataset(name="z").to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"z": {"chunks": (99, 99)}})
    (tmp_path / "absent").write_text("403")
    assert demcompare.compare(f"{url}/a.zarr", labelled(REFERENCE), **QUICK).overall.n == DEM.size
    (tmp_path / "a.zarr/z/1.1").unlink()
    with pytest.raises(InputError, match="403"):
        demcompare.compare(f"{url}/a.zarr", labelled(REFERENCE), **QUICK)


def test_a_zarr_store_that_is_gone_has_no_voids(tmp_path, url):
    labelled(DEM).to_dataset(name="z").to_zarr(tmp_path / "a.zarr", zarr_format=2)
    lazy = demcompare.difference(f"{url}/a.zarr", labelled(REFERENCE))
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(RunError, match="gone"):
        lazy.compute()


def test_a_server_without_ranges(tmp_path, url):
    size = write(tmp_path / "dem.tif", DEM, tiled=True).stat().st_size
    (tmp_path / "whole").write_text("yes")
    assert demcompare.compare(f"{url}/dem.tif", labelled(REFERENCE), **QUICK).overall.n == DEM.size
    # Once more at the end, for its version.
    assert sum(sent for sent, _ in range_server.requests_since(tmp_path)) == 2 * size


def test_urls_that_differ_in_their_query_are_tiles_whose_names_outlast_a_signature(tmp_path, url):
    delivery, names = Delivery(tmp_path, (2, 2)), []
    delivery.lift(1.0, (0, 0))
    for signature in ("first", "second"):
        tiles = listed(url, delivery.folder, "{url}/download?id={path}&sig=" + signature)
        result = demcompare.accept(tiles, report=False)
        assert (result.tiles.total, signature in result.to_json()) == (4, False)
        names.append(found(result))
    assert names[0] == names[1] != {}


def test_a_small_tile_takes_three_requests(tmp_path, url):
    delivery = Delivery(tmp_path, (4, 4), edge=32)
    assert demcompare.accept(listed(url, delivery.folder), report=False).tiles.total == 16
    assert len(range_server.requests_since(tmp_path)) == 3 * 16


def in_small_requests(folder, monkeypatch):
    """Stands in for a server. The request whose number is in `failing` gets no answer, and is not made again."""
    counted, failing = [], set()

    def get(url, span):
        counted.append(url)
        if len(counted) in failing:
            raise answers.NoAnswer("the line is down")
        if not (path := folder / unquote(url.removeprefix(STAND_IN))).is_file():
            raise answers.Refusal(404)
        content, span = path.read_bytes(), span or range(path.stat().st_size)
        return answers.Part(span.start, content[span.start : span.stop], answers.Version(len(content), path.name), 0)

    monkeypatch.setattr(web, "get", get)
    monkeypatch.setattr(answers, "PATIENCE", 0)
    for size in ("FIRST_READ", "_LARGEST_REQUEST"):
        monkeypatch.setattr(ranges, size, 700)
    return counted, failing


def assert_right_or_stopped(check, folder, monkeypatch):
    """Libraries take a failed read for damage, for the file's end or for an absent sidecar, each in its own way."""
    counted, failing = in_small_requests(folder, monkeypatch)
    check()
    stops = []
    for number in np.unique(np.linspace(1, len(counted), 7).round()).astype(int).tolist():
        counted.clear()
        failing.clear()
        failing.add(number)
        try:
            check()
        except RunError as stop:
            stops.append(stop.code)
    assert set(stops) == {"no-answer"}


@pytest.mark.slow
@pytest.mark.parametrize("form", [form for form in forms.FORMS if form not in ONLY_ON_DISK])
def test_no_reader_of_rasters_hides_a_failed_request(tmp_path, monkeypatch, form):
    make, expected = forms.FORMS[form]
    dem = STAND_IN + make(tmp_path).name
    assert_right_or_stopped(lambda: assert_reads_as(dem, expected), tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("form", test_point_formats.FORMS)
def test_no_reader_of_points_hides_a_failed_request(tmp_path, monkeypatch, form):
    survey = STAND_IN + test_point_formats.FORMS[form](tmp_path).name
    assert_right_or_stopped(lambda: test_point_formats.assess(survey), tmp_path, monkeypatch)


@pytest.mark.parametrize("name", ["a.h5", "dem.nc"])
def test_no_garbage_is_collected_while_h5py_waits_for_bytes(tmp_path, monkeypatch, name):
    """A thread that fetched for it would wait for h5py's lock, and so for ever."""
    test_altimetry.granule(tmp_path / "a.h5")
    labelled(DEM[:40, :40]).to_dataset(name="z").to_netcdf(tmp_path / "dem.nc")
    in_small_requests(tmp_path, monkeypatch)
    read, collecting = ranges.RemoteFile.read, []

    def watched(*given):
        if any("h5py" in frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)):
            collecting.append(gc.isenabled())
        return read(*given)

    monkeypatch.setattr(ranges.RemoteFile, "read", watched)
    demcompare.info(STAND_IN + name)
    assert (set(collecting), gc.isenabled()) == ({False}, True)


@pytest.mark.slow
def test_a_granule_hides_no_failed_request(tmp_path, monkeypatch):
    test_altimetry.granule(tmp_path / "a.h5")

    def overall(path):
        return demcompare.points(test_altimetry.LEVEL, path, **test_altimetry.ABOVE).overall

    def check():
        assert overall(f"{STAND_IN}a.h5") == expected

    expected = overall(tmp_path / "a.h5")
    assert_right_or_stopped(check, tmp_path, monkeypatch)
