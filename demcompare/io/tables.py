"""Text tables of numbers, as instruments and spreadsheets write them.

A number may have either decimal mark and grouped thousands, or be in degrees, minutes and seconds.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Protocol

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.vertical import unit_named
from demcompare.io import disks
from demcompare.io.archives import Span
from demcompare.io.columns import names_coordinates, role_of
from demcompare.io.locations import DAMAGE, Location

if TYPE_CHECKING:
    import pandas as pd

_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
_OPEN_QUOTE = re.compile(r'^(?:(?:"(?:[^"]|"")*+"|[^"\t;|,][^\t;|,]*+|)[\t;|,])*+"(?:[^"]|"")*+$')
_MOST_LINES_IN_A_ROW = 20
_PLAIN_LINES_BEFORE_A_CUT, _BYTES_SEARCHED = 100, 1 << 17
_SUMMARY_ROW = r"(?:(?:sub|grand )?totals?|summe?|mean|average|median|minimum|maximum|rmse?|st(?:d|d? ?dev))[.:]?"
"""The name of a spreadsheet's own figures, under the points. Their mean would pass for one more point."""
_NUMBER = re.compile(r"[-+\u2212]?(\d{1,3}([ .,'\u2019\u00a0\u202f]\d{3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789+-.,"}
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"(?P<before>[-+\u2212NSEW])?\s*{_PART}(?:(?:\s*[\u00b0\u00bad]\s*|\s+|:)(?:{_PART}"
    rf"(?:(?:\s*['\u2019\u2032m]\s*|\s+|:)(?:{_PART}\s*(?:[\"\u201d\u2033s]|'')?)?)?)?)?\s*(?P<after>[NSEW])?"
)


class NamedBytes(Protocol):
    """A `Location`, or anything else that has a name and bytes."""

    def open(self) -> AbstractContextManager[IO[bytes]]: ...


def _head(location: NamedBytes, size: int) -> tuple[bytes, str]:
    try:
        with location.open() as stream:
            head = stream.read(size)
    except DAMAGE as error:
        disks.raise_fault(error, str(location))
        raise InputError(f"{location} cannot be read ({error}). Check the file and its permissions.") from error
    return head, _encoding_of(head)


def _encoding_of(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:200].count(0) > len(head[:200]) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def text_of(content: bytes) -> str:
    return content.decode(_encoding_of(content), errors="replace")


def _lines(head: bytes, encoding: str, *, whole: bool) -> list[str]:
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace"))
    return lines if whole else lines[:-1]


def first_lines(location: NamedBytes, size: int = 1 << 16) -> list[str]:
    head, encoding = _head(location, size)
    return _lines(head, encoding, whole=len(head) < size)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def _numbers(fields: Sequence[str]) -> int:
    # A latitude and a longitude come as a pair, and with finer seconds than a clock's.
    angles = sum(re.fullmatch(r"-?\d+:\d+:\d+[.,]\d{3,}", field) is not None for field in fields)
    return sum(map(_is_figure, fields)) + (angles if angles > 1 else 0)


def _is_figure(field: str) -> bool:
    # Three parts with colons alone are more often a time of day.
    return is_number(field) or (not re.fullmatch(r"\d+:\d+:[\d.]+", field) and angle_in(field) is not None)


def _records(lines: Sequence[str]) -> list[tuple[int, str]]:
    """Each row with the number of its first line. A quoted field may hold line breaks."""
    records, start = [], 0
    while start < len(lines):
        end = start + 1
        while end < min(start + _MOST_LINES_IN_A_ROW, len(lines)) and _OPEN_QUOTE.search("\n".join(lines[start:end])):
            end += 1
        end = start + 1 if _OPEN_QUOTE.search("\n".join(lines[start:end])) else end
        records.append((start, " ".join(lines[start:end])))
        start = end
    return records


def _best_delimiter(lines: Sequence[str]) -> tuple[str, int]:
    """The delimiter that gives the most rows of numbers, and how many it gives."""
    sample = lines[:200]
    rows = {mark: sum(_numbers(_split(line, mark)) >= 3 for line in sample) for mark in _DELIMITERS}
    if not any(rows.values()):
        rows = {mark: -sum(_numbers(_split(line, mark)) < 2 for line in sample) for mark in _DELIMITERS}
    best = max(_DELIMITERS, key=rows.__getitem__)
    if best == "," and 0 < rows[","] <= rows[_SPACES] and not any(map(_commas_part_it, sample)):
        # As in "500095,5 5199945,5 496,53".
        best = _SPACES
    return best, max(rows[best], 0)


