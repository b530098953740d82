"""The commands: the workflows, `report` and `view`. Imports nothing heavy."""

from typing import Any

from demcompare.options.flag import Command
from demcompare.options.groups import ReportOptions
from demcompare.viewer.options import ViewOptions
from demcompare.workflows import part_of, workflows

_REPORT = Command(ReportOptions, "Draw the report again from OUT alone.", "out")
_VIEW = Command(ViewOptions, "Look at a result down to its single cells, and review a delivery.", "out")


def commands() -> dict[str, Command]:
    """By name, in the order of the alphabet."""
    return dict(sorted({"report": _REPORT, "view": _VIEW, **workflows()}.items()))


def function_of(name: str) -> Any:
    if name == "report":
        from demcompare.catalogue.redraw import redraw

        return redraw
    if name == "view":
        from demcompare.catalogue.viewing import view

        return view
    return getattr(part_of(name, "run"), name)
