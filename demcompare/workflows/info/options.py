"""The options of `info`."""

from dataclasses import dataclass

from demcompare.options.flag import Command
from demcompare.options.groups import Dem, PointColumns


@dataclass(frozen=True, kw_only=True)
class InfoOptions(PointColumns, Dem):
    pass


COMMAND = Command(
    InfoOptions, "Show how a raster or a file of points is read: CRS, datum, unit, voids and more.", "tiles/"
)
