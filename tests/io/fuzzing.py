"""Damages rasters by chance and reads them: `python -m tests.io.fuzzing FIRST_SEED COUNT TARGET...`.

It is a process of its own, with caps on memory and on the time of each case, so that a crash or a hang names its seed.
Each case must end in an InputError that names the file, or in cells that an independent reader agrees with.
"""

import faulthandler
import functools
import random
import re
import resource
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import imagecodecs
import numba
import numpy as np
import rasterio

from demcompare.errors import InputError
from demcompare.geo.window import Window
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.kernels.tiff import LZW_SLACK, unpack_lzw
from demcompare.options.source import Input
from tests.io import forms
from tests.io.other_writers import TIFF_WRITERS, ZARR_WRITERS, header_of, read
from tests.making import CRS

MOST_BYTES, MOST_SECONDS, CORNER = 6 << 30, 60, Window(0, 100, 0, 100)
WORDS = [
    *b'0 1 -1 7 0.5 1e9 1e999 nan 99999999999 x - . , ; < > " / { [ null'.split(),
    b"",
    b" ",
    b"\n",
    b"\0",
    b"\xff",
]


def with_bytes_changed(content, chance, start=0, stop=None):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 6])):
        at = chance.randrange(start, min(stop or len(content), len(content)))
        content[at] = chance.choice([0, 1, 2, 255, content[at] ^ 1 << chance.randrange(8), chance.randrange(256)])
    return bytes(content)


def with_length_changed(content, chance):
    kept = chance.choice([0, len(content) - 1, chance.randrange(len(content))])
    return chance.choice([content[:kept], content[:kept], content + chance.randbytes(9), content * 2])


def with_words_changed(content, chance):
    """A number, a word or a line is replaced, lost or repeated."""
    for _ in range(chance.choice([1, 1, 1, 3])):
        found = list(re.finditer(chance.choice([rb"-?[\d.]+", rb"-?[\d.]+", rb"\w+", rb".*\n?"]), content))
        start, end = chance.choice(found).span() if found else (0, 0)
        content = content[:start] + chance.choice([*WORDS, *[content[start:end] * 2] * 4]) + content[end:]
    return content


def corner(header):
    return read(header, CORNER.clipped(Window.of(header.shape)))


def corner_by_gdal(path):
    """None if GDAL refuses it."""
    try:
        with rasterio.open(path) as raster:
            return raster.read(1, window=((0, min(raster.height, 100)), (0, min(raster.width, 100))))
    except rasterio.errors.RasterioError:
        return None


def tiles_of(path):
    """Each tile of the mosaic, with the cells in the corner of its part."""
    for tile in open_mosaic(Input(path, role="dem", crs=CRS, nodata=-9999)).tiles:
        yield tile, read(tile, CORNER.moved(tile.part.top, tile.part.left).clipped(tile.part))


def tiff(folder, chance):
    chance.choice(TIFF_WRITERS)(path := folder / "a.tif", chance)
    content, sound = path.read_bytes(), corner_by_gdal(path)
    directory = int.from_bytes(content[4:8], "little") if content[:3] == b"II*" else 0
    in_directory = with_bytes_changed(content, chance, directory, directory + 300)
    others = with_bytes_changed(content, chance), with_length_changed(content, chance)
    path.write_bytes(chance.choice([in_directory, in_directory, *others]))
    found, expected = corner(header := header_of(path)), corner_by_gdal(path)
    # GDAL need not agree with itself: where a damaged DEFLATE stream overruns its chunk, it leaves cells unset.
    if header.reader.packing:
        np.testing.assert_array_equal(found, sound if expected is None else expected)


def zarr_chunk(folder, chance):
    """Few codecs have a checksum, so a changed byte may pass. A changed length must not change a cell."""
    written = chance.choice(ZARR_WRITERS)(path := folder / "a.zarr", chance)
    chunks = sorted(file for file in (path / "z").rglob("*[0-9]") if file.is_file())
    change = chance.choice([with_length_changed, with_length_changed, with_bytes_changed])
    for file in chance.sample(chunks, min(len(chunks), 1)):
        file.write_bytes(change(file.read_bytes(), chance))
    found = read(header_of(path))
    assert change is with_bytes_changed or np.array_equal(found, written)


def zarr_metadata(folder, chance):
    chance.choice(ZARR_WRITERS)(path := folder / "a.zarr", chance)
    file = chance.choice(sorted([*path.rglob(".z*"), *path.rglob("zarr.json")]))
    file.write_bytes(with_words_changed(file.read_bytes(), chance))
    header = header_of(path)
    if long_way := getattr(header.reader, "long_way", None):
        np.testing.assert_array_equal(corner(header), long_way.read(CORNER.clipped(Window.of(header.shape))))
    else:
        corner(header)


