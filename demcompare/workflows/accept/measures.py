"""What the workers find out about a tile and about an edge, before anything is judged. It is kept for `--previous`."""

from pydantic import ConfigDict

from demcompare.records import Number, Record
from demcompare.stats.statistics import Statistics


class VoidPart(Record):
    """Void cells that touch each other. Rows and columns are the tile's own."""

    cells: int
    """Of those that are expected."""
    row: int
    column: int
    spans: list[tuple[int, int, int, int]]
    """Top, bottom, left and right of where it lies along each side of the window that it was found in."""
    leaves_area: bool


class Patches(Record):
    """The median errors of a tile's patches."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")
    median: float
    nmad: float
    lowest: float
    highest: float
    values: bytes
    """float32, row by row. The calling process holds them only while it needs them."""


class Relief(Record):
    """A tile's heights on a coarse lattice."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")
    shape: tuple[int, int]
    heights: bytes
    """float32, row by row."""


class TileMeasures(Record):
    fault: str = ""
    """Why it cannot be read. All else is then unknown."""
    digests: dict[str, str] = {}
    expected: int = 0
    with_height: int = 0
    voids: int = 0
    """Expected cells that have a height neither here nor in a tile that overlaps."""
    first_expected: int = 0
    first_with_height: int = 0
    """Those cells that no earlier tile has already counted."""
    untagged: int = 0
    lowest: Number = None
    highest: Number = None
    step: float | None = None
    """That its heights are rounded to: 0 if under 2 cm, and None if they hardly vary."""
    spike_count: int = 0
    spikes: list[tuple[int, int, float]] = []
    """The row, column and signed size of the largest."""
    void_parts: list[VoidPart] = []
    water: list[tuple[int, float, int, int]] = []
    """Each polygon's number, the range from its 5% to its 95% height, and one of its cells."""
    errors: Statistics | None = None
    patches: Patches | None = None
    relief: Relief | None = None
    consulted: str = ""
    """If any of this depends on the tiles around: which they were."""


class EdgeMeasures(Record):
    """Steps are the other tile minus this one."""

    count: int = 0
    overlap: bool = False
    step: float = 0.0
    size: float = 0.0
    """The medians of the steps and of their absolute values."""
    scatter: float = 0.0
    """The median distance of the steps from theirs."""
    differing: float = 0.0
    """The share of the steps that are over 2 cm."""
    usual_step: float = 0.0
    usual_size: float = 0.0
    """The RMS of the same two figures, on the lines inside both tiles."""
    ratio: Number = None
    """Of the heights."""
    row: float = 0.0
    column: float = 0.0
