"""Where a file is: on disk, behind a URL, or in an archive at either. Readers need not know which.

Zip and tar files are read in place, and never unpacked onto the disk.
"""

from __future__ import annotations

import contextlib
import functools
import glob
import gzip
import os
import posixpath
import re
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, cast
from urllib import parse

from demcompare.errors import InputError
from demcompare.io import disks, urls, versions
from demcompare.io.versions import Version, time_mark

MOST_MEMBERS = 200_000
MOST_BYTES_IN_TAR_GZ = 16 << 30
"""The limit is on the unpacked size. It has no index, so reaching a file means unpacking all before it."""
DAMAGE = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, NotImplementedError)
"""What reading a damaged file raises, in an archive or not."""
_PROCESS = uuid.uuid4().hex


@contextlib.contextmanager
def blaming(name: object, fault: str, remedy: str, *errors: type[BaseException]) -> Iterator[None]:
    """Turns these errors of a library into an InputError that names the file. Our own pass unchanged."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"{name} {fault} ({error}). {remedy}.") from error


def absolute(path: str) -> str:
    """Of a path on disk. After a link, `..` leads above the link's target, which `os.path.abspath` does not know."""
    by_text = os.path.abspath(path)
    if ".." not in (parts := Path(path).parts):
        return by_text
    after = len(parts) - parts[::-1].index("..")
    above = os.path.realpath(Path(*parts[:after]))
    is_same = above == os.path.realpath(os.path.abspath(Path(*parts[:after])))
    return by_text if is_same else os.path.join(above, *parts[after:])


def archive_kind(name: str) -> str:
    """Gives "zip" or "tar", or nothing for any other file."""
    name = name.lower()
    return "zip" if name.endswith(".zip") else "tar" if name.endswith((".tar", ".tgz", ".tar.gz")) else ""


@dataclass(frozen=True, slots=True)
class Member:
    version: Version
    entry: zipfile.ZipInfo | tarfile.TarInfo


def _in_zip(stream: IO[bytes], name: str) -> Iterator[tuple[str, Member]]:
    with zipfile.ZipFile(stream) as archive:
        for entry in archive.infolist():
            if entry.flag_bits & 1:
                raise InputError(f"{name} is locked with a password. Unpack it first.")
            if not entry.is_dir():
                yield entry.filename, Member(Version(entry.file_size, f"{entry.date_time} {entry.CRC}"), entry)


def _in_tar(stream: IO[bytes], name: str) -> Iterator[tuple[str, Member]]:
    with tarfile.open(fileobj=stream) as archive:
        for entry in archive:
            if entry.offset_data + entry.size > MOST_BYTES_IN_TAR_GZ and not name.lower().endswith(".tar"):
                raise InputError(f"{name} unpacks to over {MOST_BYTES_IN_TAR_GZ >> 30} GB. Unpack it first.")
            if entry.issym() or entry.islnk():
                raise InputError(f"{name} holds a link, {entry.name}, which cannot be followed there. Unpack it first.")
            if entry.isfile():
                yield posixpath.normpath(entry.name), Member(Version(entry.size, time_mark(entry.mtime)), entry)


@contextlib.contextmanager
def _opened_member(stream: IO[bytes], member: Member) -> Iterator[IO[bytes]]:
    if isinstance(member.entry, zipfile.ZipInfo):
        with zipfile.ZipFile(stream) as archive, archive.open(member.entry) as inner:
            yield inner
        return
    with tarfile.open(fileobj=stream) as tar:
        content = tar.extractfile(member.entry)
        assert content is not None
        yield content


def matching(pattern: str) -> list[str]:
    """The matching paths, in any letter case. Folders before the first wildcard stay as they are, brackets and all."""
    folder = pattern
    while not os.path.isdir(folder) and os.path.dirname(folder) != folder:
        folder = os.path.dirname(folder)
    rest = re.sub(r"\[.+?\]|[A-Za-z]", _either_case, pattern[len(folder) :])
    return glob.glob(glob.escape(folder) + rest, recursive=True)


def _either_case(letter: re.Match[str]) -> str:
    return letter[0] if letter[0].startswith("[") else f"[{letter[0].lower()}{letter[0].upper()}]"


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def is_archive(path: str) -> bool:
    return bool(archive_kind(str(Location(path)))) and (os.path.isfile(path) or bool(urls.http_url(path)))


