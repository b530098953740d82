"""Points from tables: text, workbooks and pandas frames."""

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
from demcompare.io.columns import is_ellipsoidal, is_estimated, is_modelled, is_surveyed, role_of, unit_in
from demcompare.io.features.point_source import BATCH, Batch, Columns, Partition, PointSource
from demcompare.io.features.point_types import are_types
from demcompare.io.tables import TextTable, numbers_in

_LABELS = (
    "id name point pointid pointname pt pid no nr number punkt punktnr punktnummer navn nummer station label fid "
    "uniqueidentifier"
)
_LIKE_CLASSES = re.compile(r"type|class|cover|categ|code|desc|kind|group")
SAMPLED_ROWS, _MOST_SAMPLED_COLUMNS = 1000, 8
_RESIDUALS = ("z", "dem", "dh", "residual_class")
"""The columns that mark a residuals.csv, whose heights are in metres whatever its CRS."""
Reading: TypeAlias = Callable[[list[int], list[int], int], Iterator[dict[int, Array]]]
"""Takes the columns of numbers, those of text and a batch's size, and gives batches of those columns."""
_IMAGE = re.compile(r".+\.(jpe?g|tiff?|png|dng)", re.IGNORECASE)
_BYTES_IN_A_PARTITION = 32 << 20


