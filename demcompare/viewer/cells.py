"""The answers about cells: a tile of the map, one cell, and a profile."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from demcompare.align.stack import DEM
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.kernels.terrain import gradient
from demcompare.viewer.bands import UNREAD, Inputs, TolerantCache

MOST_ON_A_SCREEN = 20_000_000
"""The stored cells that are read for one view, and for one profile. Beyond them the result's coarse layers serve."""
STRIDES = (1, 2, 4, 8)
"""The cells along a pixel of a tile."""
_TILE_PIXELS = 128
_MOST_IN_A_TILE = 1 << 20
"""Stored cells, at a stride of 1."""
_MOST_IN_A_REQUEST = 1 << 22
"""Stored cells, unless one tile has more."""
_PROFILE_POINTS = 4000
_CHUNK_EDGE = 512
"""Of the stored cells that are decoded for the sake of one, as a rule."""

InFull = Callable[[Callable[[str], Array]], Array]


class Cells:
    """Only one thread may use it."""

    def __init__(self, inputs: Inputs, layers: Mapping[str, InFull]) -> None:
        """`layers` give the cells of the map's rasters, by their names."""
        self.inputs, self.cache = inputs, TolerantCache()
        self.models = [name for name, band in inputs.bands.items() if band.is_model]
        needs = {name: _bands_of(in_full) for name, in_full in layers.items()}
        self._layers = {name: layers[name] for name, bands in needs.items() if bands <= inputs.bands.keys()}
        self._layers |= {name: functools.partial(band_named, name) for name in self.models}
        self.costs = {name: max(map(inputs.cost, needs.get(name, [name]))) for name in self._layers}
        """The stored cells for each cell of the grid, by the name of a layer or a model."""
        fitting = math.sqrt(_MOST_IN_A_TILE / max(self.costs.values(), default=1))
        self.edge = min(_TILE_PIXELS, 1 << max(int(math.log2(fitting)), 2))
        """The pixels along a tile."""

    def described(self) -> dict[str, Any]:
        return {
            "transform": list(self.inputs.grid.transform),
            "shape": self.inputs.grid.shape,
            "models": [[name, self.inputs.bands[name].title] for name in self.models],
            "costs": self.costs,
            "edge": self.edge,
            "strides": STRIDES,
            "budget": MOST_ON_A_SCREEN,
            "atOnce": _MOST_IN_A_REQUEST,
        }

    def all_tiles(self, stride: int) -> Window:
        rows, columns = (math.ceil(size / (self.edge * stride)) for size in self.inputs.grid.shape)
        return Window(0, rows, 0, columns)

    def may_read(self, layer: str, stride: int, count: int) -> bool:
        cells = count * (self.edge * stride) ** 2 * self.costs[layer]
        return cells <= (MOST_ON_A_SCREEN if count == 1 else _MOST_IN_A_REQUEST)

    def tiles(self, layer: str, stride: int, tiles: Window) -> tuple[Array, dict[str, Any]]:
        """These as one array of float32; and each row's metres along a pixel, with the reasons for any unread."""
        span, reasons, grid = self.edge * stride, set[str](), self.inputs.grid
        window = Window(*(side * span for side in tiles))
        read = functools.cache(lambda name: self.inputs.read(name, window, self.cache, reasons))
        with np.errstate(invalid="ignore"):
            values = self._layers[layer](read)
        if reasons:
            unread = np.any([read(name) == UNREAD for name in _bands_of(self._layers[layer])], axis=0)
            values = np.where(unread, UNREAD, values)
        steps = ground.steps(grid, np.minimum(np.arange(window.top, window.bottom, span) + span / 2, grid.shape[0] - 1))
        metres = (stride * np.column_stack([steps.along_row, steps.along_column])).tolist()
        return np.ascontiguousarray(_averaged(values, stride), "<f4"), {"metres": metres, "unread": sorted(reasons)}

    def cell(self, x: float, y: float) -> dict[str, Any]:
        """Each band's value by its name, or None. `unread` has those that are no void, with the reasons."""
        grid, unread = self.inputs.grid, dict[str, list[str]]()
        x = float(crss.unwrapped(np.array(x), grid.crs, grid.centre[0]))
        column, row = map(math.floor, grid.transform.invert(x, y))
        answer: dict[str, Any] = dict(zip("xy", grid.transform.apply(column + 0.5, row + 0.5), strict=True))
        slopes = {}
        for name, band in self.inputs.bands.items():
            reasons, margin = set[str](), int(band.is_model)
            (square,) = self.inputs.at(name, np.array([x]), np.array([y]), self.cache, reasons, margin)
            answer[name] = _number(square[margin, margin])
            unread |= {name: sorted(reasons)} if square[margin, margin] == UNREAD else {}
            if band.is_model:
                own, (east, north) = band.stack.grid, np.empty((2, 1, 1))
                own_row = own.transform.invert(x, y)[1] if crss.same(own.crs, grid.crs) else own.shape[0] / 2
                gradient(square, ground.steps(own, np.clip([own_row - 0.5], 0, own.shape[0])).to_gradient, east, north)
                slopes[name] = _number(np.hypot(east, north)[0, 0])
        # A run of several models has no DEM, and the first stands for it.
        answer.setdefault(DEM, answer[self.models[0]])
        titles = {name: band.title for name, band in self.inputs.bands.items()}
        units = {name: band.unit for name, band in self.inputs.bands.items()}
        about = {"titles": titles, "units": units, "unread": unread, "notices": self.inputs.notices}
        return answer | {"slopes": slopes} | about

    def profile(self, start: tuple[float, float], end: tuple[float, float]) -> dict[str, Any]:
        """The bands' own cells at even steps along a line: one for each cell, unless the line is too long for that."""
        grid, reasons = self.inputs.grid, set[str]()
        cells = float(np.abs(np.subtract(grid.transform.invert(*end), grid.transform.invert(*start))).max())
        cost = sum(map(self.inputs.cost, self.models))
        # Each chunk on the way is decoded, however few of its cells are used.
        is_long = cells * math.sqrt(cost) * _CHUNK_EDGE > MOST_ON_A_SCREEN
        count = min(math.ceil(cells) + 1, MOST_ON_A_SCREEN // _CHUNK_EDGE**2 if is_long else _PROFILE_POINTS)
        x, y = np.linspace(start, end, max(count, 2)).T
        units = np.array([ground.metres_per_unit_at(grid.crs, x[0], north) for north in y[:: len(y) // 32 + 1]])
        east, north = (np.interp(np.linspace(0, 1, len(x) - 1), np.linspace(0, 1, len(units)), u) for u in units.T)
        lines = []
        for name, band in self.inputs.bands.items():
            values = self.inputs.at(name, x, y, self.cache, reasons)[:, 0, 0]
            line = {"name": name, "title": band.title, "unit": band.unit, "isModel": band.is_model}
            lines.append(
                line | {"values": [*map(_number, values)], "unread": np.flatnonzero(values == UNREAD).tolist()}
            )
        return {
            "x": x.tolist(),
            "y": y.tolist(),
            "distance": np.append(0, np.cumsum(np.hypot(np.diff(x) * east, np.diff(y) * north))).tolist(),
            "everyCell": count > cells,
            "lines": lines,
            "unread": sorted(reasons),
        }


def band_named(name: str, read: Callable[[str], Array]) -> Array:
    return read(name)


def _bands_of(in_full: InFull) -> set[str]:
    """The names that it asks for."""
    names = set[str]()

    def read(name: str) -> Array:
        names.add(name)
        return np.ones(1)

    in_full(read)
    return names


def _number(value: float) -> float | None:
    """With the fewest digits that give it, since most are stored as float32: 118.95 and not 118.949997."""
    if not math.isfinite(value):
        return None
    return float(str(np.float32(value))) if np.float32(value) == value else float(f"{value:.10g}")


def _sums(values: Array, stride: int) -> Array:
    """Rows first and then by slices, which is many times quicker than a sum over two axes."""
    rows = values.reshape(-1, stride, values.shape[1]).sum(axis=1, dtype=np.float32)
    return np.asarray(sum(rows[:, start::stride] for start in range(stride)))


def _averaged(values: Array, stride: int) -> Array:
    """The mean of the cells under each pixel that have a value. One unread cell makes its pixel unread."""
    if stride == 1:
        return values
    if not np.isnan(sums := _sums(values, stride)).any():
        return sums / stride**2
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(_sums(np.where(known, values, 0), stride) / _sums(known, stride))
