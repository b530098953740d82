"""The file of a reviewer's decisions: read from CSV or a GeoPackage, and saved as CSV one decision at a time."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import os
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Literal

import filelock
import numpy as np
import shapely

from demcompare.errors import InputError, one_line
from demcompare.geo import crs as crss
from demcompare.io.columns import role_of
from demcompare.io.output import files, places
from demcompare.io.store import addresses
from demcompare.io.tables import numbers_in, text_of
from demcompare.results.features import FeatureTable, layer_names
from demcompare.workflows.accept.findings import REVIEWER
from demcompare.workflows.accept.ids import FindingId

REVIEW = "review.csv"
"""Its name in a result's folder. It is the user's file, which no run lists among its own."""
_WORDS: dict[str, Literal["dismiss", "confirm", ""]] = {
    "dismiss": "dismiss",
    "dismissed": "dismiss",
    "confirm": "confirm",
    "confirmed": "confirm",
    "": "",
}
_AXES = {"x": "x", "lon": "x", "y": "y", "lat": "y"}
_DELIMITERS = ",;\t|"
_COLUMNS_NEEDED = "It needs the columns id, decision, by and reason, and x and y for findings of your own."
_CELL_START, _FORMULA = r"(?:^|(?<=[;\t\r\n]))", r"(?='*[\s\"]*[=+@-])"
"""A spreadsheet that expects another separator also starts a cell within a field."""
_SECONDS_TO_LOCK = 30
_saving = threading.Lock()


@dataclass(frozen=True)
class Decision:
    """One row: on the finding with this `id`, or without one the reviewer's own finding at `x` and `y`."""

    id: str = ""
    decision: Literal["dismiss", "confirm", ""] = ""
    by: str = ""
    reason: str = ""
    x: float | None = None
    y: float | None = None
    file_id: str = ""
    """For a finding of the reviewer's own: the `file_id` in tiles.csv of the tile that was looked at, if known."""

    @property
    def subject(self) -> object:
        """Rows with the same one are about the same finding."""
        return self.id or (self.x, self.y)


def read_review(source: str | os.PathLike[str], crs: str) -> list[Decision]:
    """The rows that decide or add something. Places are in this CRS, as those of a CSV file must be."""
    path, layer = addresses.path_and_layer(places.as_text(source))
    name = addresses.shown(path)
    with places.local_copy(path) as file:
        if file is None:
            raise InputError(f"The review {name} is no file. Check its path.", code="input-absent")
        if file.suffix.lower() == ".gpkg":
            rows = list(_rows_of_layers(file, name, layer, crs))
        else:
            rows = _Table.parse(places.read(str(file)) or b"", name).decisions()
    return [row for row in rows if row.decision or row.x is not None]


def save_decision(location: str, decision: Decision, first: Sequence[Decision] = ()) -> None:
    """Puts it in the place of any row about the same finding. One that decides nothing only takes such a row out.

    Other rows and columns are kept. The file is whole at every moment, and on the disk when this returns.
    If there is no file yet, it starts with the rows `first`.
    """
    row = _row_of(decision)
    if (checked := _decision(row, "The decision")).subject == (None, None):
        raise InputError("A decision needs the id of a finding, or x and y.")
    with _locked(location):
        table = _Table.parse((content := places.read(location)) or b"", location)
        for earlier in first if content is None else ():
            table.add(_row_of(earlier))
        table.put(checked.subject, row | {"decision": checked.decision} if checked.decision else None)
        if places.is_remote(location):
            places.put(location, table.encoded())
        else:
            files.write_durably(Path(os.path.realpath(location)), table.encoded())


def _row_of(decision: Decision) -> dict[str, str]:
    return {name: "" if value is None else str(value) for name, value in asdict(decision).items()}


@contextlib.contextmanager
def _locked(location: str) -> Iterator[None]:
    """Two viewers of one result must not lose each other's rows. Buckets and some cluster disks have no locks."""
    with _saving, contextlib.ExitStack() as held:
        if not places.is_remote(location):
            path = Path(location)
            with files.writing(path), contextlib.suppress(NotImplementedError):
                held.enter_context(filelock.FileLock(path.with_name(f".{path.name}.lock"), _SECONDS_TO_LOCK))
        yield


def _decision(row: Mapping[str, str], where: str) -> Decision:
    def text(name: str) -> str:
        return row.get(name, "").strip()

    if (word := _WORDS.get(text("decision").lower())) is None:
        raise InputError(f"{where} has the decision '{one_line(text('decision'))}'. Write dismiss or confirm.")
    given = Decision(text("id").lower(), word, text("by"), text("reason"), file_id=text("file_id").lower())
    if given.id and text("code") == REVIEWER:
        # As findings.gpkg lists it. No check would find it again.
        given = replace(given, id="", file_id=FindingId.parse(given.id).file)
    if given.id or not (word or text("x") or text("y")):
        return given
    x, y = _coordinate(text("x")), _coordinate(text("y"))
    if not math.isfinite(x + y):
        raise InputError(
            f"{where} has no id, and no place: x is '{one_line(text('x'))}' and y is '{one_line(text('y'))}'. Give the "
            "id of a finding, or two numbers."
        )
    return replace(given, x=x, y=y)


