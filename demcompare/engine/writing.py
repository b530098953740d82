"""A pass whose tasks write rasters."""

import contextlib
from collections.abc import Callable, Sequence

from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.io.output.raster import Assembly, Message, Raster
from demcompare.stats.tally import Summary


def reduce_writing(
    engine: Engine,
    name: str,
    works: Sequence[Work[Summary]],
    cells: Sequence[int],
    key: Callable[[], str],
    rasters: Sequence[Raster],
) -> Summary:
    """As `Engine.reduce`. When it returns, the rasters are whole.

    A resumed pass finds the chunks of a GeoTIFF in the saved work, and the files that workers wrote where they were.
    """
    assemblies: dict[str, Assembly] = {}

    def receive(message: Message) -> None:
        assemblies[str(message["raster"][0])].receive(message)

    def intact(summary: Summary) -> bool:
        return all(assembly.holds(_without_riders(summary)) for assembly in assemblies.values())

    with contextlib.ExitStack() as stack:
        for raster in rasters:
            assemblies[raster.destination.name] = stack.enter_context(contextlib.closing(raster.assembly()))
        sends = any(raster.sends for raster in rasters)
        summary = engine.reduce(name, works, cells, key, receive if sends else None, replayed=sends, intact=intact)
        for assembly in assemblies.values():
            assembly.finish(_without_riders(summary))
    return summary


def _without_riders(summary: Summary) -> Summary:
    return {name.split(":", 1)[-1]: tally for name, tally in summary.items()}
