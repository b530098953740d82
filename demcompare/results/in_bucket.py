"""A run's files in a bucket, which has no rename.

All of them are first put under hidden names. Then a journal is put, which says what goes and what comes. From there on
the delivery only goes forward, by this run or by the next reader: the earlier files go, metrics.json is replaced, and
the new files are copied in by the store. So there is always a metrics.json, and never beside another run's files.
"""

import contextlib
import itertools
import json
import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from demcompare.engine import saved_work
from demcompare.errors import InputError
from demcompare.io import manifest, store
from demcompare.io.manifest import MANIFEST, METRICS
from demcompare.io.output import forms, places
from demcompare.io.output.many_files import Tiles, is_tile_of
from demcompare.io.output.raster import Destination
from demcompare.io.store.addresses import url_of
from demcompare.results.bucket_lock import BucketLock, tidying
from demcompare.results.on_disk import JOURNAL, SECONDS_TO_COMMIT, STAGING


@dataclass
class _Delivery:
    """Names count from a folder."""

    leaving: list[str] = field(default_factory=list)
    stores_leaving: list[str] = field(default_factory=list)
    arriving: dict[str, str] = field(default_factory=dict)
    """Hidden folders, each with the place of its files."""

    def carry_out(self, folder: str) -> None:
        """It may be cut short, and done again from the start."""
        sources = {
            posixpath.join(place, name): f"{folder}/{hidden}/{name}"
            for hidden, place in self.arriving.items()
            for name in places.sizes(f"{folder}/{hidden}")
        }
        chunks = [f"{place}/{name}" for place in self.stores_leaving for name in places.sizes(f"{folder}/{place}")]
        going = {*self.leaving, *chunks} - {METRICS}
        _in_turns(lambda name: store.delete(f"{folder}/{name}"), going, reverse=True)
        _in_turns(lambda name: store.copy(sources[name], f"{folder}/{name}"), sources)


def _turn(name: str) -> int:
    """What makes many files one raster comes last and goes first, so that a part is never read as the whole."""
    if name == METRICS:
        return 0
    if name == MANIFEST or name.endswith("/.zgroup"):
        return 1
    return 3 if name.lower().endswith((".vrt", "/.zarray", "/.zmetadata", "/zarr.json")) else 2


def _in_turns(act: Callable[[str], None], names: Iterable[str], *, reverse: bool = False) -> None:
    for _, together in itertools.groupby(sorted(names, key=_turn, reverse=reverse), _turn):
        places.side_by_side(act, list(together))


class InBucket:
    """Files on their way into one folder of a bucket."""

    def __init__(self, folder: str, scratch: Path, hidden: str, for_resuming: str) -> None:
        """`scratch` is on this machine, and the last two count from the folder."""
        self.folder, self.staging, self._hidden, self._for_resuming = folder, scratch, hidden, for_resuming
        self._delivery = _Delivery(arriving={f"{hidden}/new": ""})
        self._rasters: list[str] = []
        self._uploaded: set[Path] = set()

    def raster(self, name: str, identity: str) -> Destination:
        """With the `identity` of a run that may be resumed, what workers write outlasts a failure."""
        (self.staging / name).parent.mkdir(parents=True, exist_ok=True)
        self._rasters.append(name)
        if forms.form_of(name).sends:
            return Destination(name, self.staging / name)
        hidden = f"{self._for_resuming}/{identity[:8]}/{name}" if identity else f"{self._hidden}/rasters/{name}"
        self._delivery.arriving[hidden] = forms.taken_by(name)[-1]
        return Destination(name, self.staging / name, f"{self.folder}/{hidden}")

    def upload(self, path: Path) -> str:
        """Of a file in `staging`. Gives its hidden place."""
        url = f"{self.folder}/{self._hidden}/new/{path.relative_to(self.staging).as_posix()}"
        if path not in self._uploaded:
            store.put(url, path)
            self._uploaded.add(path)
        return url

    def _staged(self) -> dict[str, Path]:
        return {path.relative_to(self.staging).as_posix(): path for path in self.staging.rglob("*") if path.is_file()}

    def prepare(self) -> None:
        """All that may fail without harm to the earlier files."""
        for name in self._rasters:
            place = forms.taken_by(name)[-1]
            if (form := forms.form_of(name)) is Tiles:
                stem, earlier = posixpath.basename(place), places.sizes(f"{self.folder}/{place}")
                self._delivery.leaving += [name, *(f"{place}/{tile}" for tile in earlier if is_tile_of(stem, tile))]
            elif not form.sends:
                self._delivery.stores_leaving.append(place)
        places.side_by_side(self.upload, list(self._staged().values()))

    def commit(self) -> None:
        self._delivery.carry_out(self.folder)
        places.delete_below(f"{self.folder}/{self._for_resuming}")

    def discard(self) -> None:
        places.delete_below(f"{self.folder}/{self._hidden}")


