"""The verdict on a delivery."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import PrivateAttr

from demcompare.assessment.result import Assessment
from demcompare.assessment.verdict import Judged
from demcompare.inputs.descriptions import GridDescription
from demcompare.io.output import files
from demcompare.records import Number, Record
from demcompare.results.base import Result
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.layers import TileLayers
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy

if TYPE_CHECKING:
    import pandas as pd

REDELIVER, TILES_TABLE = "redeliver.txt", "tiles.csv"
FILES = (REDELIVER, TILES_TABLE, "tiles.gpkg", "findings.gpkg", "missing.gpkg")


class TileCounts(Record):
    total: int
    """The files that were delivered."""
    rejected: int
    missing: int
    read: int = 0
    """Whole, in this run. With --previous or --resume that is not all."""
    with_errors: int = 0
    """Those that the reference or the points say anything of."""


class Changes(Record):
    mended: list[str]
    still_failing: list[str]
    newly_failing: list[str]
    withdrawn: list[str] = []
    """Those still failing that were only taken out, with nothing in their place."""


class AppliedLimits(Record):
    """As they came out of the flags and the standard."""

    standard: str | None
    max_void: float
    max_spike: Number
    tolerance: Number
    surface: bool
    waived: list[str]


class DeliveryAcceptance(Judged):
    """`accepted` means that no finding fails and every rule holds. Attributes mirror metrics.json."""

    command: str = "accept"
    sign: str = "dem - reference"
    delivery: str
    grid: GridDescription
    """That of most tiles. Positions are in its CRS."""
    coverage: Number
    untested: list[str]
    """Of "accuracy" and "completeness", those that had no evidence."""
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
    _layers: TileLayers | None = PrivateAttr(None)
    _stored_in: Path | None = PrivateAttr(None)

    def __str__(self) -> str:
        tiles, untested = self.tiles, f"; not tested: {', '.join(self.untested)}" * bool(self.untested)
        partly = "accuracy" not in self.untested and tiles.with_errors < tiles.total
        verdict = "Accepted" if self.accepted else f"Rejected: {tiles.rejected:,} failing and {tiles.missing:,} missing"
        return verdict + untested + f"; errors measured in {tiles.with_errors:,} of {tiles.total:,} tiles" * partly

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each list in the result as a pandas table, by name, and `tiles` as in tiles.csv."""
        import pandas as pd

        tables = super().tables()
        if self._layers is not None:
            return {"tiles": pd.DataFrame(self._layers.tile_columns)} | tables
        if self._stored_in is not None and (self._stored_in / TILES_TABLE).exists():
            return {"tiles": pd.read_csv(self._stored_in / TILES_TABLE, dtype={"name": str, "findings": str})} | tables
        return tables

    @property
    def _evidence(self) -> dict[str, Assessment]:
        return {name: each for name, each in (("reference", self.reference), ("checkpoints", self.checkpoints)) if each}

    def _write_extras(self, folder: Path) -> None:
        files.write_text(folder / REDELIVER, "".join(f"{name}\n" for name in self.redeliver))
        if self._layers is not None:
            self._layers.write(folder, self.grid.wkt or "")
        elif self._stored_in is not None:
            for path in filter(Path.exists, [self._stored_in / name for name in FILES[1:]]):
                shutil.copyfile(path, folder / path.name)
        if (assessment := self.reference or self.checkpoints) is not None:
            assessment._write_extras(folder)
        for prefix, result in self._evidence.items():
            self._drawing.arrays |= {f"{prefix}/{name}": values for name, values in result._drawing.arrays.items()}

    def _opened_in(self, folder: Path) -> None:
        super()._opened_in(folder)
        self._stored_in = folder.absolute()
        for prefix, result in self._evidence.items():
            arrays = self._drawing.arrays.items()
            result._drawing = Drawing(
                {name.partition("/")[2]: each for name, each in arrays if name.startswith(f"{prefix}/")}
            )


def from_stored(stored: dict[str, Any]) -> Result:
    return DeliveryAcceptance.model_validate(stored)
