"""Any command, from a TOML file."""

import os
import re
from pathlib import Path
from typing import Any

from demcompare.catalogue.commands import commands, function_of
from demcompare.errors import InputError
from demcompare.io.store.addresses import is_remote
from demcompare.io.toml_files import read_toml, underscored
from demcompare.options.fields import BUILT_IN_GROUPS, checked, flags_of, unknown_key
from demcompare.options.groups import BatchCluster
from demcompare.options.source import PATHS, number_in

FORMAT = 1


def read_job(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The command and its arguments, checked, with paths made relative to the file."""
    path = Path(path).absolute()
    table = read_toml(path, "a job file")
    try:
        return _interpret(table, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}", code=error.code, role=error.role) from error


def _interpret(table: dict[str, Any], folder: Path) -> tuple[str, dict[str, Any]]:
    if (stated := table.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
        raise InputError(f"it has format {stated!r}, and this release reads format {FORMAT}. Upgrade demcompare.")
    command = table.pop("command", "compare")
    if not isinstance(command, str) or command not in commands():
        raise InputError(f"command {unknown_key(str(command), commands())}")
    options = commands()[command].options
    values = _section(table, options, folder, ("format", "command"))
    if isinstance(values.get("cluster"), dict):
        misplaced = [
            key
            for key in underscored(values["cluster"])
            if key in flags_of(options).keys() - flags_of(BatchCluster).keys()
        ]
        if misplaced:
            raise InputError(f"'{misplaced[0]}' is not an option of the cluster. Move it above the line [cluster].")
        values["cluster"] = _section(values["cluster"], BatchCluster, folder, ())
        checked(BatchCluster, values["cluster"], "cluster.{}".format)
    checked(options, values, str)
    return command, values


def _section(table: dict[str, Any], options: type, folder: Path, also_known: tuple[str, ...]) -> dict[str, Any]:
    flags, values = flags_of(options), underscored(table)
    for key, value in values.items():
        if key not in flags:
            raise InputError(unknown_key(key, [*flags, *also_known]))
        values[key] = _anchored(key, value, folder, is_path=flags[key][1].path)
    return values


def _anchored(key: str, value: object, folder: Path, *, is_path: bool) -> object:
    """With its paths relative to the folder."""
    if isinstance(value, list):
        return [_anchored(key, item, folder, is_path=is_path) for item in value]
    if isinstance(value, dict) and is_path:
        # A source, with its own metadata.
        return {name: _anchored(f"{key}_{name}", item, folder, is_path=name in PATHS) for name, item in value.items()}
    if not (is_path or (key.endswith("_crs") and str(value).lower().endswith((".prj", ".wkt")))):
        return value
    if key.endswith("_vertical") and re.fullmatch(r"(?is)(\w+:)?[\d+]+|\w+\[.*|[^./\\]+", str(value)):
        return value
    if key.endswith("_vertical_shift") and number_in(value) is not None:
        return value
    if key == "by" and str(value).partition(":")[0] in BUILT_IN_GROUPS:
        return value
    if key == "standard" and re.fullmatch(r"(?i)(usgs|asprs)-[^/\\]*(?<!\.toml)", str(value)):
        return value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{key} cannot be {value!r}. Give a path in quotes.")
    return value if is_remote(value) or value.startswith("/vsi") else str(folder / os.path.expanduser(value))


def run(job: str | os.PathLike[str]) -> Any:
    """Run the command that a TOML job file describes.

    Parameters
    ----------
    job : str or path
        Its keys are the command's flags, and its paths are relative to it.

    Returns
    -------
    Result
        What that command's function returns.

    Examples
    --------
    >>> demcompare.run("job.toml").accepted
    """
    command, arguments = read_job(job)
    return function_of(command)(**arguments)
