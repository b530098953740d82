"""Lawful rasters that are easily misread, and damaged ones that their libraries read without a word."""

import gzip
import json
import zipfile

import numcodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
import tifffile
import xarray as xr
import zarr
from PIL import Image
from rasterio.vrt import WarpedVRT
from zarr import codecs

import demcompare
from demcompare import InputError
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.options.source import Input
from tests import range_server
from tests.io import forms
from tests.io.forms import HOLE, WITH_HOLE, Z, assert_reads_as, converted, halves
from tests.io.other_writers import header_of, read
from tests.making import CRS, NORTH, TRANSFORM, WEST, centres, codes, hills, labelled, moved, write, write_features

LAND = np.round(hills(*centres((256, 512)))).astype("f4")


def geotags(transform):
    return {
        33550: (transform.a, -transform.e, 0.0),
        33922: (0.0, 0.0, 0.0, transform.c, transform.f, 0.0),
        34735: (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 25832),
    }


def notices(source):
    return {notice.code for notice in open_mosaic(Input(source, role="dem")).notices}


@pytest.mark.slow
def test_tiles_that_differ_only_in_their_packing(tmp_path):
    for number, (compression, predictor) in enumerate([(8, False), (8, False), (32946, True), (32946, False)]):
        tags = geotags(moved(TRANSFORM, 0, 128 * number))
        tifffile.imwrite(
            tmp_path / f"{number}.tif",
            LAND[:, 128 * number :][:, :128].astype("i2"),
            compression=compression,
            predictor=predictor,
            metadata=None,
            extratags=[(code, "H" if code == 34735 else "d", len(values), values) for code, values in tags.items()],
        )
    assert_reads_as(tmp_path, LAND)


@pytest.mark.slow
def test_floats_from_libtiff_with_a_predictor_and_reversed_bits(tmp_path):
    tags = geotags(TRANSFORM) | {317: 3, 266: 2}
    Image.fromarray(LAND).save(tmp_path / "dem.tif", compression="tiff_lzw", tiffinfo=tags)
    assert_reads_as(tmp_path / "dem.tif", LAND)


@pytest.mark.parametrize("said", ['"PREDICTOR">2', '"COMPRESSION">DEFLATE'])
def test_a_stale_sidecar_does_not_steer_the_decoding(tmp_path, said):
    structure = f'<Metadata domain="IMAGE_STRUCTURE"><MDI key={said}</MDI></Metadata>'
    write(tmp_path / "dem.tif", LAND, compress="lzw", tiled=True)
    (tmp_path / "dem.tif.aux.xml").write_text(f"<PAMDataset>{structure}</PAMDataset>")
    assert read(header_of(tmp_path / "dem.tif")).tobytes() == LAND.tobytes()


def half_written(folder, sidecar):
    profile = {"height": 256, "width": 512, "count": 1, "dtype": "float32", "crs": CRS, "transform": TRANSFORM}
    with rasterio.open(folder / "dem.tif", "w", tiled=True, sparse_ok=True, compress="deflate", **profile) as raster:
        raster.write(LAND[:, :256], 1, window=((0, 256), (0, 256)))
    band = '<PAMRasterBand band="1"><NoDataValue>-99</NoDataValue></PAMRasterBand>'
    (folder / sidecar).write_text(f"<PAMDataset>{band}</PAMDataset>")
    return np.where(np.arange(512) < 256, LAND, np.nan)


@pytest.mark.parametrize("sidecar", ["dem.tif.aux.xml", "DEM.TIF.AUX.XML"])
@pytest.mark.slow
def test_unwritten_chunks_with_the_nodata_in_a_sidecar(tmp_path, sidecar):
    expected = half_written(tmp_path, sidecar)
    assert_reads_as(tmp_path / "dem.tif", expected)


@pytest.mark.slow
def test_unwritten_chunks_with_the_nodata_in_a_sidecar_by_url(tmp_path):
    expected = half_written(tmp_path, "dem.tif.aux.xml")
    with range_server.serving(tmp_path) as url:
        assert_reads_as(f"{url}/dem.tif", expected)


