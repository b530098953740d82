"""How much each zone changed, and how sure that is."""

import numpy as np

from demcompare.kernels.zones import DETECTED
from demcompare.report.charts import Axis, Chart, column, numbers, rows_named
from demcompare.report.colours import BLACK, BLUE, DARK, GREY, RED
from demcompare.report.distributions import density_chart, observed
from demcompare.report.figures import chart
from demcompare.report.sections import ERROR_MODEL, ZONES
from demcompare.workflows.change.result import Change, Lag, largest

_MOST_BARS = 25
_FIGURES = {"Volume": ("volume", "Volume (m\u00b3)"), "Mean change": ("mean", "Mean change (m)")}


@chart(
    Change,
    ZONES,
    "{figure} of each zone",
    f"With the 95% interval; grey cannot be told from no change. Of many zones, the {_MOST_BARS} largest are shown.",
    each=lambda result: [{"figure": name} for name in _FIGURES if result.total.volume is not None],
)
def zone_changes(result: Change, figure: str) -> Chart:
    zones = largest([zone for zone in result.zones if zone.volume is not None], _MOST_BARS)
    name, label = _FIGURES[figure]
    values, margins, rows = column(zones, name), DETECTED * column(zones, f"{name}_se"), np.arange(len(zones))
    drawn = Chart(Axis(label), rows_named([zone.name for zone in zones], least=3))
    for colour, own in ((BLUE, values > margins), (RED, values < -margins), (GREY, ~(np.abs(values) > margins))):
        drawn.bars(values[own], rows[own], colour)
    drawn.spans(values, margins, rows, BLACK)
    drawn.vertical(0)
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Stable ground",
    "dh where nothing should have changed. A good correction makes the peak narrow, and centres it on zero.",
)
def stable_ground(result: Change) -> Chart:
    drawn = density_chart()
    if result.stable.histogram_before is not None:
        drawn.steps(*observed(result.stable.histogram_before), GREY, "Before the correction")
    drawn.steps(*observed(result.stable.histogram), BLUE, "After" if result.before else "", opacity=0)
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Sigma by {factor}",
    "The NMAD of stable ground in classes, with the other factor taken out. Zones that are rougher than the last "
    "point have a sigma that is extrapolated.",
    each=lambda result: [
        {"factor": name} for name in ("slope", "curvature") if getattr(result.error_model.spread, name).at
    ],
    place=2,
)
def error_spread(result: Change, factor: str) -> Chart:
    spread = result.error_model.spread
    classes = getattr(spread, factor)
    along, scale = ("Slope (%)", 100) if factor == "slope" else ("Largest curvature (1/m)", 1)
    drawn = Chart(Axis(along), Axis("Sigma (m)", 0, 1.15 * spread.scale * max(classes.factor)))
    drawn.line(np.multiply(classes.at, scale), spread.scale * np.array(classes.factor), BLUE, marker="circle")
    return drawn


def _of_lags(lags: list[Lag], power: float, along: str, up: Axis) -> Chart:
    distances, drawn = column(lags, "distance"), Chart(Axis(along, logarithmic=True), up)
    drawn.points(distances, column(lags, "semivariance") ** power, DARK, "Stable ground")
    drawn.line(distances, column(lags, "fitted") ** power, BLUE, "Model")
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Variogram",
    "Of dh / sigma on stable ground, by Dowd's estimator. Where it lies under its plateau, cells share their errors.",
    when=lambda result: any(lag.semivariance for lag in result.error_model.variogram),
    place=1,
)
def variogram(result: Change) -> Chart:
    return _of_lags(result.error_model.variogram, 1, "Distance (m)", Axis("Semivariance (sigma\u00b2)", 0))


@chart(
    Change,
    ERROR_MODEL,
    "How errors average out",
    "The scatter between the means of neighbouring squares of stable ground. The model must follow it at the size of "
    "the zones. The largest squares are few, so their points stray.",
    when=lambda result: any(lag.semivariance for lag in result.error_model.squares),
    place=1,
)
def averaging(result: Change) -> Chart:
    lags = [lag for lag in result.error_model.squares if lag.semivariance]
    drawn = _of_lags(lags, 0.5, "Side of the square (m)", Axis("Scatter of the mean (sigma)", logarithmic=True))
    sides, cell = column(lags, "distance"), np.sqrt(numbers(result.grid.cell_size).prod())
    drawn.line(sides, cell / sides, GREY, "If cells were independent", line="dashed")
    return drawn