def _commas_part_it(line: str) -> bool:
    """Whether its commas cannot be decimal marks: one is beside a space, or two angles with spaces lie between them."""
    angles = sum(" " in field and angle_in(field) is not None for field in _split(line, ","))
    return angles > 1 or re.search(r"\d\s*,\s|\s,", line) is not None


def holds_numbers(location: NamedBytes) -> bool:
    lines = [line for line in first_lines(location) if line.strip()]
    delimiter, rows = _best_delimiter(lines)
    # Names such as "tile 1 2 3.tif" have numbers too, but end in an extension.
    return rows > 0 and not any(re.search(r"\.[A-Za-z]\w+$", _split(line, delimiter)[-1]) for line in lines[-1:])


@dataclass(frozen=True)
class TextTable:
    """The layout of a table, found from its first lines."""

    location: NamedBytes
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    """Empty if the table has none."""
    first_row: int
    """The number of its first line."""
    sample: tuple[tuple[str, ...], ...]
    preamble: tuple[str, ...]
    """The lines above the first row."""
    whole_size: int
    """Its bytes, if they were all seen, and else 0."""

    @classmethod
    def sniff(cls, location: NamedBytes) -> TextTable:
        size = 1 << 20
        head, encoding = _head(location, size)
        records = _records(_lines(head, encoding, whole=len(head) < size)[:2000])
        lines = [line for _, line in records]
        delimiter = _best_delimiter([line for line in lines if line.strip()])[0]
        rows = [_split(line, delimiter) for line in lines]
        is_data = [_numbers(row) >= 2 and not row[0].startswith("#") for row in rows]
        if not any(is_data):
            raise InputError(f"{location} has no rows of numbers. It needs columns for x, y and the height.")
        usual = Counter(len(row) for row, data in zip(rows, is_data, strict=True) if data).most_common(1)[0][0]
        full = [i for i, row in enumerate(rows) if is_data[i] and len(row) >= usual]
        start = next((i for i in full if _numbers(rows[i]) >= 3), full[0])
        headers = {i: _header(rows[i], delimiter) for i in range(start) if any(rows[i]) and not is_data[i]}
        named = [i for i, header in headers.items() if names_coordinates(header)]
        wide = [i for i, header in headers.items() if len(header) >= usual and sum(map(bool, header)) >= 3]
        at = max(named or [i for i in wide if not _is_row_of_units(rows[i])], default=None)
        above = range(0 if at is None else at, start)
        first_row = min((i for i in above if i in full or (is_data[i] and named)), default=start)
        sample = tuple(tuple(row) for row, data in zip(rows[first_row:], is_data[first_row:], strict=True) if data)
        if at is not None:
            _check_header_fits(location, headers[at], sample[:200], delimiter)
        header = () if at is None else _with_units(headers[at], rows[at + 1 : first_row])
        preamble, whole_size = tuple(lines[:first_row]), len(head) if len(head) < size else 0
        return cls(location, encoding, delimiter, header, records[first_row][0], sample[:200], preamble, whole_size)

    @property
    def width(self) -> int:
        return max(len(self.header), *map(len, self.sample))

    def numeric_columns(self) -> list[int]:
        counts = Counter(i for row in self.sample for i, field in enumerate(row) if _is_figure(field))
        return sorted(i for i, count in counts.items() if 2 * count >= len(self.sample))

    @property
    def _plain_size(self) -> int:
        """The bytes of a file on disk whose lines can be found without unpacking or decoding it; else 0."""
        if not isinstance(file := self.location, Location) or file.gzipped:
            return 0
        return (file.size() or 0) if self.encoding in ("utf-8-sig", "cp1252") else 0

    def spans(self, size: int) -> Sequence[range | None]:
        """Ranges of about so many bytes, each of whole rows. None stands for all of a table that cannot be cut."""
        if (end := self._plain_size) <= size:
            return [None]
        with self._reading(), self.location.open() as stream:
            titles = sum(map(len, stream.read(1 << 20).splitlines(keepends=True)[: self.first_row]))
            cuts = sorted({_cut_after(stream, offset) or end for offset in range(titles + size, end, size)} | {0, end})
        return list(itertools.starmap(range, itertools.pairwise(cuts)))

    def rows_in(self, span: range | None) -> int:
        """An estimate from the first rows, or 0 if the table's size is not known."""
        row_bytes = sum(len(field) + 1 for row in self.sample for field in row) / len(self.sample)
        return round((self.whole_size or self._plain_size if span is None else len(span)) / row_bytes)

    def chunks(
        self, numbers: Sequence[int], texts: Sequence[int] = (), span: range | None = None, rows: int = 1 << 19
    ) -> Iterator[dict[int, Array]]:
        """Columns by position: floats, NaN where there is no number, or text. Blank rows are left out."""
        import pandas as pd

        decimal = self._decimal_mark(numbers)
        with (
            self._reading(pd.errors.ParserError),
            self.location.open() as stream,
            pd.read_csv(
                self._text(stream, span),
                sep=r"\s+" if self.delimiter == _SPACES else self.delimiter,
                header=None,
                names=range(self.width + 1),
                index_col=False,
                skipinitialspace=True,
                decimal=decimal if decimal and decimal != self.delimiter else ".",
                dtype=dict.fromkeys(texts, str),
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=rows,
            ) as frames,
        ):
            for frame in map(self._data_rows, frames):
                columns = {i: numbers_in(frame[i], decimal) for i in numbers}
                yield columns | {i: frame[i].fillna("").astype(str).str.strip().to_numpy(object) for i in texts}

    @contextlib.contextmanager
    def _reading(self, *more: type[Exception]) -> Iterator[None]:
        faults: tuple[type[BaseException], ...] = (*DAMAGE, UnicodeError, *more)
        try:
            yield
        except faults as error:
            disks.raise_fault(error, str(self.location))
            raise InputError(
                f"{self.location} cannot be read as a table ({str(error).strip()}). Mend that line, or save it as CSV."
            ) from error

    def _text(self, stream: IO[bytes], span: range | None) -> IO[str]:
        """The text after the titles. pandas would count rows, and take a quote in a title line for the start of one."""
        content = stream if span is None else io.BufferedReader(Span(stream, span))
        text = io.TextIOWrapper(content, self.encoding, errors="replace")
        for _ in range(0 if span and span.start else self.first_row):
            text.readline()
        return text

    def _data_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        spilt = frame[self.width].notna()
        rows = frame.notna().any(axis=1)
        if frame[0].dtype.kind not in "fiub":
            first = frame[0].astype(str).str.strip()
            rows &= ~first.str.startswith(("#", "\x1a")) | (first.str.match(r"#\w") & frame[2].notna())
            rows &= ~first.str.fullmatch(_SUMMARY_ROW, case=False)
            if self.header:
                rows &= first != self.header[0]
        if (spilt & rows).any():
            example = " ".join(map(str, frame[spilt & rows].iloc[0].dropna()))
            raise InputError(
                f"{self.location} has a row with more fields than the others: {example[:80]}. Mend that row."
            )
        return frame[rows]

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """A point, a comma, or nothing if the first rows have only whole numbers."""
        fields = [row[i] for row in self.sample for i in columns if i < len(row) and is_number(row[i])]
        possible = {mark for mark in ".," if all(can_have_mark(field, mark) for field in fields)}
        used = {mark for mark in ".," if any(mark in field for field in fields)}
        if len(possible) == 1:
            return possible.pop()
        if possible and len(used) < 2:
            return used.pop() if used else ""
        raise InputError(
            f"{self.location} mixes decimal points and decimal commas, so its numbers are ambiguous. "
            "Save it with one decimal mark and no thousands separator."
        )


