"""What can be told before a job is run."""

from demcompare.engine.plan import PlannedPass
from demcompare.inputs.descriptions import GridDescription
from demcompare.records import Notice, Record


class DryRun(Record):
    """What a run would take."""

    grid: GridDescription
    cells: int
    points: int | None = None
    """If the reference is points, and their headers tell."""
    blocks: int
    blocks_with_data: int
    tasks: int
    tiles: int
    bytes_to_read: int
    """In one pass, as stored; for remote, zipped or in-memory inputs, uncompressed."""
    passes: int
    """Those that read all the data, as against samples."""
    plan: list[PlannedPass] = []
    workers: int
    memory_per_worker: int
    """Bytes for a worker process with one thread. An upper estimate."""
    warnings: list[Notice]
