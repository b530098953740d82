"""What goes into a volume's margin beyond noise: biases, removed terms, plateaus and rounding."""

import csv

import numpy as np
import pytest
from scipy import ndimage

import demcompare
from benchmarks.change import REAL_PAIRS, real_scores
from benchmarks.intervals import correlated
from tests.making import CELL, centres, codes, hills, labelled

SHAPE = (160, 160)
X, Y = centres(SHAPE)
ROWS, COLUMNS = np.indices(SHAPE)
U, V = COLUMNS / 80 - 1, ROWS / 80 - 1
GROUND = hills(X, Y)
NOISE = 0.1
BIASES = {
    "height": GROUND,
    "curvature": ndimage.gaussian_filter(GROUND, 1, mode="nearest") - GROUND,
    "dome": U**2 + V**2,
    "waves": np.sin((ROWS + 0.2 * COLUMNS) / 4),
    "field": hills(X + U * V, Y + U**2 - V**2) - GROUND,
}


def noise(seed=0):
    return np.random.default_rng(seed).normal(0, NOISE, SHAPE)


def measure(later, earlier, zone, **options):
    options = {"coregister": False, "report": False} | options
    return demcompare.change(labelled(later), labelled(earlier), zones=labelled(zone.astype("int32")), **options)


def biased(kind):
    """The bias is 0 on average on stable ground, and the zone is where it is greatest."""
    bias = BIASES[kind] * 3 * NOISE / BIASES[kind][2:-2, 2:-2].std()
    zone = (bias > np.quantile(bias, 0.75)) & ((ROWS // 20 + COLUMNS // 20) % 2 == 0)
    return bias - bias[~zone].mean(), zone


def remedy(result):
    (message,) = (notice.message for notice in result.warnings if notice.code == "bias-remains")
    return message


@pytest.mark.parametrize(
    "kind",
    ["height", "curvature", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("dome", "waves", "field"))],
)
def test_a_bias_is_in_the_error_at_its_own_size(kind):
    bias, zone = biased(kind)
    result = measure(GROUND + bias + noise(), GROUND, zone)
    assert result.total.budget.bias == pytest.approx(bias[zone].sum() * CELL**2, rel=0.15)
    assert np.hypot.reduce([part for _, part in result.total.budget]) == pytest.approx(result.total.volume_se)
    assert f"--remove {kind}" in remedy(result)


def test_biases_of_opposite_zones_cancel_in_the_total(tmp_path):
    squares, above = (ROWS // 20 + COLUMNS // 20) % 2 == 0, GROUND - np.median(GROUND)
    zones = squares * ((above > 10) + 2 * (above < -10))
    result = measure(GROUND + 0.02 * above + noise(), GROUND, zones, output=tmp_path, report=True)
    high, low = (0.02 * CELL**2 * above[zones == number].sum() for number in (1, 2))
    with (tmp_path / "zones.csv").open(encoding="utf-8-sig") as table:
        assert [float(row["budget_bias"]) for row in csv.DictReader(table)] == pytest.approx([high, -low], rel=0.03)
    assert result.total.budget.bias == pytest.approx(abs(high + low), abs=0.05 * high)
    assert "What the margins are made of" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("height", [8, 0.3])
def test_noise_of_the_earlier_model_is_no_bias_of_a_heap(height):
    heap = np.maximum(height * (1 - 2 * np.hypot(U, V)), 0)
    result = measure(100 + noise(1), 100 + heap + noise(2), heap > 0)
    assert (result.total.budget.bias, "bias-remains" in codes(result)) == (0, False)


def test_fine_relief_that_only_the_earlier_model_has_is_a_bias_of_its_hollows():
    """The later model's own curvature is all noise, so it cannot confirm the pattern."""
    detail = 3 * ndimage.gaussian_filter(noise(3), 1.5)
    zone = (detail < np.quantile(detail, 0.2)) & ((ROWS // 20 + COLUMNS // 20) % 2 == 0)
    total = measure(100 + noise(), 100 + detail, zone).total
    assert 5 * total.budget.noise < total.volume < 2.5 * total.volume_se < 2.5 * total.volume


def test_scarce_stable_ground_still_shows_a_bias_by_height():
    zone = (ROWS % 40 > 11) | (COLUMNS % 40 > 11)
    zone, bias = zone | (np.median(GROUND) < GROUND), 0.02 * GROUND
    result = measure(GROUND + bias - bias[~zone].mean() + noise(), GROUND, zone)
    assert result.stable.cells < 1500
    assert result.total.budget.bias == pytest.approx((bias - bias[~zone].mean())[zone].sum() * CELL**2, rel=0.1)


@pytest.mark.parametrize("step", [1e-6, 1])
def test_a_lake_at_two_levels_is_no_stable_ground(step):
    lake, zone = V > -0.2, np.hypot(U, V + 0.6) < 0.25
    later, earlier = np.where(lake, 773, GROUND + 10 * noise()), np.where(lake, 770, GROUND)
    result = measure((later / step).round() * step, (earlier / step).round() * step, zone)
    assert result.stable.plateau_cells == pytest.approx(lake.sum(), rel=0.1)
    assert result.total.mean_se == pytest.approx(1 / zone.sum() ** 0.5, rel=0.25)


def test_terraces_of_rounding_are_stable_ground_and_share_their_error():
    """Both models round alike where nothing has changed, so dh there is exactly 0."""
    plain, zone = GROUND / 15, np.hypot(U, V) < 0.3
    result = measure((plain + 0.4 * zone).round(), plain.round(), zone)
    assert (result.stable.plateau_cells, result.overall.rmse) == (0, 0)
    assert result.error_model.spread.rounding == pytest.approx((2 / 12) ** 0.5)
    assert abs(result.total.mean - 0.4) < 2 * result.total.mean_se < 0.5


@pytest.mark.slow
def test_a_removed_dome_is_unsure_far_from_stable_ground():
    """Against the scatter of the volumes themselves."""
    chance, zone, totals = np.random.default_rng(0), U > -0.2, []
    for _ in range(12):
        later = GROUND + BIASES["dome"] + NOISE * correlated(chance, SHAPE, 6)
        totals.append(measure(later, GROUND, zone, coregister=True, remove=["dome"]).total)
    volumes, errors, parts = np.array([(total.volume, total.volume_se, total.budget.correction) for total in totals]).T
    assert 0.5 < np.sqrt(np.mean((volumes / errors) ** 2)) < 1.5
    assert (parts > 0.9 * errors).all()


@pytest.mark.slow
def test_removed_waves_are_unknown_where_a_zone_spans_the_track():
    waves, zone = np.sin(ROWS / 8), np.abs(ROWS - 63) < 22
    total = measure(GROUND + waves + noise(), GROUND, zone, coregister=True, remove=["waves"]).total
    assert 0.1 < abs(total.mean) < 3 * total.mean_se < 3


@pytest.mark.slow
def test_margins_hold_for_real_landforms(data):
    shapes = real_scores(data, *REAL_PAIRS["Lidar minus SRTM, 100 m"])
    volumes, errors, _ = np.hstack([figures for shape, figures in shapes.items() if "squares" not in shape])
    assert np.mean(np.abs(volumes) < 1.96 * errors) > 0.9
    assert np.median(np.abs(volumes) / errors) > 0.5
