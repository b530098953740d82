"""A map in the form that the page's script reads.

It is JSON and binary arrays, deflated together and sent as base64. So no text of a user's can end the script, and no
value passes through an image, whose pixels a browser may alter. Positions are from the map's centre, as float32.
"""

import base64
import json
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.report.layers import Closeup, FeatureLayer, Map, RasterLayer, Scale, grid_of
from demcompare.report.pictures import data_url, shade

_MOST_CLOSEUP_VALUES = 400_000
_MOST_LOSSLESS_PIXELS = 128 * 128


class _Encoder:
    def __init__(self, view: Map) -> None:
        self.view, self.parts, self._size = view, list[bytes](), 0
        self.origin = np.add(view.bounds[:2], view.bounds[2:]) / 2

    def array(self, values: Array, dtype: str) -> list[Any]:
        """Stores an array, and gives its type, offset and length. Its bytes are shuffled, which deflates better."""
        flat = np.ascontiguousarray(values, f"<{dtype}").ravel()
        self.parts.append(flat.view(np.uint8).reshape(-1, flat.itemsize).T.tobytes())
        self._size += flat.nbytes
        return [dtype, self._size - flat.nbytes, flat.size]

    def grid(self, grid: Grid) -> dict[str, Any]:
        a, b, c, d, e, f = grid.transform
        return {"shape": grid.shape, "transform": [a, d, b, e, c - self.origin[0], f - self.origin[1]]}

    def relief(self, grid: Grid, heights: Array, *, with_heights: bool) -> dict[str, Any]:
        light = np.where(np.isnan(heights), 0, 1 + np.round(shade(grid, heights) * 63))
        arrays = {"values": self.array(light, "u1"), "heights": self.array(heights, "f4") if with_heights else None}
        return self.grid(grid) | arrays

    def raster(self, layer: RasterLayer) -> dict[str, Any]:
        unknown = np.isnan(layer.values)
        void = unknown if layer.void is None else layer.void
        clear = ~void & (unknown if layer.drawn_where is None else unknown | ~layer.drawn_where)
        grid, (values, clear) = self.view.cells(layer.grid, layer.values, clear)
        known, colours = values[np.isfinite(values)], layer.colours
        # Half floats keep three digits of the distance from the median. Counts, and sizes near 0, need more.
        halves = isinstance(colours, Scale) and colours.low < 0 and len(known) and np.ptp(known) < 6e4
        offset = float(np.median(known[:: 1 + len(known) // 1000])) if halves else 0.0
        return self.grid(grid) | {
            "name": layer.name,
            "caption": layer.caption,
            "values": self.array(values - offset, "f2" if halves else "f4"),
            "offset": offset,
            "fitted": layer.fitted,
            "clear": self.array(clear > 0, "u1") if (clear > 0).any() else None,
            "clearAtZero": layer.void is not None,
            "sample": _sample(layer, is_warped=grid is not layer.grid),
            "scale": asdict(colours) if isinstance(colours, Scale) else None,
            "kinds": [*map(asdict, colours)] if isinstance(colours, Sequence) else None,
        }

    def _nearly(self, grid: Grid) -> dict[str, Any]:
        """A small grid in any CRS, as the one on the map that has three of its corners."""
        height, width = grid.shape
        x, y = grid.transform.apply(np.array([0, width, 0]), np.array([0, 0, height]))
        corner, right, below = self.view.positions(x, y, grid.crs)
        steps = [*(right - corner) / width, *(below - corner) / height]
        return {"shape": grid.shape, "transform": [*steps, *corner - self.origin]}

    def closeup(self, closeup: Closeup, most_values: int) -> dict[str, Any]:
        """Of many close-ups, each keeps the values of its middle only."""
        edge = math.isqrt(most_values // max(len(closeup.values), 1))
        middle = Window(0, edge, 0, edge).moved(*((size - edge) // 2 for size in closeup.grid.shape))
        middle = middle.clipped(closeup.grid.window)
        bands = [
            self._nearly(closeup.grid.cut(middle)) | {"name": name, "values": self.array(values[middle.slices], "f4")}
            for name, values in closeup.values.items()
        ]
        return self._nearly(closeup.grid) | {
            "caption": closeup.caption,
            "address": data_url(closeup.pixels, lossy=closeup.grid.cells > _MOST_LOSSLESS_PIXELS),
            "bands": bands,
            "of": closeup.place and (closeup.place - self.origin).tolist(),
        }

    def _placed(self, points: Array) -> list[Any]:
        with np.errstate(over="ignore"):
            return self.array(points - self.origin, "f4")

    def features(self, layer: FeatureLayer, tidy: Callable[[str], str]) -> dict[str, Any]:
        geometry: dict[str, Any]
        if layer.features.outlines is None:
            geometry = {"points": self._placed(self.view.points(layer.features))}
            if arrows := layer.arrows():
                geometry |= {"arrows": self.array(arrows[0], "f4"), "typical": arrows[1]}
        else:
            vertices, starts, owners = self.view.rings(layer.features)
            geometry = {"points": self._placed(vertices)}
            geometry |= {"starts": self.array(starts, "u4"), "owners": self.array(owners, "u4")}
        return geometry | {
            "name": layer.name,
            "caption": layer.caption,
            "kinds": [*map(asdict, layer.kinds)],
            "kindOf": self.array(layer.kind_numbers, "u1"),
            "facts": [[name, [*map(tidy, texts)]] for name, texts in layer.facts.items()],
            "shown": layer.shown,
            "crosses": layer.crosses,
        }


def _sample(layer: RasterLayer, *, is_warped: bool) -> dict[str, Any] | None:
    """Which column and row of the cells under each value it was taken from. A stride of 0 says that this is lost."""
    if layer.sample_of is None:
        return None
    cells = grid_of(layer.sample_of)
    stride = 0 if is_warped else round(layer.grid.cell_size[0] / cells.cell_size[0])
    first = [min(stride, size) // 2 for size in cells.shape[::-1]]
    return None if stride == 1 else {"stride": stride, "first": first}


def encoded(view: Map, tidy: Callable[[str], str], *, with_heights: bool = False) -> str:
    """`tidy` takes local paths out of a text. The relief is only shading, unless it is `with_heights`."""
    encoder, closeups = _Encoder(view), list(view.closeups())
    described = {
        "origin": encoder.origin.tolist(),
        "size": np.subtract(view.bounds[2:], view.bounds[:2]).tolist(),
        "metres": ground.metres_per_unit_at(view.crs, *encoder.origin),
        "inDegrees": bool(crss.full_turn(view.crs)),
        "startsBare": view.starts_bare,
        "cells": view.grid and encoder.grid(view.grid),
        "cell": min(ground.central_cell_size(view.grid)) if view.grid else 0,
        "relief": view.relief and encoder.relief(*view.relief, with_heights=with_heights),
        "closeups": [encoder.closeup(closeup, _MOST_CLOSEUP_VALUES // len(closeups)) for closeup in closeups],
        "rasters": [encoder.raster(layer) for layer in view.layers if isinstance(layer, RasterLayer)],
        "features": [
            encoder.features(layer, tidy)
            for layer in view.layers
            if isinstance(layer, FeatureLayer) and len(layer.features)
        ],
    }
    head = json.dumps(described, separators=(",", ":")).encode()
    content = b"".join([len(head).to_bytes(4, "little"), head, *encoder.parts])
    return base64.b64encode(zlib.compress(content, 1)).decode()
