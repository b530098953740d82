"""The plan of a run: its passes over the data, each with the analyses and writers that ride on it.

Reading is nearly all that a run costs, so an option adds a rider to a pass that is made anyway, and adds a pass only
when it needs the result of an earlier one. The plan follows from a workflow's steps, and so from headers alone.
`--dry-run` prints it, progress counts it, and `--resume` saves under the names of its passes. The data can still skip a
pass or repeat one: whole-metre errors need no exact pass, and errors that the sketch cannot resolve are read again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.records import Record


class PlannedPass(Record):
    name: str
    riders: list[str]
    cells: int
    """Or points. 0 if only reading them tells."""
    whole: bool = True
    """False if it reads only samples."""


@dataclass(frozen=True)
class RunPlan:
    activity: str
    """What the run is doing, in a word: "Comparing"."""
    passes: Sequence[PlannedPass] = ()
    unit: str = "cells"

    @property
    def whole_passes(self) -> int:
        return sum(planned.whole for planned in self.passes)
