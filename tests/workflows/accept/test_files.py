"""Files and headers: whatever is wrong with one is a finding, and the others are still judged."""

import hashlib
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
from rasterio import Affine

import demcompare
from tests.deliveries import EDGE, Delivery, found, name, only
from tests.making import TRANSFORM, centres, codes, labelled, moved, write


def flipped(data):
    return data[:3000] + bytes([data[3000] ^ 4]) + data[3001:]


DAMAGE = {
    "cut short": lambda data: data[:2000],
    "header only": lambda data: data[:100],
    "no bytes": lambda data: b"",
    "a web page": lambda data: b"<html>Gateway timeout</html>",
    "one bit": flipped,
    "zeroed": lambda data: data[:2000] + bytes(len(data) - 2000),
}


def test_all_damaged_files_are_found_at_once_and_none_is_called_missing(delivery):
    places = [(0, 0), (1, 1), (1, 3), (3, 1), (3, 3), (4, 2)]
    for place, damage in zip(places, DAMAGE.values(), strict=True):
        delivery.path(*place).write_bytes(damage(delivery.path(*place).read_bytes()))
    (delivery.folder / "README.txt").write_text("Delivered in May.")
    planted = {name(*place): {"unreadable"} for place in places} | delivery.lift(1, (2, 4))
    for options in ({}, {"area": delivery.area()}, {"tile_index": delivery.index()}):
        result = delivery.accept(**options)
        assert found(result) == planted
        assert (result.tiles.total, result.tiles.missing, result.coverage) == (25, 0, pytest.approx(19 / 25))
    assert not any(str(delivery.root) in each.message for each in result.findings)
    compared = delivery.accept(reference=delivery.reference(), points=delivery.points())
    assert (found(compared), compared.reference.overall.n) == (planted, 19 * EDGE**2)


def test_a_delivery_with_no_readable_file_is_rejected(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    for column in (0, 1):
        delivery.path(0, column).write_text("no raster")
    options = {"area": delivery.area(), "reference": delivery.reference(), "require": "rmse<=1"}
    result = delivery.accept(**options, output=tmp_path / "out", report=True)
    assert (result.tiles.rejected, result.requirements[0].passed) == (2, False)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"crs": "EPSG:32632"}, "CRS"),
        ({"crs": "EPSG:25833"}, "CRS"),
        ({"crs": "EPSG:4326"}, "CRS"),
        ({"crs": None}, "no CRS"),
        ({"crs": "EPSG:25832+5799"}, "vertical datum"),
        ({"nudge": 0.5}, "off the grid"),
        ({"dtype": "float64"}, "data type"),
        ({"nodata": -32767}, "nodata"),
        ({"nodata": None}, "nodata"),
    ],
)
def test_a_header_unlike_the_others(delivery, options, word):
    tile = delivery.put(2, 2, **options)
    for evidence in ({}, {"reference": delivery.reference(), "points": delivery.points()}):
        result = delivery.accept(area=delivery.area(), **evidence)
        assert found(result) == {tile: {"header"}}
        assert word in only(result, "header").message


def test_a_tile_on_another_vertical_datum_stops_no_comparison(tmp_path):
    delivery = Delivery(tmp_path, crs="EPSG:25832+5799")
    tile = delivery.put(2, 2, crs="EPSG:25832+3855")
    assert found(delivery.accept(reference=delivery.reference())) == {tile: {"header"}}


def test_another_cell_size(delivery):
    place = moved(TRANSFORM, 2 * EDGE, 2 * EDGE) * Affine.scale(2)
    tile = delivery.put(2, 2, delivery.cells(2, 2)[::2, ::2], transform=place)
    result = delivery.accept()
    assert (found(result), result.coverage) == ({tile: {"header"}}, 1)


