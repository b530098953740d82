"""How an input is read."""

from demcompare.inputs.descriptions import InputDescription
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
    sample: HeightSample
    warnings: list[Notice]