def vrt(folder, chance):
    path = forms.vrt(folder / "a.vrt", forms.around_the_hole(folder), -9999, -9999)
    path.write_bytes(with_words_changed(path.read_bytes().replace(b"><", b">\n<"), chance))
    tiles = list(tiles_of(path))
    if (expected := corner_by_gdal(path)) is not None:
        with rasterio.open(path) as raster:
            whole = raster.transform
        # The first tile lies on top. Its heights are no round numbers, and so are never the nodata value.
        tile, found = tiles[0]
        if whole.is_rectilinear and whole.a > 0 > whole.e:
            left, top = map(round, ~whole * (tile.grid.transform.c, tile.grid.transform.f))
            expected = expected[top:, left:][: found.shape[0], : found.shape[1]]
            np.testing.assert_array_equal(found[: expected.shape[0], : expected.shape[1]], expected)


def xyz(folder, chance):
    rows = [f"{500 + 2 * (i % 5)} {900 - 2 * (i // 5)} {i}.25\n" for i in range(30)]
    (path := folder / "a.xyz").write_bytes(with_words_changed("".join(rows).encode(), chance))
    ((tile, found),) = tiles_of(path)
    for line in path.read_bytes().splitlines(keepends=True):
        if (text := line.decode("latin-1")) in rows:
            x, y, z = map(float, text.split())
            column, row = map(int, tile.grid.transform.invert(x, y))
            assert max(row, column) >= 100 or found[row, column] == z, text


def asc(folder, chance):
    header = b"ncols 5\nnrows 6\nxllcorner 500\nyllcorner 900\ncellsize 2\nNODATA_value -9999\n"
    body = b"".join(b"%d.25%s" % (i, b" " if (i + 1) % 5 else b"\n") for i in range(30))
    if in_header := chance.random() < 0.3:
        header = with_words_changed(header, chance)
    else:
        body = with_words_changed(body, chance)
    (path := folder / "a.asc").write_bytes(header + body)
    ((_, found),) = tiles_of(path)
    if not in_header:
        numbers = [float(word.rstrip(b",").replace(b",", b".").replace(b"null", b"nan")) for word in body.split()]
        expected = np.reshape(numbers, (6, 5))
        np.testing.assert_allclose(found[np.abs(expected) < 1e30], expected[np.abs(expected) < 1e30], 1e-6)


@functools.cache
def checked_lzw():
    return numba.njit(boundscheck=True)(unpack_lzw.py_func)


def lzw(folder, chance):
    """Bounds are checked, but not those of the kernel's wide copies. Bytes on either side show if one strays."""
    plain = bytes(chance.choices(range(chance.choice([1, 2, 16, 256])), k=chance.choice([1, 300, 20_000])))
    sound, room = imagecodecs.lzw_encode(plain), len(plain) + chance.choice([0, 0, -1, 999])
    damaged = with_bytes_changed(sound, chance), with_length_changed(sound, chance), b"\x80" + chance.randbytes(99)
    packed = chance.choice([sound, *damaged])
    around = np.full(room + 2 * LZW_SLACK + 128, 171, np.uint8)
    size = checked_lzw()(np.frombuffer(packed + bytes(LZW_SLACK), np.uint8), around[64:-64])
    assert (around[:64] == 171).all()
    assert (around[-64:] == 171).all()
    if size < 0:
        assert packed != sound or room < len(plain)
        raise InputError(f"{folder} is left to GDAL")
    assert size == 0 or around[64 + LZW_SLACK :][:size].tobytes() == imagecodecs.lzw_decode(packed, out=size)


TARGETS = {target.__name__: target for target in (tiff, zarr_chunk, zarr_metadata, vrt, xyz, asc, lzw)}


def outcome(target, seed):
    with tempfile.TemporaryDirectory() as folder:
        try:
            TARGETS[target](Path(folder), random.Random(seed))
        except Exception as error:
            # A damaged VRT may name a tile outside the folder.
            if isinstance(error, InputError) and (folder in str(error) or target == "vrt"):
                return "refused"
            print(f"FAILED {target} {seed}: {traceback.format_exc(-2)}", file=sys.stderr)
            return "failed"
    return "read"


def main(first, count, *targets):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    faulthandler.enable()
    warnings.simplefilter("ignore")
    for target in targets:
        outcomes = Counter()
        for seed in range(int(first), int(first) + int(count)):
            print(f"\r{target} {seed}", end=" ", file=sys.stderr, flush=True)
            faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
            outcomes[outcome(target, seed)] += 1
        print(target, outcomes["read"], outcomes["refused"], outcomes["failed"], flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
