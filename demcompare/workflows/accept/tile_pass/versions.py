"""Which files of a delivery have changed since an earlier run."""

import contextlib
from collections.abc import Mapping, Sequence

from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.listing import is_zarr
from demcompare.io.versions import this_run
from demcompare.records import Record
from demcompare.workflows.accept.checks.files import digests_of
from demcompare.workflows.accept.delivery import DeliveredFile, Delivery
from demcompare.workflows.accept.ids import file_id
from demcompare.workflows.accept.tile_pass.visits import Surroundings

CHECKING = "Checking sums"
_FILES_IN_A_TASK = 8


class _Known(Record):
    size: int
    time: str
    content: str
    """Stays the same for as long as the bytes do."""
    sha256: str = ""


def _size_and_time(location: Location) -> tuple[int, str]:
    version = location.version()
    return version.size, version.mark or this_run()


def _mask_of(location: Location) -> Location | None:
    may_have_one = location.on_disk or (location.url and not is_zarr(location))
    return location.sidecar(f"{location.name}.msk") if may_have_one else None


class FileVersions:
    def __init__(self, delivery: Delivery, earlier: SavedWork | None) -> None:
        self._delivery, self._known, self._earlier = delivery, dict[int, _Known](), dict[int, _Known]()
        self.changed: list[int] = []
        """The tiles that are new or differ, or may."""
        self.doubtful: list[int] = []
        """Those of them that have their old size, so that only their checksums can tell."""
        self.versions: dict[int, str] = {}
        """For each tile, a text that changes with its cells or its place."""
        for number in delivery.placed:
            file = delivery.files[number]
            size, time = _size_and_time(file.location)
            # A redelivered file may have the size and the date of the one that it replaces.
            time += f" {touched}" if (touched := file.location.version().touched) else ""
            saved = earlier and earlier.get(key_of("file", file.name))
            before = _Known.model_validate_json(saved) if saved else None
            if before and (before.size, before.time) == (size, time):
                self._set(number, before)
                continue
            self._set(number, _Known(size=size, time=time, content=key_of(size, time, before and before.content)))
            self.changed.append(number)
            if before and before.size == size and before.sha256:
                self.doubtful.append(number)
                self._earlier[number] = before

    def _set(self, number: int, known: _Known) -> None:
        file, tile = self._delivery.files[number], self._delivery.tile(number)
        # A sidecar can move a tile or mask its cells.
        mask = _mask_of(file.location)
        sidecar = mask and _size_and_time(mask)
        self._known[number] = known
        self.versions[number] = key_of(file.name, known.content, tile.grid, tile.decoding, tile.flips, sidecar)

    def settle(self, engine: Engine) -> None:
        """Computes the checksums of the doubtful tiles, and counts those that match as unchanged."""
        digests = self._digests(self.doubtful, engine, CHECKING)
        pairs = zip(self.doubtful, digests, strict=True)
        same = {number for number, digest in pairs if digest == self._earlier[number].sha256}
        for number in same:
            self._set(number, self._known[number].model_copy(update={"content": self._earlier[number].content}))
        self.changed = [number for number in self.changed if number not in same]

    def _digests(self, numbers: Sequence[int], engine: Engine, name: str | None) -> list[str]:
        files = [self._delivery.files[number].location for number in numbers]
        return sha256_of(files, self._delivery.frame, engine, name)

    def file_ids(self, checksums: Mapping[int, Mapping[str, str]], engine: Engine) -> dict[int, str]:
        """Of every file. `checksums` are those of the pass, which has none of the files that it could not place."""
        files = self._delivery.files
        unplaced = [number for number, file in enumerate(files) if file.tile is None and not file.absent]
        digests = dict(zip(unplaced, self._digests(unplaced, engine, None), strict=True))
        digests |= {number: by_kind.get("sha256", "") for number, by_kind in checksums.items()}
        return {number: _file_id(file, digests.get(number, "")) for number, file in enumerate(files)}

    def record(self, number: int, sha256: str, store: SavedWork) -> None:
        known = self._known[number].model_copy(update={"sha256": sha256})
        store.put(key_of("file", self._delivery.files[number].name), known.model_dump_json().encode())


def _file_id(file: DeliveredFile, sha256: str) -> str:
    """What the sidecars say counts, and not their bytes: a GIS writes its statistics into one on opening the tile."""
    if file.absent:
        return file_id()
    content = sha256 or _size_and_time(file.location)
    if (header := file.header) is None:
        return file_id(content)
    numbers = [f"{number:.11g}" for number in (*(header.transform or ()), *header.nodata, header.scale, header.offset)]
    mask = _mask_of(file.location)
    return file_id(content, numbers, crss.label(header.crs), mask and mask.version().size)


def sha256_of(files: Sequence[Location], frame: Grid, engine: Engine, name: str | None) -> list[str]:
    """Computed by the workers, in a pass of this name. Empty for a file that has none."""
    nothing, starts = Surroundings(frame), range(0, len(files), _FILES_IN_A_TASK)
    works = [Work(_sha256, nothing, (files[start : start + _FILES_IN_A_TASK],)) for start in starts]
    return [digest for batch in engine.map(name, works) for digest in batch] if works else []


def _sha256(nothing: Surroundings, cache: ChunkCache, locations: Sequence[Location]) -> list[str]:
    digests = dict.fromkeys(locations, "")
    for location in locations:
        # A damaged one counts as changed.
        with contextlib.suppress(InputError):
            digests[location] = digests_of(location, ["sha256"]).get("sha256", "")
    return [digests[location] for location in locations]
