"""Numbers as people write them: either decimal mark, grouped thousands, and degrees, minutes and seconds."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from demcompare.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[-+\u2212]?(\d{1,3}([ .,'\u2019\u00a0\u202f]\d{3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789+-.,"}
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"(?P<before>[-+\u2212NSEW])?\s*{_PART}(?:(?:\s*[\u00b0\u00bad]\s*|\s+|:)(?:{_PART}"
    rf"(?:(?:\s*['\u2019\u2032m]\s*|\s+|:)(?:{_PART}\s*(?:[\"\u201d\u2033s]|'')?)?)?)?)?\s*(?P<after>[NSEW])?"
)


def angle_in(text: str) -> float | None:
    """In degrees, if it has a degree sign, a hemisphere or three parts: 56°12'03.5"N, W 9 30.25 or -9 30 15."""
    if len(text) > 40 or (found := _ANGLE.fullmatch(text.strip())) is None:
        return None
    parts, side = [each for each in found.group(2, 3, 4) if each], (found["before"] or "") + (found["after"] or "")
    lettered = side.isalpha() and (len(parts) > 1 or not parts[0].isdigit())
    marked = lettered or bool(re.search("[\u00b0\u00ba]", text)) or (len(parts) == 3 and len(parts[1]) < 3)
    values = [float(each.replace(",", ".")) for each in parts]
    if not marked or len(side) > 1 or not all(map(str.isdigit, parts[:-1])) or max(values[1:], default=0) > 60:
        return None
    return sum(value / 60**place for place, value in enumerate(values)) * (-1 if side and side in "-\u2212SW" else 1)


def is_number(field: str) -> bool:
    return (
        len(field) < 64
        and any(map(str.isdigit, field.lower().partition("e")[0]))
        and _NUMBER.fullmatch(field) is not None
    )


def _grouped(mark: str) -> str:
    """A number with this decimal mark, whose thousands may be set apart by the other."""
    other = re.escape("," if mark == "." else ".")
    return rf"[-+\u2212]?(?:[1-9]\d{{0,2}}(?:{other}\d{{3}})+|\d*)(?:{re.escape(mark)}\d*)?(?:[eE][-+]?\d+)?"


def can_have_mark(field: str, mark: str) -> bool:
    return re.fullmatch(_grouped(mark), re.sub(r"[\s'\u2019]", "", field)) is not None


def _narrowed(text: str) -> str:
    """East Asian keyboards type digits and signs at full width."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def numbers_in(column: pd.Series, decimal: str) -> Array:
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
