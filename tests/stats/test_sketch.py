"""Properties of the summaries, whatever the values."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from demcompare.stats import refinement
from demcompare.stats.histogram import histogram
from demcompare.stats.refinement import Refinement
from demcompare.stats.sketch import Sketch, SketchTable, key_ranges, keys_of, pooled, round_centre
from demcompare.stats.statistics import Statistics, describe, is_sharp, quantile_figures
from demcompare.stats.tally import Tally, merge
from tests import plain

KINDS = {
    "normal": lambda chance, n: chance.normal(0.1, 0.3, n),
    "datum": lambda chance, n: chance.normal(48, 0.04, n),
    "negative datum": lambda chance, n: chance.laplace(-48, 0.04, n),
    "heavy": lambda chance, n: chance.standard_t(1.5, n),
    "whole": lambda chance, n: np.round(chance.normal(-20, 25, n)).clip(-99, 99),
    "centimetres": lambda chance, n: np.round(chance.normal(0.5, 0.1, n), 2),
    "identical": lambda chance, n: np.zeros(n),
    "two peaks": lambda chance, n: chance.normal(0, 0.05, n) + 15 * (chance.random(n) < 0.5),
    "tiny": lambda chance, n: chance.normal(0, 1e-5, n),
}


@st.composite
def errors(draw):
    if draw(st.booleans()):
        return np.array(draw(st.lists(st.floats(-1e6, 1e6, width=32), min_size=1, max_size=30)))
    chance = np.random.default_rng(draw(st.integers(0, 999)))
    return KINDS[draw(st.sampled_from(sorted(KINDS)))](chance, draw(st.sampled_from([1, 2, 3, 10, 500, 20_000])))


def summarise(dh, centre):
    table = SketchTable(np.array([centre]))
    table.add(np.zeros(dh.size, np.uint16), keys_of(dh - centre), dh - centre, np.zeros(dh.size, np.float32))
    return table.summary("t")


def sketch(dh, centre=None):
    if centre is None:
        centre = round_centre(np.quantile(dh[:2000], 0.5, method="lower"), plain.statistics(dh[:2000])["nmad"])
    return pooled(summarise(dh, centre), "t", centre, [0])


@given(errors(), st.sampled_from([None, 0.0, 48.0, -3.7]))
@example(np.array([5.0]), 0.0)
@settings(max_examples=300)
def test_bounds_hold_for_any_centre(dh, centre):
    expected = plain.statistics(dh)
    for name, found in quantile_figures(sketch(dh, centre).distribution).items():
        assert abs(found.value - expected[name]) <= found.bound + 1e-13 * max(50, np.abs(dh).max()), name


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"two peaks"}))
def test_bounds_are_within_one_percent_of_the_spread(kind):
    dh = KINDS[kind](np.random.default_rng(1), 200_000)
    found = Statistics(**describe(sketch(dh)))
    plain.check_statistics(found, dh, exact=kind in ("whole", "identical"))
    assert max(found.error_bound.median, found.error_bound.nmad) <= 0.01 * found.nmad
    for name in ("le50", "le68", "le90", "le95"):
        assert getattr(found.error_bound, name) <= 0.01 * max(found.nmad, abs(getattr(found, name) - abs(found.median)))
    assert is_sharp(sketch(dh).distribution)


def test_a_badly_centred_sketch_says_so():
    assert not is_sharp(sketch(KINDS["datum"](np.random.default_rng(1), 10_000), 0.0).distribution)


@given(errors(), errors(), errors())
@settings(max_examples=60)
def test_merging_is_associative_commutative_and_like_one_pass(a, b, c):
    first, second, third = (summarise(each, 0.25) for each in (a, b, c))
    whole = summarise(np.concatenate([a, b, c]), 0.25)
    for merged in (
        merge(merge(first, second), third),
        merge(first, merge(second, third)),
        merge(third, {}, first, second),
    ):
        for name, tally in whole.items():
            for column in ("keys", "counts", "lows", "highs"):
                np.testing.assert_array_equal(getattr(merged[name], column), getattr(tally, column))
            np.testing.assert_allclose(merged[name].sums, tally.sums, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("kind", sorted(KINDS))
def test_each_group_has_exact_counts_and_extremes(kind):
    chance, table = np.random.default_rng(2), SketchTable(np.zeros(3))
    groups, dh = chance.integers(0, 3, 30_000).astype(np.uint16), KINDS[kind](chance, 30_000)
    # Many new extremes within one key, hundreds of cells after it was first met.
    dh[::7] = np.resize([100.1, -100.1], len(dh[::7])) * (1 + 1e-9 * np.arange(len(dh[::7]))) * 1e3
    dh[chance.random(len(dh)) < 0.1] = np.nan
    for part in np.split(np.arange(len(dh)), [1, 4097, 20_000]):
        table.add(groups[part], keys_of(dh[part]), dh[part], np.zeros(len(part), np.float32))
    for group in range(3):
        found, values = pooled(table.summary("t"), "t", 0.0, [group]), np.sort(dh[(groups == group) & ~np.isnan(dh)])
        bins, figures = found.distribution, found.moments.figures()
        assert (found.moments.n, figures["min"], figures["max"]) == (len(values), values[0], values[-1])
        held = np.searchsorted(values, bins.highs, "right") - np.searchsorted(values, bins.lows)
        np.testing.assert_array_equal(bins.counts, held)


def test_the_last_bit_tells_an_edge_from_its_neighbours():
    edges = np.array([0.0, 2.0**-30, -0.75, 1.0, 257.0, -(2.0**18)])
    values = np.concatenate([edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)])
    lows, highs = (ends[keys_of(values)] for ends in key_ranges())
    assert ((lows <= values) & (values <= highs)).all()
    assert (lows == highs).tolist() == [True] * 6 + [False] * 12


def test_counts_pass_32_bits():
    big = Tally.of(np.array([3]), np.array([2**32 - 1]))
    assert big.merge(big).counts.tolist() == [2**33 - 2]


@given(errors(), st.sampled_from([None, 0.0]), st.sampled_from([4, 1 << 22]))
@settings(max_examples=200)
def test_refinement_ends_in_the_exact_figures(dh, centre, most_values):
    found = sketch(dh, centre)
    distribution = found.distribution
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement, "MOST_VALUES", most_values)
        for _ in range(1 if most_values > 4 else 6):
            if (needed := Refinement.needed_for(distribution)) is not None:
                offsets = dh - distribution.centre
                halves = np.array_split(offsets[needed.wanted_keys()[keys_of(offsets)]], 2)
                distribution = needed.applied(distribution, needed.tally(halves[0]).merge(needed.tally(halves[1])))
    expected, statistics = plain.statistics(dh), Statistics(**describe(Sketch(distribution, found.moments)))
    for name in plain.BOUNDED:
        assert getattr(statistics.error_bound, name) == 0, name
        assert getattr(statistics, name) == pytest.approx(expected[name], abs=1e-14 * max(1, np.abs(dh).max())), name


@given(st.sampled_from(sorted(KINDS)), st.integers(0, 99), st.sampled_from([1, 7, 5000]))
def test_histogram_counts_are_exact(kind, seed, n):
    dh = KINDS[kind](np.random.default_rng(seed), n).astype("float32").astype(float)
    found = histogram(sketch(dh).distribution)
    assert found.counts == np.histogram(dh, found.edges)[0].tolist()
    assert (found.below, found.above) == ((dh < found.edges[0]).sum(), (dh > found.edges[-1]).sum())
