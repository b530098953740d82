"""The points on the map, and the worst of them by name."""

import itertools
from collections.abc import Iterator

import numpy as np

from demcompare.report.colours import DIVERGING
from demcompare.report.error_maps import accuracy_layers
from demcompare.report.layers import FeatureLayer, Kind, Layer, texts
from demcompare.report.sections import POINTS
from demcompare.report.tables import Table, precision_of
from demcompare.results.features import FeatureTable
from demcompare.workflows.points.result import PointAccuracy

_MOST_NAMED, _MOST_LISTED = 20_000, 50


def _named(result: PointAccuracy) -> FeatureTable | None:
    """All that were used, if they are few."""
    table = result._features("residuals") if result.points.total <= _MOST_NAMED else None
    return table and table.only(table.columns["status"] == "used")


def _worst(result: PointAccuracy) -> FeatureTable:
    """A result of an earlier release has them only among its residuals."""
    if result.worst_points or (table := _named(result)) is None:
        return FeatureTable.of_records(result.worst_points, result.grid.wkt)
    return table.only(np.argsort(-np.abs(table.columns["dh"]), kind="stable")[:_MOST_LISTED])


def worst_points_table(result: PointAccuracy) -> Table:
    if not len(worst := _worst(result)):
        return Table(POINTS, "", [], [])
    columns, like = worst.columns, precision_of(result)
    places = list(zip(columns["x"].tolist(), columns["y"].tolist(), strict=True))
    figures = (texts(columns[name], like, "") for name in ("dh", "z"))
    rows = [
        [name or "(no name)", dh, z, f"{x:.9g}", f"{y:.9g}"]
        for name, dh, z, (x, y) in zip(columns["name"], *figures, places, strict=True)
    ]
    header = ["Point", "dh (m)", "Its height (m)", "X", "Y"]
    note = f"The {len(rows)} largest of {result.points.used:,} errors."
    return Table(POINTS, "", header, rows, note, places=places, crs=worst.crs)


def layers_of(result: PointAccuracy) -> Iterator[Layer]:
    yield from accuracy_layers(result)
    caption = "Red is where the DEM is too high, and blue too low."
    if (table := _named(result)) is None and "points" in result._drawing:
        sample, worst = result._drawing.arrays["points"], FeatureTable.of_records(result.worst_points, result.grid.wkt)
        columns = {
            name: np.append(worst.columns.get(name, []), row)
            for name, row in zip(("x", "y", "dh"), sample, strict=True)
        }
        names = np.array([*worst.columns.get("name", ()), *[""] * sample.shape[1]], object)
        table = FeatureTable(columns | {"name": names}, worst.crs)
        if sample.shape[1] < result.points.used:
            caption += " The worst points are drawn, and a random sample of the rest."
    if table is not None:
        edges = np.divide(result.residual_classes.edges, 10 if (result.overall.le68 or 0) < 0.15 else 1)
        spans = [
            f"Under {edges[0]:g}",
            *(f"{a:g} to {b:g}" for a, b in itertools.pairwise(edges)),
            f"Over {edges[-1]:g}",
        ]
        colours = [DIVERGING[step] for step in (0, 1, 2, 3, 5, 7, 8, 9, 10)]
        kinds = [
            Kind(f"{span} m", colour, abs(index - 4) > 2)
            for index, (span, colour) in enumerate(zip(spans, colours, strict=True))
        ]
        facts = {
            "Checkpoint": [name or "" for name in table.columns["name"]],
            "dh": texts(table.columns["dh"], precision_of(result)),
        }
        kind_of = np.searchsorted(edges, table.columns["dh"])
        yield FeatureLayer("Checkpoints", caption, table, kinds, facts, kind_of, quantity="dh")
