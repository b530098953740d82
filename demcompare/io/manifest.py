"""Which files of a result folder a run wrote, as against those that the user put there.

A run that writes more than metrics.json lists its files in a hidden file beside them, each with its size and a
checksum of both its ends. A file that no longer matches has been changed by the user, and is then the user's.
Folders from before there was such a list are read by what their metrics.json says was written.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

from demcompare.errors import InputError
from demcompare.io.store import is_remote, transfers
from demcompare.io.store.answers import Refusal
from demcompare.io.store.ranges import side_by_side

METRICS, MANIFEST = "metrics.json", ".demcompare-files.json"
FORMAT = 1
FOLDER = "folder"
"""The signature of a Zarr store, which is owned as a whole."""
_END_BYTES = 1 << 16


def signature(place: str) -> str:
    """Of a file on a disk or in a bucket. It holds for a copy too."""
    if is_remote(place):
        first = transfers.get(place, range(_END_BYTES))
        size, head = first.version.size, first.content
        tail = transfers.get(place, range(size - _END_BYTES, size)).content if size > len(head) else head
        head, tail = head[:_END_BYTES], tail[-_END_BYTES:]
    elif os.path.isdir(place):
        return FOLDER
    else:
        with open(place, "rb") as file:
            head, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(size - _END_BYTES, 0))
            tail = file.read()
    return f"{size} {zlib.crc32(head + tail):08x}"


def write(path: Path, signatures: Mapping[str, str]) -> None:
    """They are by each file's name in the result folder."""
    listed = {"format": FORMAT, "files": dict(sorted(signatures.items()))}
    path.write_text(json.dumps(listed, indent=1) + "\n", encoding="utf-8")


def own_objects(folder: str, but: Container[str]) -> dict[str, str]:
    """As `own_files` for a folder in a bucket, with their signatures. Those in `but` are left out unseen."""
    try:
        listed: dict[str, str] = dict(json.loads(transfers.read(f"{folder}/{MANIFEST}"))["files"])
    except InputError:
        raise
    except (FileNotFoundError, ValueError, TypeError, LookupError, RecursionError):
        return {}

    def is_own(name: str) -> bool:
        try:
            return listed[name] == FOLDER or listed[name] == signature(f"{folder}/{name}")
        except Refusal as refusal:
            if refusal.absent:
                return False
            raise refusal.of_input(f"{folder}/{name}") from None

    names = [name for name in listed if name not in but and {"", ".", ".."}.isdisjoint(name.split("/"))]
    return {name: listed[name] for name, own in zip(names, side_by_side(is_own, names), strict=True) if own}


def own_files(folder: Path) -> list[str]:
    """The names, with forward slashes, of those that are still there as they were written. Not metrics.json."""
    listed = _json(folder / MANIFEST).get("files")
    if not isinstance(listed, dict):
        listed = dict.fromkeys(_implied_by(_json(folder / METRICS), folder))
    names = []
    for name, written in listed.items():
        with contextlib.suppress(OSError, ValueError):
            path = folder / name
            inside = path.resolve().is_relative_to(folder.resolve()) and path.resolve() != folder.resolve()
            if inside and written in (None if path.is_file() else "", signature(str(path))):
                names.append(name)
    return names


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _implied_by(result: dict[str, Any], folder: Path) -> Iterator[str]:
    settings, command = result.get("settings"), result.get("command")
    if not (result.get("format") == 1 and isinstance(settings, dict)):
        return
    drawn = "report.html drawing.npz accuracy_map.tif quantile_surface.tif worst_areas.gpkg"
    for names, written in {
        drawn: settings.get("report"),
        "drawing.npz quantile_surface.tif": result.get("quantile_regression"),
        "correction.json": result.get("correction"),
        "corrected.tif": command == "correct",
        "shift_field.gpkg": settings.get("shift_field"),
        "gross_errors.tif gross_errors.gpkg": settings.get("find_gross_errors"),
        "dtm.tif": result.get("ground"),
        "ndsm.tif": settings.get("save_ndsm"),
        "objects.tif": settings.get("save_objects"),
        "residuals.csv residuals.gpkg": command == "points" and settings.get("residuals") is not False,
        "checkpoints.csv checkpoints.gpkg": result.get("positions"),
        "buildings.gpkg": command == "horizontal",
    }.items():
        yield from names.split() if written else ()
    # These were written just after metrics.json, so a file of the user's is told from them by its time.
    made = (folder / METRICS).stat().st_mtime
    for inner, suffix in (("tables", settings.get("tables") and "csv"), ("figures", settings.get("figures"))):
        for path in (folder / inner).glob("*") if suffix else ():
            if path.suffix == f".{suffix}" and abs(path.stat().st_mtime - made) < 120 and _is_named(path, result):
                yield f"{inner}/{path.name}"


def _is_named(path: Path, result: dict[str, Any]) -> bool:
    """A table's name starts with its key in the result."""
    return path.suffix != ".csv" or path.stem.startswith(tuple(result))
