"""Tables for people: CSV that a spreadsheet cannot mistake for formulas, and residuals as CSV and GeoPackage."""

from __future__ import annotations

import contextlib
import csv
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from demcompare.arrays import Array
from demcompare.errors import one_line

if TYPE_CHECKING:
    import pandas as pd

FILES = ("residuals.csv", "residuals.gpkg")
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+@-])')
"""Where the decimal sign is a comma, a spreadsheet also starts a cell at a semicolon."""


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if value != value else f"{value:.12g}"
    return _FORMULA.sub("'", one_line(value)) if isinstance(value, str) else value


def write_columns(columns: Mapping[str, Array], path: Path, *, append: bool = False) -> None:
    """Every CSV file is written here, with one line for each row."""
    # The byte-order mark makes spreadsheets read accents right. Python does not repeat it when it appends.
    with path.open("a" if append else "w", encoding="utf-8-sig", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        if not file.tell():
            table.writerow(map(_cell, columns))
        table.writerows(zip(*(map(_cell, column.tolist()) for column in columns.values()), strict=True))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    write_columns({str(name): column.to_numpy(object, na_value=None) for name, column in table.items()}, path)


@contextlib.contextmanager
def residual_files(folder: Path, crs: str) -> Iterator[Callable[[Mapping[str, Array]], None]]:
    """Gives the function that appends rows, which have the columns x and y."""
    from demcompare.io.output.geopackage import as_points, geopackage

    with geopackage(folder / FILES[1], crs) as package:

        def append(columns: Mapping[str, Array]) -> None:
            write_columns(columns, folder / FILES[0], append=True)
            package.add("residuals", "Point", as_points(columns["x"], columns["y"]), columns)

        yield append
