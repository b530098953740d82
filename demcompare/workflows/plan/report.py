"""What the result says, in the terminal and on the page."""

import numpy as np

from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, RED
from demcompare.report.contents import Contents, Headline, contents
from demcompare.report.figures import chart, still_map
from demcompare.report.layers import FeatureLayer, Kind, Map, map_of
from demcompare.report.sections import TESTS
from demcompare.report.terminal import Parts, columns, fixed, synopsis
from demcompare.report.words import conclusions
from demcompare.results.features import FeatureTable
from demcompare.stats import hypotheses
from demcompare.workflows.plan.result import Plan

_POSITIONS = "Random positions, spread evenly over the valid part of the DEM."


@conclusions.register
def _conclusions(result: Plan) -> list[str]:
    test, enough = result.quantile_test, result.quantile_test.n_for_power
    critical = hypotheses.critical_count(np.array(enough), result.settings["alpha"])
    sentences = [
        f"Survey {result.variance_test.n} checkpoints if the errors will be normal. If not, survey {enough}, of which "
        f"over {critical} must be within {result.settings['sigma_spec']:g} m.",
        f"The quantile test's {test.n} is by the usual formula, which is approximate and gives a power of "
        f"{test.power:.2f}.",
        "Each land-cover class should have at least 20.",
    ]
    return sentences + ([f"{len(result.positions)} positions were chosen in the DEM."] if result.positions else [])


@synopsis.register
def _synopsis(result: Plan) -> Parts:
    tests = {"variance": result.variance_test, "quantile": result.quantile_test}
    passes = f"std < {result.variance_test.critical**0.5:.4f} m", f"over {result.quantile_test.critical} within"
    rows = [
        [name, str(test.n), rule, fixed(test.level), fixed(test.power), str(test.n_for_power)]
        for (name, test), rule in zip(tests.items(), passes, strict=True)
    ]
    yield columns(["test", "checkpoints", "passed if", "level", "power", "n for full power"], rows)
    yield from conclusions(result)


def _map(result: Plan) -> Map | None:
    if result.grid is None or not result.positions:
        return None
    table = FeatureTable.of_records(result.positions, result.grid.wkt)
    kinds, facts = [Kind("To be surveyed", BLUE)], {"Position": table.columns["name"].tolist()}
    return map_of(result, result.grid, [FeatureLayer("Checkpoints", _POSITIONS, table, kinds, facts)])


@still_map(Plan, _POSITIONS)
def positions(result: Plan) -> Map | None:
    return _map(result)


@contents.register
def _contents(result: Plan) -> Contents:
    tests = {"Variance test": result.variance_test, "Quantile test": result.quantile_test}
    headlines = [Headline(name, f"{test.n:,} points", f"power {test.power:.2f}") for name, test in tests.items()]
    subject = (
        f"To show an accuracy of {result.settings['sigma_spec']:g} m, where {result.settings['sigma_expected']:g} m "
        "is expected"
    )
    return Contents("Checkpoint plan", subject, headlines, [], map=lambda: _map(result))


@chart(
    Plan,
    TESTS,
    "Power against the number of checkpoints",
    "The chance that a DEM with the expected accuracy passes each test. The diamonds are the planned numbers.",
)
def sample_size(result: Plan) -> Chart:
    given = [result.settings[name] for name in ("sigma_spec", "sigma_expected", "alpha")]
    sizes = np.unique(np.linspace(2, 1.5 * result.quantile_test.n_for_power, 400).astype(np.int64))
    drawn = Chart(Axis("Checkpoints"), Axis("Chance of passing"))
    for text, power, test, colour in (
        ("Variance test", hypotheses.variance_power, result.variance_test, RED),
        ("Quantile test", hypotheses.quantile_power, result.quantile_test, BLUE),
    ):
        drawn.line(sizes, power(sizes, *given), colour, f"{text}, n = {test.n}")
        drawn.points(test.n, test.power or 0, colour, marker="diamond")
    drawn.horizontal(1 - result.settings["beta"])
    return drawn