@pytest.mark.parametrize("transform", [Affine.identity(), Affine(2, 0, 0, 0, -2, 0), moved(TRANSFORM, 0, 1e9)])
def test_a_tile_that_has_lost_its_place(delivery, transform):
    tile = delivery.put(2, 2, transform=transform)
    for evidence in ({}, {"reference": delivery.reference(), "report": True}):
        result = delivery.accept(area=delivery.area(), **evidence)
        assert not result.accepted
        assert found(result).keys() <= {tile, None}


def test_two_headers_in_equal_number_name_both(tmp_path):
    delivery = Delivery(tmp_path, (1, 2))
    delivery.put(0, 1, dtype="float64")
    assert found(delivery.accept()) == {name(0, 0): {"header"}, name(0, 1): {"header"}}


def test_a_second_utm_zone_is_a_note(delivery):
    beside = labelled(delivery.z[:, :EDGE].astype("float32"), moved(TRANSFORM, 0, 5 * EDGE - 10)).rio
    beside.reproject("EPSG:25833", resolution=2, nodata=-9999, resampling=1).rio.to_raster(delivery.folder / "east.tif")
    result = delivery.accept(waive=["seam"])
    assert result.accepted
    assert "header" in found(result, "note")["east.tif"]


def test_a_spacing_that_changes_with_latitude_is_a_note(tmp_path):
    for north, columns in ((49, 60), (50, 60), (51, 40)):
        for west in (8, 9):
            place = Affine(1 / columns, 0, west, 0, -1 / 60, north)
            x, y = centres((60, columns), place)
            write(tmp_path / f"N{north}E{west}.tif", (300 + 90 * np.sin(3 * x) * np.cos(4 * y)), place, "EPSG:4326")
    result = demcompare.accept(tmp_path, report=False)
    assert (result.accepted, result.coverage) == (True, 1)
    assert found(result, "note") == {"N51E8.tif": {"header"}, "N51E9.tif": {"header"}}


LISTS = {
    "tiles.md5": lambda file: f"{hashlib.md5(file.read_bytes()).hexdigest()}  {file.name}\n",
    "all.sha256": lambda file: f"{hashlib.sha256(file.read_bytes()).hexdigest().upper()} *.\\{file.name}\r\n",
    "MD5SUMS": lambda file: f"MD5 ({file.name}) = {hashlib.md5(file.read_bytes()).hexdigest()}\n",
}


@pytest.mark.parametrize("listing", LISTS)
def test_a_list_of_checksums_is_verified(delivery, listing):
    (delivery.folder / listing).write_text("".join(map(LISTS[listing], sorted(delivery.folder.glob("*.tif")))))
    assert delivery.accept().accepted
    tile = delivery.put(1, 1, compress="lzw")
    assert found(delivery.accept()) == {tile: {"unreadable"}}


def test_a_tile_that_the_checksums_name_and_that_did_not_come(delivery):
    (delivery.folder / "tiles.md5").write_text("".join(map(LISTS["tiles.md5"], delivery.folder.glob("*.tif"))))
    for place in ((0, 0), (2, 2)):
        delivery.path(*place).unlink()
    result = delivery.accept()
    assert (found(result), result.tiles.missing) == ({name(0, 0): {"missing-tile"}, name(2, 2): {"missing-tile"}}, 2)
    ordered = delivery.accept(area=delivery.layer("area", delivery.box(3, 5, 0, 5)))
    assert (ordered.accepted, "listed-but-absent" in codes(ordered)) == (True, True)


def test_a_checksum_for_each_tile_and_one_that_is_no_list(delivery):
    (delivery.folder / f"{name(0, 0)}.md5").write_text(hashlib.md5(delivery.path(0, 0).read_bytes()).hexdigest())
    (delivery.folder / "tile_0_1.md5").write_text("0" * 32)
    (delivery.folder / "other.sha256").write_bytes(bytes(range(256)))
    result = delivery.accept()
    assert (found(result), codes(result)) == ({name(0, 1): {"unreadable"}}, {"checksums-unread"})


