"""The commands: the workflows, and `report`. Imports nothing heavy."""

from typing import Any

from demcompare.options.flag import Command
from demcompare.options.groups import ReportOptions
from demcompare.workflows import part_of, workflows

_REPORT = Command(ReportOptions, "Draw the report again from OUT alone.", "out")


def commands() -> dict[str, Command]:
    """By name, in the order of the alphabet."""
    return dict(sorted({"report": _REPORT, **workflows()}.items()))


def function_of(name: str) -> Any:
    if name == "report":
        from demcompare.catalogue.redraw import redraw

        return redraw
    return getattr(part_of(name, "run"), name)
