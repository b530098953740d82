"""What the ground filter did, as it is stored in a result."""

from demcompare.engine.plan import PlannedPass
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Number, Record

FILTERING = "Filtering"
"""The name of its pass."""


class Removal(Record):
    """What the filter did to the valid cells."""

    cells: int
    ground: int
    objects: int
    ground_fraction: Number
    mean_object_height: Number
    max_object_height: Number


def planned_filtering(dsm: Mosaic) -> PlannedPass:
    return PlannedPass(name=FILTERING, riders=["bare earth"], cells=sum(tile.grid.cells for tile in dsm.tiles))
