"""The chart that only points have."""

import numpy as np

from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLACK, BLUE, GREEN, RED
from demcompare.report.figures import chart
from demcompare.report.sections import TESTS
from demcompare.stats import hypotheses
from demcompare.workflows.points.result import PointAccuracy


@chart(
    PointAccuracy,
    TESTS,
    "Power of the tests",
    "The chance that a DEM of each true accuracy passes with this many points. A steep curve means that the tests "
    "can tell good from bad.",
    when=lambda result: result.tests.variance_test,
)
def power(result: PointAccuracy) -> Chart:
    n, spec, alpha = np.array(result.standards.asprs.n), result.settings["sigma_spec"], result.settings["alpha"]
    sigmas, drawn = (
        np.linspace(0.25, 1.25, 101) * spec,
        Chart(Axis("True standard deviation (m)"), Axis("Chance of passing")),
    )
    tests = ("Variance test", hypotheses.variance_power, RED), ("Quantile test", hypotheses.quantile_power, BLUE)
    for text, chance, colour in tests:
        drawn.line(sigmas, [chance(n, spec, sigma, alpha) for sigma in sigmas], colour, text)
    drawn.vertical(spec, BLACK, "Specified", width=0.8)
    assert result.tests.variance_test is not None
    drawn.vertical(np.sqrt(result.tests.variance_test.statistic or 0), GREEN, "Observed std", line="dashed")
    return drawn
