"""Blosc believes the length in a chunk's header, and so reads past the end of one that is cut short.

That crashes the process, or gives whatever lay in memory as heights. Every way to a Zarr array ends in one method of
numcodecs: both versions, shards, coordinates, and arrays that the caller has opened. So the check is put there.
"""

from typing import Any

import numcodecs
from numcodecs.compat import ensure_contiguous_ndarray

_HEADER_BYTES, _LENGTH = 16, slice(12, 16)
_unchecked_decode = numcodecs.Blosc.decode


def _checked_decode(self: Any, buf: Any, out: Any = None) -> Any:
    packed = ensure_contiguous_ndarray(buf).view("u1")
    stated = int.from_bytes(packed[_LENGTH].tobytes(), "little")
    if len(packed) < _HEADER_BYTES or len(packed) != stated:
        raise RuntimeError(f"a Blosc chunk has {len(packed):,} bytes, but its header gives {stated:,}")
    return _unchecked_decode(self, buf, out)


def check_lengths() -> None:
    """From now on, in this process. A sound chunk decodes as before."""
    numcodecs.Blosc.decode = _checked_decode
