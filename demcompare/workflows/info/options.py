"""The options of `info`."""

from dataclasses import dataclass

from demcompare.options.command import Command
from demcompare.options.groups import Dem


@dataclass(frozen=True, kw_only=True)
class InfoOptions(Dem):
    pass


COMMAND = Command(InfoOptions, "Show how an input is read: grid, CRS, datum, unit, voids and tiles.", "tiles/")
