"""Lists of checksums that come with a delivery, and the checksums of its files."""

from __future__ import annotations

import functools
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from demcompare.errors import InputError
from demcompare.io.locations import Location, is_hidden, members_of
from demcompare.io.tables import first_lines
from demcompare.records import Notice
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import counted, some_of

_LIST = re.compile(r"\.(md5|sha256)(sums?)?(\.txt)?$|^(md5|sha256)sums?(\.txt)?$", re.IGNORECASE)
_DIGEST = r"(?P<digest>[0-9a-fA-F]{64}|[0-9a-fA-F]{32})"
_LINES = [
    re.compile(rf"\\?{_DIGEST}(?:[\s,;]+\*?(?P<name>.+))?"),
    re.compile(rf"(?:MD5|SHA2?-?256) ?\((?P<name>.+)\) ?= ?{_DIGEST}"),
    re.compile(rf"(?P<name>.+?)[\s,;:]+{_DIGEST}"),
]
"""As md5sum and sha256sum write them, as BSD and OpenSSL do, and with the name first."""
OF_ZIP = "zip "


@dataclass(frozen=True)
class Listed:
    digest: str
    source: str
    """The name of the list."""


def listed_checksums(
    delivery: Delivery, notices: list[Notice]
) -> tuple[dict[int, list[tuple[str, Listed]]], list[str]]:
    """For each file that a list names: the kind of checksum, as `digests_of` takes it, and what it should be.

    Also the paths of the rasters that a list names, and that are not there.
    """
    by_path, by_name = defaultdict[str, list[int]](list), defaultdict[str, set[str]](set)
    for number, file in enumerate(delivery.files):
        for known_as in {str(file.location), file.location.path}:
            by_path[known_as].append(number)
            by_name[os.path.basename(known_as).casefold()].add(known_as)
    found, absent = defaultdict[int, list[tuple[str, Listed]]](list), []
    suffixes = {file.location.suffix for file in delivery.files}
    for location in _lists_beside(delivery):
        folder, own = os.path.split(str(location))
        entries = list(_entries(location))
        if not entries:
            notices.append(Notice(code="checksums-unread", message=f"{own} has no checksum that could be read."))
        for name, digest in entries:
            if (path := _named_path(name or _LIST.sub("", own), folder, by_path, by_name)) is None:
                path = os.path.normpath(os.path.join(folder, name or _LIST.sub("", own)))
                absent += [path] if Location(path).suffix in suffixes and not os.path.exists(path) else []
                continue
            for number in by_path[path]:
                kind = OF_ZIP * (path != str(delivery.files[number].location)) + (
                    "md5" if len(digest) == 32 else "sha256"
                )
                found[number].append((kind, Listed(digest, own)))
    if absent:
        names = sorted({os.path.basename(path) for path in absent})
        message = f"The checksum lists name {counted(len(names), 'file')} that did not come: {some_of(names)}."
        notices.append(Notice(code="listed-but-absent", message=message))
    return found, absent


def _named_path(name: str, folder: str, by_path: Collection[str], by_name: Mapping[str, set[str]]) -> str | None:
    if (path := os.path.normpath(os.path.join(folder, name))) in by_path:
        return path
    # The list may have been made elsewhere, or be named after its tile without the extension.
    base = os.path.basename(name).casefold()
    alike = by_name.get(base) or {
        path for suffix in (".tif", ".tiff", ".asc", ".zip") for path in by_name.get(base + suffix, ())
    }
    return next(iter(alike)) if len(alike) == 1 else None


def _lists_beside(delivery: Delivery) -> list[Location]:
    local = {file.location.path for file in delivery.files if file.location.on_disk}
    folders = {os.path.dirname(path) for path in local}
    if os.path.isdir(delivery.name):
        folders |= {str(up) for folder in folders for up in Path(folder).parents if up.is_relative_to(delivery.name)}
    found = [
        Location(os.path.join(folder, name))
        for folder in folders
        for name in os.listdir(folder)
        if _LIST.search(name) and not is_hidden(name)
    ]
    for archive in {file.location.path for file in delivery.files if file.location.member}:
        found += [each for each in members_of(archive) if _LIST.search(os.path.basename(each.member))]
    return sorted(found)


def _entries(location: Location) -> Iterator[tuple[str, str]]:
    try:
        lines = first_lines(location, 1 << 28)
    except (InputError, OSError):
        return
    for line in map(str.strip, lines):
        if not line.startswith("#") and (found := next(filter(None, (each.fullmatch(line) for each in _LINES)), None)):
            yield (found["name"] or "").strip("\"'").replace("\\", "/"), found["digest"].lower()


def digests_of(location: Location, kinds: Collection[str]) -> dict[str, str]:
    """Empty for a file behind a URL, which would have to be fetched twice."""
    if not location.on_disk:
        return {}
    own = _digests(location, tuple(kind for kind in kinds if not kind.startswith(OF_ZIP)))
    if outer := tuple(kind.removeprefix(OF_ZIP) for kind in kinds if kind.startswith(OF_ZIP)):
        archive = Location(location.path)
        own |= {OF_ZIP + kind: digest for kind, digest in _of_archive(archive, outer, archive.stamp()).items()}
    return own


@functools.lru_cache(maxsize=16)
def _of_archive(location: Location, kinds: tuple[str, ...], stamp: str) -> dict[str, str]:
    return _digests(location, kinds)


def _digests(location: Location, kinds: tuple[str, ...]) -> dict[str, str]:
    hashes = [hashlib.new(kind, usedforsecurity=False) for kind in kinds]
    for stream in _streams(location):
        while data := stream.read(1 << 20):
            for each in hashes:
                each.update(data)
    return {kind: each.hexdigest() for kind, each in zip(kinds, hashes, strict=True)}


def _streams(location: Location) -> Iterator[IO[bytes]]:
    """The bytes as they were delivered: a gzipped file is not unpacked. A folder's are those of its files in turn."""
    if location.member:
        with location.open(as_stored=True) as member:
            yield member
        return
    path = Path(location.path)
    for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            yield stream
