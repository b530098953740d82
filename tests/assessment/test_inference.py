"""Error models, intervals, tests and acceptance, against the papers, SciPy and simulation."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage, stats

import demcompare
from demcompare.assessment.regression import quantile_line
from demcompare.stats import models
from tests import plain
from tests.making import CELL, WEST, assert_same, centres, codes, command, labelled, pair, write


def compare(dh, **options):
    return demcompare.compare(labelled(dh), labelled(np.zeros_like(dh)), **{"report": False} | options)


@pytest.mark.parametrize(
    ("mean", "std", "median", "nmad", "b", "expected"),
    [
        (-0.007, 0.073, 0, 0.044, 0.044, (0.136, 0.086, 0.132)),
        (0.001, 0.083, 0, 0.030, 0.040, (0.164, None, 0.120)),
        (-0.007, 0.129, 0, 0.044, 0.063, (0.245, 0.086, 0.189)),
        (-0.017, 0.317, 0, 0.044, 0.127, (0.605, 0.086, 0.380)),
        (-0.049, 0.271, -0.010, 0.059, 0.107, (0.480, 0.106, 0.310)),
    ],
)
def test_table_3_of_hejmanowska_follows_from_table_1(mean, std, median, nmad, b, expected):
    """Her robust value for area 2 does not follow from her own figures."""
    for name, given, upper in zip(
        models.MODEL_NAMES, ((mean, std), (median, nmad), (median, b)), expected, strict=True
    ):
        assert upper is None or models.interval95(name, *given)[1] == pytest.approx(upper, abs=0.003)


@pytest.mark.parametrize(
    ("kind", "best", "normal"),
    [("normal", "gauss robust", True), ("laplace", "laplace", False), ("blunders", "robust", False)],
)
def test_models_and_the_conclusion(kind, best, normal):
    chance = np.random.default_rng(0)
    dh = chance.laplace(0.1, 0.2, (300, 300)) if kind == "laplace" else chance.normal(0.1, 0.2, (300, 300))
    dh[:3] += 8 * (kind == "blunders")
    result = compare(dh)
    edges, expected = np.array(result.histogram.edges), plain.statistics(dh)
    fitted = {
        "gauss": stats.norm(expected["mean"], expected["std"]),
        "robust": stats.norm(expected["median"], expected["nmad"]),
        "laplace": stats.laplace(expected["median"], np.abs(dh - expected["median"]).mean()),
    }
    for name, law in fitted.items():
        model = getattr(result.models, name)
        assert model.interval95 == pytest.approx(law.interval(0.95), abs=1e-4)
        misfit = (np.diff(law.cdf(edges)) - np.histogram(dh, edges)[0] / dh.size) / np.diff(edges)
        assert model.fit_rmse == pytest.approx(np.sqrt(np.mean(misfit**2)), rel=1e-3)
    assert result.models.best in best
    assert (result.normality.looks_normal, result.normality.p_value > 0.01, "nmad" not in result.normality.quote) == (
        normal,
    ) * 3
    inner = slice(10, -10)
    np.testing.assert_allclose(
        result.normality.qq_observed[inner],
        np.quantile(dh, stats.norm.cdf(result.normality.qq_normal[inner]), method="hazen"),
        atol=0.01,
    )


def test_a_raster_gets_intervals_that_follow_its_correlation():
    *others, dh = np.random.default_rng(0).normal(size=(5, 300, 300))
    found = [compare(each).confidence for each in (*others, dh)]
    for name, error in (("mean", 1 / 300), ("median", 1.253 / 300)):
        widths = [np.ptp(getattr(each, name)) / (2 * 1.96 * error) for each in found]
        assert (np.median(widths), max(widths) < 2) == (pytest.approx(1, abs=0.35), True)
    smooth = ndimage.gaussian_filter(dh, 6)
    assert np.ptp(compare(smooth / smooth.std()).confidence.median) > 10 * np.ptp(found[-1].median)
    assert compare(dh[:10, :10]).confidence.median == [None, None]


def test_intervals_do_not_depend_on_the_report():
    dh = np.random.default_rng(0).standard_normal((2500, 2500), "f4")
    assert_same(compare(dh, exact=False), compare(dh, exact=False, report=True))


def test_the_quantile_surface_follows_a_known_trend(tmp_path):
    def sigma(x, y):
        return 0.1 + 0.3 * (x - WEST) / 800

    dh = np.random.default_rng(0).normal(size=(300, 400)) * sigma(*centres((300, 400)))
    result = compare(dh, report=True)
    result.save(tmp_path)
    with rasterio.open(tmp_path / "quantile_surface.tif") as raster:
        surface = raster.read(1)
        truth = 1.96 * sigma(*centres(surface.shape, raster.transform))
    assert np.mean(np.abs(dh) <= surface.repeat(2, 0).repeat(2, 1)) == pytest.approx(0.95, abs=0.015)
    assert np.median(np.abs(surface / truth - 1)) < 0.06
    assert result.quantile_regression.surface_share_below == pytest.approx(0.95, abs=0.015)


def test_the_quantile_line_has_the_least_check_loss():
    chance = np.random.default_rng(0)
    x = chance.random(60)
    y = np.abs(chance.normal(size=60)) * (0.2 + x)

    def loss(a, b):
        residuals = y - a - b * x
        return (residuals * (0.9 - (residuals < 0))).sum()

    line = quantile_line(x, y, 0.9)
    through_pairs = (np.polyfit(x[[i, j]], y[[i, j]], 1)[::-1] for i in range(60) for j in range(i))
    assert loss(line.a, line.b) == pytest.approx(min(loss(*each) for each in through_pairs))


def test_requirements_on_figures_classes_and_slopes():
    dem, reference = pair()
    dh, tangent = dem.astype(float) - reference, plain.horn(reference, CELL, CELL)[0]
    cover = 1 + (np.arange(210) > 100) + np.zeros(dem.shape, "uint8")
    rules = {
        "rmse <= 1": (True, plain.statistics(dh)["rmse"]),
        "abs(min)<0.5": (False, -np.nanmin(dh)),
        "class[2].n>=100": (True, np.isfinite(dh[cover == 2]).sum()),
        "slope[20:50].std<0.1": (False, plain.statistics(dh[(tangent >= 0.2) & (tangent < 0.5)])["std"]),
        "slope[:10].mean>0": (True, np.nanmean(dh[tangent < 0.1])),
        "class[7].rmse<9": (False, None),
    }
    result = demcompare.compare(
        labelled(dem),
        labelled(reference),
        classes=labelled(cover),
        require=list(rules),
        vegetated=2,
        reference_rmse=0.2,
        report=False,
    )
    for outcome, expected in zip(result.requirements, rules.values(), strict=True):
        assert (outcome.passed, outcome.value) == pytest.approx(expected), outcome.rule
    assert (result.accepted, "weak-reference" in codes(result)) == (False, True)
    assert result.standards.asprs.rmse == pytest.approx(np.hypot(plain.statistics(dh[cover == 1])["rmse"], 0.2))


def test_a_rule_is_not_passed_on_the_strength_of_sketch_error():
    dh = np.random.default_rng(0).normal(size=(200, 200))
    rule = f"le95<={compare(dh, exact=False).overall.le95 + 1e-9}"
    outcome = compare(dh, exact=False, require=rule).requirements[0]
    assert (outcome.passed, outcome.note.startswith("Too close")) == (False, True)


@pytest.mark.parametrize(
    ("rule", "status"),
    [
        ("rmse<=1", 0),
        ("rmse<=0.01", 3),
        ("rsme<=1", 2),
        ("rmse=1", 2),
        ("slope[0:7].rmse<1", 2),
        ("class[1].rmse<1", 2),
    ],
)
@pytest.mark.slow
def test_exit_status(tmp_path, rule, status):
    files = [write(tmp_path / f"{i}.tif", z) for i, z in enumerate(pair())]
    done = command("compare", *files, "-o", tmp_path / "out", "--require", rule, "--no-report")
    assert (done.returncode, (tmp_path / "out/metrics.json").exists()) == (status, status != 2)


def test_the_standards():
    found = compare(np.tile([0.01, -0.01], (4, 4)), reference_rmse=0.02, sigma_spec=0.025).standards
    # A survey of 2 cm is too weak to show a class of 2.5 cm.
    assert (round(100 * found.asprs.rmse, 2), found.asprs.passed, found.nssda.accuracy95) == (
        2.24,
        None,
        pytest.approx(0.0196),
    )
    said = compare(np.full((8, 8), 0.07), sigma_spec=0.1).standards
    assert (said.asprs.passed, said.usgs.levels_met, said.admissible) == (None, [], False)
