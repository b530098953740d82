"""What is wrong with a delivery, one fault at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.results.features import FeatureTable
from demcompare.workflows.accept.options import CODES

MOST_LISTED = 10_000
VERDICTS = ("accepted", "accepted, with notes", "rejected", "missing")


class Finding(Record):
    code: str
    severity: Literal["fail", "note"]
    tile: str | None
    """Its path within the delivery; None if it is missing and has no name."""
    value: Number = None
    x: Number = None
    y: Number = None
    """In the CRS of the result's grid. None for a file whose place is not known."""
    message: str


def finding(
    code: str,
    tile: str | None,
    message: str,
    place: Sequence[float] | None,
    value: float | None = None,
    *,
    fails: bool = True,
) -> Finding:
    x, y = (None, None) if place is None else place
    return Finding(code=code, severity="fail" if fails else "note", tile=tile, value=value, x=x, y=y, message=message)


def in_order(found: Iterable[Finding], waived: Collection[str]) -> list[Finding]:
    """Failures first, and each tile's gravest before any tile's second, so that a cut list names the most tiles."""
    eased = (
        each.model_copy(update={"severity": "note", "message": f"{each.message} (Waived.)"})
        if each.code in waived and each.severity == "fail"
        else each
        for each in found
    )
    graded = sorted(eased, key=lambda each: (each.severity, CODES.index(each.code), each.tile or ""))
    seen: Counter[object] = Counter()

    def turn(each: Finding) -> tuple[str, int]:
        seen[each.severity, each.tile] += each.tile is not None
        return each.severity, max(seen[each.severity, each.tile], 1)

    return sorted(graded, key=turn)


def findings_table(found: Sequence[Finding], crs: str) -> FeatureTable:
    kinds = {name: float if name in ("value", "x", "y") else object for name in Finding.model_fields}
    return FeatureTable(
        {name: np.array([getattr(each, name) for each in found], kind) for name, kind in kinds.items()}, crs
    )


def verdict_numbers(tiles: Mapping[str, Array]) -> list[int]:
    """Each tile's index of `VERDICTS`."""
    return [
        VERDICTS.index(each) or int(bool(codes))
        for each, codes in zip(tiles["verdict"], tiles["findings"], strict=True)
    ]


def area_in_words(square_metres: float) -> str:
    return f"{square_metres / 1e6:,.1f} km\u00b2" if square_metres >= 1e6 else f"{square_metres:,.0f} m\u00b2"


def some_of(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
