"""What the result says, in the terminal and on the page."""

from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, GREY, RED
from demcompare.report.contents import Contents, Headline, account, contents, describe_input, provenance, short_name
from demcompare.report.figures import chart, still_map
from demcompare.report.layers import FeatureLayer, Kind, Map, map_of, texts
from demcompare.report.sections import DISTRIBUTION, SITES
from demcompare.report.tables import Table
from demcompare.report.terminal import MOST_ROWS, Parts, columns, fixed, grid_in_words, synopsis
from demcompare.report.words import conclusions, displacement, metres
from demcompare.results.features import FeatureTable
from demcompare.workflows.horizontal.result import Horizontal

_MOST_SITES, _MOST_ARROWS = 12, 400


@conclusions.register
def _conclusions(result: Horizontal) -> list[str]:
    overall = result.horizontal
    return [
        f"On average the DSM lies {displacement(overall.east.mean or 0, overall.north.mean or 0)} of the map.",
        f"By the NSSDA, its horizontal accuracy is {metres(overall.nssda)} m at 95% confidence.",
        result.caveat,
    ]


@synopsis.register
def _synopsis(result: Horizontal) -> Parts:
    buildings, overall = result.buildings, result.horizontal
    yield f"Error = position in the DSM - position on the map, on {grid_in_words(result.grid)}"
    dropped = (f"{count:,} {reason}" for reason, count in buildings.dropped.items() if count)
    yield ", ".join([f"Buildings: {buildings.used:,} of {buildings.total:,} used", *dropped])
    rows = []
    for name, site in [("all", overall), *((str(site.name), site) for site in overall.sites[:MOST_ROWS])]:
        east, north, plane = site.east, site.north, site.plane
        figures = (east.mean, east.std, north.mean, north.std, plane.mean, plane.rmse, plane.max)
        rows.append([name, f"{site.n:,}", *map(fixed, figures)])
    more = [[f"{len(overall.sites) - MOST_ROWS} more"]] if len(overall.sites) > MOST_ROWS else []
    yield columns(["metres", "n", "east", "std", "north", "std", "plane", "RMSE", "max"], rows + more)
    axes = {"east": overall.east, "north": overall.north}
    robust = (f"{name} {fixed(axis.median)} (NMAD {fixed(axis.nmad)})" for name, axis in axes.items())
    yield f"Median: {', '.join(robust)}"
    yield f"95% within {fixed(overall.plane.ce95)} m; NSSDA horizontal accuracy {fixed(overall.nssda)} m"
    yield result.caveat


def _map(result: Horizontal, most: int | None = None) -> Map | None:
    if not result.sample:
        return None
    table = FeatureTable.of_records(result.sample[:most], result.grid.wkt)
    caption = (
        "Each arrow runs from the map toward the DSM, much enlarged. Arrows that agree are a shift. Of many buildings, "
        "a sample is drawn."
    )
    facts = {f"Building, {name}": texts(table.columns[name]) for name in ("east", "north")}
    view = map_of(result, result.grid, [FeatureLayer("Buildings", caption, table, [Kind("Displacement", RED)], facts)])
    return view and view.around(table.columns["x"], table.columns["y"], 0.12)


@still_map(
    Horizontal,
    "Each arrow runs from the map toward the DSM, much enlarged. Arrows that agree are a shift; scattered ones are "
    "noise. Of many buildings, a sample is drawn.",
)
def displacement_map(result: Horizontal) -> Map | None:
    return _map(result, _MOST_ARROWS)


@contents.register
def _contents(result: Horizontal) -> Contents:
    overall, inputs, like = result.horizontal, result.inputs, result.horizontal.plane.rmse
    headlines = []
    for name, axis in (("east", overall.east), ("north", overall.north)):
        error = f"standard error {metres(axis.standard_error, like)}" if axis.std else ""
        headlines.append(Headline(f"Mean {name}", f"{metres(axis.mean, like)} m", error))
    headlines += [
        Headline("RMSE", f"{metres(like)} m"),
        Headline("NSSDA", f"{metres(overall.nssda, like)} m"),
        Headline("Buildings", f"{overall.n:,}"),
    ]
    rows = []
    for name, site in (*((str(site.name), site) for site in overall.sites), ("All", overall)):
        east, north, plane = site.east, site.north, site.plane
        figures = plane.mean, plane.rmse, plane.max, east.mean, east.std, north.mean, north.std, plane.ce95
        rows.append([name, f"{site.n:,}", *(metres(figure, like) for figure in figures)])
    header = ["Site", "n", "Mean", "RMSE", "Max", "East mean", "East std", "North mean", "North std", "CE95"]
    given = [describe_input(name, model) for name, model in (("DSM", inputs.dem), ("DTM", inputs.dtm)) if model]
    given += [["Footprints", inputs.footprints.path], ["Dropped", account(result.buildings.dropped) or "none"]]
    tables = [Table(SITES, "In metres", header, rows), provenance(given)]
    subject = f"{short_name(inputs.dem.path)} against {short_name(inputs.footprints.path)}"
    sign = "Every error is the position in the DSM minus that on the map."
    return Contents(
        "Horizontal accuracy report", subject, headlines, tables, sign, map=lambda: _map(result), judges=True
    )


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
    chosen = next((own for own in result.horizontal.sites if str(own.name) == site), result.horizontal)
    errors = getattr(chosen, component.lower())
    drawn = Chart(Axis(f"{component} error (m)"), Axis("Buildings", whole_numbers=True))
    drawn.steps(errors.histogram.counts, errors.histogram.edges, GREY)
    drawn.vertical(errors.mean, BLUE, f"Mean {errors.mean:.3f} m")
    return drawn