def cut(path, lost):
    path.write_bytes(path.read_bytes()[:-lost])


@pytest.mark.parametrize(("key", "opened"), [("x/0", False), ("z/0.0", False), ("z/0.0", True)])
@pytest.mark.slow
def test_a_truncated_blosc_chunk(tmp_path, key, opened):
    encoding = {name: {"compressors": [numcodecs.Blosc("lz4", shuffle=0)]} for name in "xz"}
    labelled(LAND).to_dataset(name="z").to_zarr(tmp_path / "dem.zarr", zarr_format=2, encoding=encoding)
    cut(tmp_path / "dem.zarr" / key, 9)
    source = xr.open_zarr(tmp_path / "dem.zarr", chunks=None) if opened else tmp_path / "dem.zarr"
    with pytest.raises(InputError, match=r"(dem\.zarr|dem array).*Blosc"):
        assert_reads_as(source, LAND)


@pytest.mark.parametrize(("index", "lost"), [("end", 10**6), ("end", 9), ("start", 9), ("start", 3000)])
@pytest.mark.slow
def test_a_truncated_shard(tmp_path, index, lost):
    options = {"chunks": (20, 20), "shards": {"shape": (40, 60), "index_location": index}, "dimension_names": "yx"}
    attributes = {"proj:code": CRS, "spatial:transform": list(TRANSFORM)[:6]}
    zarr.open_group(tmp_path / "dem.zarr", mode="w").create_array(
        "z", data=Z, fill_value=np.nan, compressors=codecs.BloscCodec(), attributes=attributes, **options
    )
    cut(tmp_path / "dem.zarr/z/c/0/0", lost)
    with pytest.raises(InputError, match=r"dem\.zarr is damaged"):
        assert_reads_as(tmp_path / "dem.zarr", Z)


@pytest.mark.parametrize("fill", [-50.0, -50, "-50", [-50], "NaN", 0.0])
@pytest.mark.slow
def test_a_fill_attribute_of_zarr_3_in_any_spelling(tmp_path, fill):
    stored = np.where(HOLE, np.ravel(fill).astype("f4"), Z)
    assert_reads_as(forms.geozarr(tmp_path / "dem.zarr", stored, fill_value=0, _FillValue=fill), WITH_HOLE)


def coast(path, **attributes):
    """In Zarr 2, with the default fill and with real zeros."""
    attributes |= {"_ARRAY_DIMENSIONS": ["y", "x"], "proj:code": CRS, "spatial:transform": list(TRANSFORM)[:6]}
    zarr.open_group(path, mode="w", zarr_format=2).create_array("z", data=Z * ~HOLE, attributes=attributes)
    return path


@pytest.mark.slow
def test_the_default_fill_of_zarr_2_is_a_height(tmp_path):
    assert "zero-fill" in codes(assert_reads_as(coast(tmp_path / "dem.zarr"), Z * ~HOLE))
    assert "zero-fill" not in codes(assert_reads_as(tmp_path / "dem.zarr", WITH_HOLE, dem_nodata=0))
    assert "zero-fill" not in codes(assert_reads_as(coast(tmp_path / "said.zarr", _FillValue=0), WITH_HOLE))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_the_default_fill_of_zarr_2_that_the_caller_has_opened(tmp_path, masked):
    """By default xarray has voided the zeros already, and only a warning is left to give."""
    array = xr.open_zarr(coast(tmp_path / "dem.zarr"), consolidated=False, chunks=None, mask_and_scale=masked)
    assert "zero-fill" in codes(assert_reads_as(array, WITH_HOLE if masked else Z * ~HOLE))


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [[0, 60], [0.5, 60], [60]])
def test_chunks_that_only_the_consolidated_metadata_has_right(tmp_path, chunks):
    zarr.consolidate_metadata(path := coast(tmp_path / "dem.zarr"))
    said = json.loads((path / "z/.zarray").read_text())
    (path / "z/.zarray").write_text(json.dumps(said | {"chunks": chunks}))
    assert_reads_as(path, Z * ~HOLE)