def archive_around(path: str) -> str:
    """The archive that a path leads into, or nothing."""
    return next(filter(is_archive, map(str, Path(path).parents)), "")


def members_of(path: str) -> list[Location]:
    """The files in an archive, but for hidden ones."""
    return [Location(path, name) for name in entries_of(path) if not any(map(is_hidden, Path(name).parts))]


def entries_of(path: str) -> Mapping[str, Member]:
    return _entries(path, None if urls.is_remote(path) else versions.version_of(path))


@functools.lru_cache(maxsize=4)
def _entries(path: str, version: Version | None) -> dict[str, Member]:
    name = str(Location(path))
    kind = archive_kind(name)
    try:
        with _raw(path) as stream:
            members: dict[str, Member] = {}
            for count, (inner, member) in enumerate((_in_zip if kind == "zip" else _in_tar)(stream, name)):
                if count >= MOST_MEMBERS:
                    raise InputError(f"{name} holds over {MOST_MEMBERS:,} files. Unpack it first.")
                members[inner] = member
            return members
    except DAMAGE as error:
        Location(path).rule_out_faults(error, disks.WHOLE)
        raise InputError(f"{name} is not a readable {kind} file ({error}). Fetch it again.") from error


def forget_listings() -> None:
    """A folder or a remote archive may have changed before the next run."""
    _entries.cache_clear()
    _names_in.cache_clear()


@functools.lru_cache(maxsize=16)
def _names_in(path: str, folder: str | None) -> dict[str, str]:
    """In a folder on disk, or in one of an archive: each name, by its spelling without case."""
    if folder is not None:
        names = [posixpath.basename(name) for name in entries_of(path) if posixpath.dirname(name) == folder]
    else:
        try:
            names = os.listdir(path or ".")
        except OSError as error:
            # A folder that may not be listed can still be read from.
            if not isinstance(error, PermissionError):
                disks.raise_fault(error, path)
            names = []
    return {name.casefold(): name for name in names}


@contextlib.contextmanager
def _raw(path: str) -> Iterator[IO[bytes]]:
    if not (url := urls.http_url(path)):
        with disks.reading(path), open(path, "rb") as file:
            yield file
        return
    import aiohttp
    import fsspec

    system = fsspec.filesystem("http", encoded=True, client_kwargs={"trust_env": True})
    try:
        with urls.retried(
            lambda: system.open(urls.encoded(url), "rb", block_size=1 << 20, cache_type="blockcache"), url
        ) as file:
            yield file
    except (aiohttp.ClientError, FileNotFoundError, TimeoutError):
        # Their messages hold the URL's query.
        raise OSError(f"the server answers {urls.answer_to(url)[0] or 'nothing'}") from None


