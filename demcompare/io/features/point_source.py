"""What every reader of points takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.io.features.point_types import PointType, types_of

BATCH = 1 << 20
"""The most records that are held at once, and about how many make a partition."""
VECTORS = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".kmz", ".gml", ".gdb", ".sqlite", ".dxf", ".gpx")
Bounds: TypeAlias = tuple[tuple[float, float], tuple[float, float]]
"""The lowest and the highest x, and those of y."""


@dataclass(frozen=True)
class Batch:
    x: Array
    y: Array
    z: Array
    """NaN where a point has no height; likewise x and y."""
    names: Array | None = None
    classes: Array | None = None
    passed_over: Sequence[int] = ()
    """For each lidar class, how many records were read with these but are not wanted."""
    outside: int = 0
    """Points that were read with these, and dropped since they lie beyond the DEM."""
    poor: Array | None = None
    """Which fail the product's quality rule."""
    tracks: Array | None = None
    """For altimetry, each point's place in `track_names`."""
    track_names: Sequence[tuple[str, str]] = ()
    """The granule and the beam."""
    types: Array | None = None
    """Each one's `PointType`, if they were asked for and a column has them."""

    @property
    def records(self) -> int:
        return len(self.x) + self.outside + sum(self.passed_over)

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def with_types(self, labels: Array | None) -> Batch:
        """Control and bathymetric points are left out, so they make no class."""
        if labels is None:
            return self
        types = types_of(labels)
        classes = (
            None
            if self.classes is None
            else np.where(np.isin(types, (PointType.CONTROL, PointType.BVA)), "", self.classes.astype(object))
        )
        return replace(self, types=types, classes=classes)

    def only(self, chosen: Array | slice) -> Batch:
        return replace(self, **{name: column[chosen] for name, column in self._arrays.items()})

    @classmethod
    def joined(cls, parts: Sequence[Batch]) -> Batch:
        """Batches of altimetry as one, with their tracks renumbered."""
        firsts = np.cumsum([0, *(len(part.track_names) for part in parts)])
        parts = [replace(part, tracks=part.tracks + first) for part, first in zip(parts, firsts, strict=False)]
        arrays: dict[str, Any] = {
            name: np.concatenate([part._arrays[name] for part in parts]) for name in parts[0]._arrays
        }
        return cls(**arrays, track_names=[name for part in parts for name in part.track_names])


@dataclass(frozen=True)
class Partition:
    """A part of a source that one task reads by itself. How a source is cut depends on nothing but the source."""

    read: Callable[[int], Iterator[Batch]]
    """Takes the size of a batch. It is sent to a worker, so it holds no points but the partition's own."""
    records: int = 0
    """About how many it has, or 0 if only reading them tells."""
    bounds: Bounds | None = None
    """As a header states them, which may be wrong."""


def runs_of(sizes: Sequence[int], most: int, longest: int = BATCH) -> list[range]:
    """Neighbouring parts, such as row groups, taken together while they have no more than `most` records."""
    starts, held = list[int](), 0
    for index, size in enumerate(sizes):
        if not starts or held + size > most or index - starts[-1] == longest:
            starts.append(index)
            held = 0
        held += size
    return list(map(range, starts, [*starts[1:], len(sizes)]))


@dataclass(frozen=True)
class Columns:
    """What the user says of the columns: names, or numbers from 1."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    classes: str | None = None
    lidar_classes: Sequence[str] = ()
    swapped: bool = False
    any_quality: bool = False
    types: bool = False
    """Whether to look for a column of NVA, VVA and Control."""
    types_as_classes: bool = False


@dataclass(frozen=True)
class PointSource:
    name: str
    partitions: Sequence[Partition]
    crs: str = ""
    in_degrees: bool = False
    """Whether the headers say latitude and longitude."""
    unit: str | None = None
    columns: str = ""
    """The columns that were used, in words."""
    is_cloud: bool = False
    is_altimetry: bool = False
    files: tuple[str, ...] = ()
    records: int = 0
    """How many there are to read, or 0 if only reading them tells."""
    ellipsoidal: bool = False
    """Whether the height's title says that it is above the ellipsoid."""
    epoch: float | None = None
    has_classes: bool = False

    @property
    def expected_records(self) -> int:
        """An estimate where the number is not known, and 0 if there is not even that."""
        return self.records or sum(partition.records for partition in self.partitions)

    def batches(self) -> Iterator[Batch]:
        """All points in order, read by the calling process."""
        points, lidar_classes = 0, set[int]()
        for batch in (batch for partition in self.partitions for batch in partition.read(BATCH)):
            points += len(batch.x)
            lidar_classes.update(np.flatnonzero(batch.passed_over).tolist())
            yield batch
        self.check_lidar_class(points, sorted(lidar_classes))

    def check_lidar_class(self, points: int, passed_over: Sequence[int]) -> None:
        """Call after all is read. `passed_over` are the classes of the records that were not wanted."""
        if self.is_cloud and not points:
            present = ", ".join(map(str, passed_over)) or "none"
            raise InputError(
                f"{self.name} has no point of the wanted class; its classes are {present}. Choose with --lidar-class."
            )
