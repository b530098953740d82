"""What every reader of points takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
    outside: int = 0
    """Points that were read with these, and dropped since they lie beyond the DEM."""
    poor: Array | None = None
    """Which fail the product's quality rule."""
    tracks: Array | None = None
    """For altimetry, each point's place in `track_names`."""
    track_names: Sequence[tuple[str, str]] = ()
    """The granule and the beam."""

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    def only(self, chosen: Array) -> Batch:
        return replace(self, **{name: each[chosen] for name, each in self._arrays.items()})

    @classmethod
    def joined(cls, parts: Sequence[Batch]) -> Batch:
        """Of altimetry."""
        firsts = np.cumsum([0, *(len(each.track_names) for each in parts)])
        parts = [replace(each, tracks=each.tracks + first) for each, first in zip(parts, firsts, strict=False)]
        arrays: dict[str, Any] = {
            name: np.concatenate([each._arrays[name] for each in parts]) for name in parts[0]._arrays
        }
        return cls(
            **arrays,
            outside=sum(each.outside for each in parts),
            track_names=[name for each in parts for name in each.track_names],
        )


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
    parts: Sequence[Sequence[Callable[[], Batch]]] = ()
    """For altimetry, the readers of each batch, which workers can call."""