def test_a_row_without_a_height_leaves_that_of_its_cell(tmp_path):
    (tmp_path / "dem.xyz").write_text("0 2 1\n2 2 2\n0 0 3\n2 0 4\n2 0 nan\n")
    assert read(header_of(tmp_path / "dem.xyz")).tolist() == [[1, 2], [3, 4]]


def text_grid(folder, driver):
    if driver != "GRASS":
        return converted(write(folder / "dem.tif", Z), ".txt", driver)
    header = f"north: {NORTH}\nsouth: {NORTH - 80}\neast: {WEST + 120}\nwest: {WEST}\nrows: 40\ncols: 60"
    np.savetxt(folder / "dem.txt", Z, "%.3f", header=header, comments="")
    return folder / "dem.txt"


@pytest.mark.parametrize("copies", [pytest.param(0, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("driver", ["AAIGrid", "GSAG", "ZMap", "GRASS"])
def test_a_zipped_text_grid_with_a_line_lost_or_repeated(tmp_path, driver, copies):
    path = text_grid(tmp_path, driver)
    assert read(header_of(path)) == pytest.approx(Z, abs=1e-3)
    lines = path.read_bytes().splitlines(keepends=True)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("dem.txt", b"".join(lines[:20] + lines[20:21] * copies + lines[21:]))
    with pytest.raises(InputError, match=r"a\.zip/dem\.txt.* values, but its header gives 60 x 40"):
        assert_reads_as(tmp_path / "a.zip", Z, dem_crs=CRS)


@pytest.mark.parametrize("word", ["1.5.5", ".", "2-3", "-", "1e5.5", "1,234.5", "*"])
def test_a_word_that_only_begins_as_a_number(tmp_path, word):
    (tmp_path / "dem.asc").write_text(f"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 2\n1. -.5\n{word} 4")
    with pytest.raises(InputError, match="in the place of a number"):
        read(header_of(tmp_path / "dem.asc"))


@pytest.mark.slow
def test_a_grass_grid_with_a_word_as_its_null(tmp_path):
    """GDAL reads both the word and the null value as 0, which is right only if no height is 0."""
    path = text_grid(tmp_path, "GRASS")
    text = path.read_text().replace("cols: 60", "cols: 60\nnull: *").replace(f"\n{Z[0, 0]:.3f}", "\n*", 1)
    path.write_text(text)
    assert_reads_as(path, np.where(np.indices(Z.shape).sum(axis=0), Z, np.nan), dem_crs=CRS)
    path.write_text(text.replace(f"{Z[0, 1]:.3f}", "0.000", 1))
    with pytest.raises(InputError, match="null value"):
        assert_reads_as(path, Z, dem_crs=CRS)


@pytest.mark.slow
def test_an_ascii_grid_with_a_repeated_row_under_a_warped_vrt(tmp_path):
    path = converted(write(tmp_path / "dem.tif", Z, nodata=-9999), ".asc", "AAIGrid")
    with rasterio.open(path) as raster, WarpedVRT(raster) as warped:
        rasterio.shutil.copy(warped, tmp_path / "dem.vrt", driver="VRT")
    assert_reads_as(tmp_path / "dem.vrt", Z, dem_crs=CRS)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:21] + lines[20:]))
    with pytest.raises(InputError, match=r"dem\.asc.* 2,460 values"):
        assert_reads_as(tmp_path / "dem.vrt", Z, dem_crs=CRS)


@pytest.mark.slow
def test_a_vrt_of_integers_rounds_its_tiles_as_in_gdal(tmp_path):
    path = forms.vrt(tmp_path / "dem.vrt", forms.around_the_hole(tmp_path), nodata=-9999)
    path.write_text(path.read_text().replace("Float32", "Int16"))
    assert_reads_as(path, np.floor(WITH_HOLE + 0.5))