def _cut_after(stream: IO[bytes], offset: int) -> int | None:
    """The place of a line break between two rows, if one is near.

    A quoted field may hold line breaks, so many lines in which no quote stays open must come first. Should the break
    be inside a field even so, the range before it ends in an open quote, which pandas refuses.
    """
    stream.seek(offset)
    lines, plain = stream.read(_BYTES_SEARCHED).splitlines(keepends=True), 0
    for number, line in enumerate(lines[1:-1], 1):
        plain = 0 if line.count(b'"') % 2 else plain + 1
        if plain == _PLAIN_LINES_BEFORE_A_CUT:
            return offset + sum(map(len, lines[: number + 1])) - 1
    return None


def _check_header_fits(
    location: NamedBytes, header: Sequence[str], rows: Sequence[Sequence[str]], delimiter: str
) -> None:
    """A decimal comma between commas, or a column with no title, would move numbers under the wrong names."""
    longer = [row for row in rows if any(map(is_number, row[len(header) :]))]
    if delimiter == _SPACES:
        # A remark at the end of a row may have spaces, and numbers among its words.
        longer = [row for row in longer if _numbers(row[1:]) == len(row) - 1]
    if longer:
        raise InputError(
            f"{location} has {len(header)} column titles, but more fields in the row "
            f"'{delimiter.join(longer[0])[:80]}'. Give every column a title; if commas are both separator and decimal "
            "mark, save it with semicolons."
        )