@dataclass(frozen=True)
class Titles:
    """Which columns of a table hold the points. What is in doubt is refused, with the flag that settles it."""

    name: str
    header: Sequence[str]
    """Empty if it has none."""
    numeric: Sequence[int]
    width: int

    def title(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else f"column {column + 1}"

    def named(self, wanted: str, flag: str) -> int:
        matches = [i for i, title in enumerate(self.header) if title == wanted]
        loosely = wanted.strip().lower()
        for bare in (str.strip, lambda title: title.partition(" (")[0]):
            matches = matches or [i for i, title in enumerate(self.header) if bare(title).lower() == loosely]
        if len(matches) == 1:
            return matches[0]
        if wanted.isascii() and wanted.isdigit() and len(wanted) < 9 and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        raise InputError(
            f"{self.name} has no single column '{wanted}'. Give {flag} a column number, or one of: "
            f"{', '.join(self.header)}."
        )

    @property
    def _bare(self) -> list[str]:
        return [re.sub(r"\W|_", "", title.lower()) for title in self.header]

    @property
    def label(self) -> int | None:
        return next((i for i, title in enumerate(self._bare) if title in _LABELS.split()), None)

    def classes_and_types(self, columns: Columns, sample: Callable[[int], Array]) -> tuple[int | None, int | None]:
        """The types are in the column point_type, or else in the likeliest whose `sample` looks like types."""
        classes = self.named(columns.classes, "--class-field") if columns.classes else None
        bare = dict(enumerate(self._bare))
        texts = [i for i in range(self.width) if i not in self.numeric] if columns.types else []
        titled = [i for i in texts if i == classes or _LIKE_CLASSES.search(bare.get(i, ""))]
        others = [i for i in texts if i not in (*titled, self.label)][:_MOST_SAMPLED_COLUMNS]
        types = next((i for i in texts if bare.get(i) == "pointtype"), None)
        if types is None:
            types = next((i for i in titled + others if are_types(sample(i), titled_as_classes=i in titled)), None)
        return types if classes is None and columns.types_as_classes else classes, types

    def unit_of(self, column: int) -> str | None:
        is_residual = self.title(column) == "z" and set(_RESIDUALS) <= set(self.header)
        return "m" if is_residual else unit_in(self.title(column))

    def is_ellipsoidal(self, column: int) -> bool:
        return is_ellipsoidal(self.title(column))

    def _with_role(self, role: str) -> list[int]:
        """A column that is empty, or only a program's estimate, yields to any other."""
        named = [i for i, title in enumerate(self.header) if role_of(title) == role]
        named = [i for i in named if i in self.numeric] or named
        return [i for i in named if not is_estimated(self.header[i])] or named

    def height(self, columns: Columns, position: Sequence[int] = ()) -> int | None:
        if columns.z is not None:
            return self.named(columns.z, "--z-column")
        heights = self._with_role("z")
        # A receiver gives each point twice, in the project's system and in its own, each height after its position.
        if (
            len(heights) == 2
            and position
            and all(role_of(self.header[i - 1]) in ("x", "y", "lon", "lat") for i in heights)
        ):
            heights = [i for i in heights if i - 1 in position] or heights
        if len(heights) == 2 and position and self._with_role("lon") and role_of(self.title(position[0])) == "x":
            heights = [i for i in heights if not self.is_ellipsoidal(i)] or heights
        if len(heights) > 1:
            raise InputError(
                f"{self.name} has several heights: {', '.join(map(self.title, heights))}. Name one with --z-column."
            )
        others = [i for i in self.numeric if i not in (*heights, self.label) and role_of(self.title(i)) is None]
        if (
            heights
            and others
            and (is_modelled(self.title(heights[0])) or any(map(is_surveyed, map(self.title, others))))
        ):
            raise InputError(
                f"{self.name} has the height '{self.title(heights[0])}', which may be the DEM's own, and the numbers "
                f"{', '.join(map(self.title, others))}. Name the surveyed height with --z-column."
            )
        return heights[0] if heights else None

    def coordinates(self, columns: Columns) -> list[int]:
        """The columns of x, y and z."""
        filled = {role_of(self.title(i)) for i in self.numeric if i < len(self.header)}
        roles = filled if {"x", "y"} <= filled or {"lon", "lat"} <= filled else set(map(role_of, self.header))
        axes = ("x", "y") if {"x", "y"} <= roles else ("lon", "lat")
        chosen: list[int | None] = []
        for role, wanted, flag in zip(axes, (columns.x, columns.y), ("--x-column", "--y-column"), strict=True):
            if len(fitting := [self.named(wanted, flag)] if wanted else self._with_role(role)) > 1:
                raise InputError(
                    f"{self.name} has several columns that could be {role}: {', '.join(self.header)}. Name one with "
                    f"{flag}."
                )
            chosen.append(fitting[0] if fitting else None)
        chosen.append(self.height(columns, [column for column in chosen if column is not None]))
        free = [i for i in self.numeric if i not in chosen and i != self.label]
        # With no names to go by, the columns must be just x, y and z, in that order.
        if None in chosen and not (self.header and None not in chosen[:2]) and len(free) == chosen.count(None):
            chosen = [free.pop(0) if column is None else column for column in chosen]
        if None in chosen or len(set(chosen)) < 3:
            without = f"has no header, and {len(self.numeric)} columns of numbers"
            has = f"has the columns {', '.join(self.header)}" if self.header else without
            raise InputError(
                f"{self.name} {has}. Say which to use with --x-column, --y-column and --z-column, by name or number."
            )
        return [column for column in chosen if column is not None]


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

    def sample(column: int) -> Array:
        chunks = (chunk[column] for part in parts for chunk in part.read([x, y, z], [column], SAMPLED_ROWS))
        return np.empty(0, object) if column in (x, y, z) else next(chunks, np.empty(0, object))

    kind, types = titles.classes_and_types(columns, sample)
    if kind in (x, y, z):
        raise InputError(f"--class-field {columns.classes} is a coordinate of {titles.name}. Name another column.")
    label = None if label in (x, y, z) else label

    def batches(read: Reading, size: int) -> Iterator[Batch]:
        for chunk in read([x, y, z], sorted({column for column in (label, kind, types) if column is not None}), size):
            names, classes, labels = (None if column is None else chunk[column] for column in (label, kind, types))
            yield Batch(chunk[x], chunk[y], chunk[z], names, classes).with_types(labels)

    def partition(part: TablePart) -> Partition:
        bounds = (part.extremes[x], part.extremes[y]) if {x, y} <= part.extremes.keys() else None
        return Partition(functools.partial(batches, part.read), part.records, bounds)

    used = ", ".join(f"{axis} = {titles.title(column)}" for axis, column in zip("xyz", (x, y, z), strict=True))
    partitions = [*map(partition, parts)]
    in_degrees = role_of(titles.title(x)) == "lon"
    unit, ellipsoidal = titles.unit_of(z), titles.is_ellipsoidal(z)
    source = PointSource(titles.name, partitions, in_degrees=in_degrees, unit=unit, columns=used)
    return replace(source, ellipsoidal=ellipsoidal, has_classes=kind is not None)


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
    read = _each_once if is_control_list else _rows
    parts = [TablePart(functools.partial(read, table, span), table.rows_in(span)) for span in spans]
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
    """The CRS on a line above the table: as WKT, a PROJ string or an EPSG code, or in OpenDroneMap's words."""
    for line in preamble:
        if zone := re.fullmatch(r"\s*WGS ?84 UTM (\d\d?) ?([NS])\s*", line, re.IGNORECASE):
            line = f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}"
        alone = r"^[#\s]*(?:(?:crs|srs|coordinate ?system)\s*[:=]?\s*)?(EPSG:\d+(?:\+\d+)?|\+proj=.*?)[\s,;]*$"
        if stated := re.search(rf"((?:COMPD_|PROJ|GEOG|COMPOUND)CR?S\[.*\])|{alone}", line, re.IGNORECASE):
            with contextlib.suppress(InputError):
                return crss.from_option(stated[1] or stated[2], "")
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
