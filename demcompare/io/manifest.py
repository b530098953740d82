"""Which files of a result folder a run wrote, as against those that the user put there.

A run that writes more than metrics.json lists its files in a hidden file beside them, each with its size and a
checksum of both its ends. A file that no longer matches has been changed by the user, and is then the user's.
Folders from before there was such a list are read by what their metrics.json says was written.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

METRICS, MANIFEST = "metrics.json", ".demcompare-files.json"
FORMAT = 1
_END_BYTES = 1 << 16


def _signature(path: Path) -> str:
    if path.is_dir():
        return "folder"
    with path.open("rb") as file:
        head, size = file.read(_END_BYTES), file.seek(0, os.SEEK_END)
        file.seek(max(size - _END_BYTES, 0))
        return f"{size} {zlib.crc32(head + file.read()):08x}"


def write(path: Path, written: Mapping[str, Path]) -> None:
    """`written` has each file's name in the result folder, and where it is now."""
    signatures = {name: _signature(file) for name, file in sorted(written.items())}
    path.write_text(json.dumps({"format": FORMAT, "files": signatures}, indent=1) + "\n", encoding="utf-8")


def own_files(folder: Path) -> list[str]:
    """The names, with forward slashes, of those that are still there as they were written. Not metrics.json."""
    listed = _json(folder / MANIFEST).get("files")
    if not isinstance(listed, dict):
        listed = dict.fromkeys(_implied_by(_json(folder / METRICS), folder))
    names = []
    for name, signature in listed.items():
        with contextlib.suppress(OSError, ValueError):
            path = folder / name
            inside = path.resolve().is_relative_to(folder.resolve()) and path.resolve() != folder.resolve()
            if inside and signature in (None if path.is_file() else "", _signature(path)):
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
