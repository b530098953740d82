"""From a result back to the inputs of its run.

The settings name the files. What they cannot hold, such as an array or a signed URL, stays with the result in the
process that made it, and is neither saved nor pickled.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from demcompare.engine.rasters import DerivedRaster, lazy_rasters
from demcompare.errors import InputError
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.settings import single_values
from demcompare.io.store.addresses import shown
from demcompare.options.fields import checked, flags_of, is_path
from demcompare.options.groups import Output, Planning
from demcompare.options.source import Source

if TYPE_CHECKING:
    import xarray as xr

Options = TypeVar("Options")
_NOT_STORED = re.compile(r"<\w+>")
"""What the settings have in the place of an object."""


@dataclass(frozen=True)
class Reopened:
    """The inputs of a finished run, of which only the headers have been read."""

    delivered: Aligned
    aligned: Aligned
    """As the run compared them: corrected and filtered, on its grid."""

    def lazily(self, rasters: Mapping[str, DerivedRaster], chunk: int | None = None) -> xr.Dataset:
        return lazy_rasters(self.aligned.stack, rasters, self.delivered.host_first, chunk)


@dataclass(frozen=True)
class Origin:
    arguments: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The options that the settings cannot give back."""
    checksums: Mapping[str, list[int | None]] = field(default_factory=dict, compare=False, repr=False)
    """Of their arrays in memory, which the caller may go on to change in place."""

    @classmethod
    def of(cls, options: Output) -> Origin:
        inputs = {name: options.given[name] for name, (_, flag) in flags_of(type(options)).items() if flag.path}
        held = {name: _snapshot(value) for name, value in inputs.items() if not _is_stored(value)}
        return cls(held, {name: _checksums(value) for name, value in held.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, ()

    def __deepcopy__(self, memo: object) -> Origin:
        return self

    def options(self, kind: type[Options], settings: Mapping[str, Any], without: Collection[str] = ()) -> Options:
        """Those of the run's options that `kind` has, less any about running or output, and a saved correction."""
        unneeded = {*without, *flags_of(Planning), "correction"}
        given = {name: settings[name] for name in flags_of(kind) if name in settings and name not in unneeded}
        for name in given:
            if name in self.arguments:
                given[name] = self.arguments[name]
                checksums = zip(self.checksums[name], _checksums(given[name]), strict=True)
                if any(before not in (None, now) for before, now in checksums):
                    message = f"The array given as {name} has been changed in place since the run. Run it again."
                    raise InputError(message, code="input-changed")
            elif flags_of(kind)[name][1].path and (lost := next(filter(_stands_in, single_values(given[name])), None)):
                raise InputError(
                    f"The run was given {name} as a {lost[1:-1]}, which a saved or pickled result does not keep. Use "
                    "the result that the run returned, or run it on files.",
                    code="input-not-kept",
                )
        return checked(kind, given, str)


def _stands_in(value: object) -> bool:
    return isinstance(value, str) and _NOT_STORED.fullmatch(value) is not None


def _is_stored(value: object) -> bool:
    return all(
        shown(str(part)) == str(part) if is_path(part) else part is None or isinstance(part, int | float)
        for part in single_values(value)
    )


def _snapshot(value: Any) -> Any:
    """It shares the cells, but not what the caller may later assign: an array's data and attributes, or a column."""
    if isinstance(value, Source):
        return replace(value, data=_snapshot(value.data))
    if isinstance(value, list | tuple):
        return type(value)(map(_snapshot, value))
    return value.copy(deep=False) if hasattr(value, "attrs") and hasattr(value, "copy") else value


def _checksums(value: object) -> list[int | None]:
    if not (arrays := [part for part in single_values(value) if hasattr(part, "dims")]):
        return []
    from demcompare.io.rasters.labelled import checksum

    return list(map(checksum, arrays))
