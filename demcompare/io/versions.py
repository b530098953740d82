"""The version of a file, and the check that no input changes while a run reads it.

A run notes each input's version before it first reads it. Of a file on disk it asks once more before it delivers its
result, which holds for any format and any number of passes. That happens in the calling process, since a worker may
have its own copy of the file, with other times. A server tells the version with every answer, so each is checked.
"""

import contextlib
import hashlib
import os
import re
import stat
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from demcompare.errors import RunError
from demcompare.io import disks, scratch
from demcompare.io.store import addresses, transfers
from demcompare.io.store.answers import ABSENT, UNKNOWN, WEB_PAGE, Refusal, Version, time_mark
from demcompare.io.store.ranges import RemoteFile, side_by_side

_DISK_THREADS = 8
_FEW = 8
"""So many remote files are asked for once more in any case. More would cost a request for each tile."""


@dataclass
class Known:
    """What a run has learnt of its files. No file is asked for twice, and none that a listing has told of."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    began: float = field(default_factory=time.time)
    first_seen: dict[str, Version] = field(default_factory=dict)
    folders: dict[str, dict[str, bool] | None] = field(default_factory=dict)
    """Of each folder in a bucket: its names, and whether each is a folder. None if it could not be listed."""
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    opened: dict[str, bool] = field(default_factory=dict)
    """The remote files that are read, each with whether that goes without a check of its version."""


_known: ContextVar[Known] = ContextVar("known")


def known() -> Known:
    """Outside a run, as in a task, nothing is remembered."""
    return _known.get(None) or Known()


def version_of(path: str) -> Version:
    """The version that a file, a folder or a URL has now."""
    if addresses.is_remote(path):
        try:
            return _remote_version(url) if (url := addresses.url_of(path)) else UNKNOWN
        except Refusal as refusal:
            if refusal.absent:
                return ABSENT
            raise refusal.of_input(path) from None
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
    def inner(entry: os.DirEntry[str]) -> Version:
        with contextlib.suppress(FileNotFoundError):
            if entry.is_file():
                return _of_file(entry.stat())
        return _of_folder(entry.path) if entry.is_dir(follow_symlinks=False) else ABSENT

    with os.scandir(path) as entries:
        return _of_all((entry.name, inner(entry)) for entry in sorted(entries, key=lambda entry: entry.name))


def _of_all(files: Iterable[tuple[str, Version]]) -> Version:
    digest, size, touched, dated = hashlib.sha256(), 0, 0, True
    for name, inner in files:
        digest.update(ascii((name, inner.size, inner.mark)).encode())
        size, touched, dated = size + max(inner.size, 0), max(touched, inner.touched), dated and bool(inner.mark)
    return Version(size, digest.hexdigest() if dated else "", touched)


def _remote_version(url: str) -> Version:
    is_zarr = re.search(r"(?i)\.zarr(/|$)", addresses.shown(url))
    if not (is_zarr or known().folders.get(url.rstrip("/"))):
        return RemoteFile.at(url)[0].version
    # Only its files have versions, and they may not be listed.
    with contextlib.suppress(Refusal):
        return _of_all(transfers.listed(url)) if addresses.in_bucket(url) else UNKNOWN
    return UNKNOWN


@contextlib.contextmanager
def watching(so_far: Known | None = None) -> Iterator[Known]:
    """Stands around a run. If that fails while an input has changed, the change is named as the cause.

    A task that reads headers for a run goes on from what that run knows `so_far`.
    """
    token = _known.set(so_far or Known())
    try:
        yield known()
    except (RunError, MemoryError):
        raise
    except Exception:
        if so_far is None:
            check_unchanged()
        raise
    finally:
        _known.reset(token)
        if so_far is None and _known.get(None) is None:
            scratch.forget_copies()
            transfers.forget_clients()


def first_seen(path: str) -> Version:
    """The version that this run reads. From now on it must not change."""
    run = known()
    if version := run.first_seen.get(path):
        return version
    if addresses.in_bucket(path):
        folder, _, name = (url := addresses.url_of(path)).rpartition("/")
        if (names := run.folders.get(folder)) is not None and name and not names.get(name):
            return run.first_seen.get(url, ABSENT)
    return run.first_seen.setdefault(path, version_of(path))


def is_there(url: str, beside: Callable[[], RemoteFile] | None = None) -> bool:
    """For a sidecar. A web page in its place means absent only if it comes again once the file `beside` it has not."""
    versions = known().first_seen
    if url not in versions:
        try:
            versions[url] = RemoteFile.at(addresses.url_of(url))[0].version
        except Refusal as refusal:
            if not refusal.maybe_absent:
                raise refusal.of_input(url) from None
            if refusal.status == WEB_PAGE and beside:
                beside().fetch(range(1))
                return is_there(url)
            versions[url] = ABSENT
    return versions[url] != ABSENT


def this_run() -> str:
    """Stands in for a version where there is none, so that no other run takes up what was saved."""
    return known().run


def watch(paths: Iterable[str]) -> None:
    """`first_seen` for many files on disk, before they are read."""
    if run := _known.get(None):
        run.first_seen |= on_disk([path for path in paths if path not in run.first_seen])


def digest(paths: Collection[str]) -> str:
    """Of the files of one input, for a later run to tell whether they are the same. A faithful copy has the same one.

    Of several remote files it has only the names, since a run asks for none that it does not read.
    """
    watch(paths)
    seen = {path: known().first_seen.get(path) for path in paths if len(paths) == 1 or not addresses.is_remote(path)}
    files = [(os.path.basename(addresses.shown(path).rstrip("/")), (seen.get(path) or UNKNOWN)[:2]) for path in paths]
    return hashlib.sha256(ascii(sorted(set(files))).encode()).hexdigest()[:16]


def check_unchanged() -> None:
    """Raises RunError if any input is not as this run first saw it."""
    before = {path: version for path, version in known().first_seen.items() if version != UNKNOWN}
    opened = known().opened
    remote = [path for path, unchecked in opened.items() if path in before and (unchecked or len(opened) <= _FEW)]
    now = on_disk(list(before)) | dict(zip(remote, side_by_side(version_of, remote), strict=True))
    if differing := [path for path, version in now.items() if version != before[path]]:
        raise transfers.changed(min(differing))


def on_disk(paths: list[str]) -> dict[str, Version]:
    """Asks for them side by side, since a network's disk is slow to answer."""
    paths = [path for path in paths if not addresses.is_remote(path)]
    shares = [paths[start::_DISK_THREADS] for start in range(min(_DISK_THREADS, len(paths)))]
    asked = side_by_side(lambda share: [(path, version_of(path)) for path in share], shares, _DISK_THREADS)
    return dict(pair for pairs in asked for pair in pairs)
