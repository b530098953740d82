"""The one form that every summary takes, so that merging and saving are written once.

`Rows` is the tally for rows of a table: a sample, the worst errors, or all errors while they are few.
"""

from __future__ import annotations

import functools
import io
import itertools
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import deflate
import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.tallies import add_rows, merge_counts


@dataclass(frozen=True)
class Tally:
    """A sparse table with rising, unique keys. Merging adds counts and sums and keeps the extremes."""

    keys: Array
    counts: Array
    sums: Array
    """One row for each key, and any number of columns; likewise `lows` and `highs`."""
    lows: Array
    highs: Array

    @classmethod
    def of(
        cls,
        keys: Array,
        counts: Array,
        sums: Array | None = None,
        lows: Array | None = None,
        highs: Array | None = None,
    ) -> Tally:
        def columns(values: Array | None) -> Array:
            if values is None:
                return np.empty((len(keys), 0))
            return np.asarray(values[:, None] if values.ndim == 1 else values, dtype=np.float64)

        whole = np.ascontiguousarray(keys, np.int64), np.ascontiguousarray(counts, np.int64)
        return cls(*whole, columns(sums), columns(lows), columns(highs))

    @classmethod
    def dense(cls, counts: Array, sums: Array | None = None) -> Tally:
        """Keyed by position, zeros included."""
        return cls.of(np.arange(len(counts)), counts, sums)

    def __sizeof__(self) -> int:
        """Dask goes by this when it chooses which of two tallies to send to the other's worker."""
        return sum(column.nbytes for column in (self.keys, self.counts, self.sums, self.lows, self.highs))

    def merge(self, other: Tally) -> Tally:
        keys = np.empty(len(self.keys) + len(other.keys), np.int64)
        counts = np.empty_like(keys)
        rows = merge_counts(self.keys, self.counts, other.keys, other.counts, keys, counts)
        keys, counts = (
            column[:rows] if rows > 0.9 * len(column) else column[:rows].copy() for column in (keys, counts)
        )
        sums = np.zeros((rows, self.sums.shape[1]))
        for part in (self, other) if sums.size else ():
            add_rows(part.keys, np.ascontiguousarray(part.sums), keys, sums)
        if not (self.lows.shape[1] or self.highs.shape[1]):
            return Tally(keys, counts, sums, np.empty((rows, 0)), np.empty((rows, 0)))
        mine, theirs = np.searchsorted(keys, self.keys), np.searchsorted(keys, other.keys)

        def combined(first: Array, second: Array, combine: np.ufunc, neutral: float) -> Array:
            merged = np.full((rows, first.shape[1]), neutral)
            if merged.size:
                merged[mine] = first
                merged[theirs] = combine(merged[theirs], second)
            return merged

        return Tally(
            keys,
            counts,
            sums,
            combined(self.lows, other.lows, np.minimum, np.inf),
            combined(self.highs, other.highs, np.maximum, -np.inf),
        )


Summary: TypeAlias = dict[str, Tally]
"""Tallies by name. The empty summary is that of no cells."""


def merge(*summaries: Summary) -> Summary:
    """Associative and commutative: exactly for counts and extremes, and to rounding for sums."""
    names = dict.fromkeys(name for summary in summaries for name in summary)
    return {name: _merge_all([part[name] for part in summaries if name in part]) for name in names}


def _merge_all(tallies: Sequence[Tally]) -> Tally:
    half = len(tallies) // 2
    return _merge_all(tallies[:half]).merge(_merge_all(tallies[half:])) if half else tallies[0]


@dataclass(frozen=True)
class Pile:
    """Summaries on their way to being one. A merge copies both tallies, so a small one waits for others of its size."""

    waiting: Mapping[str, Sequence[Tally]] = field(default_factory=dict)
    """The largest first."""

    def plus(self, summary: Summary) -> Pile:
        waiting = dict(self.waiting)
        for name, tally in summary.items():
            waiting[name] = tallies = [*waiting.get(name, ()), tally]
            while len(tallies) > 1 and len(tallies[-2].keys) <= 2 * len(tallies[-1].keys):
                tallies[-2:] = [tallies[-2].merge(tallies[-1])]
        return Pile(waiting)

    def merged(self) -> Summary:
        return {
            name: functools.reduce(lambda small, large: large.merge(small), reversed(tallies))
            for name, tallies in self.waiting.items()
        }


