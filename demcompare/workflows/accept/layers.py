"""The tables and layers that have a row for every tile and every finding, and are too long for metrics.json."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.io.output.geopackage import as_multipolygons
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import Finding, findings_table, verdict_numbers
from demcompare.workflows.accept.measures import TileMeasures
from demcompare.workflows.accept.missing import Gap
from demcompare.workflows.accept.outlines import on_the_map

_FIGURES = ("n", "median", "nmad", "rmse", "le95")


def layers_of(
    delivery: Delivery,
    tiles: Mapping[int, TileMeasures],
    errors: Mapping[int, Statistics] | None,
    gaps: Sequence[Gap],
    found: Sequence[Finding],
) -> dict[str, FeatureTable]:
    """The tiles, the findings, and any missing areas that have no name."""
    codes, failing, frame = defaultdict[str | None, dict[str, None]](dict), set(), delivery.frame
    for each in found:
        codes[each.tile][each.code if each.severity == "fail" else f"{each.code} (note)"] = None
        failing |= {each.tile} if each.severity == "fail" else set()
    missing = [gap for gap in gaps if gap.beside is None]
    named = [gap for gap in missing if gap.name is not None]
    names = [*(file.name for file in delivery.files), *(gap.name for gap in named)]
    measures = [tiles.get(number, TileMeasures()) for number in range(len(names))]
    verdicts = [
        "missing" if file.absent else "rejected" if file.name in failing else "accepted" for file in delivery.files
    ]
    columns = {
        "name": np.array(names, object),
        "verdict": np.array(verdicts + ["missing"] * len(named), object),
        "findings": np.array(["; ".join(codes.get(name, ())) for name in names], object),
        "void_fraction": np.array([each.voids / each.expected if each.expected else np.nan for each in measures]),
        "sha256": np.array([each.digests.get("sha256", "") for each in measures], object),
    }
    if errors is not None:
        figures = [errors.get(number, Statistics(n=0)) for number in range(len(names))]
        columns |= {
            name: np.array([getattr(each, name) for each in figures], int if name == "n" else float)
            for name in _FIGURES
        }

    def placed(columns: Mapping[str, Array], outlines: Sequence[object]) -> FeatureTable:
        return FeatureTable(columns, frame.crs, as_multipolygons(on_the_map(np.array(outlines, object), frame)))

    layers = {
        "tiles": placed(columns, [*delivery.footprints, *(gap.outline for gap in named)]),
        "findings": findings_table(found, frame.crs),
    }
    unnamed = [gap.outline for gap in missing if gap.name is None]
    return layers | ({"missing": placed({}, unnamed)} if unnamed else {})


def draw_tiles(layers: Mapping[str, FeatureTable], drawing: Drawing) -> None:
    """Each outline's points, and its verdict as an index of `VERDICTS`."""
    columns, gaps = (
        layers["tiles"].columns,
        layers["missing"].geometries if "missing" in layers else np.empty(0, object),
    )
    parts, owners = shapely.get_parts(np.concatenate([layers["tiles"].geometries, gaps]), return_index=True)
    rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    drawing.arrays |= {
        "tiles.points": points,
        "tiles.rings": ring.astype(np.int32),
        "tiles.verdicts": np.array([*verdict_numbers(columns), *[3] * len(gaps)], np.uint8)[owners[part]],
    }


class TileLayers:
    """What pickles of earlier releases hold in the place of these tables."""

    tile_columns: dict[str, Array]
    outlines: Array
    findings: Sequence[Finding]
    unnamed_gaps: Array

    def tables(self, crs: str) -> dict[str, FeatureTable]:
        missing = (
            {"missing": FeatureTable({}, crs, as_multipolygons(self.unnamed_gaps))} if len(self.unnamed_gaps) else {}
        )
        tiles = FeatureTable(self.tile_columns, crs, as_multipolygons(self.outlines))
        return {"tiles": tiles, "findings": findings_table(self.findings, crs), **missing}