def test_names_are_paths_within_the_delivery(delivery, tmp_path):
    delivery.lift(1, (2, 2))
    (delivery.folder / "block b").mkdir()
    delivery.path(2, 2).rename(delivery.folder / "block b/t\u00e5.tif")
    zipped = shutil.make_archive(tmp_path / "all", "zip", delivery.folder)
    for source in (delivery.folder, f"{delivery.folder}/", zipped, sorted(delivery.folder.rglob("*.tif"))):
        assert demcompare.accept(source, report=False).redeliver == ["block b/t\u00e5.tif"]


def test_a_zip_for_each_tile_of_which_one_is_damaged(tmp_path):
    delivery = Delivery(tmp_path, (3, 3))
    for file in list(delivery.folder.iterdir()):
        with zipfile.ZipFile(file.with_suffix(".zip"), "w") as archive:
            archive.write(file, file.name)
        file.unlink()
    (damaged := delivery.folder / "tile_1_1.zip").write_bytes(damaged.read_bytes()[:900])
    result = delivery.accept()
    assert (found(result), result.tiles.total) == ({"tile_1_1.zip": {"unreadable"}}, 9)


@pytest.mark.skipif(not shutil.which("gdalbuildvrt"), reason="gdalbuildvrt is not installed")
def test_a_vrt_stands_for_its_tiles(delivery):
    subprocess.run(["gdalbuildvrt", "-q", vrt := delivery.folder / "all.vrt", *delivery.folder.iterdir()], check=True)
    planted = delivery.lift(1, (1, 1)) | {name(3, 3): {"missing-tile"}}
    delivery.path(3, 3).unlink()
    result = demcompare.accept(vrt, report=False)
    assert (found(result), result.tiles.total, result.tiles.missing) == (planted, 24, 1)
    assert delivery.accept().tiles == result.tiles


@pytest.mark.parametrize("driver", ["AAIGrid", "XYZ"])
def test_text_tiles(tmp_path, driver):
    delivery, suffix = Delivery(tmp_path, (3, 3)), {"AAIGrid": ".asc", "XYZ": ".xyz"}[driver]
    for row, column in np.ndindex(3, 3):
        z = delivery.cells(row, column) + (row == column == 1)
        place = moved(TRANSFORM, row * EDGE, column * EDGE)
        write(tmp_path / f"text/{row}_{column}{suffix}", z.astype("float32"), place, None, driver=driver)
    (cut := tmp_path / f"text/0_0{suffix}").write_bytes(cut.read_bytes()[:-5000])
    result = demcompare.accept(tmp_path / "text", dem_crs=25832, area=delivery.area(), report=False)
    assert found(result).keys() == {f"1_1{suffix}", f"0_0{suffix}"}


def test_one_file_is_a_delivery_too(delivery):
    result = demcompare.accept(delivery.path(0, 0), report=False)
    assert (result.accepted, result.tiles.total) == (True, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0.1}, "reference"),
        ({"require": "rmse<=0.1"}, "reference or points"),
        ({"require": "tile[*].rmse<=0.1"}, "reference or points"),
        ({"waive": "spikes"}, "'spike'"),
        ({"max_void": 5}, "percentage"),
        ({"standard": "usgs-ql9"}, "usgs-ql0"),
        ({"previous": "nowhere"}, "no result of accept"),
        ({"area": "nowhere.gpkg"}, "nowhere.gpkg"),
        ({"reference": "nowhere.tif"}, "nowhere.tif"),
    ],
)
def test_the_users_own_mistakes_are_refused(tmp_path, options, words):
    with pytest.raises(demcompare.InputError, match=words):
        Delivery(tmp_path, (1, 1)).accept(**options)


def test_a_folder_with_no_tiles_is_refused(tmp_path):
    with pytest.raises(demcompare.InputError, match=tmp_path.name):
        demcompare.accept(tmp_path)
