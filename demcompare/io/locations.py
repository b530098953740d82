"""Where a file is: on disk, behind a URL, or in an archive at either. Readers need not know which."""

from __future__ import annotations

import contextlib
import functools
import glob
import gzip
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, cast
from urllib import parse

from demcompare.errors import InputError
from demcompare.io import archives, urls


def matching(pattern: str) -> list[str]:
    """Paths, in any letter case. The folders before the first wildcard are taken as they are, brackets and all."""
    folder = pattern
    while not os.path.isdir(folder) and os.path.dirname(folder) != folder:
        folder = os.path.dirname(folder)
    rest = re.sub(r"\[.+?\]|[A-Za-z]", _either_case, pattern[len(folder) :])
    return glob.glob(glob.escape(folder) + rest, recursive=True)


def _either_case(found: re.Match[str]) -> str:
    return found[0] if found[0].startswith("[") else f"[{found[0].lower()}{found[0].upper()}]"


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def is_archive(path: str) -> bool:
    return bool(archives.kind_of(str(Location(path)))) and (os.path.isfile(path) or bool(urls.http_url(path)))


def members_of(path: str) -> list[Location]:
    """The files in an archive, but for hidden ones."""
    return [Location(path, name) for name in entries_of(path) if not any(map(is_hidden, Path(name).parts))]


def entries_of(path: str) -> Mapping[str, archives.Member]:
    return _entries(path, "" if urls.is_remote(path) else Location(path).stamp())


@functools.lru_cache(maxsize=4)
def _entries(path: str, stamp: str) -> dict[str, archives.Member]:
    name = str(Location(path))
    try:
        with _raw(path) as stream:
            return archives.read_members(stream, name)
    except archives.DAMAGE as error:
        raise InputError(
            f"{name} is not a readable {archives.kind_of(name)} file ({error}). Fetch it again."
        ) from error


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
        except OSError:
            names = []
    return {name.casefold(): name for name in names}


@contextlib.contextmanager
def _raw(path: str) -> Iterator[IO[bytes]]:
    if not (url := urls.http_url(path)):
        with open(path, "rb") as file:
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
        raise OSError(f"the server answers {urls.status_of(url) or 'nothing'}") from None


@dataclass(frozen=True, slots=True, order=True)
class Location:
    path: str
    member: str = ""
    """The name inside the archive at `path`, if any."""
    described: tuple[float | None, str] | None = field(default=None, compare=False, repr=False)
    """The nodata value and the unit that a catalogue gives for it."""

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
            path = f"/vsi{archives.kind_of(str(Location(self.path)))}/{{{path}}}/{self.member}"
        return f"/vsigzip/{path}" if self.gzipped and self.openable else path

    def beside(self, relative: str) -> Location:
        """A path that counts from this file's folder. A URL's query goes along, as a store's signature must."""
        if self.member:
            return Location(self.path, posixpath.normpath(posixpath.join(posixpath.dirname(self.member), relative)))
        if url := urls.http_url(self.path):
            address, mark, query = url.partition("?")
            return Location(parse.urljoin(address, parse.quote(relative, "/+=,@")) + mark + query)
        folder = os.path.dirname(self.path)
        return Location(f"{folder}/{relative}" if self.remote else os.path.normpath(os.path.join(folder, relative)))

    def sidecar(self, name: str) -> Location | None:
        """The file of this name beside it, if there is one. Except on a server, letter case does not matter."""
        if self.remote and not self.member:
            other = self.beside(name)
            return other if other.openable and urls.exists(other.path) else None
        place = (self.path, posixpath.dirname(self.member)) if self.member else (os.path.dirname(self.path), None)
        if (found := _names_in(*place).get(name.casefold())) is None:
            return None
        return self.beside(name if not self.member and self.beside(name).on_disk else found)

    @contextlib.contextmanager
    def open(self, *, as_stored: bool = False) -> Iterator[IO[bytes]]:
        """A gzipped file is unpacked, unless it is wanted as stored."""
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(_raw(self.path))
            if self.member:
                if (member := entries_of(self.path).get(self.member)) is None:
                    raise FileNotFoundError(f"the archive has no {self.member}")
                stream = stack.enter_context(archives.opened(stream, member))
            unpacks = self.gzipped and not as_stored
            yield cast(IO[bytes], stack.enter_context(gzip.open(stream))) if unpacks else stream

    def size(self) -> int | None:
        """Bytes on disk, if that can be told cheaply."""
        return os.path.getsize(self.path) if not self.member and os.path.isfile(self.path) else None

    def stamp(self) -> str:
        """Changes when the content may have changed."""
        if self.remote:
            return self._remote_stamp()
        path = Path(self.path)
        files = sorted(path.rglob("*")) if path.is_dir() else [path] if path.exists() else []
        states = [(file.name, file.stat()) for file in files]
        return str([(name, state.st_size, state.st_mtime_ns, state.st_ctime_ns) for name, state in states])

    def _remote_stamp(self) -> str:
        import fsspec

        try:
            system, path = fsspec.core.url_to_fs(self.path.removeprefix("/vsicurl/"))
            details = system.info(path)
        except Exception:
            return ""
        return str([details.get(key) for key in ("size", "ETag", "etag", "Last-Modified", "LastModified")])
