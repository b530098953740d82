"""What the ground filter did, as it is stored in a result."""

from demcompare.records import Number, Record


class Removal(Record):
    """What the filter did to the valid cells."""

    cells: int
    ground: int
    objects: int
    ground_fraction: Number
    mean_object_height: Number
    max_object_height: Number