@pytest.fixture
def current(tmp_path):
    """A link to a release. Where the text of `current/..` alone leads, older files lie."""
    halves(tmp_path / "releases/sheets")
    halves(tmp_path / "sheets", Z - 1)
    (tmp_path / "releases/3").mkdir()
    (tmp_path / "current").symlink_to(tmp_path / "releases/3")
    return tmp_path / "current"


@pytest.mark.slow
def test_paths_that_go_up_from_a_link(current):
    (current / "tiles.txt").write_text("../sheets/0.tif\n../sheets/30.tif\n")
    vrt = forms.vrt(current / "dem.vrt", {f"../sheets/{at}.tif": (0, at, 40, 30) for at in (0, 30)})
    for source in (current / "tiles.txt", vrt, current / "../sheets", current / "../sheets/*.tif"):
        assert_reads_as(source, Z)


@pytest.mark.slow
def test_a_mask_that_goes_up_from_a_link(tmp_path, current):
    write_features(tmp_path / "releases/lakes.gpkg", [shapely.box(WEST, NORTH - 40, WEST + 40, NORTH)])
    write_features(tmp_path / "lakes.gpkg", [shapely.box(WEST, NORTH - 10, WEST + 10, NORTH)])
    result = demcompare.compare(labelled(Z), labelled(Z), exclude=current / "../lakes.gpkg", report=False)
    assert result.overall.n == (~HOLE).sum()


@pytest.mark.slow
def test_zmap_tiles_in_a_folder_beside_check_points(tmp_path):
    for path, suffix in zip(halves(tmp_path), (".dat", ".txt"), strict=True):
        converted(path, suffix, "ZMap")
    (tmp_path / "points.dat").write_text("".join(f"{i} {i * i} 5\n" for i in range(30)))
    assert_reads_as(tmp_path, Z, dem_crs=CRS)


@pytest.mark.slow
def test_a_gzipped_zmap_grid_named_xyz_with_comments(tmp_path):
    content = b"! Exported 12 03 2020, scale 1 1 1\n" * 20 + text_grid(tmp_path, "ZMap").read_bytes()
    (tmp_path / "dem.xyz.gz").write_bytes(gzip.compress(content))
    assert_reads_as(tmp_path / "dem.xyz.gz", Z, dem_crs=CRS)


def tiling(folder, edge, extent, start=(0, 0), buffer=0, transform=TRANSFORM, crs=CRS):
    """Cut at the border of the extent, buffers and all."""
    for top in range(start[0], extent, edge):
        for left in range(start[1], extent, edge):
            first = np.maximum(0, [top - buffer, left - buffer])
            shape = np.minimum(extent, [top + edge + buffer, left + edge + buffer]) - first
            write(folder / f"{top}_{left}.tif", np.ones(shape, "u1"), moved(transform, *first.tolist()), crs)


@pytest.mark.parametrize(("edge", "start"), [(100, (50, 50)), (100, (0, 50)), (70, (33, 9)), (30, (140, 140))])
def test_two_products_on_staggered_tilings(tmp_path, edge, start):
    tiling(tmp_path / "dtm", 100, 200)
    tiling(tmp_path / "dsm", edge, 200, start)
    assert "stacked-tiles" in notices(tmp_path)


@pytest.mark.slow
def test_two_products_whose_crs_is_spelled_otherwise(tmp_path):
    """One in ETRS89 and one in WGS 84, in the same zone."""
    tiling(tmp_path / "dtm", 100, 200)
    tiling(tmp_path / "dsm", 100, 200, (50, 50), crs="EPSG:32632")
    assert "stacked-tiles" in notices(tmp_path)


@pytest.mark.parametrize(("edge", "extent", "buffer"), [(40, 121, 8), (400, 810, 50), (400, 900, 50), (400, 960, 80)])
def test_buffers_are_no_second_product(tmp_path, edge, extent, buffer):
    tiling(tmp_path, edge, extent, buffer=buffer)
    assert notices(tmp_path) == set()
