"""What every task of a pass knows about the whole."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from demcompare.geo.grid import Grid
from demcompare.stats.refinement import Refinement


@dataclass(frozen=True)
class Context:
    """What all blocks of a pass share. Nothing in it depends on the block size."""

    grid: Grid
    covered_cells: float
    """About how many cells have tiles, which sets the spacing of samples."""
    centre: float = 0.0
    max_dh: float | None = None
    class_centres: Mapping[float, float] = field(default_factory=dict)
    vegetated: tuple[float, ...] | None = None
    """The classes that are not open ground, if the user names any."""
    mapped: bool = True
    """Whether the accuracy map is wanted."""
    has_classes: bool = False
    resampled: tuple[bool, bool] = (False, False)
    """Whether the DEM is, and the reference."""
    smoothing: float = 0.01
    refinement: Refinement | None = None
    """For the exact pass."""
    gross_limit: tuple[float, float] = (0.0, math.inf)
    """For the search for gross errors: their rule's centre and threshold."""