@dataclass(frozen=True)
class Rows(Tally):
    """A tally in which no two parts share a key, so that merging joins their rows. Numbers are in `sums`.

    There are never more than `most`. Rows with a rank, which is in `lows`, give way to those of lower rank, and then to
    those of lower key. Rows without one are kept all or none. Either way the order of merging does not matter.
    """

    most: int
    texts: Array
    """A row of strings for each key."""

    @classmethod
    def with_texts(cls, tally: Tally, most: int, columns: Sequence[Sequence[str]]) -> Rows:
        texts = np.array(columns, object).reshape(len(columns), len(tally.keys)).T
        return cls(**vars(tally), most=most, texts=texts)

    @classmethod
    def from_columns(cls, keys: Array, columns: Sequence[Array], most: int, ranks: Array | None = None) -> Rows:
        """Columns of objects become texts, in which None is empty."""
        numbers = [column for column in columns if column.dtype != object]
        texts = [["" if text is None else str(text) for text in column] for column in columns if column.dtype == object]
        table = np.array(numbers, np.float64).reshape(len(numbers), len(keys)).T
        return cls.with_texts(Tally.of(keys, np.ones(len(keys), np.int64), table, ranks), most, texts)

    def merge(self, other: Tally) -> Rows:
        assert isinstance(other, Rows)
        most, ranked = min(self.most, other.most), self.lows.shape[1] > 0
        if not ranked and len(self.keys) + len(other.keys) > most:
            return replace(self._only(np.arange(0)), most=0)
        joined = {name: np.concatenate([own, other._arrays[name]]) for name, own in self._arrays.items()}
        rows = Rows(**joined, most=most)._only(np.argsort(joined["keys"], kind="stable"))
        return rows._only(lowest(rows.lows[:, 0], most)) if ranked else rows

    @property
    def _arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if name != "most"}

    def _only(self, chosen: Array) -> Rows:
        return Rows(**{name: array[chosen] for name, array in self._arrays.items()}, most=self.most)

    @property
    def columns(self) -> Array:
        """The numbers, with a contiguous row for each column."""
        return np.ascontiguousarray(self.sums.T)

    def by_rank(self) -> Rows:
        return self._only(np.argsort(self.lows[:, 0], kind="stable"))


def lowest(ranks: Array, most: int) -> Array:
    """The rising indices of the lowest ranks. Of equal ones, the first are taken."""
    if len(ranks) <= most:
        return np.arange(len(ranks))
    limit = np.partition(ranks, most - 1)[most - 1]
    chosen = ranks < limit
    chosen[np.flatnonzero(ranks == limit)[: most - chosen.sum()]] = True
    return np.flatnonzero(chosen)


def pack(summary: Summary, level: int = 1) -> bytes:
    header, parts = dict[str, list[object]](), []
    for name, tally in summary.items():
        columns = [np.diff(tally.keys, prepend=0), tally.counts, tally.sums, tally.lows, tally.highs]
        columns = list(map(_narrowest, columns))
        header[name] = [(column.dtype.str, column.shape) for column in columns]
        header[name] += [tally.most, tally.texts.T.tolist()] if isinstance(tally, Rows) else []
        # Column by column and byte by byte, like values lie together, and compress far better.
        parts += [column.T.ravel().view(np.uint8).reshape(-1, column.itemsize).T.tobytes() for column in columns]
    return bytes(deflate.zlib_compress(b"".join([json.dumps(header).encode(), b"\n", *parts]), level))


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


def pack_arrays(arrays: Mapping[str, Array], level: int = 1) -> bytes:
    """An array of objects may hold text, bytes and None."""
    header, parts = dict[str, Any](), []
    for name, values in arrays.items():
        if values.dtype.hasobject:
            # JSON has no bytes, so they go as a list of one text.
            header[name] = [[item.hex()] if isinstance(item, bytes) else item for item in values.tolist()]
        else:
            header[name] = {"type": values.dtype.str, "shape": values.shape}
            parts.append(values.tobytes())
    return zlib.compress(b"".join([json.dumps(header).encode(), b"\n", *parts]), level)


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
