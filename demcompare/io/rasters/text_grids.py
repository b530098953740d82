"""Grids of text with a header: how they are known, and what GDAL does not check in them.

GDAL reads a word as 0, and takes values until it has enough. With one too many or too few, all that follow land in
other cells.
"""

import functools
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from demcompare.errors import InputError
from demcompare.io.locations import Location
from demcompare.io.store.answers import Version
from demcompare.io.tables import first_lines

_HEADERS = {
    "AAIGrid": rb"(?:\s*(?:n(?:cols|rows|odata\w*)|[xy]ll\w+|cellsize|d[xy])\s+\S+)*",
    "GRASSASCIIGrid": rb"(?:\s*(?:(?:north|south|east|west|rows|cols|null|type)\s*:\s*\S+|multiplier:\s*1\.?0*\s))*",
    "GSAG": rb"DSAA(?:\s+\S+){8}",
    "ISG": rb"(?s:.*?)end_of_head[^\r\n]*",
    "ZMap": rb"(?:\s*![^\r\n]*+)*\s*@[^\r\n]*\s+(?P<field_width>\d+)(?s:.*?)[\r\n]@[^\r\n]*",
}
"""By GDAL's driver: all that comes before the first value."""
DRIVERS = tuple(_HEADERS)
SUFFIXES = (".asc", ".agr", ".txt", ".dat", ".grd", ".isg", ".zmap")
_SIGNATURE = re.compile(r"\s*(ncols\s|north\s*:\s*\S+\s*$|DSAA\s*$|begin_of_head|@[^,]*,\s*GRID\s*,)", re.IGNORECASE)
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?,?|nan|inf|null)|\x1a", re.IGNORECASE)
_ZERO = re.compile(rb"(?<!\S)[-+]?[0.,]+(?!\S)")
_DIGITS = b"0123456789"
_DIGITS_ALIKE, _COMMA_AS_POINT = bytes.maketrans(_DIGITS, b"9" * 10), bytes.maketrans(b",", b".")
_PIECE_BYTES = 1 << 22


def is_text_grid(location: Location) -> bool:
    """By its first lines, whatever its name. The rows of such a grid would pass for those of a table."""
    lines = [line for line in first_lines(location) if not line.startswith("!")]
    return any(map(_SIGNATURE.match, lines[:8]))


def check_values(location: Location, driver: str, shape: tuple[int, int]) -> None:
    """Refuses a grid unless it has one number for each cell. Each version of a file is read once."""
    _check_values(location, driver, shape, location.file_version())


@functools.lru_cache(maxsize=4096)
def _check_values(location: Location, driver: str, shape: tuple[int, int], version: Version) -> None:
    with location.open() as stream:
        head = stream.read(1 << 16)
        if (header := re.match(_HEADERS[driver], head, re.IGNORECASE)) is None:
            raise InputError(f"{location} has a header without an end. Mend it, or export it again.")
        pieces = _whole_words(head[header.end() :], stream)
        if driver == "ZMap":
            # Its fields have a fixed width, and may touch.
            count = sum(len(text.translate(None, b"\r\n\x1a")) for text in pieces) // int(header["field_width"])
        else:
            if (null := re.search(rb"(?i)null\s*:\s*(\S+)", header[0])) and not _NUMBER.fullmatch(null[1]):
                pieces = (_with_null_as_zero(text, null[1], location) for text in pieces)
            count = sum(_count_numbers(text, location) for text in pieces)
    if count != shape[0] * shape[1]:
        raise InputError(
            f"{location} is damaged or truncated: it has {count:,} values, but its header gives {shape[1]:,} x "
            f"{shape[0]:,} cells, which are {shape[0] * shape[1]:,}. Mend the header or the rows, or fetch it again."
        )


def _whole_words(start: bytes, stream: IO[bytes]) -> Iterator[bytes]:
    """The text in pieces that split no word. A whole grid may be one line."""
    while more := stream.read(_PIECE_BYTES):
        text = start + more
        end = max(map(text.rfind, b" \t\r\n")) + 1 or len(text)
        yield text[:end]
        start = text[end:]
    yield start


def _with_null_as_zero(text: bytes, null: bytes, location: Location) -> bytes:
    """GRASS may name a word as its null value. GDAL reads that as 0 too, and so voids every 0."""
    if _ZERO.search(text):
        raise InputError(
            f"{location} has a word as its null value, which cannot be told from its heights of 0. Export it with a "
            "number such as -9999 as the null value."
        )
    return text.replace(null, b"0")


def _count_numbers(text: bytes, location: Location) -> int:
    characters = np.frombuffer(b" " + text + b" ", np.uint8)
    in_word = characters > ord(" ")
    last_characters = characters[:-1][in_word[:-1] & ~in_word[1:]]
    # Splitting the text is slow, so it is spared if every word is plain: a minus, digits and one point at most.
    marks = text.translate(_COMMA_AS_POINT, _DIGITS)
    has_inner_minus = (in_word[:-1] & (characters[1:] == ord("-"))).any()
    if has_inner_minus or (last_characters < ord("0")).any() or b".." in marks or marks.translate(None, b".- \t\r\n"):
        _check_words(text, location)
    return len(last_characters)


def _check_words(text: bytes, location: Location) -> None:
    if all(map(_NUMBER.fullmatch, set(text.translate(_DIGITS_ALIKE).split()))):
        return
    word = next(word for word in text.split() if not _NUMBER.fullmatch(word))
    raise InputError(
        f"{location} has '{word[:20].decode(errors='replace')}' in the place of a number. Replace it with a number, "
        "and name that in the header as the NODATA_value or the null value."
    )
