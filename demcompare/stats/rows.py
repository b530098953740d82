"""Rows of a table as part of a summary: a sample, the worst errors, or all errors while they are few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.tally import Tally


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