def _is_row_of_units(row: Sequence[str]) -> bool:
    return sum(unit_named(field) is not None for field in row) >= max(sum(map(bool, row)) - 3, 1)


def _with_units(header: tuple[str, ...], below: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """A row of units under the titles joins them."""
    for row in filter(_is_row_of_units, below):
        # Between spaces, the column of names has no place of its own.
        skips_names = unit_named(row[0]) is not None and role_of(header[0]) is None
        units = [""] * (len(header) - len(row) if skips_names else 0) + list(row)
        pairs = itertools.zip_longest(header, units[: len(header)], fillvalue="")
        return tuple(f"{title} ({unit.strip('()[]')})" if unit_named(unit) else title for title, unit in pairs)
    return header


def _header(fields: list[str], delimiter: str) -> tuple[str, ...]:
    names = [fields[0].lstrip("#/ "), *fields[1:]]
    if delimiter != _SPACES:
        return tuple(names)
    glued: list[str] = []
    for name in filter(None, names):
        if glued and name[0] in "([":
            glued[-1] += f" {name}"
        else:
            glued.append(name)
    return tuple(glued)


def angle_in(text: str) -> float | None:
    """The degrees, if it has a degree sign, a hemisphere or three parts: 56°12'03.5"N, W 9 30.25 or -9 30 15."""
    if len(text) > 40 or (match := _ANGLE.fullmatch(text.strip())) is None:
        return None
    parts, side = [part for part in match.group(2, 3, 4) if part], (match["before"] or "") + (match["after"] or "")
    lettered = side.isalpha() and (len(parts) > 1 or not parts[0].isdigit())
    marked = lettered or bool(re.search("[\u00b0\u00ba]", text)) or (len(parts) == 3 and len(parts[1]) < 3)
    values = [float(part.replace(",", ".")) for part in parts]
    if not marked or len(side) > 1 or not all(map(str.isdigit, parts[:-1])) or max(values[1:], default=0) > 60:
        return None
    return sum(value / 60**place for place, value in enumerate(values)) * (-1 if side and side in "-\u2212SW" else 1)


def is_number(field: str) -> bool:
    has_digits = any(map(str.isdigit, field.lower().partition("e")[0]))
    return len(field) < 64 and has_digits and _NUMBER.fullmatch(field) is not None


def _grouped(mark: str) -> str:
    """A number with this decimal mark, whose thousands may be set apart by the other."""
    other = re.escape("," if mark == "." else ".")
    return rf"[-+\u2212]?(?:[1-9]\d{{0,2}}(?:{other}\d{{3}})+|\d*)(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"


def can_have_mark(field: str, mark: str) -> bool:
    return re.fullmatch(_grouped(mark), re.sub(r"[\s'\u2019]", "", field)) is not None


def _narrowed(text: str) -> str:
    """East Asian keyboards type digits and signs at full width."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def numbers_in(column: pd.Series | Array, decimal: str) -> Array:
    if column.dtype.kind in "fiu":
        return np.asarray(column, np.float64)

    def number(value: object) -> float:
        if (angle := angle_in(str(value))) is not None:
            return angle
        text = re.sub(r"[\s'\u2019]", "", _narrowed(str(value))).replace("\u2212", "-")
        mark = decimal or ("," if "," in text else ".")
        if not is_number(text) or not can_have_mark(text, mark):
            return np.nan
        return float(text.replace("," if mark == "." else ".", "").replace(",", "."))

    return np.array([number(value) for value in column], np.float64)
