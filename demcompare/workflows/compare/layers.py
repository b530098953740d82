"""A comparison's layers of the map."""

from collections.abc import Iterator

import numpy as np

from demcompare.report.colours import BLACK, DARK, RED
from demcompare.report.layers import FeatureLayer, Kind, Layer, accuracy_layers, difference_layers, texts
from demcompare.results.features import FeatureTable
from demcompare.workflows.compare.result import Comparison


def layers_of(result: Comparison) -> Iterator[Layer]:
    yield from difference_layers(result)
    yield from accuracy_layers(result)
    crs = result.grid.wkt or ""
    if result.gross_clusters:
        columns = FeatureTable.of_records(result.gross_clusters, crs).columns
        facts = {
            "Cluster of gross errors": [*map(str, columns["rank"])],
            "Area": texts(columns["area"], unit=" m\u00b2"),
            "Worst dh": texts(columns["worst_dh"]),
        }
        caption, kinds = (
            "The worst cell of each large cluster.",
            [Kind("Cluster of gross errors", BLACK, stressed=True)],
        )
        yield FeatureLayer("Gross errors", caption, FeatureTable(columns, crs), kinds, facts, shown=False, crosses=True)
    if result.shift_field:
        columns = FeatureTable.of_records(result.shift_field, crs).columns
        caption = (
            "The correction that each square needs, as delivered. "
            "Arrows that differ show blocks with errors of their own."
        )
        yield FeatureLayer(
            "Shift field",
            caption,
            FeatureTable({**columns, "east": columns["dx"], "north": columns["dy"]}, crs),
            [Kind("Correction", RED), Kind("The terrain fixes no shift", DARK)],
            {f"Correction {name}": texts(columns[name]) for name in ("dx", "dy", "dz")},
            np.logical_not(columns["horizontal_determined"]),
            shown=False,
        )
