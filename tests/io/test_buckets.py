"""Every form of input gives from a bucket what it gives from a disk."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely

import demcompare
from demcompare import InputError
from demcompare.io import folders, many_files
from tests.deliveries import Delivery, found, name
from tests.io.forms import FORMS, WITH_HOLE, assert_reads_as, with_aux_xml
from tests.making import NORTH, WEST, assert_same, centres, labelled, pair, write, write_features, write_tiles

DEM, REFERENCE = pair(voids=False)
QUICK = {"report": False, "exact": False}
ONLY_ON_DISK = ("GDAL's Zarr 3", "NetCDF as GDAL names it")
BY_GDAL_ITSELF = ("alpha band in a VRT",)
"""It would wait for the server, which is a thread of this process, while it holds the GIL."""


@pytest.mark.slow
@pytest.mark.parametrize("form", [form for form in FORMS if form not in ONLY_ON_DISK + BY_GDAL_ITSELF])
def test_a_form_reads_as_on_disk(tmp_path, bucket, form):
    make, expected = FORMS[form]
    path = make(tmp_path)
    bucket.upload(tmp_path, "a földer/")
    assert_reads_as(f"{bucket.url}/a földer/{path.relative_to(tmp_path)}".removesuffix("/."), expected)


@pytest.mark.slow
def test_folders_patterns_lists_and_archives(tmp_path, bucket):
    tiles = write_tiles(tmp_path / "tiles/2024", DEM, 110)
    write(tmp_path / "tiles-old/a.tif", DEM + 9)
    (tmp_path / "list.txt").write_text("\n".join(f"tiles/2024/{tile.name}" for tile in tiles))
    for kind in ("zip", "gztar"):
        shutil.make_archive(tmp_path / "all", kind, tmp_path / "tiles")
    bucket.upload(tmp_path)
    bucket.server.client.put_object(Bucket=bucket.name, Key="tiles/2024/", Body=b"")
    expected = demcompare.compare(tmp_path / "tiles", labelled(REFERENCE), **QUICK)
    for path in ("tiles", "tiles/", "tiles/*/*.TIF", "tiles/**", "list.txt", "all.zip", "all.zip/2024/*", "all.tar.gz"):
        assert_same(demcompare.compare(f"{bucket.url}/{path}", labelled(REFERENCE), **QUICK), expected)
    for path in ("none", "none.tif", "tiles/*.asc"):
        with pytest.raises(InputError, match=r"does not exist|matches no"):
            demcompare.info(f"{bucket.url}/{path}")


@pytest.mark.parametrize("listing", ["allowed", "forbidden", "too long"])
def test_a_sidecar_is_found_with_or_without_a_listing(tmp_path, bucket, monkeypatch, listing):
    dem = with_aux_xml(tmp_path)
    bucket.upload(tmp_path)
    if listing == "forbidden":
        bucket.server.fault = lambda request: None if request.key in (dem.name, f"{dem.name}.aux.xml") else 403
    elif listing == "too long":
        monkeypatch.setattr(folders, "_LISTED_FOR_ANY", 1)
        monkeypatch.setattr(folders, "_LISTED_FOR_A_FILE", 1)
    assert_reads_as(f"{bucket.url}/{dem.name}", WITH_HOLE)


def test_a_delivery_has_its_checksums_tested_and_a_small_tile_takes_one_request(tmp_path, bucket):
    delivery = Delivery(tmp_path, (4, 4), edge=32)
    sums = {tile.name: hashlib.md5(tile.read_bytes()).hexdigest() for tile in delivery.folder.iterdir()}
    sums[name(1, 2)] = "0" * 32
    (delivery.folder / "MD5SUMS").write_text("".join(f"{digest}  {tile}\n" for tile, digest in sums.items()))
    bucket.upload(tmp_path)
    result = demcompare.accept(f"{bucket.url}/tiles", report=False)
    assert found(result) == found(delivery.accept()) == {name(1, 2): {"unreadable"}}
    assert sum(request.key.endswith(".tif") for request in bucket.server.requests) == 16


def test_points_and_outlines(tmp_path, bucket):
    x, y = (axis[20:120:5, 70] for axis in centres(DEM.shape))
    pd.DataFrame({"x": x, "y": y, "z": REFERENCE[20:120:5, 70]}).to_csv(tmp_path / "survey.csv")
    write_features(tmp_path / "survey.shp", shapely.points(x, y, REFERENCE[20:120:5, 70]))
    write_features(tmp_path / "north.shp", [shapely.box(WEST, NORTH - 150, WEST + 900, NORTH)])
    bucket.upload(tmp_path)
    for survey in ("survey.csv", "survey.shp"):
        remote, local = (
            demcompare.points(labelled(DEM), f"{home}/{survey}", exclude=f"{home}/north.shp", report=False)
            for home in (bucket.url, tmp_path)
        )
        assert (remote.overall, remote.overall.n) == (local.overall, 9)
        assert [notice.code for notice in remote.warnings] == [notice.code for notice in local.warnings]


@pytest.mark.slow
def test_workers_read_the_headers(tmp_path, bucket, monkeypatch):
    delivery = Delivery(tmp_path, (3, 4), edge=32)
    z = delivery.cells(1, 1)
    delivery.put(1, 1, z - 2)
    band = '<PAMRasterBand band="1"><Offset>2</Offset></PAMRasterBand>'
    (delivery.folder / f"{name(1, 1).upper()}.AUX.XML").write_text(f"<PAMDataset>{band}</PAMDataset>")
    bucket.upload(tmp_path)
    expected, read_here = demcompare.compare(delivery.folder, delivery.reference(), **QUICK), []
    monkeypatch.setattr(many_files, "BATCH", 5)
    in_threads = many_files.side_by_side
    monkeypatch.setattr(
        many_files, "side_by_side", lambda read, files: read_here.extend(files) or in_threads(read, files)
    )
    for home in (bucket.url, tmp_path):
        assert_same(demcompare.compare(f"{home}/tiles", delivery.reference(), processes=2, **QUICK), expected)
    assert ({file.name for file in read_here}, np.abs(expected.overall.max) < 0.2) == ({"reference.tif"}, True)
