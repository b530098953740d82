"""Work that is kept: for `--resume` while a run lasts, and in a result's folder for a later `--previous`.

Each piece is stored under a digest of all that it was made from: a step's own parameters, and the versions of what it
read. So a stale piece is simply never asked for. SQLite holds them, since a country has too many for memory, and a
killed run must leave those that it had finished.
"""

import contextlib
import hashlib
import os
import re
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from demcompare.errors import Failure
from demcompare.io import store
from demcompare.io.output import files, places
from demcompare.records import Notice, notices_of

FOLDER, FORMAT = "partial", 1
_PARTIAL = "work.partial.sqlite"
_COMMIT_SECONDS = 1.0
_LONGEST_UNSENT, _SHARE_UNSENT = 60.0, 0.02
"""The most work that a kill may cost in a bucket: in seconds, and as a share of the run so far."""


def key_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(errors="backslashreplace"), digest_size=16).hexdigest()


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


class SavedWork:
    """One file. Any thread may use it, but only one at a time."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self.path = path
        self.damaged = False
        """Whether anything that was asked for could not be read."""
        # The run has locked its folder, and SQLite's own locks fail on some cluster file systems.
        address = f"{path.absolute().as_uri()}?{'nolock=1' if writable else 'immutable=1'}"
        with _writing(), contextlib.ExitStack() as on_failure:
            self._file, self._committed = sqlite3.connect(address, uri=True, check_same_thread=False), time.monotonic()
            on_failure.callback(self._file.close)
            if writable:
                self._file.execute("PRAGMA synchronous = OFF")
                self._file.execute("CREATE TABLE IF NOT EXISTS work (key TEXT PRIMARY KEY, value BLOB)")
            on_failure.pop_all()

    def get(self, key: str) -> bytes | None:
        """None also if it is damaged."""
        try:
            row = self._file.execute("SELECT value FROM work WHERE key = ?", (key,)).fetchone()
            return zlib.decompress(row[0]) if row else None
        except (sqlite3.Error, zlib.error, TypeError):
            self.damaged = True
            return None

    def put(self, key: str, value: bytes, *, packed: bool = False) -> None:
        """A value that is `packed` already only gets a checksum. Raises OSError if the disk fails."""
        with _writing():
            self._file.execute("REPLACE INTO work VALUES (?, ?)", (key, zlib.compress(value, 0 if packed else 1)))
        if time.monotonic() > self._committed + _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        with _writing():
            self._file.commit()
        self._committed = time.monotonic()

    def label(self, identity: str, key: str = "identity") -> None:
        """Say what all of it was made from."""
        self.put(key, f"format {FORMAT}, {identity}".encode())
        self.commit()

    def has_label(self, identity: str, key: str = "identity") -> bool:
        return self.get(key) == f"format {FORMAT}, {identity}".encode()

    def close(self) -> None:
        with contextlib.closing(self._file):
            self.commit()


class _Mirrored(SavedWork):
    """Work that is also kept in a bucket, where no file can be added to.

    Every so often, the new pieces go there as one more small file. A piece that keeps being replaced, as the total of a
    pass is, has a file of its own, so that its earlier states do not pile up.
    """

    def __init__(self, folder: str, saving: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="demcompare-")
        super().__init__(Path(self._scratch.name, _PARTIAL), writable=True)
        self._folder, self._saving, self._parcel = folder, saving, self.path.with_name("parcel")
        self._new, self._replaced, self._parcels = set[str](), set[str](), 0
        self._opened = self._sent = time.monotonic()

    def fetch(self, names: list[str]) -> None:
        for name in names:
            store.download(f"{self._folder}/{name}", self._parcel)
            if number := re.match(r"added-(\d+)", name):
                self._parcels = int(number[1]) + 1
            try:
                with self._attached():
                    self._file.execute("REPLACE INTO work SELECT * FROM parcel.work")
            except OSError:
                self.damaged = True

    @contextlib.contextmanager
    def _attached(self) -> Iterator[None]:
        with _writing():
            self._file.execute("ATTACH ? AS parcel", (f"{self._parcel.as_uri()}?nolock=1",))
            try:
                with self._file:
                    yield
            finally:
                self._file.execute("DETACH parcel")

    def put(self, key: str, value: bytes, *, packed: bool = False) -> None:
        with _writing():
            known = self._file.execute("SELECT 1 FROM work WHERE key = ?", (key,)).fetchone()
        (self._replaced if known and key not in self._new else self._new).add(key)
        super().put(key, value, packed=packed)

    def commit(self) -> None:
        super().commit()
        if time.monotonic() - self._sent >= min(_SHARE_UNSENT * (self._sent - self._opened), _LONGEST_UNSENT):
            self._send()

    def _send(self) -> None:
        """A total goes after the pieces that it counts on."""
        with self._saving():
            if self._new:
                self._upload(self._new, f"added-{self._parcels:09}")
                self._new, self._parcels = set(), self._parcels + 1
            for key in list(self._replaced):
                self._upload({key}, f"latest-{key_of(key)}")
                self._replaced.remove(key)
        self._sent = time.monotonic()

    def _upload(self, keys: set[str], name: str) -> None:
        self._parcel.unlink(missing_ok=True)
        with self._attached():
            self._file.execute("PRAGMA parcel.synchronous = OFF")
            self._file.execute("CREATE TABLE parcel.work (key TEXT, value BLOB)")
            self._file.executemany("INSERT INTO parcel.work SELECT * FROM main.work WHERE key = ?", zip(keys))
        store.put(f"{self._folder}/{name}.partial.sqlite", self._parcel)

    def close(self) -> None:
        with self._scratch, contextlib.closing(self._file):
            super().commit()
            self._send()


class Resumption:
    """The saved work in OUT/partial. Failing to save it is no reason to stop the run."""

    def __init__(self, output: str, identity: str) -> None:
        """`identity` is that of the run's options and inputs."""
        self._output, self._folder, self._messages = output, places.joined(output, FOLDER), dict[str, str]()
        self.work = self._earlier(identity) or self._fresh(identity)

    def _opened(self) -> SavedWork:
        if places.is_remote(self._folder):
            return _Mirrored(self._folder, self.saving)
        Path(self._folder).mkdir(exist_ok=True)
        return SavedWork(Path(self._folder, _PARTIAL), writable=True)

    def _earlier(self, identity: str) -> SavedWork | None:
        if not (names := _partial_files(self._folder)):
            return None
        parcels = sorted(name for name in names if name.endswith(".partial.sqlite") and "/" not in name)
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_taken:
            work = unless_taken.enter_context(contextlib.closing(self._opened()))
            # The first has the label.
            if isinstance(work, _Mirrored):
                work.fetch(parcels[:1])
            if work.has_label(identity, "run"):
                if isinstance(work, _Mirrored):
                    work.fetch(parcels[1:])
                unless_taken.pop_all()
                return work
        self.note_discarded()
        return None

    def _fresh(self, identity: str) -> SavedWork | None:
        with self.saving():
            discard_partial(self._output)
            work = self._opened()
            work.label(identity, "run")
            return work
        return None

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """A failure within this becomes a warning."""
        try:
            yield
        except (OSError, Failure) as error:
            self._messages["resume-not-saved"] = f"Partial results could not be saved in {self._folder} ({error})."

    def note_discarded(self) -> None:
        self._messages["resume-discarded"] = (
            f"The partial results in {self._folder} were made from other inputs or settings, or are damaged, so that "
            "work was done again."
        )

    @property
    def notices(self) -> list[Notice]:
        if self.work and self.work.damaged:
            self.note_discarded()
        return notices_of(self._messages)

    def close(self) -> None:
        if self.work:
            with self.saving():
                self.work.close()


