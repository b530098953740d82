"""A raster of any size, written by the tasks of a pass.

A `Raster` is small and goes to the workers. There each task gives its cells to a `Share`, which packs them. Tasks end
on multiples of the raster's `edge`, so no two of them meet in a chunk or a tile. The calling process keeps an
`Assembly` open around the pass, which makes the raster whole from what the tasks have sent or written.
"""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Protocol, TypeAlias

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.output.writers import Content
from demcompare.stats.tally import Summary

Message: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Destination:
    """Where a raster is written, until the run's result takes the place of the earlier one."""

    name: str
    """Of its file or store. The extension tells the form."""
    file: Path = field(repr=False)
    """For the GeoTIFF or the VRT, which the calling process writes."""
    folder: str = field(default="", repr=False)
    """For the tiles or the Zarr store, which workers write. It is a path or a URL."""
    mark: str = field(default_factory=lambda: f".run-{uuid.uuid4().hex}", repr=False)
    """The name of a file by which a worker knows that folder from another at the same path."""


class Share(Protocol):
    def add(self, window: Window, values: Array) -> None: ...

    def close(self) -> Summary:
        """Writes the rest, and gives an account of any files that it has made."""


class Assembly:
    def receive(self, message: Message) -> None:
        raise NotImplementedError

    def holds(self, summary: Summary) -> bool:
        """Whether the files that an earlier run gave an account of are still there."""
        return True

    def finish(self, summary: Summary) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Finished or not."""


@dataclass(frozen=True)
class Raster:
    destination: Destination
    content: Content

    sends: ClassVar[bool] = False
    """Whether tasks send their chunks to the calling process."""

    @staticmethod
    def edge_for(content: Content) -> int:
        raise NotImplementedError

    @property
    def edge(self) -> int:
        return self.edge_for(self.content)

    def share(self, send: Callable[[Message], None]) -> Share:
        """The "raster" of each message is the destination's name."""
        raise NotImplementedError

    def assembly(self) -> Assembly:
        raise NotImplementedError