@dataclass(frozen=True, slots=True, order=True)
class Location:
    path: str
    member: str = ""
    """The name inside the archive at `path`, if any."""
    described: tuple[float | None, str] | None = field(default=None, compare=False, repr=False)
    """The nodata value and the unit that a catalogue gives for it."""
    seen: tuple[str, Version] | None = field(default=None, compare=False, repr=False)
    """Of a file on disk: the process that read its header, and its version then."""

    def __str__(self) -> str:
        # A signed URL's query, and a password in it, are secrets that must not reach a result.
        path = re.sub(r"(?<=://)[^/@]*@|\?.*", "", self.path) if self.remote else self.path
        return f"{path}/{self.member}" if self.member else path

    @property
    def remote(self) -> bool:
        return urls.is_remote(self.path)

    @property
    def on_disk(self) -> bool:
        """False for URLs, and for names that only GDAL understands."""
        return not self.remote and os.path.exists(self.path)

    @property
    def openable(self) -> bool:
        """Whether `open` can give its bytes. Any other file is left to GDAL."""
        return self.on_disk or bool(urls.http_url(self.path))

    @property
    def name(self) -> str:
        name = posixpath.basename(str(self).rstrip("/"))
        return parse.unquote(name) if self.remote and not self.member else name

    @property
    def gzipped(self) -> bool:
        return str(self).lower().endswith(".gz")

    @property
    def suffix(self) -> str:
        """In lower case, and seen through .gz."""
        return os.path.splitext(str(self).lower().rstrip("/").removesuffix(".gz"))[1]

    @property
    def for_gdal(self) -> str:
        path = f"/vsicurl/{url}" if (url := urls.http_url(self.path)) else self.path
        # GDAL knows these by the end of their name. A fragment is not sent to the server.
        if "?" in url and (file := Location(url)).name.lower().endswith((".bag", ".tar.gz", ".tgz")):
            path += f"#{file.name}"
        if self.member:
            path = f"/vsi{archive_kind(str(Location(self.path)))}/{{{path}}}/{self.member}"
        return f"/vsigzip/{path}" if self.gzipped and self.openable else path

    def beside(self, relative: str) -> Location:
        """A path that counts from this file's folder. A URL's query goes along, as a store's signature must."""
        if self.member:
            return Location(self.path, posixpath.normpath(posixpath.join(posixpath.dirname(self.member), relative)))
        if url := urls.http_url(self.path):
            address, mark, query = url.partition("?")
            return Location(parse.urljoin(address, parse.quote(relative, "/+=,@")) + mark + query)
        folder = os.path.dirname(self.path)
        return Location(f"{folder}/{relative}" if self.remote else absolute(os.path.join(folder, relative)))

    def sidecar(self, name: str) -> Location | None:
        """The file of this name beside it, if there is one. Except on a server, letter case does not matter."""
        if self.remote and not self.member:
            other = self.beside(name)
            return other if other.openable and urls.exists(other.path) else None
        place = (self.path, posixpath.dirname(self.member)) if self.member else (os.path.dirname(self.path), None)
        if (spelling := _names_in(*place).get(name.casefold())) is None:
            return None
        return self.beside(name if not self.member and self.beside(name).on_disk else spelling)

    @contextlib.contextmanager
    def open(self, *, as_stored: bool = False) -> Iterator[IO[bytes]]:
        """A gzipped file is unpacked, unless it is wanted as stored."""
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(_raw(self.path))
            if self.member:
                if (member := entries_of(self.path).get(self.member)) is None:
                    raise FileNotFoundError(f"the archive has no {self.member}")
                stream = stack.enter_context(_opened_member(stream, member))
            unpacks = self.gzipped and not as_stored
            yield cast(IO[bytes], stack.enter_context(gzip.open(stream))) if unpacks else stream

    def size(self) -> int | None:
        """Bytes on disk, if that can be told cheaply."""
        return os.path.getsize(self.path) if not self.member and os.path.isfile(self.path) else None

    def version(self) -> Version:
        """The version that this run reads. A file in an archive has its own, which outlasts repacking."""
        return entries_of(self.path)[self.member].version if self.member else versions.first_seen(self.path)

    def stamp(self) -> str:
        """Changes when the content may have changed. Without a version, it is another in every run."""
        known = [versions.first_seen(self.path)]
        if self.member and not known[0].mark:
            known = [file.version() for file in (self, self.sidecar(f"{self.name}.msk")) if file]
        return repr(known) if all(version.mark for version in known) else versions.this_run()

    def watched(self) -> Location:
        """Call before the first read. If the file then changes, the run stops."""
        if self.remote and not self.openable:
            return self
        version = versions.first_seen(self.path)
        return replace(self, seen=(_PROCESS, version)) if os.path.isfile(self.path) else self

    def check_still_there(self) -> None:
        """Call after a read of a watched file. This stops a run early, and guards a lazy array, which has no end."""
        if self.seen is None:
            return
        (process, before), now = self.seen, versions.version_of(self.path)
        if now == versions.ABSENT or (process != _PROCESS and not os.access(self.path, os.R_OK)):
            raise disks.unseen(self.path)
        # A worker may have its own copy, with another time.
        if now.size != before.size or (now.mark != before.mark and process == _PROCESS):
            raise versions.changed(self.path)

    def rule_out_faults(self, error: BaseException, megabytes: int = disks.HEADER) -> None:
        """Call after a read has failed. Returns only if the file's own content may be the cause."""
        if not self.remote:
            self.check_still_there()
            disks.raise_fault(error, str(self))
            disks.try_reading(self.path, megabytes)
