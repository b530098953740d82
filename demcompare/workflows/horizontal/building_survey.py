"""Every building of a footprint file, measured block by block."""

from __future__ import annotations

import numpy as np
import shapely

from demcompare.engine.engine import Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.saved_work import key_of
from demcompare.geo.window import Window
from demcompare.io.output.geopackage import GeoPackage, as_multipolygons
from demcompare.stats.tally import Summary
from demcompare.workflows.horizontal.building import REASONS, Measurement
from demcompare.workflows.horizontal.displacements import DisplacementList
from demcompare.workflows.horizontal.footprints import FootprintIndex
from demcompare.workflows.horizontal.neighbourhood import USED, Neighbourhood, Surveyed
from demcompare.workflows.horizontal.result import BuildingAccount
from demcompare.workflows.horizontal.sites import SiteAreas

MEASURING = "Measuring buildings"


class BuildingSurvey:
    """Takes in blocks in any order: counts their buildings, and writes them to the GeoPackage if there is one."""

    def __init__(self, sites: SiteAreas, package: GeoPackage | None) -> None:
        self._sites, self._package = sites, package
        self.displacements = DisplacementList(sites.names)
        self._dropped = np.zeros(len(REASONS), int)
        self._used = self._axis_parallel = self._corners = 0

    def run(self, whole: Neighbourhood, index: FootprintIndex, edge: int, engine: Engine) -> list[int]:
        """Gives how many buildings are on or beside an untagged void, in the DSM and in the DTM."""
        blocks = [Window(j * edge, (j + 1) * edge, i * edge, (i + 1) * edge) for j, i in sorted(index.blocks)]

        def work(number: int) -> Work[Summary]:
            block, halo, reach = blocks[number], whole.halo, whole.footprint_halo
            part = whole.subset(block.padded(halo, halo))
            return Work(Neighbourhood.survey, part, (block, index.near(block.padded(reach, reach))))

        works, sizes = LazyWorks(len(blocks), work), [block.cells for block in blocks]
        summary = engine.reduce(
            MEASURING, works, sizes, lambda: key_of(blocks), lambda sent: self._add(Surveyed(**sent)), replayed=True
        )
        return list(summary["untagged"].counts.tolist())

    def account(self) -> BuildingAccount:
        return BuildingAccount(
            total=self._used + int(self._dropped.sum()),
            used=self._used,
            axis_parallel=self._axis_parallel,
            corners=self._corners,
            dropped=dict(zip(REASONS, self._dropped.tolist(), strict=True)),
        )

    def _add(self, block: Surveyed) -> None:
        used, sites = block.reasons == USED, self._sites.at(block.centres)
        measured = dict(zip(Measurement._fields, block.measurements[used].T, strict=True))
        self.displacements.add(block.numbers[used], block.centres[used], block.measurements[used, :2], sites[used])
        self._dropped += np.bincount(block.reasons[~used], minlength=len(REASONS))
        self._used += int(used.sum())
        self._axis_parallel += int(measured["axis_parallel"].sum())
        self._corners += len(block.corners)
        if self._package is None:
            return
        common = {
            "building": block.numbers,
            "feature": block.features,
            "footprints": block.parts,
            "area": block.areas,
            "site": self._sites.labels(sites),
        }
        measured |= {
            "plane": np.hypot(measured["east"], measured["north"]),
            "walls": measured["walls"].astype(int),
            "axis_parallel": measured["axis_parallel"].astype(bool),
        }
        reasons = {"reason": np.array(REASONS, object)[block.reasons[~used]]}
        for layer, rows, fields in (("buildings", used, measured), ("dropped", ~used, reasons)):
            shared = {name: values[rows] for name, values in common.items()}
            self._package.add(
                layer, "MultiPolygon", as_multipolygons(shapely.from_wkb(block.outlines[rows])), shared | fields
            )
        owners, x, y, east, north = block.corners.T
        errors = {"building": block.numbers[owners.astype(int)], "east": east, "north": north}
        self._package.add("corners", "Point", shapely.points(x, y), errors)
