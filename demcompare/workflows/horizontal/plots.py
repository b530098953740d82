"""Where buildings are displaced, and by how much."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.report.canvas import around, arrows, frame
from demcompare.report.plotting import BLUE, GREY, RED, column, label, plot
from demcompare.workflows.horizontal.result import Horizontal

_MOST_SITES, _MOST_ARROWS = 12, 400
_ALL = "all sites"


@plot(
    Horizontal,
    "Maps",
    "Displacement of the buildings",
    "Each arrow runs from the map toward the DSM, much enlarged. Arrows that agree are a shift; scattered ones are "
    "noise. Of many buildings, a sample is drawn.",
    when=lambda result: result.sample,
)
def displacement_map(result: Horizontal, ax: Axes) -> None:
    x, y, east, north = (column(result.sample[:_MOST_ARROWS], name) for name in ("x", "y", "east", "north"))
    ax.plot(x, y, ".", color="#333", markersize=2)
    arrows(ax, x, y, east, north, RED, float(np.clip(0.35 / len(x) ** 0.5, 0.02, 0.07)))
    frame(ax, around(x, y, result.grid.bounds, 0.12), result.grid.wkt, "white")


def _sites(result: Horizontal) -> list[str]:
    largest = sorted((site for site in result.horizontal.sites if site.n), key=lambda site: -site.n)
    return [_ALL, *(str(site.name) for site in largest[:_MOST_SITES])]


@plot(
    Horizontal,
    "Distribution of the errors",
    "{component} errors, {site}",
    "How many buildings have each error. The line is the mean. At most the twelve largest sites are drawn.",
    each=lambda result: [
        {"site": site, "component": name} for site in _sites(result) for name in ("Plane", "East", "North")
    ],
)
def displacement_histogram(result: Horizontal, ax: Axes, site: str, component: str) -> None:
    found = next((each for each in result.horizontal.sites if str(each.name) == site), result.horizontal)
    errors = getattr(found, component.lower())
    ax.stairs(errors.histogram.counts, errors.histogram.edges, fill=True, color=GREY)
    ax.axvline(errors.mean, color=BLUE, label=f"Mean {errors.mean:.3f} m")
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    label(ax, f"{component} error (m)", "Buildings")
