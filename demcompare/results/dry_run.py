"""What can be told before a job is run."""

from demcompare.engine.plan import PlannedPass
from demcompare.inputs.descriptions import GridDescription
from demcompare.records import Notice, Record


class DryRun(Record):
    """What a run would take."""

    grid: GridDescription
    cells: int
    points: int | None = None
    """The number of points, if the reference is points and their headers tell it."""
    blocks: int
    blocks_with_data: int
    tasks: int
    tiles: int
    bytes_to_read: int
    """The bytes of one pass, as stored. Remote, zipped or in-memory inputs count uncompressed."""
    passes: int
    """The passes that read all the data, and not only samples."""
    plan: list[PlannedPass] = []
    workers: int
    memory_per_worker: int
    """Bytes for a worker process with one thread. An upper estimate."""
    warnings: list[Notice]
