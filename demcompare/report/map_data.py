"""A map in the form that the page's script reads.

It is JSON and binary arrays, deflated together and sent as base64. So no text of a user's can end the script, and no
value passes through an image, whose pixels a browser may alter. Positions are from the map's centre, as float32.
"""

import base64
import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.report.layers import FeatureLayer, Map, RasterLayer, Scale
from demcompare.report.pictures import shade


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

    def relief(self, grid: Grid, heights: Array) -> dict[str, Any]:
        light = np.where(np.isnan(heights), 0, 1 + np.round(shade(grid, heights) * 63))
        return self.grid(grid) | {"values": self.array(light, "u1")}

    def raster(self, layer: RasterLayer) -> dict[str, Any]:
        drawn = [] if layer.drawn_where is None else [layer.drawn_where]
        grid, (values, *drawn) = self.view.cells(layer.grid, layer.values, *drawn)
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
            "drawn": self.array(drawn[0] > 0, "u1") if drawn else None,
            "scale": asdict(colours) if isinstance(colours, Scale) else None,
            "kinds": [*map(asdict, colours)] if isinstance(colours, Sequence) else None,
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


def encoded(view: Map, tidy: Callable[[str], str]) -> str:
    """`tidy` takes local paths out of a text."""
    encoder = _Encoder(view)
    described = {
        "origin": encoder.origin.tolist(),
        "size": np.subtract(view.bounds[2:], view.bounds[:2]).tolist(),
        "metres": ground.metres_per_unit_at(view.crs, *encoder.origin),
        "inDegrees": bool(crss.full_turn(view.crs)),
        "startsBare": view.starts_bare,
        "relief": view.relief and encoder.relief(*view.relief),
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
