"""Tables for people: CSV that a spreadsheet cannot mistake for formulas, and residuals as CSV and GeoPackage."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from demcompare.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

FILES = ("residuals.csv", "residuals.gpkg")


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_csv(table: pd.DataFrame, path: Path, *, append: bool = False) -> None:
    texts = {name: table[name].map(_inert) for name in table if table[name].dtype.kind not in "fiub"}
    # The byte-order mark makes spreadsheets read accents right.
    table.assign(**texts).to_csv(
        path,
        index=False,
        header=not append,
        mode="a" if append else "w",
        encoding="utf-8" if append else "utf-8-sig",
        float_format="%.12g",
    )


def write_columns(columns: Mapping[str, Array], path: Path) -> None:
    """As `write_csv`, without the time that it takes to import pandas."""

    def text(value: object) -> object:
        return ("" if value != value else f"{value:.12g}") if isinstance(value, float) else _inert(value)

    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(columns)
        table.writerows(map(text, row) for row in zip(*(column.tolist() for column in columns.values()), strict=True))


@contextlib.contextmanager
def residual_files(folder: Path, crs: str) -> Iterator[Callable[[Mapping[str, Array]], None]]:
    """Gives the function that appends rows, which have the columns x and y."""
    import pandas as pd

    from demcompare.io.output.geopackage import as_points, geopackage

    with geopackage(folder / FILES[1], crs) as package:

        def append(columns: Mapping[str, Array]) -> None:
            write_csv(pd.DataFrame(dict(columns)), folder / FILES[0], append=(folder / FILES[0]).exists())
            package.add("residuals", "Point", as_points(columns["x"], columns["y"]), columns)

        yield append
