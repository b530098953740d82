"""The version of a file, and the check that no input changes while a run reads it.

A run notes each input's version before it first reads it, and asks once more before it delivers its result. That holds
for any format and any number of passes. It all happens in the calling process, since a worker may have its own copy of
the file, with other times.
"""

import contextlib
import hashlib
import logging
import os
import re
import stat
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from demcompare.errors import RunError, without_secrets
from demcompare.io import disks, urls

_THREADS = 8


class Version(NamedTuple):
    size: int
    mark: str
    """A time, ETag or checksum. Empty if there is none: a size alone is no version."""
    touched: int = 0
    """When the disk last changed it. No program can set that back, but a faithful copy differs in it."""


ABSENT, UNKNOWN = Version(-1, "absent"), Version(0, "")


def time_mark(seconds: float) -> str:
    """Reproducible builds and archives give every file the time 0, in some time zone."""
    return repr(seconds) if seconds > 86_400 else ""


def version_of(path: str) -> Version:
    """The version that a file, a folder or a URL has now."""
    if urls.is_remote(path):
        return _on_server(url) if (url := urls.http_url(path)) else _in_object_store(path)
    with disks.reading(path):
        try:
            state = os.stat(path)
        except OSError as error:
            disks.raise_fault(error, path)
            # GDAL's own names, such as NETCDF:"dem.nc":z and /vsizip/...
            if quoted := re.fullmatch(r'\w+:"(.+)".*', path):
                return version_of(quoted[1])
            return UNKNOWN if re.match(r"/vsi|\w\w+:", path) else ABSENT
        return _of_folder(path) if stat.S_ISDIR(state.st_mode) else _of_file(state)


def _of_file(state: os.stat_result) -> Version:
    return Version(state.st_size, time_mark(state.st_mtime), state.st_ctime_ns)


def _of_folder(path: str) -> Version:
    digest, size, touched, dated = hashlib.sha256(), 0, 0, True
    with os.scandir(path) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            inner = _of_folder(entry.path) if entry.is_dir(follow_symlinks=False) else ABSENT
            with contextlib.suppress(FileNotFoundError):
                inner = _of_file(entry.stat()) if entry.is_file() else inner
            digest.update(ascii((entry.name, inner.size, inner.mark)).encode())
            size, touched, dated = size + max(inner.size, 0), max(touched, inner.touched), dated and bool(inner.mark)
    return Version(size, digest.hexdigest() if dated else "", touched)


def _on_server(url: str) -> Version:
    import email.utils

    if re.search(r"(?i)\.zarr(/|$)", url.partition("?")[0]):
        # Only its chunks have versions, and a server does not list them.
        return UNKNOWN
    try:
        status, headers = urls.final_answer(url)
    except OSError as error:
        raise RunError(f"{url} cannot be read ({error}). Check the address and the server.", code="no-answer") from None
    if status >= 300:
        return ABSENT
    size = (headers.get("Content-Range") or headers.get("Content-Length", "")).rpartition("/")[2]
    date = email.utils.parsedate_tz(headers.get("Last-Modified", ""))
    mark = headers.get("ETag") or time_mark(email.utils.mktime_tz(date) if date else 0)
    return Version(int(size) if size.isdecimal() else 0, mark)


def _in_object_store(path: str) -> Version:
    import fsspec

    try:
        system, key = fsspec.core.url_to_fs(path)
        details = system.info(key)
    except (ImportError, FileNotFoundError):
        return UNKNOWN
    except Exception as error:
        # Each store has errors of its own, and GDAL may read with credentials that fsspec lacks.
        logging.getLogger("demcompare").warning(without_secrets(f"The version of {path} is not known ({error})."))
        return UNKNOWN
    return Version(details.get("size") or 0, details.get("ETag") or details.get("etag") or "")


@dataclass
class _Watch:
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    first_seen: dict[str, Version] = field(default_factory=dict)


_watch: ContextVar[_Watch] = ContextVar("watch")


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Stands around a run. If that fails while an input has changed, the change is named as the cause."""
    token = _watch.set(_Watch())
    try:
        yield
    except (RunError, MemoryError):
        raise
    except Exception:
        check_unchanged()
        raise
    finally:
        _watch.reset(token)


def first_seen(path: str) -> Version:
    """The version that this run reads. From now on it must not change."""
    versions = (_watch.get(None) or _Watch("")).first_seen
    return versions.get(path) or versions.setdefault(path, version_of(path))


def this_run() -> str:
    """Stands in for a version where there is none, so that no other run takes up what was saved."""
    return (_watch.get(None) or _Watch()).run


def watch(paths: Iterable[str]) -> None:
    """`first_seen` for many files on disk, before they are read."""
    if watched := _watch.get(None):
        new = [path for path in paths if path not in watched.first_seen and not urls.is_remote(path)]
        watched.first_seen |= _versions_of(new)


def check_unchanged() -> None:
    """Raises RunError if any input is not as this run first saw it."""
    before = (_watch.get(None) or _Watch()).first_seen
    now = _versions_of([path for path, version in before.items() if version != UNKNOWN])
    if differing := [path for path, version in now.items() if version != before[path]]:
        raise changed(min(differing))


def changed(name: str) -> RunError:
    return RunError(
        f"{name} changed while it was being read, so the figures could mix two versions. Run again once nothing "
        "writes to it.",
        code="input-changed",
    )


def _versions_of(paths: list[str]) -> dict[str, Version]:
    """Asks for them side by side, since a network's disk is slow to answer."""
    shares = [paths[start::_THREADS] for start in range(min(_THREADS, len(paths)))]
    with ThreadPoolExecutor(_THREADS) as pool:
        asked = pool.map(lambda share: [(path, version_of(path)) for path in share], shares)
        return dict(pair for pairs in asked for pair in pairs)
