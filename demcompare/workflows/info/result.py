"""How an input is read."""

from demcompare.inputs.descriptions import InputDescription
from demcompare.inputs.points import PointsDescription
from demcompare.records import Notice, Number, Record


class HeightSample(Record):
    """From a few windows spread over the input, in metres."""

    cells: int
    voids: int
    untagged_voids: int
    min: Number
    median: Number
    max: Number


class Info(InputDescription):
    """How an input is read."""

    coordinate_systems: list[str]
    lattices: int
    """Tiles with another cell size, CRS or alignment are each placed by their own georeference."""
    cells_in_tiles: int
    data_types: list[str]
    nodata: list[float]
    finds_untagged_voids: bool
    void_masks: list[str] = []
    sample: HeightSample
    warnings: list[Notice]


class PointsInfo(PointsDescription):
    """How a file of points is read."""

    records: int | None
    """If the file says."""
    bounds: list[Number]
    """Of the sample, which is the first batch."""
    sample: HeightSample
    warnings: list[Notice]
