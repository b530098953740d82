"""Things that are linked, in groups."""

import numpy as np

from demcompare.arrays import Array


def connected(count: int, first: Array, second: Array) -> Array:
    """A label for each of so many things, which is the same for those that the pairs link, however indirectly."""
    from scipy import sparse

    links = sparse.coo_array((np.ones(len(first)), (np.asarray(first, int), np.asarray(second, int))), (count, count))
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1])
