"""Rivers as a graph, in which one can tell how high water must rise to get from one place to another.

A node is a pool: the connected cells of a river within a square of about half its width. A link joins two pools, and
its height is that of the lowest way between their lowest cells. So a barrier counts however thin it is, but only if it
reaches from bank to bank. No direction of flow is assumed. Water may come and go at every end of the shape, and
wherever a river meets other water, a void or the edge of the delivery.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags
from demcompare.kernels.flooding import flood_blocks, spill_basins
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import CellWindow
from demcompare.workflows.accept.checks.sea import grown
from demcompare.workflows.accept.checks.water_bodies import LAND, SHORE, Bodies, WaterCells, is_uniform
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

_LEAST_BLOCK, _LARGEST_BLOCK = 4, 64
_POOL = np.dtype([("polygon", "<i4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("floor", "<f4"), ("is_open", "?")])
_LINK = np.dtype([("first", "<i4"), ("second", "<i4"), ("z", "<f4")])
_GATE = np.dtype([("pool", "<i4"), ("side", "i1"), ("box", "<i4", 4), ("z", "<f4")])
"""Where a pool touches the edge of its window. Opposite sides have opposite numbers, and the box is a line."""
_LEAST_TRENCH, _FLAT_FLOOR = 0.3, 0.2
"""The quartiles of a pool with a trench are so many metres apart, and its lowest cell is within this share of that."""
_LEAST_ARM, _END_ZONE = 0.75, 1.25
"""In widths of the river: how far an end must stick out, and how far back from its tip it reaches."""
_GATES_APART = 1.5
"""Cells. Tiles may share a line of cells."""


class Pools(NamedTuple):
    """The graph of one window, in the tile's cells, as the bytes of arrays of _POOL, _LINK and _GATE."""

    pools: bytes
    links: bytes
    gates: bytes


