"""The tables and layers that have a row for every tile and every finding, and are too long for metrics.json."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.io.output.geopackage import as_multipolygons, geopackage
from demcompare.io.output.residuals import write_columns
from demcompare.results.drawing import Drawing
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.measures import TileMeasures
from demcompare.workflows.accept.missing import Gap
from demcompare.workflows.accept.outlines import on_the_map

VERDICTS = ("accepted", "accepted, with notes", "rejected", "missing")
_FIGURES = ("n", "median", "nmad", "rmse", "le95")


@dataclass(frozen=True)
class TileLayers:
    tile_columns: dict[str, Array]
    outlines: Array
    """Of those rows, on the map."""
    findings: Sequence[Finding]
    unnamed_gaps: Array

    @classmethod
    def of(
        cls,
        delivery: Delivery,
        tiles: Mapping[int, TileMeasures],
        errors: Mapping[int, Statistics] | None,
        gaps: Sequence[Gap],
        found: Sequence[Finding],
    ) -> TileLayers:
        codes, failing = defaultdict[str | None, dict[str, None]](dict), set()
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
        outlines = np.array([*delivery.footprints, *(gap.outline for gap in named)], object)
        unnamed = np.array([gap.outline for gap in missing if gap.name is None], object)
        return cls(columns, on_the_map(outlines, delivery.frame), found, on_the_map(unnamed, delivery.frame))

    def write(self, folder: Path, crs: str) -> None:
        write_columns(self.tile_columns, folder / "tiles.csv")
        with geopackage(folder / "tiles.gpkg", crs) as package:
            package.add("tiles", "MultiPolygon", as_multipolygons(self.outlines), self.tile_columns)
        kinds = {
            "code": object,
            "severity": object,
            "tile": object,
            "value": float,
            "x": float,
            "y": float,
            "message": object,
        }
        columns = {
            name: np.array([getattr(each, name) for each in self.findings], kind) for name, kind in kinds.items()
        }
        points = shapely.points(columns["x"], columns["y"])
        points[np.isnan(columns["x"])] = None
        with geopackage(folder / "findings.gpkg", crs) as package:
            package.add("findings", "Point", points, columns)
        if len(self.unnamed_gaps):
            with geopackage(folder / "missing.gpkg", crs) as package:
                package.add("missing", "MultiPolygon", as_multipolygons(self.unnamed_gaps), {})

    def draw(self, drawing: Drawing) -> None:
        """Each outline's points, and its verdict as an index of `VERDICTS`."""
        columns = self.tile_columns
        verdicts = [
            VERDICTS.index(each) or bool(codes)
            for each, codes in zip(columns["verdict"], columns["findings"], strict=True)
        ]
        parts, owners = shapely.get_parts(np.concatenate([self.outlines, self.unnamed_gaps]), return_index=True)
        rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        drawing.arrays |= {
            "tiles.points": points,
            "tiles.rings": ring.astype(np.int32),
            "tiles.verdicts": np.array(verdicts + [3] * len(self.unnamed_gaps), np.uint8)[owners[part]],
        }
