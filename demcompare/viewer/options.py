"""The options of `view`. Imports nothing heavy."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from annotated_types import Ge, Le

from demcompare.options.flag import Flag
from demcompare.options.groups import PathText


@dataclass(frozen=True)
class ViewOptions:
    folder: Annotated[PathText, Flag("A folder that a command wrote with -o.", metavar="OUT", path=True)]
    _: KW_ONLY
    port: Annotated[
        Annotated[int, Ge(0), Le(65535)] | None, Flag("Listen on this port. Default: any free one.", "Output", "N")
    ] = None
    browser: Annotated[bool, Flag("Open the page in your browser.", "Output")] = True
    as_json: Annotated[bool, Flag("Print the address as JSON.", on_command_line=False)] = False
