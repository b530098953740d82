"""A sheet of an Excel workbook as text, so that it is understood just as a CSV file is."""

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from demcompare.errors import InputError
from demcompare.io.columns import names_coordinates
from demcompare.io.locations import Location, blaming
from demcompare.io.tables import TextTable

MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 256 << 20, 256, 1 << 20
"""Unpacked, since a sheet is held while it is read."""


@dataclass(frozen=True)
class _Sheet:
    name: str
    text: bytes

    def __str__(self) -> str:
        return self.name

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]:
        return io.BytesIO(self.text)


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import openpyxl

    with (
        # openpyxl lets through whatever its parsers raise.
        blaming(location, "is damaged, locked or no workbook", "Save its sheet as CSV", Exception),
        location.open() as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        if sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()) > MOST_BYTES:
            raise InputError(f"{location} unpacks to over {MOST_BYTES >> 20} MB. Save its sheet as CSV.")
        with contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            yield book


def _text_of(sheet: Any, name: str) -> bytes:
    def cell(value: object) -> object:
        return np.format_float_positional(value, trim="-") if isinstance(value, float) else value

    # Some programs state a wrong size.
    sheet.reset_dimensions()
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t")
    rows = [tuple(map(cell, row[:MOST_COLUMNS])) for _, row in zip(range(MOST_ROWS + 1), sheet.values, strict=False)]
    if len(rows) > MOST_ROWS:
        raise InputError(f"{name} has over {MOST_ROWS:,} rows. Save it as CSV.")
    used = sorted({i for row in rows for i, value in enumerate(row) if value is not None})
    span = range(used[0], used[-1] + 1) if used else ()
    writer.writerows([row[i] if i < len(row) else None for i in span] for row in rows)
    return text.getvalue().encode()


def read_sheet(location: Location, wanted: str) -> TextTable:
    """The sheet that is named, or else the only visible one with coordinates."""
    with _opened(location) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets if wanted or sheet.sheet_state == "visible"}
        texts = {title: _text_of(sheet, str(location)) for title, sheet in sheets.items() if wanted in ("", title)}
    if len(texts) == 1:
        return TextTable.sniff(_Sheet(f"{location}::{wanted}" if wanted else str(location), *texts.values()))
    tables = []
    for title, text in texts.items():
        with contextlib.suppress(InputError):
            tables.append(TextTable.sniff(_Sheet(f"{location}::{title}", text)))
    if len(tables := [table for table in tables if names_coordinates(table.header)] or tables) != 1:
        raise InputError(
            f"{location} has the sheets {', '.join(sheets)}. Name one, as in {location}::{next(iter(sheets), '')}."
        )
    return tables[0]