class RiverPools(CellMeasure[Pools | None, list[Pools]]):
    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> dict[int, int]:
        """The edge of the squares, for each polygon that is a river."""
        if inspection.expected.water is None:
            return {}
        bodies = inspection.derived(Bodies)
        return {
            polygon: min(max(round(bodies.widths[polygon] / 2), _LEAST_BLOCK), _LARGEST_BLOCK)
            for polygon in bodies.rivers_in(number)
        }

    def of_window(self, cells: CellWindow) -> Pools | None:
        if not self.parameters or (water := WaterCells.of(cells)) is None:
            return None
        # LAND takes the last.
        edge_of = np.zeros(max(water.polygons.max(), *self.parameters) + 2, np.int32)
        edge_of[list(self.parameters)] = list(self.parameters.values())
        is_river, void = (edge_of > 0)[water.polygons], np.isnan(water.z)
        rows, columns = np.nonzero(is_river & is_uniform(is_river, 1) & ~void)
        if not len(rows):
            return None
        polygons, z = water.polygons[rows, columns].astype(np.int64), water.z[rows, columns].astype(np.float64)
        edges, y, x = edge_of[polygons], rows + water.top, columns + water.left
        blocks = polygons << 32 | (y // edges & 0xFFFF) << 16 | x // edges & 0xFFFF
        pool_of, flooded, links = _flooded(water.z.shape, rows, columns, z, blocks)
        sizes = np.bincount(pool_of)
        rising, firsts = np.lexsort((z, pool_of)), np.cumsum(sizes) - sizes
        lowest, lower, typical = (rising[firsts + (share * sizes).astype(int)] for share in (0, 0.25, 0.75))
        pools, spread = np.zeros(len(sizes), _POOL), z[typical] - z[lower]
        # Above the median, so that neither noise nor a cove in a steep river makes a hollow.
        pools["polygon"], pools["z"] = polygons[typical], z[typical]
        pools["x"], pools["y"] = (np.bincount(pool_of, along) / sizes + 0.5 for along in (x, y))
        has_trench = (
            (spread > _LEAST_TRENCH) & (z[lower] - z[lowest] < _FLAT_FLOOR * spread) & (sizes > _LEAST_BLOCK**2)
        )
        is_sliver = sizes < np.maximum(edges[typical] ** 2 // 8, _LEAST_BLOCK)
        pools["floor"] = np.select([is_sliver, has_trench], [np.inf, z[lower]], z[typical])
        if (elsewhere := (water.polygons != LAND) & (void | ~is_river)).any():
            beside = grown(elsewhere, SHORE + 1)[rows, columns]
            # A few void cells are no way out.
            pools["is_open"] = np.bincount(pool_of, beside) >= np.minimum(sizes / 2, 4 * edges[typical])
            pools["is_open"][pool_of[grown(elsewhere & ~is_river, SHORE + 1)[rows, columns]]] = True
        top, bottom, left, right = cells.window
        sides = {-1: y == top, 1: y == bottom - 1, -2: x == left, 2: x == right - 1}
        gates = [_gates(side, pool_of[on], x[on], y[on], flooded[on]) for side, on in sides.items()]
        return Pools(pools.tobytes(), links.tobytes(), b"".join(gates))

    def result(self) -> list[Pools]:
        return [part for part in self.parts if part is not None]


def _flooded(
    shape: tuple[int, ...], rows: Array, columns: Array, z: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """Each of these cells' pool and the level at which it is flooded, and the links."""
    framed = shape[0] + 2, shape[1] + 2
    places = (rows + 1) * framed[1] + columns + 1
    heights, block_of = np.empty(framed), np.full(framed, -1, np.int64)
    pools, levels = np.full(framed, -1, np.int32), np.full(framed, np.nan)
    heights.ravel()[places], block_of.ravel()[places] = z, blocks
    count = flood_blocks(heights, block_of, pools, levels)
    pool_of, flooded, pairs, passes = pools.ravel()[places], levels.ravel()[places], [], []
    for step in (1, framed[1] - 1, framed[1], framed[1] + 1):
        beyond = pools.ravel()[places + step]
        across = np.flatnonzero((beyond >= 0) & (beyond != pool_of))
        first, second = np.sort([pool_of[across], beyond[across]], axis=0).astype(np.int64)
        pairs.append(first * count + second)
        passes.append(np.maximum(flooded[across], levels.ravel()[places[across] + step]))
    distinct, link_of = np.unique(np.concatenate(pairs), return_inverse=True)
    links = np.zeros(len(distinct), _LINK)
    links["first"], links["second"] = np.divmod(distinct, count)
    links["z"] = _least(link_of, np.concatenate(passes), len(distinct))
    return pool_of, flooded, links


def _least(groups: Array, values: Array, count: int) -> Array:
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, values.astype(np.float64))
    return least


def _gates(side: int, pool_of: Array, x: Array, y: Array, flooded: Array) -> bytes:
    pools, gate_of = np.unique(pool_of, return_inverse=True)
    gates = np.zeros(len(pools), _GATE)
    left, top, right, bottom, gates["z"] = (_least(gate_of, end, len(pools)) for end in (x, y, -x - 1, -y - 1, flooded))
    right, bottom = -right, -bottom
    lines = {-1: (left, top, right, top), 1: (left, bottom, right, bottom), -2: (left, top, left, bottom)}
    gates["pool"], gates["side"] = pools, side
    gates["box"] = np.column_stack(lines.get(side, (right, top, right, bottom)))
    return gates.tobytes()


def spills(floors: Array, links: Array, heights: Array) -> tuple[Array, Array]:
    """The link over which rising water first joins each node to a lower one, and to the lowest. -1 for the lowest."""
    to_lower, to_lowest = np.full((2, len(floors)), -1, np.int64)
    rising = np.argsort(heights, kind="stable")
    spill_basins(floors.astype(np.float64), np.ascontiguousarray(links, np.int64), rising, to_lower, to_lowest)
    return to_lower, to_lowest


@dataclass
class Network:
    """All rivers of the delivery. Get it with `inspection.derived(Network)`, and only if there is water."""

    inspection: Inspection

    def __post_init__(self) -> None:
        parts = [(number, part) for number, parts in self.inspection.of(RiverPools).items() for part in parts]
        pools, links, gates = (
            np.frombuffer(bytearray().join(part[index] for _, part in parts), kind)
            for index, kind in enumerate((_POOL, _LINK, _GATE))
        )
        counts = np.array([list(map(len, part)) for _, part in parts], int).reshape(-1, 3)
        counts //= _POOL.itemsize, _LINK.itemsize, _GATE.itemsize
        firsts = np.cumsum(counts[:, 0]) - counts[:, 0]
        self.tiles: Array = np.repeat(np.array([number for number, _ in parts], int), counts[:, 0])
        self.polygons: Array = pools["polygon"]
        self.levels: Array = pools["z"].astype(np.float64)
        self.floors: Array = pools["floor"].astype(np.float64)
        """What a rise is counted from. Infinite for a sliver on the bank, which says too little of the water."""
        self.widths: Array = np.maximum(self.inspection.derived(Bodies).widths[self.polygons], 2 * _LEAST_BLOCK)
        self.places: Array = self._on_frame(self.tiles, np.column_stack([pools["x"], pools["y"]]))
        gates["pool"] += np.repeat(firsts, counts[:, 2]).astype(np.int32)
        facing, unfaced = self._facing(gates)
        within = np.column_stack([links["first"], links["second"]]) + np.repeat(firsts, counts[:, 1])[:, None]
        self.links: Array = np.vstack([within, gates["pool"][facing]])
        self.passes: Array = np.append(links["z"], gates["z"][facing].max(axis=1, initial=-np.inf)).astype(np.float64)
        self.crossings: tuple[Array, Array] = self.tiles[gates["pool"][facing]], gates["z"][facing]
        """For each link between two windows: the two tiles, and the water's height on either side."""
        self.is_open: Flags = pools["is_open"] | np.isin(np.arange(len(pools)), gates["pool"][unfaced])

    def _on_frame(self, tiles: Array, points: Array) -> Array:
        """The points of one tile follow one another."""
        numbers, firsts = np.unique(tiles, return_index=True)
        own = map(shapely.multipoints, np.split(points.astype(np.float64), firsts[1:]))
        return np.asarray(shapely.get_coordinates(list(map(self.inspection.delivery.on_frame, numbers.tolist(), own))))

    def _facing(self, gates: Array) -> tuple[Array, Flags]:
        """The pairs of gates that lead into each other, and the gates beyond which the river is not known."""
        ends = self._on_frame(np.repeat(self.tiles[gates["pool"]], 2), gates["box"].reshape(-1, 2))
        lines = shapely.linestrings(ends.reshape(-1, 2, 2))
        # Where a bank crosses the edge, the two sides differ by a few cells.
        reach = np.minimum(self.widths[gates["pool"]] / 2, _LARGEST_BLOCK)
        first, second = shapely.STRtree(lines).query(lines, "dwithin", reach)
        opposite = gates["side"][first] == -gates["side"][second]
        first, second = first[opposite], second[opposite]
        meet = (first < second) & shapely.dwithin(lines[first], lines[second], _GATES_APART)
        return np.column_stack([first[meet], second[meet]]), ~np.isin(np.arange(len(gates)), first)

    @cached_property
    def graph(self) -> Any:
        """A sparse matrix with the number of each link plus 1, both ways."""
        from scipy import sparse

        count, (first, second) = len(self.levels), self.links.T
        pairs, once = np.unique(np.append(first * count + second, second * count + first), return_index=True)
        return sparse.csr_array((once % max(len(first), 1) + 1, np.divmod(pairs, max(count, 1))), (count, count))

    @cached_property
    def at_an_end(self) -> Flags:
        """The pools near the tip of an arm, which is where the distance from another tip peaks."""
        from scipy import sparse

        if not len(self.levels):
            return np.zeros(0, bool)
        lengths = self.graph.astype(np.float64)
        lengths.data = np.hypot(*np.diff(self.places[self.links], axis=1)[:, 0].T)[self.graph.data - 1] + 1e-3

        def distances(sources: Array) -> Array:
            return np.asarray(sparse.csgraph.dijkstra(lengths, indices=sources, min_only=True))

        systems = connected(len(self.levels), *self.links.T)
        firsts = np.unique(systems, return_index=True)[1]
        starts = np.lexsort((distances(firsts), systems))[np.cumsum(np.bincount(systems)) - 1]
        along = distances(starts)
        forks = np.append(along[self.links].min(axis=1, initial=np.inf), -np.inf)
        arms = along - forks[spills(-along, self.links, -forks[:-1])[0]]
        tips = np.union1d(starts, np.flatnonzero(arms > _LEAST_ARM * self.widths))
        return np.asarray(distances(tips) <= _END_ZONE * self.widths)
