"""Whole files in a place that is given as text: a path, or a URL."""

import os
from collections.abc import Iterable
from pathlib import Path

from demcompare.io.output import files
from demcompare.io.store import is_remote as is_remote


def put(location: str, content: bytes, *, make_folder: bool = False) -> None:
    """The file is whole or absent, even if a task is run twice at once."""
    path = Path(location)
    temporary = files.temporary_beside(path)
    try:
        with files.writing(path):
            if make_folder:
                path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(content)
            temporary.replace(path)
    except BaseException:
        files.remove(temporary)
        raise


def sizes(folder: str) -> dict[str, int]:
    """Of every file below it, by its name from there with forward slashes."""
    found: dict[str, int] = {}
    with files.writing(folder), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                found |= {f"{entry.name}/{name}": size for name, size in sizes(entry.path).items()}
            else:
                found[entry.name] = entry.stat().st_size
    return found


def delete(locations: Iterable[str]) -> None:
    for location in locations:
        with files.writing(location):
            Path(location).unlink(missing_ok=True)
