"""Files that cannot be read, or that differ from a list of checksums that came with them."""

import functools
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from demcompare.errors import InputError
from demcompare.io import disks, folders
from demcompare.io.checksums import checksums_of
from demcompare.io.locations import MOST_BYTES_HELD, Location, members_of
from demcompare.io.rasters.listing import is_zarr
from demcompare.io.store import addresses
from demcompare.io.store.answers import Version
from demcompare.io.tables import first_lines
from demcompare.records import Notice
from demcompare.workflows.accept.delivery import DeliveredFile, Delivery, ListedChecksum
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
    """A file's digests by kind. SHA-256 is among them, since it tells a later run whether the file changed.

    A large remote file would be fetched twice, so it has none unless a list names it.
    """

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> list[str]:
        file = inspection.delivery.files[number]
        if file.location.remote and not file.checksums and not 0 < file.location.version().size <= MOST_BYTES_HELD:
            return []
        return sorted({"sha256", *(listed.kind for listed in file.checksums)})

    @classmethod
    def key(cls, kinds: list[str]) -> None:
        return None

    @classmethod
    def for_judging(cls, digests: dict[str, str], kinds: list[str]) -> dict[str, str] | None:
        return digests if digests.keys() >= set(kinds) else None

    def result(self) -> dict[str, str]:
        return digests_of(self.tile.location, self.parameters) or dict.fromkeys(self.parameters, "")


def _judge(inspection: Inspection) -> Iterator[Finding]:
    for number, file in enumerate(inspection.delivery.files):
        digests = inspection.of(Checksums).get(number, {})
        wrong = (
            f"Its {listed.kind.removeprefix(_OF_ZIP).upper()} checksum is not the one in {listed.source}, so it has "
            "changed or was damaged on the way."
            for listed in file.checksums
            if digests.get(listed.kind) not in (None, "", listed.digest)
        )
        cause = file.cause(file.fault) if file.fault else inspection.damaged.get(number) or next(wrong, "")
        if cause and not file.absent:
            yield inspection.finding("unreadable", number, f"{cause.rstrip('.')}. Deliver it again.")


CHECK = Check([FindingKind("unreadable", "the file is damaged", rank=10)], _judge, [Checksums])


def read_checksum_lists(deliveries: Sequence[Delivery], notices: list[Notice]) -> list[str]:
    """Sets each file's `checksums`. Gives the paths of the rasters that a list names, and that are not there."""
    files = [file for delivery in deliveries for file in delivery.files]
    by_path, by_name = defaultdict[str, list[DeliveredFile]](list), defaultdict[str, set[str]](set)
    for file in files:
        for known_as in {str(file.location), file.location.path}:
            by_path[known_as].append(file)
            by_name[os.path.basename(known_as).casefold()].add(known_as)
    suffixes, absent = {file.location.suffix for file in files}, []
    # A list is of the files that came with it, and not of those that have taken their place.
    replaced = {
        _joined(delivery.name, file.name) for delivery in deliveries for file in delivery.files
    } - by_path.keys()
    for location in sorted({location for delivery in deliveries for location in _lists_beside(delivery)}):
        folder, own = os.path.split(str(location))
        entries = [(name or _LIST.sub("", own), digest) for name, digest in _entries(location)]
        # If its paths hold, a file of the same name in another folder is another file.
        paths_hold = 2 * sum(_joined(folder, name) in by_path for name, _ in entries) >= len(entries)
        if not entries:
            notices.append(Notice(code="checksums-unread", message=f"{own} has no checksum that could be read."))
        for name, digest in entries:
            if (path := _joined(folder, name)) in replaced:
                continue
            if path not in by_path and (namesake := _namesake(name, folder, by_name)):
                path = path if paths_hold and os.path.dirname(namesake) != os.path.dirname(path) else namesake
            if path not in by_path:
                if Location(path).suffix in suffixes and not folders.holds(*os.path.split(path)):
                    absent.append(path)
                continue
            algorithm = "md5" if len(digest) == 32 else "sha256"
            for file in by_path[path]:
                kind = algorithm if path == str(file.location) else _OF_ZIP + algorithm
                file.checksums.append(ListedChecksum(kind, digest, own))
    if absent:
        names = sorted({os.path.basename(path) for path in absent})
        message = f"The checksum lists name {counted(len(names), 'file')} that did not come: {some_of(names)}."
        notices.append(Notice(code="listed-but-absent", message=message))
    return absent


def _joined(folder: str, name: str) -> str:
    return addresses.inside(folder, name) if addresses.url_of(folder) else os.path.normpath(os.path.join(folder, name))


def _namesake(name: str, folder: str, by_name: Mapping[str, set[str]]) -> str | None:
    """The list may have been made elsewhere, or be named after its tile without the extension."""
    base = os.path.basename(name).casefold()
    alike = by_name.get(base) or {
        path for suffix in (".tif", ".tiff", ".asc", ".zip") for path in by_name.get(base + suffix, ())
    }
    alike = {path for path in alike if path.startswith(f"{folder}/")}
    return next(iter(alike)) if len(alike) == 1 else None


def _lists_beside(delivery: Delivery) -> list[Location]:
    paths = {
        file.location.path
        for file in delivery.files
        if file.location.on_disk or addresses.in_bucket(file.location.path)
    }
    homes, top = {os.path.dirname(path) for path in paths}, delivery.name.rstrip("/")
    for home in list(homes):
        while home.startswith(f"{top}/"):
            homes.add(home := os.path.dirname(home))
    names = ((home, name) for home in homes for name in (folders.spellings_in(home) or {}).values())
    lists = [Location(f"{home}/{name}") for home, name in names if _LIST.search(name) and not folders.is_hidden(name)]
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
    """Computes a file's digests. Gives none for a remote folder, or for what only GDAL can open."""
    if not (kinds and location.openable) or (location.url and is_zarr(location)):
        return {}
    location.prefetch()
    own = checksums_of(location, tuple(kind for kind in kinds if not kind.startswith(_OF_ZIP)))
    if outer := tuple(kind.removeprefix(_OF_ZIP) for kind in kinds if kind.startswith(_OF_ZIP)):
        archive = Location(location.path, seen=location.seen)
        own |= {_OF_ZIP + kind: digest for kind, digest in _of_archive(archive, outer, archive.file_version()).items()}
    return own


@functools.lru_cache(maxsize=16)
def _of_archive(location: Location, kinds: tuple[str, ...], version: Version) -> dict[str, str]:
    return checksums_of(location, kinds)
