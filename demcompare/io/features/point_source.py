"""What every reader of points takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from demcompare.arrays import Array

BATCH = 1 << 20


@dataclass(frozen=True)
class Batch:
    x: Array
    y: Array
    z: Array
    """NaN where a point has no height; likewise x and y."""
    names: Array | None = None
    classes: Array | None = None
    passed_over: int = 0
    """Records that were read with these, but are of another lidar class."""


@dataclass(frozen=True)
class Columns:
    """What the user says of the columns: names, or numbers from 1."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    classes: str | None = None
    lidar_classes: Sequence[str] = ()
    swapped: bool = False


@dataclass(frozen=True)
class PointSource:
    name: str
    batches: Callable[[], Iterator[Batch]]
    crs: str = ""
    in_degrees: bool = False
    """Whether the headers say latitude and longitude."""
    unit: str | None = None
    columns: str = ""
    """Which were used, in words."""
    is_cloud: bool = False
    files: tuple[str, ...] = ()
    records: int = 0
    """How many there are to read, or 0 if only reading them tells."""
    ellipsoidal: bool = False
    """Whether the height's title says so."""
    epoch: float | None = None
