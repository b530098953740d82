"""The chart of a survey's plan."""

import numpy as np

from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, RED
from demcompare.report.figures import chart
from demcompare.report.sections import TESTS
from demcompare.stats import hypotheses
from demcompare.workflows.plan.result import Plan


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
