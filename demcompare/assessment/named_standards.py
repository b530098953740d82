"""What --standard names: a USGS level, an ASPRS class, or a file that may extend one of them."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from demcompare.assessment.rules import Outcome
from demcompare.assessment.standards import USGS_LEVELS, Standards, is_too_weak
from demcompare.errors import InputError
from demcompare.io.toml_files import read_toml, underscored
from demcompare.options.fields import checked, flags_of, unknown_key
from demcompare.options.flag import Flag
from demcompare.options.groups import PathText, Requirements

FORMAT = 1
PARTLY_UNTESTED = "standard-untested"
"""The code of the warning that names the parts of a standard that were not tested."""
_MISSPELT = 0.8
"""How much a key must be like another, from 0 to 1, to be taken for a slip."""
_KNOWN = "usgs-ql0 to usgs-ql3, or asprs-<N>cm such as asprs-10cm"


@dataclass(frozen=True)
class NamedStandard:
    name: str
    level: str = ""
    """The USGS quality level."""
    accuracy_class: float | None = None
    """The ASPRS accuracy class, in metres."""

    @classmethod
    def named(cls, text: str) -> NamedStandard | None:
        name = text.strip().lower()
        if (level := name.removeprefix("usgs-").upper()) in USGS_LEVELS and name.startswith("usgs-"):
            return cls(name, level=level)
        asprs = re.fullmatch(r"asprs-([0-9]{1,4}(?:\.[0-9]{1,3})?)cm", name)
        return cls(name, accuracy_class=round(float(asprs[1]) / 100, 6)) if asprs and float(asprs[1]) else None

    @property
    def limit(self) -> float:
        """The highest RMSE on open ground, in metres."""
        return self.accuracy_class or USGS_LEVELS[self.level].rmse

    @property
    def title(self) -> str:
        if self.level:
            return f"USGS Lidar Base Specification, 2025 rev. A: quality level {self.level}"
        return (
            "ASPRS Positional Accuracy Standards for Digital Geospatial Data, edition 2: "
            f"{100 * self.limit:g} cm vertical accuracy class"
        )

    def sigma_spec(self, given: float | None) -> float | None:
        if self.accuracy_class and given not in (None, self.accuracy_class):
            raise InputError(f"--sigma-spec differs from the accuracy class of {self.name}. Leave it out.")
        return given or self.accuracy_class

    def is_tested_by(self, said: Standards) -> bool:
        return bool(said.admissible) and not is_too_weak(said.asprs.survey_rmse, self.limit)

    def judge(self, said: Standards) -> Outcome:
        """Judges by the result's own statement, so that the two cannot disagree."""
        asprs = said.asprs
        if not self.level:
            return Outcome(rule=self.name, value=asprs.rmse, passed=bool(asprs.passed), note=asprs.statement)
        note = f"{said.usgs.statement} The level's point density was not tested."
        return Outcome(rule=self.name, value=asprs.rmse, passed=self.level in said.usgs.levels_met, note=note)


@dataclass(frozen=True, kw_only=True)
class AccuracyKeys(Requirements):
    name: Annotated[str | None, Flag("What the verdict calls it.", metavar="NAME")] = None
    extends: Annotated[str | None, Flag("A named standard that must be met too.", metavar="NAME")] = None


@dataclass(frozen=True)
class Standard:
    title: str
    named: NamedStandard | None
    require: tuple[str, ...] = ()
    path: Path | None = None
    table: dict[str, Any] = field(default_factory=dict)
    """All keys of its file."""

    @classmethod
    def read(cls, given: PathText) -> Standard:
        if named := NamedStandard.named(os.fspath(given)):
            return cls(os.fspath(given), named)
        if not os.path.isfile(given):
            raise InputError(f"--standard {given} is neither a file nor a known standard. Give a TOML file, {_KNOWN}.")
        table = read_toml(path := Path(given), "a standard")
        with naming(path):
            if (stated := table.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
                raise InputError(
                    f"it has format {stated!r}, and this release reads format {FORMAT}. Upgrade demcompare."
                )
            if not table.keys() - {"name"}:
                raise InputError("it sets no rule and no limit. Give it a key such as require.")
            table = underscored(table)
            # `points` passes over the keys about tiles, and must not pass over a misspelt one of its own.
            for key in table.keys() - flags_of(AccuracyKeys):
                if difflib.get_close_matches(key.lower(), flags_of(AccuracyKeys), cutoff=_MISSPELT):
                    raise InputError(unknown_key(key, flags_of(AccuracyKeys)), code="bad-option")
            own = checked(AccuracyKeys, {key: table[key] for key in flags_of(AccuracyKeys) if key in table}, str)
            if (named := NamedStandard.named(own.extends or "")) is None and own.extends is not None:
                raise InputError(f"extends cannot be {own.extends!r}. Give one of {_KNOWN}.")
        return cls(own.name or path.name, named, tuple(own.require), path, table)

    @property
    def about_tiles(self) -> list[str]:
        """The keys that only `accept` knows."""
        return [key for key in self.table if key not in flags_of(AccuracyKeys)]


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the name of a standard's file before an error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}", code=error.code) from error
