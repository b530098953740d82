"""Where a file is: on disk, inside a zip, or behind a URL."""

from __future__ import annotations

import contextlib
import glob
import gzip
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar, cast

from demcompare.errors import InputError

Result = TypeVar("Result")

RETRY_WAITS = (0.2, 1.0, 3.0)
"""Seconds before each further attempt at a remote read."""


def is_remote(path: str) -> bool:
    return re.match(r"(https?|ftp|s3|gs|az|abfs)://|/vsi(curl|s3|gs|az|adls)", path) is not None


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


def is_zip(path: str) -> bool:
    return path.lower().endswith(".zip") and os.path.isfile(path)


def zip_members(path: str) -> list[Location]:
    """The files in a zip, but for hidden ones."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path} is not a readable zip file ({error}). Fetch it again.") from error
    return [Location(path, name) for name in names if not any(map(is_hidden, Path(name).parts))]


def retried(action: Callable[[], Result], *, remote: bool) -> Result:
    for wait in RETRY_WAITS if remote else ():
        try:
            return action()
        except Exception:
            time.sleep(wait)
    return action()


@dataclass(frozen=True, slots=True, order=True)
class Location:
    path: str
    member: str = ""
    """The name inside the zip at `path`, if any."""

    def __str__(self) -> str:
        # A signed URL's query, and a password in it, are secrets that must not reach a result.
        path = re.sub(r"(?<=://)[^/@]*@|\?.*", "", self.path) if self.remote else self.path
        return f"{path}/{self.member}" if self.member else path

    @property
    def remote(self) -> bool:
        return is_remote(self.path)

    @property
    def on_disk(self) -> bool:
        """False for URLs, and for names that only GDAL understands."""
        return not self.remote and os.path.exists(self.path)

    @property
    def gzipped(self) -> bool:
        return str(self).lower().endswith(".gz")

    @property
    def suffix(self) -> str:
        """In lower case, and seen through .gz."""
        return os.path.splitext(str(self).lower().rstrip("/").removesuffix(".gz"))[1]

    @property
    def for_gdal(self) -> str:
        path = f"/vsizip/{{{self.path}}}/{self.member}" if self.member else self.path
        return f"/vsigzip/{path}" if self.gzipped and not self.remote else path

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with contextlib.ExitStack() as stack:
            stream: IO[bytes]
            if self.member:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self.member))
            else:
                stream = stack.enter_context(open(self.path, "rb"))
            yield cast(IO[bytes], stack.enter_context(gzip.open(stream))) if self.gzipped else stream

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
