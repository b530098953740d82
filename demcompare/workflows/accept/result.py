"""The verdict on a delivery."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import Judged
from demcompare.errors import InputError, one_line
from demcompare.geo import crs as crss
from demcompare.inputs.descriptions import GridDescription
from demcompare.io.output import files
from demcompare.io.output.residuals import write_columns
from demcompare.records import Number, Record
from demcompare.results.base import StoredFolder
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable, layer_names, write_layers
from demcompare.workflows.accept.findings import Finding, ReviewCounts, findings_table
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

REDELIVER, REASONS, TILES_TABLE = "redeliver.txt", "redeliver.csv", "tiles.csv"
FILES = (REDELIVER, REASONS, TILES_TABLE, "tiles.gpkg", "findings.gpkg", "missing.gpkg")
_PACKAGES = {
    "tiles": {"tiles": "MultiPolygon"},
    "findings": {"findings": "Point", "outlines": "MultiPolygon", "lines": "MultiLineString"},
    "missing": {"missing": "MultiPolygon"},
}
"""The layers of each GeoPackage, with their kinds of geometry."""


class TileCounts(Record):
    total: int
    """The files that were delivered."""
    rejected: int
    missing: int
    read: int = 0
    """Whole, in this run. With --previous or --resume that is not all."""
    with_errors: int = 0
    """Those that the reference or the points say anything of."""
    of_surface: int = 0
    """Those of `total` that --dsm gave. They have no errors."""

    @property
    def _unmeasured(self) -> int:
        return self.total - self.of_surface - self.with_errors


class Changes(Record):
    mended: list[str]
    """Those that were sent back, are now other files, and pass the tests that they had failed."""
    still_failing: list[str]
    newly_failing: list[str]
    withdrawn: list[str] = []
    """Those still failing that were only taken out, with nothing in their place."""
    changed: list[str] = []
    """Those that were accepted, and are now other files."""
    cleared: list[str] = []
    """Those that no longer fail and are not mended: as by a waiver, a decision, an easier test or a new neighbour."""


class Round(Record):
    """An earlier run, and its counts of tiles."""

    date: str | None
    accepted: int
    rejected: int
    missing: int


class AppliedLimits(Record):
    """As they came out of the flags and the standard."""

    standard: str | None
    max_void: float
    max_spike: Number
    tolerance: Number
    surface: bool
    waived: list[str]
    failing: list[str] = []
    """The kinds of note that were made to fail."""


class DeliveryAcceptance(Judged):
    """`accepted` means that no finding fails and every rule holds. Attributes mirror metrics.json."""

    command: str = "accept"
    sign: str = "dem - reference"
    delivery: str
    grid: GridDescription
    """That of most tiles. Positions are in its CRS."""
    coverage: Number
    untested: list[str]
    """Of "accuracy", "standard" and "completeness", those that had no evidence."""
    not_examined: dict[str, str] = {}
    """What else the verdict does not cover, in words, by its kind."""
    limits: AppliedLimits
    tiles: TileCounts
    redeliver: list[str]
    """The names of the tiles that fail or are missing."""
    finding_counts: dict[str, dict[str, int]]
    """By severity and code, of all findings."""
    findings: list[Finding]
    """Failures first, and at most 10,000. findings.gpkg has all."""
    reference: Comparison | None = None
    checkpoints: PointAccuracy | None = None
    since_previous: Changes | None = None
    history: list[Round] = []
    """The runs that led to this one through --previous, the first one first."""
    review: ReviewCounts | None = None

    _LAYERS = ("tiles", "findings", "outlines", "lines", "missing", "residuals", "worst_areas")
    _MAIN_TABLE = "tiles", "name"

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        earlier = self.__pydantic_private__ or {}
        if (layers := earlier.pop("_layers", None)) is not None:
            self._held.tables = layers.tables(self.grid.wkt or "")
        if (folder := earlier.pop("_stored_in", None)) is not None:
            self._folder = StoredFolder.at(folder)

    def _in_brief(self) -> str:
        tiles = self.tiles
        brief = "Accepted" if self.accepted else f"Rejected: {tiles.rejected:,} failing and {tiles.missing:,} missing"
        if self.untested:
            brief += f"; not tested: {', '.join(self.untested)}"
        if "accuracy" not in self.untested and tiles._unmeasured:
            brief += f"; errors measured in {tiles.with_errors:,} of {tiles.total - tiles.of_surface:,} tiles"
        return brief

    def _rules_in_brief(self) -> str:
        return "" if all(outcome.passed for outcome in self.requirements) else super()._rules_in_brief()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each list in the result as a pandas table, by name, and `tiles` as in tiles.csv.

        Examples
        --------
        >>> demcompare.accept("tiles/").tables()["tiles"].query("verdict == 'rejected'")
        """
        import pandas as pd

        if "tiles" not in self._held.tables:
            with self._folder.file(TILES_TABLE) as path:
                if path:
                    return {"tiles": pd.read_csv(path, dtype={"name": str, "findings": str})} | super().tables()
        tiles = self._features("tiles")
        return ({} if tiles is None else {"tiles": tiles.to_pandas()}) | super().tables()

    def accuracy_map(self) -> xr.Dataset:
        """That of the comparison with the reference, or else of the points.

        Examples
        --------
        >>> demcompare.accept("tiles/", reference="reference.tif").accuracy_map().le95.plot()
        """
        if (assessment := self.reference or self.checkpoints) is None:
            raise InputError("This result has no accuracy map, which takes errors. Give reference or points.")
        return assessment.accuracy_map()

    def to_xarray(self) -> xr.Dataset:
        """The tiles along the dimension `tile`, beside the Dataset of the reference, or else of the points.

        Examples
        --------
        >>> demcompare.accept("tiles/").to_xarray().tile_verdict.sel(tile="dtm_1_1.tif")
        """
        tiles, assessment = super().to_xarray(), self.reference or self.checkpoints
        tiles = tiles.rename({**{name: f"tile_{name}" for name in tiles}, "name": "tile"})
        return tiles if assessment is None else assessment.to_xarray().merge(tiles)

    def _features(self, name: str) -> FeatureTable | None:
        if name in ("outlines", "lines") and name not in self._held.tables:
            with self._folder.file("findings.gpkg") as path:
                return FeatureTable.read(path, name) if path and name in layer_names(path) else None
        holder = {"residuals": self.checkpoints, "worst_areas": self.reference or self.checkpoints}.get(name)
        table = holder._features(name) if holder else super()._features(name)
        return findings_table(self.findings, self.grid.wkt or "") if table is None and name == "findings" else table

    @property
    def _evidence(self) -> dict[str, Assessment]:
        results = {"reference": self.reference, "checkpoints": self.checkpoints}
        return {name: result for name, result in results.items() if result}

    @property
    def _evidence_by_title(self) -> dict[str, Assessment]:
        titles = {"reference": "Against the reference", "checkpoints": "At the checkpoints"}
        return {titles[name]: result for name, result in self._evidence.items()}

    def _write_extras(self, folder: Path) -> None:
        files.write_text(folder / REDELIVER, "".join(f"{one_line(name)}\n" for name in self.redeliver))
        self._write_reasons(folder / REASONS)
        for file, layers in _PACKAGES.items():
            if file in self._held.tables and not (path := folder / f"{file}.gpkg").exists():
                tables = {name: table for name, table in self._held.tables.items() if name in layers}
                write_layers(path, [(name, layers[name], table) for name, table in tables.items()])
        if "tiles" in self._held.tables and not (folder / TILES_TABLE).exists():
            write_columns(self._held.tables["tiles"].columns, folder / TILES_TABLE)
        if self.checkpoints is not None:
            self.checkpoints._write_residuals(folder)
        if (assessment := self.reference or self.checkpoints) is not None:
            assessment._write_extras(folder)
        for prefix, result in self._evidence.items():
            self._drawing.arrays |= {f"{prefix}/{name}": values for name, values in result._drawing.arrays.items()}

    def _write_reasons(self, path: Path) -> None:
        """One row for each fault, tile by tile."""
        findings = self._features("findings")
        assert findings is not None
        faults = findings.only(findings.columns["severity"] == "fail")
        columns = faults.only(np.argsort([tile or "" for tile in faults.columns["tile"]], kind="stable")).columns
        columns = {**columns, "crs": np.full(len(faults), crss.label(self.grid.wkt or ""), object)}
        wanted = ("tile", "code", "message", "x", "y", "crs", "id", "decision", "by", "reason")
        write_columns({name: columns[name] for name in wanted if name in columns}, path)

    def _opened_in(self, folder: str) -> None:
        super()._opened_in(folder)
        for prefix, result in self._evidence.items():
            result._folder = self._folder
            own = {name: values for name, values in self._drawing.arrays.items() if name.startswith(f"{prefix}/")}
            result._drawing = Drawing({name.partition("/")[2]: values for name, values in own.items()})