class BucketFolder(InBucket):
    """The folder that a run owns."""

    def __init__(self, folder: str, scratch: Path, lock: BucketLock, inputs: Sequence[str], amending: bool) -> None:
        # The workers of a killed run may still be writing, so each run has hidden names of its own.
        super().__init__(folder, scratch, f"{STAGING}/{lock.token[:8]}", f"{saved_work.FOLDER}/rasters.partial.files")
        self._lock, self._amending = lock, amending
        self._read = {url.removeprefix(f"{folder}/") for url in map(url_of, inputs) if url.startswith(f"{folder}/")}

    def _is_read(self, name: str) -> bool:
        return name in self._read or any(read.startswith(f"{name}/") for read in self._read)

    def prepare(self) -> None:
        new = self._staged()
        metrics, written = new.pop(METRICS, None), self._written()
        written |= {name: manifest.signature(str(path)) for name, path in new.items()}
        earlier = manifest.own_objects(self.folder, but=written)
        same = metrics is not None and places.read(f"{self.folder}/{METRICS}") == metrics.read_bytes()
        owned = {
            name: mark for name, mark in earlier.items() if self._amending or same or self._is_read(name)
        } | written
        for name in earlier.keys() - owned.keys():
            (self._delivery.stores_leaving if earlier[name] == manifest.FOLDER else self._delivery.leaving).append(name)
        if not (self._amending or same):
            self._delivery.leaving += [MANIFEST, *new]
        if owned:
            manifest.write(self.staging / MANIFEST, owned)
        super().prepare()

    def _written(self) -> dict[str, str]:
        """The signatures of what workers wrote."""
        signatures = {}
        for hidden, place in self._delivery.arriving.items():
            if place in self._rasters:
                signatures[place] = manifest.FOLDER
            elif place:
                tiles = list(places.sizes(f"{self.folder}/{hidden}"))
                marks = places.side_by_side(manifest.signature, [f"{self.folder}/{hidden}/{tile}" for tile in tiles])
                signatures |= {f"{place}/{tile}": mark for tile, mark in zip(tiles, marks, strict=True)}
        return signatures

    def commit(self) -> None:
        self._lock.check()
        store.put(f"{self.folder}/{JOURNAL}", json.dumps(asdict(self._delivery)).encode())
        _follow_journal(self.folder)

    def discard(self) -> None:
        if not self._lock.is_ours:
            super().discard()
        elif places.read(f"{self.folder}/{JOURNAL}") is None:
            places.delete_below(f"{self.folder}/{STAGING}")


def _follow_journal(folder: str) -> None:
    if (journal := places.read(f"{folder}/{JOURNAL}")) is None:
        return
    try:
        delivery = _Delivery(**json.loads(journal))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder}/{JOURNAL} is damaged. Remove it, and run the command again.") from error
    delivery.carry_out(folder)
    store.delete(f"{folder}/{JOURNAL}")


def recover(folder: str) -> None:
    if _has_journal(folder):
        with BucketLock(folder).held(SECONDS_TO_COMMIT):
            _follow_journal(folder)
            places.delete_below(f"{folder}/{STAGING}")


def _has_journal(folder: str) -> bool:
    try:
        return places.read(f"{folder}/{JOURNAL}") is not None
    except InputError:
        # A store that may not be listed forbids what it lacks.
        return False


@contextlib.contextmanager
def owned(folder: str, scratch: Path, inputs: Sequence[str], amending: bool) -> Iterator[BucketFolder]:
    with (lock := BucketLock(folder)).held():
        _follow_journal(folder)
        (files := BucketFolder(folder, scratch, lock, inputs, amending)).discard()
        with tidying(files.discard):
            yield files


@contextlib.contextmanager
def beside(location: str, scratch: Path, mark: str) -> Iterator[InBucket]:
    """For one raster outside the run's folder. What a killed run with the same `mark` left is removed."""
    folder, _, name = location.rpartition("/")
    hidden = f".{name}.{mark}{STAGING}"
    files = InBucket(folder, scratch, hidden, f"{hidden}.kept")
    # Fails now, not after hours of work.
    store.put(f"{folder}/{hidden}/probe", b"")
    files.discard()
    with tidying(files.discard):
        yield files
