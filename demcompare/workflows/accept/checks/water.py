"""Bodies of water that are not flat within a tile."""

import functools
import math
import re
from collections.abc import Iterator

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.stats.distribution import Distribution
from demcompare.stats.tally import Tally
from demcompare.workflows.accept.cells import CellWindow, nearest_the_middle
from demcompare.workflows.accept.expected import Shapes
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_RIVER = re.compile(r"river|stream|creek|canal|brook|fluss|rivi.re|r.o\b|vandl.b|elv\b", re.IGNORECASE)
_LEAST_CELLS, _MOST_RANGE = 10, 0.1


class WaterLevels(CellMeasure[dict[int, tuple[Tally, int, int]], list[tuple[int, float, int, int]]]):
    """Each polygon's number, the range from its 5% to its 95% height, and the row and column of one of its cells."""

    def of_window(self, cells: CellWindow) -> dict[int, tuple[Tally, int, int]]:
        """Heights are in tenths of a millimetre."""
        bodies: dict[int, tuple[Tally, int, int]] = {}
        if cells.water is None:
            return bodies
        z, window = cells.z, cells.window
        polygons = cells.water if cells.ordered is None else np.where(cells.ordered, cells.water, np.nan)
        rows, columns = np.nonzero(~np.isnan(polygons + z))
        owners, levels = polygons[rows, columns].astype(np.int64), np.round(z[rows, columns] * 1e4).astype(np.int64)
        for polygon, members in by_group(owners, np.arange(len(owners))).items():
            middle = members[nearest_the_middle(rows[members], columns[members])]
            tally = Tally.of(*np.unique(levels[members], return_counts=True))
            place = int(rows[middle]) + window.top, int(columns[middle]) + window.left
            bodies[polygon] = tally, *place
        return bodies

    def result(self) -> list[tuple[int, float, int, int]]:
        bodies: dict[int, tuple[Tally, int, int]] = {}
        for part in self.parts:
            for polygon, body in part.items():
                earlier = bodies.get(polygon)
                bodies[polygon] = (earlier[0].merge(body[0]), *earlier[1:]) if earlier else body
        return [
            (polygon, _spread(levels), row, column)
            for polygon, (levels, row, column) in bodies.items()
            if levels.counts.sum() >= _LEAST_CELLS
        ]


def _spread(levels: Tally) -> float:
    heights = Distribution(0.0, levels.keys / 1e4, levels.keys / 1e4, levels.counts)
    return round(heights.quantile(0.95).value - heights.quantile(0.05).value, 4)


def ordered_tiles(inspection: Inspection) -> set[int]:
    """The readable tiles that have expected cells, or heights on water."""
    return {number for number, tile in inspection.tiles.items() if tile.expected or inspection.of(WaterLevels)[number]}


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if (water := inspection.expected.water) is None:
        return
    # A sea lies in thousands of tiles.
    is_river = functools.cache(functools.partial(_is_river, water))
    for number, bodies in inspection.of(WaterLevels).items():
        for polygon, spread, row, column in bodies:
            if spread > _MOST_RANGE + 1e-3:
                river, place = is_river(polygon), inspection.delivery.position(number, row, column)
                message = (
                    f"A body of water is not flat: its heights range over {spread:.2f} m, where {_MOST_RANGE:g} m is "
                    "allowed. "
                )
                message += "It is long and narrow, or marked as a river, so it may slope." if river else "Flatten it."
                yield inspection.finding("water", number, message, spread, place=place, fails=not river)


def _is_river(water: Shapes, polygon: int) -> bool:
    """Whether it is marked as a river, or is long and narrow. Its surface may then slope."""
    for name, values in water.fields.items():
        value = values[water.features[polygon]]
        if isinstance(value, str):
            # "Riverside Lake" is no river.
            words = value.split()
            named = _RIVER.fullmatch(words[-1]) if "name" in name.lower() and words else _RIVER.search(value)
            if named or (_RIVER.search(name) and value.lower() in ("yes", "y", "true", "1")):
                return True
        elif _RIVER.search(name) and value == 1:
            return True
    outline = water.polygons[polygon]
    # The radius of the widest place, in a body that is eight times as long as wide.
    radius = math.sqrt(outline.area / 8) / 2
    return bool(shapely.maximum_inscribed_circle(outline, radius / 100).length < radius)


_WATER = FindingKind(
    "water", "water that is not flat", rank=110, hidden_by=("unit",), closeup="level", closeup_cells=200
)
CHECK = Check([_WATER], _judge, [WaterLevels])
