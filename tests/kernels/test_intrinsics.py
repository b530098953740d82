import numba
import numpy as np
import pytest

from demcompare.kernels.intrinsics import add_to_row, prefetch


@numba.njit
def add(table, row):
    prefetch(table.ravel(), 1 << 40)
    add_to_row(table, row, (1.0, 2.0))


def test_only_the_row_is_added_to():
    table = np.ones((4, 2))
    add(table[1:], np.uint32(1))
    assert table.tolist() == [[1, 1], [1, 1], [2, 3], [1, 1]]


@pytest.mark.parametrize("table", [np.ones((4, 2), np.float32), np.ones((4, 2), order="F")])
def test_other_tables_are_refused(table):
    with pytest.raises(numba.TypingError):
        add(table, 1)
