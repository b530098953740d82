"""How high water must rise to get from one place to another: over cells, and over a graph."""

import heapq

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine


@kernel
def flood_blocks(z: Array, blocks: Array, pools: Array, flooded: Array) -> int:
    """Number the pools, which are the connected cells of one block, and flood each from its lowest cell.

    Returns their count. The arrays have a frame of one cell, whose block is -1.

    z: float64[h, w]
    blocks: int64[h, w], -1 outside the water
    pools: int32[h, w], all -1; updated
    flooded: float64[h, w], all NaN; updated with the level at which the flood gets to each cell
    """
    width, count = z.shape[1], 0
    heights, block_of, pool_of, levels = z.reshape(-1), blocks.reshape(-1), pools.reshape(-1), flooded.reshape(-1)
    around = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    pending = np.empty(z.size, np.int64)
    for start in range(z.size):
        if block_of[start] < 0 or pool_of[start] >= 0:
            continue
        pending[0], waiting, lowest, pool_of[start] = start, 1, start, count
        while waiting:
            waiting -= 1
            cell = pending[waiting]
            if heights[cell] < heights[lowest]:
                lowest = cell
            for step in around:
                if block_of[cell + step] == block_of[start] and pool_of[cell + step] < 0:
                    pending[waiting], pool_of[cell + step] = cell + step, count
                    waiting += 1
        levels[lowest] = heights[lowest]
        shore = [(heights[lowest], lowest)]
        while shore:
            level, first = heapq.heappop(shore)
            pending[0], waiting = first, 1
            while waiting:
                waiting -= 1
                cell = pending[waiting]
                for step in around:
                    if pool_of[cell + step] == count and np.isnan(levels[cell + step]):
                        levels[cell + step] = max(level, heights[cell + step])
                        if heights[cell + step] > level:
                            heapq.heappush(shore, (heights[cell + step], cell + step))
                        else:
                            pending[waiting] = cell + step
                            waiting += 1
        count += 1
    return count


@kernel
def spill_basins(floors: Array, links: Array, rising: Array, to_lower: Array, to_lowest: Array) -> None:
    """Raise the water over a graph, and find the link over which each node first joins a lower node, and the lowest.

    floors: float64[nodes]
    links: int64[links, 2]
    rising: int64[links], the links in the order of their heights
    to_lower, to_lowest: int64[nodes], all -1; updated, but for the lowest node of each connected part
    """
    parents, joined = np.arange(len(floors)), np.arange(len(floors))
    spilled, count = np.empty(len(floors), np.int64), 0
    for link in rising:
        lower, upper = root_of(parents, links[link, 0]), root_of(parents, links[link, 1])
        if lower != upper:
            if floors[upper] < floors[lower] or (floors[upper] == floors[lower] and upper < lower):
                lower, upper = upper, lower
            parents[upper], joined[upper], to_lower[upper], spilled[count] = lower, lower, link, upper
            count += 1
    for index in range(count - 1, -1, -1):
        node = spilled[index]
        to_lowest[node] = to_lower[node] if to_lower[joined[node]] < 0 else to_lowest[joined[node]]


@subroutine
def root_of(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
