"""Where a file is: on disk, on a web server, in a bucket, or in an archive at any of them. Readers need not know."""

from __future__ import annotations

import contextlib
import functools
import gzip
import io
import os
import posixpath
import shutil
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, NamedTuple, cast
from urllib import parse

from demcompare.errors import Failure, InputError
from demcompare.geo.grid import Grid
from demcompare.io import disks, folders, scratch, versions
from demcompare.io.archives import Contents, Member, archive_kind
from demcompare.io.store import addresses, ranges, transfers
from demcompare.io.store.answers import ABSENT, Refusal, Version

DAMAGE = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, NotImplementedError)
"""What reading a damaged file raises, in an archive or not."""
MOST_BYTES_HELD = 32 << 20
"""Of a packed file that is unpacked in memory."""
_PROCESS = uuid.uuid4().hex


@contextlib.contextmanager
def blaming(name: object, fault: str, remedy: str, *errors: type[BaseException]) -> Iterator[None]:
    """Turns these errors of a library into an InputError that names the file. Our own pass unchanged."""
    try:
        yield
    except Failure:
        raise
    except errors as error:
        raise InputError(f"{name} {fault} ({error}). {remedy}.") from error


def is_archive(path: str) -> bool:
    return bool(archive_kind(addresses.shown(path))) and bool(addresses.url_of(path) or os.path.isfile(path))


def inside_archive(path: str) -> Location | None:
    """For a path that leads into an archive: that archive, with the rest of the path as its member."""
    address, mark, query = (path, "", "") if addresses.shown(path) == path else path.partition("?")
    archive = address
    while archive := archive.rpartition("/")[0]:
        if is_archive(archive):
            return Location(archive + mark + query, address[len(archive) + 1 :])
    return None


def members_of(path: str) -> list[Location]:
    """The files in an archive, but for hidden ones."""
    names = Location(path).contents().members
    return [Location(path, name) for name in names if not any(map(folders.is_hidden, name.split("/")))]


@functools.lru_cache(maxsize=16)
def _contents(archive: Location, version: Version, run: str) -> Contents:
    try:
        with archive._bytes() as stream:
            return Contents.read(stream, str(archive))
    except DAMAGE as error:
        archive.rule_out_faults(error, disks.WHOLE)
        kind = archive_kind(str(archive))
        raise InputError(f"{archive} is not a readable {kind} file ({error}). Fetch it again.") from error


class Described(NamedTuple):
    """What a catalogue says of a raster."""

    nodata: float | None
    unit: str
    scale: float
    offset: float
    grid: Grid | None
    date: str | None = None


