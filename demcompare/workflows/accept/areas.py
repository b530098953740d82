"""Faults that cover an area: where to sample them, how to join their pieces, and how to keep their outlines small."""

from collections import defaultdict
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.window import Window

_MOST_CORNERS = 100


def fullest_square(weights: Array, edge: int) -> Window:
    """The square with the highest sum, cut short if the array is."""
    height, width = min(edge, len(weights)), min(edge, weights.shape[1])
    sums = np.pad(weights, (1, 0)).cumsum(axis=0).cumsum(axis=1)
    sums = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    return Window.of((height, width)).moved(*divmod(int(sums.argmax()), sums.shape[1]))


def adjoining(outlines: Array, within: float) -> list[list[int]]:
    """The indices of the outlines, in groups that are linked by gaps of at most `within`."""
    from scipy.sparse import coo_array, csgraph

    groups = defaultdict(list)
    pairs = shapely.STRtree(outlines).query(outlines, "dwithin", within)
    links = coo_array((np.ones(pairs.shape[1]), pairs), shape=(len(outlines),) * 2)
    for index, label in enumerate(csgraph.connected_components(links, directed=False)[1].tolist()):
        groups[label].append(index)
    return list(groups.values())


def simplified(outline: Any) -> Any:
    """Few corners, since the caller holds the outlines of all tiles."""
    tolerance = 2
    while shapely.get_num_coordinates(outline) > _MOST_CORNERS:
        outline, tolerance = outline.buffer(tolerance, 1).buffer(-tolerance, 1).simplify(tolerance), 2 * tolerance
    return outline