def _coordinate(text: str) -> float:
    """The last mark is the decimal one, unless it is repeated."""
    marks = ",." if text.rfind(",") > text.rfind(".") else ".,"
    numbers = (float(numbers_in(np.array([text], object), mark)[0]) for mark in marks)
    return next(filter(math.isfinite, numbers), math.nan)


def _column_name(title: str) -> str:
    return _AXES.get(role_of(title) or "", title.strip().lower())


@dataclass
class _Table:
    name: str
    delimiter: str
    titles: list[str]
    rows: list[tuple[int, list[str]]]
    """Each with the number of its line."""
    preamble: str = ""

    @classmethod
    def parse(cls, content: bytes, name: str) -> _Table:
        if not (text := text_of(content).rstrip("\x1a")).strip():
            return cls(name, ",", [field.name for field in fields(Decision)], [])
        lines = io.StringIO(text, newline="").readlines()
        for number, line in enumerate(lines):
            for delimiter in _DELIMITERS if "decision" in line.lower() else ():
                names = {_column_name(title.strip(' "')) for title in line.strip().split(delimiter)}
                if "decision" in names and ("id" in names or {"x", "y"} <= names):
                    (_, titles), *rows = _records(lines, number, delimiter, name)
                    return cls(name, delimiter, titles, rows, "".join(lines[:number]))
        raise InputError(f"{name} is no review in CSV or a GeoPackage. {_COLUMNS_NEEDED}")

    def decisions(self) -> list[Decision]:
        """One for each row."""
        names, decisions = [_column_name(title) for title in self.titles], []
        if twice := [field.name for field in fields(Decision) if names.count(field.name) > 1]:
            raise InputError(f"{self.name} has two columns for {twice[0]}. Remove or rename one.")
        for line, cells in self.rows:
            where = f"Line {line} of {self.name}"
            if any(map(str.strip, cells[len(names) :])):
                raise InputError(
                    f"{where} has more fields than there are titles. Put quotes around text with a '{self.delimiter}'."
                )
            is_remark = cells == self.titles or "".join(cells[:1]).startswith("#")
            texts = (re.sub(f"{_CELL_START}'{_FORMULA}", "", cell) for cell in cells)
            decisions.append(Decision() if is_remark else _decision(dict(zip(names, texts, strict=False)), where))
        return decisions

    def put(self, subject: object, row: Mapping[str, str] | None) -> None:
        same = [decision.subject == subject for decision in self.decisions()]
        earlier = next((cells for (_, cells), is_same in zip(self.rows, same, strict=True) if is_same), [])
        self.rows = [kept for kept, is_same in zip(self.rows, same, strict=True) if not is_same]
        if row is not None:
            self.add(row, earlier)

    def add(self, row: Mapping[str, str], earlier: Sequence[str] = ()) -> None:
        """Its other columns are those of the `earlier` row."""
        known = set(map(_column_name, self.titles))
        self.titles += [name for name, text in row.items() if text and name not in known]
        cells = [*earlier, *[""] * len(self.titles)]
        new = {name: _as_text(text) if name not in ("x", "y") else text for name, text in row.items()}
        names = map(_column_name, self.titles)
        self.rows.append((0, [new.get(name, cell) for name, cell in zip(names, cells, strict=False)]))

    def encoded(self) -> bytes:
        """The byte-order mark makes spreadsheets read accents right."""
        text = io.StringIO(newline="")
        text.write(self.preamble)
        padded = (cells + [""] * (len(self.titles) - len(cells)) for _, cells in self.rows)
        csv.writer(text, delimiter=self.delimiter).writerows([self.titles, *padded])
        return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _as_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running it as a formula. Reading takes exactly that one off again."""
    return re.sub(_CELL_START + _FORMULA, "'", text.strip())


def _records(lines: list[str], first: int, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    # Strictly, since a quote that is never closed would swallow every later decision.
    reader, line = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=True), first + 1
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {name} cannot be read ({error}). Check its quotes.") from error


def _rows_of_layers(path: Path, name: str, wanted: str, crs: str) -> Iterator[Decision]:
    try:
        tables = {
            layer: FeatureTable.read(path, layer, as_drawn=True) for layer in layer_names(path) if wanted in ("", layer)
        }
    except InputError as error:
        raise InputError(f"{name} is damaged, or is no GeoPackage. Export it again.") from error
    tables = {layer: table for layer, table in tables.items() if "decision" in map(_column_name, table.columns)}
    if not tables:
        raise InputError(f"{name} has no layer {wanted or 'of decisions'}. {_COLUMNS_NEEDED}")
    for layer, table in tables.items():
        columns = {_column_name(title): values.tolist() for title, values in table.columns.items()}
        for number, values in enumerate(zip(*columns.values(), strict=True)):
            row = {
                title: "" if value is None or value != value else str(value)
                for title, value in zip(columns, values, strict=True)
            }
            if table.outlines is not None and table.outlines[number]:
                x, y = shapely.get_coordinates(shapely.point_on_surface(table.outlines[number])).T
                x, y = crss.project(x, y, table.crs, crs) if table.crs and crs else (x, y)
                row |= {"x": str(x[0]), "y": str(y[0])}
            yield _decision(row, f"Feature {number + 1} of {name}::{layer}")
