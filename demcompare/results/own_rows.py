"""A table that comes from the user's data frame keeps the index and the columns of that."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from demcompare.options.source import Source

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame

_OPTIONS = {"zones": ("zones",), "residuals": ("points", "reference"), "buildings": ("footprints",)}
"""For each table, the options that its rows may come from."""
_MOST_COPIED = 1 << 20
_SUFFIX = "_input"


def frames_among(given: Mapping[str, Any], tables: Collection[str]) -> dict[str, Any]:
    """The data frames and GeoSeries among a run's options, by the table that follows from each."""
    frames = {}
    for table in _OPTIONS.keys() & set(tables):
        values = (given.get(option) for option in _OPTIONS[table])
        inputs = (value.data if isinstance(value, Source) else value for value in values)
        if (frame := next((data for data in inputs if hasattr(data, "iloc")), None)) is not None:
            # Before pandas 3, a shallow copy follows later changes of the original.
            frames[table] = frame.copy(deep=len(frame) <= _MOST_COPIED)
    return frames


def with_own_rows(name: str, table: GeoDataFrame, frame: Any) -> GeoDataFrame:
    """A column of the frame that has the title of another in the table gets a suffix."""
    rows = np.arange(len(frame))
    if name == "buildings":
        rows = table["feature"].to_numpy()
    elif len(table) != len(frame):
        # Each point of a multipoint has a row.
        rows = rows.repeat(frame.geometry.count_coordinates().clip(lower=1))
    own, table = frame.iloc[rows], table.set_axis(frame.index[rows])
    for title, column in own.items() if own.ndim == 2 else ():
        if title == getattr(own, "active_geometry_name", None) or (title in table and _agree(table[title], column)):
            continue
        while title in table and not (table[title] == "").all():
            title = f"{title}{_SUFFIX}"
        table[title] = column.array
    return table


def _agree(ours: pd.Series, theirs: pd.Series) -> bool:
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        return np.array_equal(ours.to_numpy(float), theirs.to_numpy(float, na_value=np.nan), equal_nan=True)
    return [*map(str, ours.fillna(""))] == [*map(str, theirs.astype(object).where(theirs.notna(), ""))]
