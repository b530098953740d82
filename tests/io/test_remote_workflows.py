"""Masks, layers, odd names and other formats give from a server what they give from a disk, and show no signature."""

import shutil
import signal
import subprocess
import sys
import time
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
import shapely

import demcompare
from demcompare.inputs.settings import identity
from demcompare.io import folders
from demcompare.io.store.addresses import path_and_layer
from demcompare.options.fields import checked
from demcompare.workflows.compare.options import CompareOptions
from tests import range_server
from tests.deliveries import Delivery, found
from tests.io import test_point_formats
from tests.io.forms import SHAPE, X, Y, Z, assert_reads_as, halves
from tests.making import CRS, NORTH, WEST, labelled, pair, write, write_features

QUICK = {"report": False, "exact": False}
SIGNATURE = "se=2030-01-01T00:00:00Z&sig=SECRET"
CORNER = shapely.box(WEST, NORTH - 40, WEST + 40, NORTH)
"""Of 400 cells."""


@pytest.fixture
def signed(tmp_path):
    (tmp_path / "signature").write_text(SIGNATURE)
    with range_server.serving(tmp_path) as address:
        yield lambda name: f"{address}/{quote(name)}?{SIGNATURE}"


def assert_no_signature(folder):
    assert [path.name for path in folder.rglob("*") if path.is_file() and b"SECRET" in path.read_bytes()] == []


@pytest.mark.parametrize("name", ["a b+5%&.asc", pytest.param("dem.grid", marks=pytest.mark.slow)])
def test_a_text_grid_keeps_its_decimals(tmp_path, signed, name):
    """GDAL looks for a decimal point until the file ends, unless the nodata value has one."""
    write(tmp_path / name, Z, driver="AAIGrid", nodata=-9999)
    assert_reads_as(signed(name), Z, within=1e-4)


@pytest.mark.slow
def test_a_text_grid_with_a_sidecar_in_capitals_keeps_its_decimals(tmp_path):
    dem = write(tmp_path / "dem.asc", Z, driver="AAIGrid", nodata=-9999)
    (tmp_path / "DEM.ASC.AUX.XML").write_text("<PAMDataset></PAMDataset>")
    (tmp_path / "dem.asc.aux.xml").unlink(missing_ok=True)
    assert_reads_as(dem, Z, within=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "suffix"),
    [
        *[("GSAG", "grd"), ("GS7BG", "grd"), ("ZMap", "zmap"), ("USGSDEM", "dem"), ("BT", "bt"), ("ERS", "ers")],
        *[("GPKG", "gpkg"), ("SAGA", "sdat"), ("EHdr", "bil"), ("HFA", "img"), ("RST", "rst")],
    ],
)
def test_a_format_gives_the_cells_that_it_gives_from_a_disk(tmp_path, signed, driver, suffix):
    rasterio.shutil.copy(write(tmp_path / "a.tif", Z, nodata=-9999), tmp_path / f"dem.{suffix}", driver=driver)
    options = {"dem_crs": CRS if driver in ("ZMap", "RST") else None}
    remote, local = (
        demcompare.difference(dem, labelled(Z), **options).values
        for dem in (signed(f"dem.{suffix}"), tmp_path / f"dem.{suffix}")
    )
    np.testing.assert_array_equal(remote, local)
    assert np.isfinite(local).any()


@pytest.mark.slow
@pytest.mark.parametrize("listing", ["short", "too long"])
def test_brackets_in_a_key_that_is_there_are_no_pattern(tmp_path, bucket, monkeypatch, listing):
    write(tmp_path / "a[1].tif", Z), write(tmp_path / "a1.tif", Z + 5), write(tmp_path / "b1.tif", Z)
    halves(tmp_path / "dtm [2024]")
    write_features(tmp_path / "area [old].gpkg", [CORNER])
    bucket.upload(tmp_path)
    if listing == "too long":
        monkeypatch.setattr(folders, "_LISTED_FOR_ANY", 1)
        monkeypatch.setattr(folders, "_LISTED_FOR_A_FILE", 1)
    for path in ("a[1].tif", "b[1].tif", "dtm [2024]", "dtm [2024]/*.tif"):
        assert_reads_as(f"{bucket.url}/{path}", Z)
    inside = demcompare.compare(labelled(Z), labelled(Z), include=f"{bucket.url}/area [old].gpkg", **QUICK)
    assert inside.overall.n == 400


@pytest.mark.slow
def test_a_pattern_of_zipped_clouds_in_a_bucket(tmp_path, bucket):
    test_point_formats.cloud(tmp_path / "a.las", wkt=CRS, wkt_rules=True)
    shutil.make_archive(tmp_path / "zips/a", "zip", tmp_path, "a.las")
    bucket.upload(tmp_path)
    dem = labelled(np.zeros((400, 400), "f4"))
    remote, local = (demcompare.points(dem, f"{home}/zips/*.zip", report=False) for home in (bucket.url, tmp_path))
    assert remote.overall == local.overall