def _partial_files(folder: str) -> list[str]:
    """On a disk, some may be folders."""
    if places.is_remote(folder):
        return [name for name in places.sizes(folder) if ".partial." in name.partition("/")[0]]
    return [path.name for path in Path(folder).glob("*.partial.*")]


def discard_partial(output: str) -> None:
    """Remove the partial results, and nothing else that may lie beside them."""
    names = _partial_files(folder := places.joined(output, FOLDER))
    if places.is_remote(folder):
        # Without the first, which has the label, no run takes up the rest.
        for turn in (sorted(names)[:1], sorted(names)[1:]):
            places.delete(f"{folder}/{name}" for name in turn)
        return
    for name in names:
        files.remove(Path(folder, name))
    if os.path.isdir(folder) and not os.listdir(folder):
        os.rmdir(folder)


@contextlib.contextmanager
def kept_work(resumption: Resumption | None, folder: Path | None, name: str) -> Iterator[SavedWork]:
    """Work that ends up in the result's folder under this name, if there is one, for a later run to draw on."""
    with tempfile.TemporaryDirectory() as scratch:
        path = (folder or Path(scratch)) / name
        if resumption is None or resumption.work is None:
            with contextlib.closing(SavedWork(path, writable=True)) as work:
                yield work
        else:
            yield resumption.work
            resumption.work.commit()
            shutil.copyfile(resumption.work.path, path)
