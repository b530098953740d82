"""The options of the lazy rasters."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from demcompare.options.flag import Flag
from demcompare.options.groups import Alignment, Dem, Pair, Trimming


@dataclass(frozen=True, kw_only=True)
class LazyOptions:
    chunk: Annotated[Annotated[int, Ge(64), Le(1 << 24)] | None, Flag("The edge of the array's chunks, in cells.")] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class DifferenceOptions(LazyOptions, Trimming, Pair, Alignment):
    pass


@dataclass(frozen=True, kw_only=True)
class TerrainOptions(LazyOptions, Dem):
    pass
