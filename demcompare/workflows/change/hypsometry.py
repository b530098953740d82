"""The table of each zone's area and change by band of height."""

from __future__ import annotations

import numpy as np

from demcompare.arrays import Array
from demcompare.workflows.change.bands import ROUND_STEPS, ZoneBands

HYPSOMETRY = "hypsometry"
COLUMNS = "zone", "from", "to", "area", "valid_fraction", "mean"
_MOST_BANDS, _MOST_ROWS, _BANDS_OF_MANY = 50, 200_000, 3
"""Of any one zone; in all; and for each zone, if that gives more rows."""
_NEGLIGIBLE = 1e-6


def hypsometry(bands: ZoneBands, areas: Array) -> Array:
    """A row for each of the `COLUMNS`, with each zone as its place in the layer.

    All zones get the same bands. A last entry without heights holds any area whose height neither model has.
    """
    most_rows = max(_MOST_ROWS, _BANDS_OF_MANY * len(areas))
    for step in ROUND_STEPS[np.isclose(ROUND_STEPS / bands.step, np.round(ROUND_STEPS / bands.step))].tolist():
        coarse = bands.coarsened(step)
        if len(coarse.zones) <= most_rows and np.bincount(coarse.zones, minlength=1).max() <= _MOST_BANDS:
            break
    valid, rest = coarse.sums["valid"], areas - coarse.by_zone(coarse.areas, len(areas))
    lacking = np.flatnonzero(rest > _NEGLIGIBLE * areas)
    edges = (np.round(coarse.step * (coarse.numbers + end), 6) for end in (0, 1))
    means = coarse.sums["volume"] / np.where(valid > 0, valid, np.nan)
    banded = np.array([coarse.zones, *edges, coarse.areas, valid / coarse.areas, means])
    table = np.hstack([banded, np.broadcast_arrays(lacking, np.nan, np.nan, rest[lacking], 0, np.nan)])
    return table[:, np.argsort(table[0], kind="stable")]
