"""What every stored result has."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from demcompare.io import files
from demcompare.records import Figure, Notice, Record
from demcompare.version import __version__

FORMAT = 1
METRICS = "metrics.json"


class GridDescription(Record):
    crs: str | None
    """A code such as EPSG:25832, or a name; `wkt` defines it."""
    wkt: str | None
    width: int
    height: int
    transform: list[float]
    """a, b, c, d, e, f in rasterio's order."""
    bounds: list[float]
    """West, south, east, north."""
    cell_size: list[Figure]
    """Metres along a row and along a column, at the centre."""


class InputDescription(Record):
    path: str
    tiles: int
    grid: GridDescription
    vertical_datum: str | None
    unit: str
    """As stored. All figures are in metres."""
    resampling: str = "none"
    conversions: list[str] = []  # noqa: RUF012 - pydantic copies defaults


class Result(Record):
    format: int = FORMAT
    version: str = __version__
    command: str
    unit: str = "m"
    settings: dict[str, Any]
    warnings: list[Notice]

    def to_json(self) -> str:
        """The text of metrics.json."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder, metrics.json last and atomically. `demcompare.load` reads it."""
        folder = Path(folder)
        files.make_folder(folder)
        files.write_text(folder / METRICS, self.to_json())
