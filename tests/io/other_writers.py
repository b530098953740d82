"""Rasters in layouts drawn by chance, from every writer at hand."""

import warnings

import numcodecs
import numpy as np
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image
from zarr import codecs

from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters import scanning
from demcompare.options.source import Input
from tests.making import CRS, TRANSFORM, write


def cells(chance, dtype):
    """Slopes, a flat and noise, so that codecs and predictors have work of every kind."""
    shape = chance.choice([1, 17, 33, 48, 70]), chance.choice([1, 15, 32, 49, 90])
    noise = np.random.default_rng(chance.getrandbits(32)).normal(0, 3, shape)
    values = 100 + noise.cumsum(axis=1) * (np.arange(shape[0]) % 9 > 2)[:, None]
    return values.astype(dtype if np.dtype(dtype).kind == "f" else "i8").astype(dtype)


def by_tifffile(path, chance):
    values = cells(chance, chance.choice(["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f2", "f4", "f4", "f4", "f8"]))
    compression = chance.choice([8, 32946, 5, 50000, 34887, 8, 5, 32773, 34925, 1])
    options = chance.choice([{"tile": (16, 32)}, {"tile": (48, 16)}, {"rowsperstrip": chance.choice([1, 7, 999])}])
    if compression == 34887:
        values = values.astype(chance.choice(["f4", "f8", "i2"]))
        options["compressionargs"] = {"compression": chance.choice([None, None, "deflate", "zstd"])}
    elif compression != 1 and chance.random() < 0.6 and values.dtype != "i8":
        options["predictor"] = True
    if chance.random() < 0.1:
        values, options["planarconfig"] = np.stack([values, values[::-1]]), "separate"
    tifffile.imwrite(
        path,
        values,
        compression=compression,
        byteorder="<" if compression == 34887 else chance.choice("<<<<>"),
        bigtiff=chance.random() < 0.3,
        photometric=chance.choice(["minisblack"] * 5 + ["miniswhite"]),
        extratags=chance.choice([[]] * 5 + [[(274, "H", 1, 4)], [(65000, "s", 0, "private")]]),
        **options,
    )


def by_pillow(path, chance):
    """Through libtiff."""
    values = cells(chance, chance.choice(["u1", "u2", "i4", "f4"]))
    compression = chance.choice(["tiff_lzw", "tiff_adobe_deflate", "tiff_deflate", "packbits"])
    tags = {266: chance.choice([1, 1, 2]), 274: chance.choice([1, 1, 1, 3]), 278: chance.choice([1, 5, 999])}
    if compression != "packbits":
        tags[317] = chance.choice([1, 2, 3 if values.dtype == "f4" else 2])
    Image.fromarray(values).save(path, compression=compression, tiffinfo=tags)


def by_gdal(path, chance):
    values = cells(chance, chance.choice(["u1", "i2", "u2", "i4", "f4", "f4", "f8"]))
    options = chance.choice([{"tiled": True, "blockxsize": 32, "blockysize": 16}, {"blockysize": 8}])
    options["compress"] = chance.choice(["deflate", "lzw", "zstd", "lerc", "lerc", "lerc_deflate", "lerc_zstd"])
    if not options["compress"].startswith("lerc"):
        nbits = {"uint16": 12, "float32": 16}.get(values.dtype.name)
        predictors = [{"predictor": 2}, {"predictor": 3 if values.dtype.kind == "f" else 1}]
        options |= chance.choice([*predictors, *predictors, {"nbits": nbits} if nbits else {}])
    options["nodata"] = chance.choice([None, 0, np.nan if values.dtype.kind == "f" else 7])
    values[:16, :40] = options["nodata"] or 0
    write(path, values, sparse_ok=chance.random() < 0.5, **options)


def zarr_layout(chance, version, dtype):
    chunks = chance.choice([(16, 32), (7, 11), (100, 100)])
    if version == 2:
        blosc = numcodecs.Blosc(chance.choice(["lz4", "zstd", "zlib"]), chance.choice([0, 5]), chance.randrange(3))
        others = [numcodecs.Zlib(), numcodecs.GZip(), numcodecs.Zstd(), numcodecs.LZ4(), numcodecs.BZ2(), None]
        return {
            "chunks": chunks,
            "compressors": chance.choice([blosc, blosc, blosc, *others]),
            "filters": chance.choice([None] * 4 + [[numcodecs.Shuffle(np.dtype(dtype).itemsize)]]),
            "chunk_key_encoding": {"name": "v2", "separator": chance.choice("./")},
        }
    blosc = codecs.BloscCodec(cname="lz4", shuffle=chance.choice(["noshuffle", "shuffle", "bitshuffle"]))
    others = [codecs.GzipCodec(), codecs.ZstdCodec(), [codecs.ZstdCodec(checksum=True), codecs.Crc32cCodec()], None]
    shards = {"shape": (2 * chunks[0], 3 * chunks[1]), "index_location": chance.choice(["start", "end"])}
    return {
        "chunks": chunks,
        "compressors": chance.choice([blosc, blosc, *others]),
        "shards": chance.choice([None, None, shards]),
        "filters": chance.choice([None] * 5 + [[codecs.TransposeCodec(order=(1, 0))]]),
        "serializer": codecs.BytesCodec(endian=chance.choice(["little"] * 5 + ["big"])),
        "chunk_key_encoding": {"name": chance.choice(["default", "default", "v2"]), "separator": chance.choice("./")},
    }


def by_zarr(path, chance):
    version, values = chance.choice([2, 3]), cells(chance, chance.choice(["u1", "i2", ">i2", "f4", "f4", "f8"]))
    options, fill = zarr_layout(chance, version, values.dtype), chance.choice([0, 7])
    if version == 2:
        options |= {"attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}, "order": chance.choice("CCCF")}
    else:
        options["dimension_names"] = ["y", "x"]
    values[:16, :40] = fill
    zarr.open_group(path, mode="w", zarr_format=version).create_array("z", data=values, fill_value=fill, **options)
    return values


def by_xarray(path, chance):
    version, values = chance.choice([2, 3]), cells(chance, chance.choice(["i2", "f4", "f8"]))
    layout = zarr_layout(chance, version, values.dtype)
    encoding = {"z": {key: layout[key] for key in ("chunks", "compressors")}}
    dataset = xr.Dataset({"z": (("y", "x"), values)}, attrs={"proj:code": CRS, "transform": list(TRANSFORM)[:6]})
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, mode="w", zarr_format=version, encoding=encoding, consolidated=chance.random() < 0.5)
    return values


TIFF_WRITERS, ZARR_WRITERS = (by_tifffile, by_pillow, by_gdal), (by_zarr, by_xarray)


def header_of(path):
    """As `accept` opens it, which takes the short way however small the chunks are."""
    source = Input(None, role="dem", variable="1" if path.suffix == ".tif" else None, verifying=True)
    return scanning.scan_all([Location(str(path))], source)[0][0]


def read(header, window=None):
    handle = header.reader.open()
    try:
        return np.ma.getdata(handle.read(window or Window.of(header.shape)))
    finally:
        handle.close()


def read_by_gdal(path):
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as raster:
        return raster.read(1)
