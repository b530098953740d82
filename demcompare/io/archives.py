"""The table of contents of a zip or tar file, and its members, from a stream of the archive's bytes."""

import contextlib
import io
import os
import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, cast

from demcompare.errors import InputError
from demcompare.io.store.answers import Version, time_mark

MOST_MEMBERS = 200_000
MOST_BYTES_IN_TAR_GZ = 16 << 30
"""The limit is on the unpacked size. It has no index, so reaching a file means unpacking all before it."""
_ZIP_HEADER = struct.Struct("<4s22xHH")
"""The mark before each member, and the lengths of its name and of its extra field."""
_USUAL_ZIP_HEADER_BYTES = 1 << 10


def archive_kind(name: str) -> str:
    """Gives "zip" or "tar", or nothing for any other file."""
    name = name.lower()
    return "zip" if name.endswith(".zip") else "tar" if name.endswith((".tar", ".tgz", ".tar.gz")) else ""


@dataclass(frozen=True, slots=True)
class Member:
    version: Version
    entry: zipfile.ZipInfo | tarfile.TarInfo

    @property
    def compressed(self) -> bool:
        return isinstance(self.entry, zipfile.ZipInfo) and self.entry.compress_type != zipfile.ZIP_STORED

    @property
    def span(self) -> range:
        """About where it lies in a zip or a plain tar."""
        if isinstance(entry := self.entry, tarfile.TarInfo):
            return range(entry.offset_data, entry.offset_data + entry.size)
        return range(entry.header_offset, entry.header_offset + _USUAL_ZIP_HEADER_BYTES + entry.compress_size)

    @contextlib.contextmanager
    def opened(self, archive: IO[bytes], *, seekable: bool) -> Iterator[IO[bytes]]:
        """A zip's checksum is tested at the member's end, unless it must be `seekable` and is not compressed."""
        if isinstance(entry := self.entry, tarfile.TarInfo):
            with tarfile.open(fileobj=archive) as tar:
                yield cast(IO[bytes], tar.extractfile(entry))
            return
        # ZipFile would read the whole table of contents again, for each of thousands of members.
        archive.seek(entry.header_offset)
        mark, *lengths = _ZIP_HEADER.unpack(archive.read(_ZIP_HEADER.size).ljust(_ZIP_HEADER.size))
        if mark != b"PK\3\4":
            raise zipfile.BadZipFile(f"{entry.filename} is not where the archive says")
        start = archive.seek(sum(lengths), os.SEEK_CUR)
        if seekable and not self.compressed:
            yield cast(IO[bytes], Span(archive, range(start, start + entry.file_size)))
            return
        with zipfile.ZipExtFile(cast(Any, archive), "r", entry) as inner:
            yield cast(IO[bytes], inner)


class Span(io.RawIOBase):
    """A range of a file's bytes, as a file."""

    def __init__(self, stream: IO[bytes], span: range) -> None:
        self._stream, self._span, self._position = stream, span, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, len(self._span))[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = self._span[self._position :][: len(buffer)]
        self._stream.seek(wanted.start)
        content = self._stream.read(len(wanted))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


@dataclass(frozen=True)
class Contents:
    members: dict[str, Member]
    spellings: dict[str, dict[str, str]]
    """For each folder in it: each name, by its spelling without case."""

    @classmethod
    def read(cls, stream: IO[bytes], name: str) -> "Contents":
        contents = cls({}, {})
        for count, (path, member) in enumerate((_in_zip if archive_kind(name) == "zip" else _in_tar)(stream, name)):
            if count >= MOST_MEMBERS:
                raise InputError(f"{name} holds over {MOST_MEMBERS:,} files. Unpack it first.")
            folder, own = posixpath.split(path)
            contents.members[path] = member
            contents.spellings.setdefault(folder, {})[own.casefold()] = own
        return contents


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
