"""What the result says, in the terminal and on the page."""

from demcompare.report.colours import RED
from demcompare.report.contents import Contents, Headline, account, contents, describe_input, provenance, short_name
from demcompare.report.layers import FeatureLayer, Kind, Map, map_of, texts
from demcompare.report.sections import SITES
from demcompare.report.tables import Table
from demcompare.report.terminal import MOST_ROWS, Parts, columns, fixed, grid_in_words, synopsis
from demcompare.report.words import conclusions, displacement, metres
from demcompare.results.features import FeatureTable
from demcompare.workflows.horizontal.result import Horizontal


@conclusions.register
def _conclusions(result: Horizontal) -> list[str]:
    found = result.horizontal
    return [
        f"On average the DSM lies {displacement(found.east.mean or 0, found.north.mean or 0)} of the map.",
        f"By the NSSDA, its horizontal accuracy is {metres(found.nssda)} m at 95% confidence.",
        result.caveat,
    ]


@synopsis.register
def _synopsis(result: Horizontal) -> Parts:
    account, overall = result.buildings, result.horizontal
    yield f"Error = position in the DSM - position on the map, on {grid_in_words(result.grid)}"
    dropped = (f"{count:,} {reason}" for reason, count in account.dropped.items() if count)
    yield ", ".join([f"Buildings: {account.used:,} of {account.total:,} used", *dropped])
    rows = []
    for name, each in [("all", overall), *((str(site.name), site) for site in overall.sites[:MOST_ROWS])]:
        east, north, plane = each.east, each.north, each.plane
        figures = (east.mean, east.std, north.mean, north.std, plane.mean, plane.rmse, plane.max)
        rows.append([name, f"{each.n:,}", *map(fixed, figures)])
    more = [[f"{len(overall.sites) - MOST_ROWS} more"]] if len(overall.sites) > MOST_ROWS else []
    yield columns(["metres", "n", "east", "std", "north", "std", "plane", "RMSE", "max"], rows + more)
    robust = (
        f"{name} {fixed(c.median)} (NMAD {fixed(c.nmad)})"
        for name, c in (("east", overall.east), ("north", overall.north))
    )
    yield f"Median: {', '.join(robust)}"
    yield f"95% within {fixed(overall.plane.ce95)} m; NSSDA horizontal accuracy {fixed(overall.nssda)} m"
    yield result.caveat


def _map(result: Horizontal) -> Map | None:
    if not result.sample:
        return None
    table = FeatureTable.of_records(result.sample, result.grid.wkt)
    caption = (
        "Each arrow runs from the map toward the DSM, much enlarged. Arrows that agree are a shift. Of many buildings, "
        "a sample is drawn."
    )
    facts = {f"Building, {name}": texts(table.columns[name]) for name in ("east", "north")}
    view = map_of(result, result.grid, [FeatureLayer("Buildings", caption, table, [Kind("Displacement", RED)], facts)])
    return view and view.around(table.columns["x"], table.columns["y"])


@contents.register
def _contents(result: Horizontal) -> Contents:
    from demcompare.workflows.horizontal import charts  # noqa: F401 - lists them

    found, inputs, like = result.horizontal, result.inputs, result.horizontal.plane.rmse
    headlines = [
        Headline(
            f"Mean {name}",
            f"{metres(axis.mean, like)} m",
            f"standard error {metres(axis.standard_error, like)}" if axis.std else "",
        )
        for name, axis in (("east", found.east), ("north", found.north))
    ]
    headlines += [
        Headline("RMSE", f"{metres(like)} m"),
        Headline("NSSDA", f"{metres(found.nssda, like)} m"),
        Headline("Buildings", f"{found.n:,}"),
    ]
    rows = [
        [
            name,
            f"{each.n:,}",
            *(
                metres(value, like)
                for value in (
                    each.plane.mean,
                    each.plane.rmse,
                    each.plane.max,
                    each.east.mean,
                    each.east.std,
                    each.north.mean,
                    each.north.std,
                    each.plane.ce95,
                )
            ),
        ]
        for name, each in (*((str(site.name), site) for site in found.sites), ("All", found))
    ]
    header = ["Site", "n", "Mean", "RMSE", "Max", "East mean", "East std", "North mean", "North std", "CE95"]
    given = [
        describe_input("DSM", inputs.dem),
        *([describe_input("DTM", inputs.dtm)] if inputs.dtm else []),
        ["Footprints", inputs.footprints.path],
    ]
    tables = [
        Table(SITES, "In metres", header, rows),
        provenance([*given, ["Dropped", account(result.buildings.dropped) or "none"]]),
    ]
    subject = f"{short_name(inputs.dem.path)} against {short_name(inputs.footprints.path)}"
    return Contents(
        "Horizontal accuracy report",
        subject,
        headlines,
        tables,
        "Every error is the position in the DSM minus that on the map.",
        map=lambda: _map(result),
        judges=True,
    )
