"""Sparse tables with sorted keys."""

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel


@kernel
def merge_counts(keys_a: Array, counts_a: Array, keys_b: Array, counts_b: Array, keys: Array, counts: Array) -> int:
    """Merge two tables into `keys` and `counts`, and return the number of rows.

    keys_a, counts_a: int64[a]
    keys_b, counts_b: int64[b]
    keys, counts: int64[a + b], written
    """
    a = b = rows = 0
    while a < keys_a.size and b < keys_b.size:
        take_a, take_b = int(keys_a[a] <= keys_b[b]), int(keys_b[b] <= keys_a[a])
        keys[rows] = min(keys_a[a], keys_b[b])
        counts[rows] = take_a * counts_a[a] + take_b * counts_b[b]
        a, b, rows = a + take_a, b + take_b, rows + 1
    while a < keys_a.size:
        keys[rows], counts[rows] = keys_a[a], counts_a[a]
        a, rows = a + 1, rows + 1
    while b < keys_b.size:
        keys[rows], counts[rows] = keys_b[b], counts_b[b]
        b, rows = b + 1, rows + 1
    return rows


@kernel
def add_rows(keys: Array, rows: Array, all_keys: Array, out: Array) -> None:
    """Add each row to that of its key. Keys rise, and `all_keys` has every one of `keys`.

    keys: int64[n]
    rows: float64[n, columns]
    all_keys: int64[m]
    out: float64[m, columns], updated
    """
    place = 0
    for row in range(len(keys)):
        while all_keys[place] < keys[row]:
            place += 1
        for column in range(rows.shape[1]):
            out[place, column] += rows[row, column]
