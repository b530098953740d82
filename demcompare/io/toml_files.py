"""TOML as people save it."""

import tomllib
from pathlib import Path
from typing import Any

from demcompare.errors import InputError
from demcompare.io.locations import Location
from demcompare.io.tables import first_lines

_MOST_BYTES = 1 << 24


def read_toml(path: Path, kind: str) -> dict[str, Any]:
    """`kind` is what it should be, as in "a job file"."""
    if not path.is_file() or path.stat().st_size >= _MOST_BYTES:
        raise InputError(f"{path} does not exist, or is not {kind}. Check the path.")
    try:
        return tomllib.loads("\n".join(first_lines(Location(str(path)), _MOST_BYTES)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Use straight quotes and plain spaces, and put Windows paths in "
            "single quotes."
        ) from error


def underscored(table: dict[str, Any]) -> dict[str, Any]:
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError("one key is given twice, with '-' and with '_'. Remove one.")
    return values
