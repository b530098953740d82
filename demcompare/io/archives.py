"""Zip and tar files. They are read in place, and never unpacked onto the disk."""

from __future__ import annotations

import contextlib
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from demcompare.errors import InputError
from demcompare.io.versions import Version, time_mark

MOST_MEMBERS = 200_000
MOST_BYTES_IN_TAR_GZ = 16 << 30
"""Unpacked. It has no index, so reaching a file means unpacking all before it."""
DAMAGE = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, NotImplementedError)
"""What reading a damaged file raises, in an archive or not."""


def kind_of(name: str) -> str:
    """zip or tar, or empty for any other file."""
    name = name.lower()
    return "zip" if name.endswith(".zip") else "tar" if name.endswith((".tar", ".tgz", ".tar.gz")) else ""


@dataclass(frozen=True, slots=True)
class Member:
    version: Version
    entry: zipfile.ZipInfo | tarfile.TarInfo


def read_members(stream: IO[bytes], name: str) -> dict[str, Member]:
    members: dict[str, Member] = {}
    for count, (inner, member) in enumerate((_in_zip if kind_of(name) == "zip" else _in_tar)(stream, name)):
        if count >= MOST_MEMBERS:
            raise InputError(f"{name} holds over {MOST_MEMBERS:,} files. Unpack it first.")
        members[inner] = member
    return members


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
def opened(stream: IO[bytes], member: Member) -> Iterator[IO[bytes]]:
    if isinstance(member.entry, zipfile.ZipInfo):
        with zipfile.ZipFile(stream) as archive, archive.open(member.entry) as inner:
            yield inner
        return
    with tarfile.open(fileobj=stream) as tar:
        content = tar.extractfile(member.entry)
        assert content is not None
        yield content