@pytest.mark.slow
def test_layers_by_signed_url(tmp_path, signed):
    for layer, shape in (("corner", CORNER), ("all", CORNER.buffer(999))):
        write_features(tmp_path / "two.gpkg", [shape], layer=layer, kind=["town"])
    (tmp_path / "shp").mkdir()
    write_features(tmp_path / "shp/a.shp", [CORNER])
    shutil.make_archive(tmp_path / "shp", "zip", tmp_path / "shp")
    write(tmp_path / "kinds.tif", np.ones(SHAPE, "u1"))
    before_the_query = signed("two.gpkg").replace("?", "::corner?")
    for mask in (signed("shp.zip"), before_the_query, signed("two.gpkg") + "::corner"):
        by = [signed("kinds.tif"), signed("two.gpkg") + "::all:kind"]
        result = demcompare.compare(labelled(Z), labelled(Z), include=mask, by=by, output=tmp_path / "out", **QUICK)
        assert result.overall.n == 400
        assert_no_signature(tmp_path / "out")
    assert result.settings["include"][0].endswith("two.gpkg::corner")


def test_what_follows_a_query_is_part_of_a_run():
    def of(**options):
        return identity(checked(CompareOptions, {"dem": "a.tif", "reference": "b.tif", **options}), [])

    url = "http://127.0.0.1/a?sig="
    assert of(include=f"{url}1::north") == of(include=f"{url}2::north") != of(include=f"{url}1::south")
    assert of(by=f"{url}1:0,5") == of(by=f"{url}2:0,5") != of(by=f"{url}1:0,9")


@pytest.mark.parametrize(
    "source", ["http://[::1]/a.gpkg", "http://127.0.0.1/wfs?srs=urn:ogc:def:crs:EPSG::25832", "http://h/a?b=c::d&e=f"]
)
def test_two_colons_in_a_url_need_not_name_a_layer(source):
    assert (path_and_layer(source), path_and_layer(f"{source}::x")) == ((source, ""), (source, "x"))


@pytest.mark.slow
def test_a_geoids_signature_stays_out_of_a_corrected_model(tmp_path, signed):
    dem, reference = pair(voids=False)
    write(tmp_path / "geoid.tif", np.full(dem.shape, 40, "f4"))
    datums = {"dem_vertical": signed("geoid.tif"), "reference_vertical": signed("geoid.tif")}
    demcompare.correct(labelled(dem), labelled(reference), output=tmp_path / "out", **datums, **QUICK)
    with rasterio.open(tmp_path / "out/corrected.tif") as corrected:
        assert corrected.tags()["DEMCOMPARE_VERTICAL"].endswith("/geoid.tif")
    assert_no_signature(tmp_path / "out")


@pytest.mark.slow
def test_corner_pairs_by_signed_url(tmp_path, signed):
    x, y = X[5:35], Y[5:35]
    pd.DataFrame({"dem_x": x + 1, "dem_y": y, "map_x": x, "map_y": y}).to_csv(tmp_path / "pairs.csv", index=False)
    result = demcompare.horizontal(labelled(Z), signed("pairs.csv"), output=tmp_path / "out", report=False)
    assert result.inputs.footprints.path == signed("pairs.csv").partition("?")[0]
    assert_no_signature(tmp_path / "out")


@pytest.mark.slow
def test_the_tiles_of_a_list_have_the_names_that_they_have_on_disk(tmp_path, signed):
    delivery = Delivery(tmp_path, (2, 2), edge=32)
    delivery.lift(1.0, (0, 0))
    (tmp_path / "all.txt").write_text("\n".join(f"tiles/{tile.name}" for tile in delivery.folder.iterdir()))
    remote, local = (found(demcompare.accept(path, report=False)) for path in (signed("all.txt"), tmp_path / "all.txt"))
    assert remote == local != {}


@pytest.mark.slow
def test_a_sidecar_may_have_the_size_and_date_of_its_file(tmp_path, signed):
    size = write(tmp_path / "dem.tif", Z - 2).stat().st_size
    more = '<PAMDataset><PAMRasterBand band="1"><Offset>2</Offset></PAMRasterBand></PAMDataset>'
    (tmp_path / "dem.tif.aux.xml").write_text(more.ljust(size))
    assert_reads_as(signed("dem.tif"), Z)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signal.")
@pytest.mark.parametrize(("name", "failing"), [("dem.tif", "tif [1-9]"), ("dem.zarr", "z/[1-9]"), ("dem.zarr", "zarr")])
def test_ctrl_c_ends_a_run_in_an_outage(tmp_path, signed, name, failing):
    dem, reference = pair((600, 600), voids=False)
    write(tmp_path / "dem.tif", dem, tiled=True)
    labelled(dem).to_dataset(name="z").to_zarr(
        tmp_path / "dem.zarr", zarr_format=2, encoding={"z": {"chunks": (99, 99)}}
    )
    range_server.fail(tmp_path, failing, times=10_000)
    arguments = ["compare", signed(name), write(tmp_path / "reference.tif", reference), "--workers", "4", "--no-report"]
    with subprocess.Popen(
        [sys.executable, "-m", "demcompare", *arguments, "-o", tmp_path / "out"],
        stderr=subprocess.PIPE,
        text=True,
        # A job in the background ignores that signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            while run.poll() is None and (tmp_path / "fault").read_text()[-5:-1] in ("", "0000", "9999", "9998"):
                time.sleep(0.1)
            time.sleep(1)
            run.send_signal(signal.SIGINT)
            said = run.communicate(timeout=20)[1]
        finally:
            run.kill()
    assert (run.returncode, said.splitlines()[-1][:12], "Traceback" in said) == (1, "Interrupted.", False), said
