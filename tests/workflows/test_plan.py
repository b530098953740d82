"""Planning a survey."""

import json

import numpy as np
import pytest
from scipy import stats

import demcompare
from demcompare import InputError
from demcompare.stats import hypotheses
from tests.making import WEST, command, labelled, pair, write_tiles


def test_plan_gives_the_figures_of_the_paper():
    found = json.loads(command("plan", "--sigma-spec", 0.10, "--sigma-expected", 0.075, "--json").stdout)
    variance, quantile = found["variance_test"], found["quantile_test"]
    assert (variance["n"], round(variance["critical"] * 1e4, 2), quantile["n"], quantile["critical"]) == (
        68,
        73.38,
        110,
        84,
    )
    assert round(quantile["power"], 2) == 0.91
    share = 2 * stats.norm.cdf(0.1 / 0.075) - 1
    powers = [stats.binom.sf(stats.binom.isf(0.05, n, 0.683) + 1, n, share) for n in range(2, 200)]
    assert quantile["n_for_power"] == 2 + np.argmax(np.array(powers) >= 0.95)
    with pytest.raises(InputError, match="clearly under"):
        demcompare.plan(sigma_spec=0.1, sigma_expected=0.1)


@pytest.mark.parametrize(("sigma", "figure"), [(0.1, "level"), (0.075, "power")])
def test_the_simulated_level_and_power_match_the_plan(sigma, figure):
    plan, chance = demcompare.plan(sigma_spec=0.1, sigma_expected=0.075), np.random.default_rng(0)
    stds = chance.normal(0, sigma, (3000, 68)).std(axis=1, ddof=1)
    counts = (np.abs(chance.normal(0, sigma, (3000, 110))) < 0.1).sum(axis=1)
    verdicts = {count: hypotheses.quantile_test(110, int(count), 0.05).passed for count in set(counts)}
    assert np.mean([hypotheses.variance_test(68, std, 0.1, 0.05).passed for std in stds]) == pytest.approx(
        getattr(plan.variance_test, figure), abs=0.012
    )
    assert np.mean([verdicts[count] for count in counts]) == pytest.approx(
        getattr(plan.quantile_test, figure), abs=0.012
    )


def test_planned_positions_are_valid_spread_and_seeded(tmp_path):
    dem = pair(voids=False)[0]
    dem[:, :70] = np.nan
    options = {"sigma_spec": 0.1, "sigma_expected": 0.075, "dem": labelled(dem), "report": False}
    plan = demcompare.plan(**options, output=tmp_path)
    x, y = np.array([(each.x, each.y) for each in plan.positions]).T
    assert (len(x), x.min() > WEST + 140) == (plan.quantile_test.n_for_power, True)
    assert np.ptp(np.histogram2d(x, y, 3)[0]) <= 6
    assert plan.positions == demcompare.load(tmp_path).positions != demcompare.plan(**options, seed=1).positions
    assert len((tmp_path / "checkpoints.csv").read_text().splitlines()) == len(x) + 1
    write_tiles(
        tmp_path / "sparse",
        np.ones((400, 400)),
        20,
        skip={(j, i) for j in range(0, 400, 20) for i in range(0, 400, 20) if i != j},
    )
    assert len(demcompare.plan(**options | {"dem": tmp_path / "sparse"}, count=40).positions) == 40
