"""The lists in a result, as flat tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_NOT_TABLES = ("settings", "inputs", "grid", "warnings")


def flattened(row: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == "quantiles":
            flat |= {f"{kind}_q{100 * each['p']:g}": each[kind] for each in value for kind in ("dh", "abs_dh")}
            continue
        if isinstance(value, list):
            value = dict(zip(("west", "south", "east", "north"), value, strict=True)) if key == "bounds" else None
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}_")
        elif not (value is None and key in ("error_bound", "distances", "line")):
            flat[prefix + key] = value
    return flat


def _lists(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[dict[str, Any]]]]:
    for key, value in node.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}_")


def tables_of(result: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    import pandas as pd

    rows = dict(_lists({key: value for key, value in result.items() if key not in _NOT_TABLES}))
    if "confidence" in result:
        overall = result["overall"]
        intervals, bounds = result["confidence"], overall["error_bound"]
        figures = [
            {"figure": name, "value": value, "error_bound": bounds.get(name)}
            | dict(zip(("low", "high"), intervals.get(name, ()), strict=False))
            for name, value in overall.items()
            if name != "error_bound"
        ]
        edges, counts = result["histogram"]["edges"], result["histogram"]["counts"]
        rows = {"overall": figures} | rows
        rows["gross_errors"] = [{"rule": name} | rule for name, rule in result["gross_errors"].items()]
        rows["histogram"] = [
            {"from": low, "to": high, "count": n} for low, high, n in zip(edges, edges[1:], counts, strict=False)
        ]
    return {name: pd.DataFrame(map(flattened, table)) for name, table in rows.items()}


def as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Along the table's index, whose labels may repeat. Text becomes plain strings, which NetCDF can hold."""
    import xarray as xr

    def plain(column: Any) -> Any:
        empty = column.dtype.kind not in "fiub" and column.isna().all()
        return (
            column.to_numpy(float if empty else None)
            if empty or column.dtype.kind in "fiub"
            else column.fillna("").to_numpy(str)
        )

    along = table.index.name
    return xr.Dataset({name: (along, plain(table[name])) for name in table}, {along: plain(table.index)})
