"""By how much buildings are displaced."""

from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, GREY
from demcompare.report.figures import chart
from demcompare.report.sections import DISTRIBUTION
from demcompare.workflows.horizontal.result import Horizontal

_MOST_SITES = 12


def _sites(result: Horizontal) -> list[str]:
    largest = sorted((site for site in result.horizontal.sites if site.n), key=lambda site: -site.n)
    return ["all sites", *(str(site.name) for site in largest[:_MOST_SITES])]


@chart(
    Horizontal,
    DISTRIBUTION,
    "{component} errors, {site}",
    "How many buildings have each error. The line is the mean. At most the twelve largest sites are drawn.",
    each=lambda result: [
        {"site": site, "component": name} for site in _sites(result) for name in ("Plane", "East", "North")
    ],
)
def displacement_histogram(result: Horizontal, site: str, component: str) -> Chart:
    found = next((each for each in result.horizontal.sites if str(each.name) == site), result.horizontal)
    errors = getattr(found, component.lower())
    drawn = Chart(Axis(f"{component} error (m)"), Axis("Buildings", whole_numbers=True))
    drawn.steps(errors.histogram.counts, errors.histogram.edges, GREY)
    drawn.vertical(errors.mean, BLUE, f"Mean {errors.mean:.3f} m")
    return drawn
