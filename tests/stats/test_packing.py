"""A summary comes back from its bytes as it was."""

import dataclasses

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from demcompare.stats.tally import Tally, pack, unpack


@given(st.sets(st.integers(-(2**40), 2**40), max_size=30), st.integers(0, 3), st.integers(0, 62))
def test_any_tally(keys, columns, bits):
    chance, count = np.random.default_rng(0), len(keys)
    values = (chance.normal(size=(count, columns)) for _ in range(3))
    tally = Tally.of(np.array(sorted(keys), np.int64), chance.integers(1, 2**bits + 1, count), *values)
    (name, back), *_ = unpack(pack({"0:a/b": tally}, 6)).items()
    assert name == "0:a/b"
    for field in dataclasses.fields(Tally):
        np.testing.assert_array_equal(getattr(back, field.name), getattr(tally, field.name), strict=True)
