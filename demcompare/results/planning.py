"""What can be told before a job is run."""

from demcompare.records import Notice, Number, Record
from demcompare.results.base import GridDescription, InputDescription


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


class DryRun(Record):
    """What a comparison would take."""

    grid: GridDescription
    cells: int
    blocks: int
    blocks_with_data: int
    tasks: int
    tiles: int
    bytes_to_read: int
    """In one pass, as stored; for remote, zipped or in-memory inputs, uncompressed."""
    passes: int
    workers: int
    memory_per_worker: int
    """Bytes for a worker process with one thread. An upper estimate."""
    warnings: list[Notice]
