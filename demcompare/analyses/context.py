"""What every task of a pass knows about the whole."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from demcompare.geo.grid import Grid
from demcompare.geo.squares import Squares
from demcompare.inputs.groupings import Grouping
from demcompare.stats.refinement import Refinement

_MOST_SKETCHED = 10_000


@dataclass(frozen=True)
class Context:
    """What all blocks of a pass share. Nothing in it depends on the block size."""

    grid: Grid
    covered_cells: float
    """About how many cells have tiles, which sets the spacing of samples."""
    centre: float = 0.0
    max_dh: float | None = None
    group_centres: Mapping[str, float] = field(default_factory=dict)
    """Of the sketches of classes and other groups, by their names in a summary."""
    vegetated: tuple[float, ...] | None = None
    """The classes that are not open ground, if the user names any."""
    mapped: bool = True
    """Whether the accuracy map is wanted."""
    map_squares: Squares | None = None
    """Those that the user has chosen for it."""
    of_points: bool = False
    kept: bool = False
    """Whether the summaries are stored for a later run, and so must be small beside the data."""
    has_classes: bool = False
    groupings: tuple[Grouping, ...] = ()
    quantiles: tuple[float, ...] = ()
    resampled: tuple[bool, bool] = (False, False)
    """Whether the DEM is, and the reference."""
    smoothing: float = 0.01
    refinement: Refinement | None = None
    """For the exact pass."""
    gross_limit: tuple[float, float] = (0.0, math.inf)
    """For the search for gross errors: their rule's centre and threshold."""

    @property
    def maps_afterwards(self) -> bool:
        """Whether the chosen squares are too many for sketches, and so take a pass of their own."""
        squares = self.map_squares
        return (
            squares is not None and not self.of_points and self.covered_cells / math.prod(squares.edge) > _MOST_SKETCHED
        )
