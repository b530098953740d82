"""A header that is copied from a like tile is the one that GDAL would have given."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine

from demcompare.errors import InputError
from demcompare.io.locations import Location
from demcompare.io.process_settings import while_reading
from demcompare.io.rasters import scanning
from demcompare.options.source import Input
from tests.making import write

VALUES = np.arange(48, dtype="f4").reshape(6, 8)


def place(number):
    return Affine(0.1, 0, 500_000.1 + 0.8 * number, 0, -0.3, 5_200_000.7 - 1.8 * number)


def scanned(folder):
    """The headers of a scan of all files, and of each alone, and how many of the first GDAL read."""
    locations, calls = [Location(str(each)) for each in sorted(folder.glob("*.tif"))], []
    with while_reading, pytest.MonkeyPatch.context() as patch:
        alone = [scanning.scan_each([each], Input(None, role="dem"))[0] for each in locations]
        read = scanning.read_headers
        patch.setattr(scanning, "read_headers", lambda *given, **more: calls.append(1) or read(*given, **more))
        together = scanning.scan_each(locations, Input(None, role="dem"))
    return *(
        [str(each) if isinstance(each, InputError) else each for each in found] for found in (together, alone)
    ), len(calls)


def tagged(**tags):
    return {"edit": lambda raster: raster.update_tags(**tags)}


def setting(name, value):
    return {"edit": lambda raster: setattr(raster, name, (value,))}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bigtiff": "yes", "compress": "lzw", "nodata": -9999},
        {"driver": "COG"},
        {"crs": "EPSG:25832+7837"},
        tagged(AREA_OR_POINT="Point"),
        {"edit": lambda raster: raster.write_mask(VALUES > 3)},
        {"edit": lambda raster: raster.update_tags(1, STATISTICS_MEAN=raster.transform.c)},
        {
            "edit": lambda raster: raster.update_tags(
                TIFFTAG_DATETIME=f"2020:01:01 00:00:{raster.transform.c % 60:02.0f}"
            )
        },
    ],
)
def test_gdal_reads_one_of_a_kind(tmp_path, options):
    for number in range(5):
        write(tmp_path / f"{number}.tif", VALUES + number, place(number), **options)
    together, alone, read = scanned(tmp_path)
    assert (together, read) == (alone, 1)


ODD_TAGS = {
    "CRS": {"crs": "EPSG:25833"},
    "no CRS": {"crs": None},
    "datum": {"crs": "EPSG:25832+7837"},
    "nodata": {"nodata": 0},
    "cell": {"transform": place(3) * Affine.scale(2)},
    "turned": {"transform": place(3) * Affine.rotation(1)},
    "south up": {"transform": place(3) * Affine.scale(1, -1)},
    "point": tagged(AREA_OR_POINT="Point"),
    "unit": setting("units", "ft"),
    "scale": setting("scales", 0.01),
    "offset": setting("offsets", 100),
    "mask": {"edit": lambda raster: raster.write_mask(VALUES > 3)},
    "big-endian": {"endianness": "big"},
    "codec": {"compress": "deflate"},
}


@pytest.mark.parametrize("odd", ODD_TAGS)
def test_an_odd_tile_keeps_its_own_header(tmp_path, odd):
    for number in range(5):
        write(
            tmp_path / f"{number}.tif", VALUES, **{"transform": place(number)} | (ODD_TAGS[odd] if number == 3 else {})
        )
    together, alone, read = scanned(tmp_path)
    assert (together, read) == (alone, 2)


@pytest.mark.parametrize("odd", [0, 3])
@pytest.mark.parametrize("kind", ["aux.xml", "AUX.XML", "msk", "prj", "cut short"])
def test_what_lies_beside_a_tile_counts_for_that_tile(tmp_path, kind, odd):
    for number in range(5):
        write(tmp_path / f"{number}.tif", VALUES, place(number), **{"crs": None} if kind == "prj" else {})
    path = tmp_path / f"{odd}.tif"
    if kind == "prj":
        path.with_suffix(".prj").write_text(rasterio.crs.CRS.from_epsg(25833).to_wkt())
    elif kind == "msk":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
            raster.write_mask(VALUES > 3)
    elif kind == "cut short":
        path.write_bytes(path.read_bytes()[:60])
    else:
        band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
        path.with_suffix(f".tif.{kind}").write_text(f"<PAMDataset>{band}</PAMDataset>")
    together, alone, _ = scanned(tmp_path)
    assert together == alone


def test_a_damaged_directory_gives_what_gdal_gives(tmp_path):
    chance = np.random.default_rng(0)
    for number in range(150):
        content = bytearray(write(tmp_path / f"{number:03}.tif", VALUES, place(number)).read_bytes())
        content[chance.integers(len(content) - VALUES.nbytes)] ^= (number > 0) << chance.integers(8)
        (tmp_path / f"{number:03}.tif").write_bytes(content)
    together, alone, read = scanned(tmp_path)
    assert list(map(repr, together)) == list(map(repr, alone))
    assert read < 150
