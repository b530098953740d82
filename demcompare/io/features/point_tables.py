"""Points from tables: text, workbooks and pandas frames."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.columns import role_of
from demcompare.io.features.point_columns import Titles
from demcompare.io.features.point_source import BATCH, Batch, Columns, Partition, PointSource
from demcompare.io.numbers import numbers_in
from demcompare.io.tables import TextTable

Reading: TypeAlias = Callable[[list[int], list[int], int], Iterator[dict[int, Array]]]
"""Takes the columns of numbers, those of text and a batch's size, and gives batches of those columns."""
_IMAGE = re.compile(r".+\.(jpe?g|tiff?|png|dng)", re.IGNORECASE)
_BYTES_IN_A_PARTITION = 32 << 20


@dataclass(frozen=True)
class TablePart:
    """The rows of one partition, before it is known which columns hold the points."""

    read: Reading
    records: int
    extremes: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest value of some columns."""


def from_table(titles: Titles, columns: Columns, parts: Sequence[TablePart], label: int | None = None) -> PointSource:
    x, y, z = titles.coordinates(columns)
    label = titles.label if label is None else label
    label = 0 if label is None and 0 not in (x, y, z, *titles.numeric) else label
    kind = titles.named(columns.classes, "--class-field") if columns.classes else None
    if kind in (x, y, z):
        raise InputError(f"--class-field {columns.classes} is a coordinate of {titles.name}. Name another column.")
    label = None if label in (x, y, z) else label

    def batches(read: Reading, size: int) -> Iterator[Batch]:
        for chunk in read([x, y, z], [column for column in (label, kind) if column is not None], size):
            names, classes = (None if column is None else chunk[column] for column in (label, kind))
            yield Batch(chunk[x], chunk[y], chunk[z], names, classes)

    def partition(part: TablePart) -> Partition:
        bounds = (part.extremes[x], part.extremes[y]) if {x, y} <= part.extremes.keys() else None
        return Partition(functools.partial(batches, part.read), part.records, bounds)

    used = ", ".join(f"{axis} = {titles.title(column)}" for axis, column in zip("xyz", (x, y, z), strict=True))
    in_degrees = role_of(titles.title(x)) == "lon"
    return PointSource(
        titles.name,
        [*map(partition, parts)],
        "",
        in_degrees,
        titles.unit_of(z),
        used,
        ellipsoidal=titles.is_ellipsoidal(z),
    )


def from_text(table: TextTable, columns: Columns) -> PointSource:
    numeric, label = table.numeric_columns(), None
    if is_control_list := not table.header and all(len(row) > 5 and _IMAGE.fullmatch(row[5]) for row in table.sample):
        # OpenDroneMap's: x, y, z, the pixel, the image, and perhaps a name.
        numeric, label = [0, 1, 2], 6 if table.width > 6 else None
    elif not table.header and len(numeric) > 3 and all(row[0].isdigit() for row in table.sample):
        steps = np.diff([int(row[0]) for row in table.sample])
        numeric = numeric[1:] if (steps > 0).all() else numeric
    titles = Titles(str(table.location), table.header, numeric, table.width)
    spans = [None] if is_control_list else table.spans(_BYTES_IN_A_PARTITION)
    parts = [
        TablePart(functools.partial(_each_once if is_control_list else _rows, table, span), table.rows_in(span))
        for span in spans
    ]
    return replace(from_table(titles, columns, parts, label), crs=_stated_crs(table.preamble))


def _rows(
    table: TextTable, span: range | None, numbers: list[int], texts: list[int], size: int
) -> Iterator[dict[int, Array]]:
    return table.chunks(numbers, texts, span, min(size, BATCH // 2))


def _each_once(
    table: TextTable, span: range | None, numbers: list[int], texts: list[int], _: int
) -> Iterator[dict[int, Array]]:
    """A control list has a row for each image that shows a point."""
    for chunk in table.chunks(numbers, texts, span):
        firsts = np.sort(np.unique(np.column_stack([chunk[i] for i in numbers]), axis=0, return_index=True)[1])
        yield {i: values[firsts] for i, values in chunk.items()}


def _stated_crs(preamble: Sequence[str]) -> str:
    """As WKT, a PROJ string or an EPSG code on a line above the table, or in OpenDroneMap's words."""
    for line in preamble:
        if zone := re.fullmatch(r"\s*WGS ?84 UTM (\d\d?) ?([NS])\s*", line, re.IGNORECASE):
            line = f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}"
        alone = r"^[#\s]*(?:(?:crs|srs|coordinate ?system)\s*[:=]?\s*)?(EPSG:\d+(?:\+\d+)?|\+proj=.*?)[\s,;]*$"
        if found := re.search(rf"((?:COMPD_|PROJ|GEOG|COMPOUND)CR?S\[.*\])|{alone}", line, re.IGNORECASE):
            with contextlib.suppress(InputError):
                return crss.from_option(found[1] or found[2], "")
    return ""


def columns_of(frame: Any, numbers: Sequence[int], texts: Sequence[int]) -> dict[int, Array]:
    words = {i: frame.iloc[:, i].astype(object).fillna("").astype(str).to_numpy(object) for i in texts}
    return {i: numbers_in(frame.iloc[:, i], "") for i in numbers} | words


def from_frame(frame: Any, columns: Columns) -> PointSource:
    def read(rows: Any, numbers: list[int], texts: list[int], size: int) -> Iterator[dict[int, Array]]:
        for start in range(0, len(rows), size):
            yield columns_of(rows.iloc[start : start + size], numbers, texts)

    slices = (frame.iloc[start : start + BATCH] for start in range(0, len(frame), BATCH))
    numeric = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "fiu"]
    titles = Titles("the table of points", list(map(str, frame.columns)), numeric, frame.shape[1])
    return from_table(titles, columns, [TablePart(functools.partial(read, rows), len(rows)) for rows in slices])
