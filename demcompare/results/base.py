"""What every stored result has."""

from __future__ import annotations

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import PrivateAttr

from demcompare.io.manifest import METRICS
from demcompare.io.output import files
from demcompare.moved import forwarding
from demcompare.records import Notice, Record
from demcompare.results.drawing import Drawing
from demcompare.results.folder import DRAWING, owning
from demcompare.results.tables import tables_of
from demcompare.version import __version__

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
"""The newest. Only a result whose correction has a rotation is stored in it: earlier releases would drop that."""


class Result(Record):
    format: int = 1
    version: str = __version__
    command: str
    unit: str = "m"
    settings: dict[str, Any]
    warnings: list[Notice]

    _drawing: Drawing = PrivateAttr(default_factory=Drawing)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each list in the result as a pandas table, by name."""
        return tables_of(self.to_dict())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder, metrics.json last and atomically. `demcompare.load` reads it."""
        with owning(Path(folder)) as outputs:
            assert outputs.staging is not None
            self._write(outputs.staging)

    def _write(self, folder: Path) -> None:
        self._write_extras(folder)
        if self._drawing.arrays:
            self._drawing.write(folder / DRAWING)
        files.write_text(folder / METRICS, self.to_json())

    def _write_extras(self, folder: Path) -> None:
        """Parts of the result as files for other programs."""

    def _opened_in(self, folder: Path) -> None:
        """Take up what was stored beside metrics.json."""
        if (folder / DRAWING).exists():
            self._drawing = Drawing.read(folder / DRAWING)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {', '.join(type(self).model_fields)}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        notes = "".join(
            f"<p><b>{html.escape(each.code)}</b>: {html.escape(each.message)}</p>" for each in self.warnings
        )
        tables = self.tables()
        first = "".join(
            table.to_html(index=False, na_rep="", max_rows=30, float_format="{:.4f}".format)
            for table in list(tables.values())[:1]
        )
        return (
            f"<h4>demcompare {html.escape(self.command)}</h4>{notes}{first}<p>More in <code>.tables()</code>: "
            f"{', '.join(tables)}</p>"
        )


__getattr__ = forwarding(dict.fromkeys(("GridDescription", "InputDescription"), "inputs.descriptions"))
