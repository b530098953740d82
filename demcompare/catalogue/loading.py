"""Opening stored results."""

import json
import os
from collections.abc import Callable
from typing import Any

import pydantic

from demcompare.errors import InputError
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.io.versions import watching
from demcompare.results.base import FORMAT, Result
from demcompare.results.folder import recover
from demcompare.workflows import part_of, workflows


def load(folder: str | os.PathLike[str]) -> Any:
    """Open the result that a command, or `save`, stored.

    Parameters
    ----------
    folder : str or path
        The result's folder, or its metrics.json. It may be a URL.

    Returns
    -------
    Result
        Of the type that the command returns.

    Examples
    --------
    >>> demcompare.load("out").overall.nmad
    """
    with watching():
        return _load(*places.folder_and_file(folder, METRICS))


def _load(folder: str, path: str) -> Result:
    recover(folder)
    try:
        stored = json.loads(store.read(path).decode("utf-8-sig"))
    except OSError as error:
        cause = error.strerror or "it does not exist"
        raise InputError(f"{path} cannot be read ({cause}). Give a folder that a command wrote with -o.") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not JSON ({error}). Run the command again.") from error
    if not isinstance(stored, dict) or not isinstance(stored.get("format"), int):
        raise InputError(f"{path} has no format number, so it is not a result of demcompare. Check the path.")
    from_stored = _reader(str(stored.get("command")))
    if not 1 <= stored["format"] <= FORMAT or from_stored is None:
        raise InputError(
            f"{path} holds a '{stored.get('command')}' result in format {stored['format']}, and this release reads "
            f"formats up to {FORMAT}. Upgrade demcompare."
        )
    try:
        result = from_stored(stored)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise InputError(f"{path} is damaged at {where} ({fault['msg']}). Run the command again.") from error
    result._opened_in(folder)
    return result


def _reader(command: str) -> Callable[[dict[str, Any]], Result] | None:
    """A workflow that has several kinds of result, or migrations, reads them with its own `from_stored`."""
    if command not in workflows():
        return None
    names = vars(part_of(command, "result"))
    kinds = (kind for kind in names.values() if isinstance(kind, type) and issubclass(kind, Result))
    own = (kind.model_validate for kind in kinds if kind.model_fields["command"].default == command)
    return names.get("from_stored") or next(own, None)
