"""GDAL reads any word in an ASCII grid as 0, so the text is checked first."""

import functools
import re

from demcompare.errors import InputError
from demcompare.io.locations import Location
from demcompare.io.versions import Version

_HEADER = re.compile(rb"(?:\s*(?:n(?:cols|rows|odata\w*)|[xy]ll\w+|cellsize|d[xy])\s+\S+)*", re.IGNORECASE)
_UNDERSTOOD = re.compile(rb"[-+]?(?:[0-9.,]*[0-9][.,]?(?:e[-+]?[0-9]+)?|nan|inf|null)|\x1a", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def check_ascii_grid(location: Location, version: Version) -> None:
    """Each version of the file is checked once."""
    with location.open() as stream:
        text = _HEADER.sub(b"", stream.read(1 << 22) + stream.readline(), count=1)
        while text:
            if text.translate(None, b"0123456789.,+-eE \t\r\n") or any(
                b"-" + gap in text for gap in (b" ", b"\t", b"\r", b"\n")
            ):
                for word in sorted(set(text.split())):
                    if not _UNDERSTOOD.fullmatch(word):
                        raise InputError(
                            f"{location} has '{word[:20].decode(errors='replace')}' in the place of a number. Replace "
                            "it with the NODATA_value."
                        )
            text = stream.read(1 << 22) + stream.readline()