@dataclass(frozen=True, slots=True, order=True)
class Location:
    path: str
    member: str = ""
    """The name inside the archive at `path`, if any."""
    described: Described | None = field(default=None, compare=False, repr=False)
    seen: tuple[str, Version] | None = field(default=None, compare=False, repr=False)
    """The process that first looked at `path`, and its version then."""
    label: str = field(default="", compare=False, repr=False)
    """Tells it from others whose URLs differ only in their queries."""

    def __str__(self) -> str:
        return self._shown + self.label

    @property
    def _shown(self) -> str:
        """A signed URL's query, and a password in it, are secrets that must not reach a result."""
        path = addresses.shown(self.path)
        return f"{path}/{self.member}" if self.member else path

    @property
    def remote(self) -> bool:
        return addresses.is_remote(self.path)

    @property
    def url(self) -> str:
        """Empty unless the store fetches it."""
        return addresses.url_of(self.path)

    @property
    def on_disk(self) -> bool:
        """False for URLs, and for names that only GDAL understands."""
        return not self.remote and os.path.exists(self.path)

    @property
    def openable(self) -> bool:
        """Whether `open` can give its bytes. Any other file is left to GDAL."""
        return bool(self.url) or self.on_disk

    @property
    def name(self) -> str:
        name = posixpath.basename(self._shown.rstrip("/"))
        return parse.unquote(name) if self.remote and not (self.member or addresses.in_bucket(self.path)) else name

    @property
    def gzipped(self) -> bool:
        return self._shown.lower().endswith(".gz")

    @property
    def in_tar_gz(self) -> bool:
        """Reaching it means unpacking all that comes before it."""
        return bool(self.member) and addresses.shown(self.path).lower().endswith("gz")

    @property
    def suffix(self) -> str:
        """In lower case, and seen through .gz."""
        return os.path.splitext(self._shown.lower().rstrip("/").removesuffix(".gz"))[1]

    @property
    def for_gdal(self) -> str:
        """The name by which GDAL reads it without our help."""
        path = addresses.for_gdal(self.url) if self.url else self.path
        if self.member:
            path = f"/vsi{archive_kind(addresses.shown(self.path))}/{{{path}}}/{self.member}"
        return f"/vsigzip/{path}" if self.gzipped and self.openable else path

    def beside(self, relative: str) -> Location:
        """A path that counts from this file's folder."""
        if self.member:
            member = posixpath.normpath(posixpath.join(posixpath.dirname(self.member), relative))
            return Location(self.path, member, seen=self.seen)
        if self.url:
            return Location(addresses.beside(self.url, relative))
        folder = os.path.dirname(self.path)
        return Location(f"{folder}/{relative}" if self.remote else folders.absolute(os.path.join(folder, relative)))

    def names_beside(self) -> dict[str, str] | None:
        """Each name in its folder, by its spelling without case. None if its server gives no listing."""
        if self.member:
            return self.contents().spellings.get(posixpath.dirname(self.member), {})
        return folders.spellings_in(self.path.rpartition("/")[0] if self.remote else os.path.dirname(self.path))

    def sidecar(self, name: str) -> Location | None:
        """The file of this name beside it, if there is one. Where there is a listing, letter case does not matter."""
        if (names := self.names_beside()) is None:
            other = self.beside(name)
            is_there = other.url and versions.is_there(other.path, self._remote_file)
            return other if is_there and not other._is_twin_of(self) else None
        if (spelling := names.get(name.casefold())) is None:
            return None
        exact = spelling != name and not self.member and folders.holds(self.path.rpartition("/")[0] or ".", name)
        return self.beside(name if exact else spelling)

    def _is_twin_of(self, other: Location) -> bool:
        """A server that finds its files by the query may give one under any name. Two files may share a version."""
        if self.version() != other.version():
            return False
        first, second = (file._remote_file().read(0, ranges.FIRST_READ) for file in (self, other))
        return first == second

    def contents(self) -> Contents:
        """Of the archive at `path`."""
        version = self.file_version()
        unmarked = versions.this_run() if self.remote and not version.mark and not self.seen else ""
        return _contents(Location(self.path, seen=(_PROCESS, version) if self.remote else None), version, unmarked)

    def _member(self) -> Member:
        if (member := self.contents().members.get(self.member)) is None:
            raise FileNotFoundError(f"the archive has no {self.member}")
        return member

    def _remote_file(self) -> ranges.RemoteFile:
        if (version := self.file_version()) == ABSENT:
            raise Refusal(404).of_input(self.path)
        return ranges.RemoteFile(self.url, version)

    @contextlib.contextmanager
    def _bytes(self, *, reads_ahead: bool = True) -> Iterator[IO[bytes]]:
        """Those at `path`."""
        if not self.url:
            with disks.reading(self.path), open(self.path, "rb", buffering=-1 if reads_ahead else 0) as file:
                yield file
        elif addresses.shown(self.path).lower().endswith((".tar.gz", ".tgz")):
            with self.copied() as copy, copy._bytes() as file:
                yield file
        else:
            with ranges.opened(self._remote_file(), reads_ahead=reads_ahead) as stream:
                yield cast(IO[bytes], stream)

    @contextlib.contextmanager
    def open(self, *, as_stored: bool = False, reads_ahead: bool = True) -> Iterator[IO[bytes]]:
        """A gzipped file is unpacked, unless it is wanted as stored. A reader that knows its ranges reads not ahead."""
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(self._bytes(reads_ahead=reads_ahead or self.packed))
            if self.member:
                stream = stack.enter_context(self._member().opened(stream, seekable=not reads_ahead))
            unpacks = self.gzipped and not as_stored
            yield cast(IO[bytes], stack.enter_context(gzip.open(stream))) if unpacks else stream

    @property
    def packed(self) -> bool:
        """Whether each jump back in it means unpacking it again from its start."""
        return self.gzipped or self.in_tar_gz or (bool(self.member) and self._member().compressed)

    @contextlib.contextmanager
    def open_for_jumping(self, *, reads_ahead: bool = True) -> Iterator[IO[bytes]]:
        """As `open`, but a packed file is first unpacked: in memory if it is small, and else on the disk."""

        def unpack(folder: Path) -> None:
            with self.open() as packed, (folder / "unpacked").open("wb") as file:
                shutil.copyfileobj(packed, file, 1 << 20)

        if not self.packed:
            with self.open(reads_ahead=reads_ahead) as stream:
                yield stream
            return
        if self.version().size <= MOST_BYTES_HELD:
            self.prefetch()
            with self.open() as stream:
                content = stream.read(4 * MOST_BYTES_HELD + 1)
            if len(content) <= 4 * MOST_BYTES_HELD:
                yield io.BytesIO(content)
                return
        with (
            scratch.filled_once((self, self.file_version()), unpack) as folder,
            (folder / "unpacked").open("rb") as file,
        ):
            yield file

    @contextlib.contextmanager
    def copied(self, along: Sequence[Location] = ()) -> Iterator[Location]:
        """The same file on this machine's disk, with those that go `along` beside it."""

        def copy_of(file: Location, folder: Path) -> Path:
            # A geodatabase is known by the name of its folder.
            home = "copy.gdb" if posixpath.dirname(addresses.shown(file.path)).lower().endswith(".gdb") else ""
            return folder / home / (Location(file.path).name.replace("/", "_") or "file")

        def download(folder: Path) -> None:
            for file in files:
                copy_of(file, folder).parent.mkdir(exist_ok=True)
                with (
                    ranges.opened(file._remote_file(), reads_ahead=True) as stream,
                    copy_of(file, folder).open("wb") as copy,
                ):
                    shutil.copyfileobj(stream, copy, 1 << 22)

        if not self.url:
            yield self
            return
        files = [self, *along]
        with scratch.filled_once(tuple((file.path, file.file_version()) for file in files), download) as folder:
            yield Location(str(copy_of(self, folder)), self.member)

    def prefetch(self, spans: Sequence[range] | None = None) -> None:
        """Starts to fetch these bytes of a remote file; or all of it, if it is small."""
        if not self.url or self.in_tar_gz:
            return
        whole = self._member().span if self.member else range(self.file_version().size)
        if spans is not None and not (self.member or self.gzipped):
            self._remote_file().prefetch(spans)
        elif len(whole) <= MOST_BYTES_HELD:
            self._remote_file().prefetch([whole])

    def size(self) -> int | None:
        """Bytes as stored, if that can be told with no request."""
        if self.member or not self.remote:
            return os.path.getsize(self.path) if not self.member and os.path.isfile(self.path) else None
        version = self.seen[1] if self.seen else versions.known().first_seen.get(self.path, ABSENT)
        return version.size if version.size > 0 else None

    def file_version(self) -> Version:
        """Of the file at `path`: on disk the one that it has now, and else the one that this run reads."""
        if self.remote:
            return self.seen[1] if self.seen else versions.first_seen(self.path)
        return versions.version_of(self.path)

    def version(self) -> Version:
        """The version that this run reads. A file in an archive has its own, which outlasts repacking."""
        return self._member().version if self.member else self.seen[1] if self.seen else versions.first_seen(self.path)

    def stamp(self) -> str:
        """Changes when the content may have changed. Without a version, it is another in every run."""
        known = [versions.first_seen(self.path)]
        if self.member and not known[0].mark:
            known = [file.version() for file in (self, self.sidecar(f"{self.name}.msk")) if file]
        return repr(known) if all(version.mark for version in known) else versions.this_run()

    def watched(self, *, unchecked: bool = False) -> Location:
        """Call before the first read. If the file then changes, the run stops.

        A remote file is `unchecked` if it is not read through `open`, which checks every answer.
        """
        if self.url:
            opened = versions.known().opened
            opened[self.path] = unchecked or opened.get(self.path, False)
        if self.seen or (self.remote and not self.url):
            return self
        version = versions.first_seen(self.path)
        return replace(self, seen=(_PROCESS, version)) if self.url or os.path.isfile(self.path) else self

    def check_still_there(self) -> None:
        """Call after a read of a watched file. This stops a run early, and guards a lazy array, which has no end."""
        if self.seen is None or self.remote:
            return
        (process, before), now = self.seen, versions.version_of(self.path)
        if now == ABSENT or (process != _PROCESS and not os.access(self.path, os.R_OK)):
            raise disks.unseen(self.path)
        # A worker may have its own copy, with another time.
        if now.size != before.size or (now.mark != before.mark and process == _PROCESS):
            raise transfers.changed(self.path)

    def rule_out_faults(self, error: BaseException, megabytes: int = disks.HEADER) -> None:
        """Call after a read has failed. Returns only if the file's own content may be the cause."""
        self.check_still_there()
        disks.raise_fault(error, str(self))
        if not self.remote:
            disks.try_reading(self.path, megabytes)
