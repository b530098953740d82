"""Files that cannot be read, or that differ from a list of checksums that came with them."""

import functools
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO

from demcompare.errors import InputError
from demcompare.io import disks
from demcompare.io.locations import DAMAGE, Location, is_hidden, members_of
from demcompare.io.tables import first_lines
from demcompare.io.versions import Version, version_of
from demcompare.records import Notice
from demcompare.workflows.accept.delivery import Delivery, ListedChecksum
from demcompare.workflows.accept.findings import Finding, counted, some_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection, Measure

_LIST = re.compile(r"\.(md5|sha256)(sums?)?(\.txt)?$|^(md5|sha256)sums?(\.txt)?$", re.IGNORECASE)
_DIGEST = r"(?P<digest>[0-9a-fA-F]{64}|[0-9a-fA-F]{32})"
_LINES = [
    re.compile(rf"\\?{_DIGEST}(?:[\s,;]+\*?(?P<name>.+))?"),
    re.compile(rf"(?:MD5|SHA2?-?256) ?\((?P<name>.+)\) ?= ?{_DIGEST}"),
    re.compile(rf"(?P<name>.+?)[\s,;:]+{_DIGEST}"),
]
"""The forms of a line: as md5sum and sha256sum write it, as BSD and OpenSSL do, and with the name first."""
_OF_ZIP = "zip "


class Checksums(Measure[dict[str, str]]):
    """A file's digests by kind. SHA-256 is always among them, since it tells a later run whether the file changed."""

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> list[str]:
        return sorted({"sha256", *(listed.kind for listed in inspection.delivery.files[number].checksums)})

    @classmethod
    def key(cls, kinds: list[str]) -> None:
        return None

    @classmethod
    def for_judging(cls, digests: dict[str, str], kinds: list[str]) -> dict[str, str] | None:
        return digests if not digests or digests.keys() >= set(kinds) else None

    def result(self) -> dict[str, str]:
        return digests_of(self.tile.location, self.parameters)


def _judge(inspection: Inspection) -> Iterator[Finding]:
    for number, file in enumerate(inspection.delivery.files):
        digests = inspection.of(Checksums).get(number, {})
        wrong = (
            f"Its {listed.kind.removeprefix(_OF_ZIP).upper()} checksum is not the one in {listed.source}, so it has "
            "changed or was damaged on the way."
            for listed in file.checksums
            if digests.get(listed.kind, listed.digest) != listed.digest
        )
        cause = file.cause(file.fault) if file.fault else inspection.damaged.get(number) or next(wrong, "")
        if cause and not file.absent:
            yield inspection.finding("unreadable", number, f"{cause.rstrip('.')}. Deliver it again.")


CHECK = Check([FindingKind("unreadable", "the file is damaged", rank=10)], _judge, [Checksums])


def read_checksum_lists(delivery: Delivery, notices: list[Notice]) -> list[str]:
    """Sets each file's `checksums`. Gives the paths of the rasters that a list names, and that are not there."""
    by_path, by_name = defaultdict[str, list[int]](list), defaultdict[str, set[str]](set)
    for number, file in enumerate(delivery.files):
        for known_as in {str(file.location), file.location.path}:
            by_path[known_as].append(number)
            by_name[os.path.basename(known_as).casefold()].add(known_as)
    suffixes, absent = {file.location.suffix for file in delivery.files}, []
    for location in _lists_beside(delivery):
        folder, own = os.path.split(str(location))
        entries = list(_entries(location))
        if not entries:
            notices.append(Notice(code="checksums-unread", message=f"{own} has no checksum that could be read."))
        for name, digest in entries:
            name = name or _LIST.sub("", own)
            if (path := _named_path(name, folder, by_path, by_name)) is None:
                path = os.path.normpath(os.path.join(folder, name))
                if Location(path).suffix in suffixes and not os.path.exists(path):
                    absent.append(path)
                continue
            algorithm = "md5" if len(digest) == 32 else "sha256"
            for file in (delivery.files[number] for number in by_path[path]):
                kind = algorithm if path == str(file.location) else _OF_ZIP + algorithm
                file.checksums.append(ListedChecksum(kind, digest, own))
    if absent:
        names = sorted({os.path.basename(path) for path in absent})
        message = f"The checksum lists name {counted(len(names), 'file')} that did not come: {some_of(names)}."
        notices.append(Notice(code="listed-but-absent", message=message))
    return absent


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
    lists = [
        Location(os.path.join(folder, name))
        for folder in folders
        for name in os.listdir(folder)
        if _LIST.search(name) and not is_hidden(name)
    ]
    for archive in {file.location.path for file in delivery.files if file.location.member}:
        lists += [inner for inner in members_of(archive) if _LIST.search(os.path.basename(inner.member))]
    return sorted(lists)


def _entries(location: Location) -> Iterator[tuple[str, str]]:
    try:
        lines = first_lines(location, 1 << 28)
    except InputError as error:
        disks.raise_fault(error, str(location))
        return
    for line in map(str.strip, lines):
        if not line.startswith("#") and (parts := next(filter(None, (form.fullmatch(line) for form in _LINES)), None)):
            yield (parts["name"] or "").strip("\"'").replace("\\", "/"), parts["digest"].lower()


def digests_of(location: Location, kinds: Collection[str]) -> dict[str, str]:
    """Computes a file's digests. Gives none for a file behind a URL, which would have to be fetched twice."""
    if not location.on_disk:
        return {}
    own = _digests(location, tuple(kind for kind in kinds if not kind.startswith(_OF_ZIP)))
    if outer := tuple(kind.removeprefix(_OF_ZIP) for kind in kinds if kind.startswith(_OF_ZIP)):
        archive = Location(location.path)
        own |= {
            _OF_ZIP + kind: digest for kind, digest in _of_archive(archive, outer, version_of(archive.path)).items()
        }
    return own


@functools.lru_cache(maxsize=16)
def _of_archive(location: Location, kinds: tuple[str, ...], version: Version) -> dict[str, str]:
    return _digests(location, kinds)


def _digests(location: Location, kinds: tuple[str, ...]) -> dict[str, str]:
    hashes = {kind: hashlib.new(kind, usedforsecurity=False) for kind in kinds}
    try:
        for stream in _streams(location):
            while data := stream.read(1 << 20):
                for running in hashes.values():
                    running.update(data)
    except DAMAGE as error:
        disks.raise_fault(error, str(location))
        raise InputError(str(error)) from error
    return {kind: running.hexdigest() for kind, running in hashes.items()}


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
