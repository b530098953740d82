"""A summary, or some arrays, as few bytes, without pickle and without loss."""

import io
import itertools
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.tally import Rows, Summary, Tally


def pack(summary: Summary, level: int = 1) -> bytes:
    header, parts = dict[str, list[object]](), []
    for name, tally in summary.items():
        columns = [np.diff(tally.keys, prepend=0), tally.counts, tally.sums, tally.lows, tally.highs]
        columns = list(map(_narrowest, columns))
        header[name] = [(column.dtype.str, column.shape) for column in columns]
        header[name] += [tally.most, tally.texts.T.tolist()] if isinstance(tally, Rows) else []
        # Column by column and byte by byte, like values lie together, and compress far better.
        parts += [column.T.ravel().view(np.uint8).reshape(-1, column.itemsize).T.tobytes() for column in columns]
    return zlib.compress(b"".join([json.dumps(header).encode(), b"\n", *parts]), level)


def unpack(packed: bytes) -> Summary:
    """Raises zlib.error if a bit has changed."""
    header, _, body = zlib.decompress(packed).partition(b"\n")
    summary, stream = {}, io.BytesIO(body)

    def column(kind: str, shape: list[int]) -> Array:
        size, count = np.dtype(kind).itemsize, math.prod(shape)
        planes = np.frombuffer(stream.read(size * count), np.uint8).reshape(size, count)
        return np.asarray(planes.T.ravel().view(kind).reshape(shape[::-1]).T)

    for name, described in json.loads(header).items():
        steps, *rest = itertools.starmap(column, described[:5])
        summary[name] = Tally.of(np.cumsum(steps, dtype=np.int64), *rest)
        if described[5:]:
            summary[name] = Rows.with_texts(summary[name], *described[5:])
    return summary


def _narrowest(values: Array) -> Array:
    if values.dtype.kind == "i":
        return values.astype(np.min_scalar_type(values.max())) if values.size and values.min() >= 0 else values
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values, equal_nan=True) else values


def pack_arrays(arrays: Mapping[str, Array]) -> bytes:
    """An array of objects may hold text, bytes and None."""
    header, parts = dict[str, Any](), []
    for name, values in arrays.items():
        if values.dtype.hasobject:
            # JSON has no bytes, so they go as a list of one text.
            header[name] = [[item.hex()] if isinstance(item, bytes) else item for item in values.tolist()]
        else:
            header[name] = {"type": values.dtype.str, "shape": values.shape}
            parts.append(values.tobytes())
    return zlib.compress(b"".join([json.dumps(header).encode(), b"\n", *parts]), 1)


def unpack_arrays(packed: bytes) -> dict[str, Array]:
    header, _, body = zlib.decompress(packed).partition(b"\n")
    arrays, stream = {}, io.BytesIO(body)
    for name, described in json.loads(header).items():
        if isinstance(described, list):
            items = [bytes.fromhex(*item) if isinstance(item, list) else item for item in described]
            arrays[name] = np.array(items, object)
        else:
            arrays[name] = np.empty(described["shape"], described["type"])
            stream.readinto(arrays[name].reshape(-1).view(np.uint8).data)
    return arrays
