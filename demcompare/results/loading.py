"""Opening stored results."""

import json
import os
from pathlib import Path
from typing import Any

import pydantic

from demcompare.errors import InputError
from demcompare.results.base import FORMAT, Result
from demcompare.results.comparison import Comparison, Corrected, Demo
from demcompare.results.ground import Ground
from demcompare.results.horizontal import Horizontal
from demcompare.results.points import Plan, PointAccuracy
from demcompare.results.storing import DRAWING, METRICS, Drawing

_KINDS: dict[str, type[Result]] = {
    "compare": Comparison,
    "correct": Comparison,
    "demo": Demo,
    "points": PointAccuracy,
    "plan": Plan,
    "ground": Ground,
    "horizontal": Horizontal,
}


def load(folder: str | os.PathLike[str]) -> Any:
    """The result that a command, or `save`, stored in a folder. It has the type that the command returns."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / METRICS
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Give a folder that a command wrote with -o."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not JSON ({error}). Run the command again.") from error
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise InputError(f"{path} has no format number, so it is not a result of demcompare. Check the path.")
    if not 1 <= stored["format"] <= FORMAT or str(stored.get("command")) not in _KINDS:
        raise InputError(
            f"{path} holds a '{stored.get('command')}' result in format {stored['format']}, and this release reads "
            f"formats up to {FORMAT}. Upgrade demcompare."
        )
    kind = Corrected if stored["command"] == "correct" and "overall" not in stored else _KINDS[stored["command"]]
    try:
        result = kind.model_validate(stored)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise InputError(f"{path} is damaged at {where} ({fault['msg']}). Run the command again.") from error
    if path.with_name(DRAWING).exists():
        result._drawing = Drawing.read(path.with_name(DRAWING))
    return result
