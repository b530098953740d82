"""The rules for gross errors, against plain NumPy."""

import itertools

import numpy as np
import pyogrio
import pytest
import rasterio
from scipy import ndimage

import demcompare
from demcompare.stats.gross import saati_lambda
from tests import plain
from tests.making import centres, labelled


def errors(size):
    chance = np.random.default_rng(0)
    dh = 0.2 + chance.standard_normal(size, "f4")
    return dh + (chance.random(size, "f4") < 0.03) * chance.standard_normal(size, "f4") * 25


def saati_quantile(dh):
    x = np.arange(50, 101)
    q = np.quantile(np.abs(dh - np.median(dh)), x / 100)
    lines = [q - q[i] - (q[j] - q[i]) / (j - i) * (x - x[i]) for i, j in itertools.combinations(range(51), 2)]
    best = min(lines, key=lambda residuals: np.median(residuals**2))
    s = 1.4826 * (1 + 5 / 49) * np.sqrt(np.median(best**2))
    return next(percent for index, percent in enumerate(x) if (best[index:] > 2.5 * s).all())


@pytest.mark.parametrize(("size", "exact"), [((5000, 5000), False), ((300, 400), True)])
def test_rules(size, exact):
    dh = errors(size)
    result = demcompare.compare(labelled(dh), labelled(np.zeros(size, "f4")), exact=exact, sigma_spec=0.8, report=False)
    dh, found = dh.astype(float).ravel(), result.gross_errors
    median, saati = np.median(dh), found["saati"]
    assert saati.quantile == pytest.approx(saati_quantile(dh), abs=0 if dh.size > 1e6 else 1)
    rules = {
        "3rmse": (0, 3 * np.sqrt(np.mean(dh**2))),
        "3sigma": (0, 2.4),
        "5std": (dh.mean(), 5 * dh.std(ddof=1)),
        "10std": (dh.mean(), 10 * dh.std(ddof=1)),
        "saati": (median, saati.lambda_ * np.median(np.abs(dh - median))),
    }
    assert list(found) == list(rules)
    for name, expected in rules.items():
        rule = found[name]
        assert (rule.centre, rule.threshold) == pytest.approx(expected, abs=1e-3 if name == "saati" else 1e-7)
        kept = dh[np.abs(dh - rule.centre) <= rule.threshold]
        assert abs(rule.count - (dh.size - kept.size)) <= min(rule.count_bound, 0.005 * rule.count)
        assert rule.count_bound == 0 or name == "saati" or not exact
        assert (rule.remaining.mean, rule.remaining.std) == pytest.approx((kept.mean(), kept.std()), abs=1e-3)
        if exact or name == "saati":
            for figure, value in plain.statistics(kept).items():
                assert (
                    figure not in plain.BOUNDED
                    or abs(getattr(rule.remaining, figure) - value)
                    <= getattr(rule.remaining.error_bound, figure) + 1e-12
                )


def test_the_lambdas_of_the_paper():
    assert (saati_lambda(87), saati_lambda(89)) == pytest.approx((1.84, 2.01), abs=0.01)


def test_one_blunder_alone_flags_nothing_by_saati():
    dh = np.linspace(-1, 1, 10_000).reshape(100, 100)
    dh[0, 0] = 50
    saati = demcompare.compare(labelled(dh), labelled(0 * dh), report=False).gross_errors["saati"]
    assert (saati.count, saati.threshold, saati.remaining.n) == (0, None, dh.size)


def test_the_mask_and_the_clusters_across_window_edges(tmp_path):
    dh = errors((2100, 2100))
    dh[2030:2070, 2040:2060] = 60
    dh[np.arange(2000, 2090), np.arange(100, 190)] = -70
    dh[:5] = np.nan
    result = demcompare.compare(
        labelled(dh), labelled(np.zeros_like(dh)), find_gross_errors="5std", output=tmp_path, report=False
    )
    flagged = np.abs(dh - np.nanmean(dh, dtype=float)) > 5 * np.nanstd(dh, ddof=1, dtype=float)
    with rasterio.open(tmp_path / "gross_errors.tif") as mask:
        np.testing.assert_array_equal(mask.read(1), np.where(np.isnan(dh), 255, flagged))
    labels = ndimage.label(flagged, np.ones((3, 3)))[0]
    assert [each.cells for each in result.gross_clusters] == np.sort(np.bincount(labels.ravel())[1:])[::-1][
        :100
    ].tolist()
    first, (x, y) = result.gross_clusters[0], centres(dh.shape)
    assert dh[(x == first.x) & (y == first.y)] == first.worst_dh
    assert (first.area, first.mean_dh) == pytest.approx((4 * first.cells, dh[labels == labels[2050, 2050]].mean()))
    assert pyogrio.read_info(tmp_path / "gross_errors.gpkg")["features"] == 100


def test_small_clusters_are_not_crowded_out_by_the_pieces_of_a_large_one():
    dh = np.zeros((600, 600), "f4")
    # A comb whose back lies in the next block, so that this block sees 150 separate teeth.
    dh[470:520, 2:302:2] = dh[520, 2:302] = dh[100, 100] = 9
    options = {"find_gross_errors": "3sigma", "sigma_spec": 1, "chunk": 512, "report": False}
    result = demcompare.compare(labelled(dh), labelled(0 * dh), **options)
    assert [each.cells for each in result.gross_clusters] == [150 * 50 + 300, 1]
