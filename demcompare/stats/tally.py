"""The one form that every summary takes, so that merging and saving are written once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.tallies import merge_counts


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

    def merge(self, other: Tally) -> Tally:
        keys = np.empty(len(self.keys) + len(other.keys), np.int64)
        counts = np.empty_like(keys)
        rows = merge_counts(self.keys, self.counts, other.keys, other.counts, keys, counts)
        keys, counts = keys[:rows].copy(), counts[:rows].copy()
        if not (self.sums.shape[1] or self.lows.shape[1] or self.highs.shape[1]):
            return Tally.of(keys, counts)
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
            combined(self.sums, other.sums, np.add, 0.0),
            combined(self.lows, other.lows, np.minimum, np.inf),
            combined(self.highs, other.highs, np.maximum, -np.inf),
        )


Summary: TypeAlias = dict[str, Tally]
"""Tallies by name. The empty summary is that of no cells."""


def merge(*summaries: Summary) -> Summary:
    """Associative and commutative: exactly for counts and extremes, and to rounding for sums."""
    names = dict.fromkeys(name for summary in summaries for name in summary)
    return {name: _merge_all([each[name] for each in summaries if name in each]) for name in names}


def _merge_all(tallies: Sequence[Tally]) -> Tally:
    half = len(tallies) // 2
    return _merge_all(tallies[:half]).merge(_merge_all(tallies[half:])) if half else tallies[0]
