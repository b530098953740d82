"""Which columns of a table hold the points. What is in doubt is refused, with the flag that settles it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.errors import InputError
from demcompare.io.columns import is_ellipsoidal, is_estimated, is_modelled, is_surveyed, role_of, unit_in
from demcompare.io.features.point_source import Columns

_NAMES = "id name point pointid pointname pt pid no nr number punkt punktnr punktnummer navn nummer station label fid"
_RESIDUALS = ("z", "dem", "dh", "residual_class")
"""In residuals.csv, whose heights are in metres whatever its CRS."""


@dataclass(frozen=True)
class Titles:
    """Of one table."""

    name: str
    header: Sequence[str]
    """Empty if it has none."""
    numeric: Sequence[int]
    width: int

    def title(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else f"column {column + 1}"

    def named(self, wanted: str, flag: str) -> int:
        matches = [i for i, title in enumerate(self.header) if title == wanted]
        for bare in (str.strip, lambda title: title.partition(" (")[0]):
            matches = matches or [
                i for i, title in enumerate(self.header) if bare(title).lower() == wanted.strip().lower()
            ]
        if len(matches) == 1:
            return matches[0]
        if wanted.isascii() and wanted.isdigit() and len(wanted) < 9 and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        raise InputError(
            f"{self.name} has no single column '{wanted}'. Give {flag} a column number, or one of: "
            f"{', '.join(self.header)}."
        )

    @property
    def label(self) -> int | None:
        bare = [re.sub(r"\W|_", "", title.lower()) for title in self.header]
        return next((i for i, title in enumerate(bare) if title in _NAMES.split()), None)

    def unit_of(self, column: int) -> str | None:
        is_residual = self.title(column) == "z" and set(_RESIDUALS) <= set(self.header)
        return "m" if is_residual else unit_in(self.title(column))

    def is_ellipsoidal(self, column: int) -> bool:
        return is_ellipsoidal(self.title(column))

    def _with_role(self, role: str) -> list[int]:
        """A column that is empty, or only a program's estimate, yields to any other."""
        found = [i for i, title in enumerate(self.header) if role_of(title) == role]
        found = [i for i in found if i in self.numeric] or found
        return [i for i in found if not is_estimated(self.header[i])] or found

    def height(self, columns: Columns, position: Sequence[int] = ()) -> int | None:
        if columns.z is not None:
            return self.named(columns.z, "--z-column")
        found = self._with_role("z")
        # A receiver gives each point twice, in the project's system and in its own, each height after its position.
        if len(found) == 2 and position and all(role_of(self.header[i - 1]) in ("x", "y", "lon", "lat") for i in found):
            found = [i for i in found if i - 1 in position] or found
        if len(found) == 2 and position and self._with_role("lon") and role_of(self.title(position[0])) == "x":
            found = [i for i in found if not self.is_ellipsoidal(i)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.name} has several heights: {', '.join(map(self.title, found))}. Name one with --z-column."
            )
        others = [i for i in self.numeric if i not in (*found, self.label) and role_of(self.title(i)) is None]
        if found and others and (is_modelled(self.title(found[0])) or any(map(is_surveyed, map(self.title, others)))):
            raise InputError(
                f"{self.name} has the height '{self.title(found[0])}', which may be the DEM's own, and the numbers "
                f"{', '.join(map(self.title, others))}. Name the surveyed height with --z-column."
            )
        return found[0] if found else None

    def coordinates(self, columns: Columns) -> list[int]:
        """x, y and z."""
        filled = {role_of(self.title(i)) for i in self.numeric if i < len(self.header)}
        roles = filled if {"x", "y"} <= filled or {"lon", "lat"} <= filled else set(map(role_of, self.header))
        axes = ("x", "y") if {"x", "y"} <= roles else ("lon", "lat")
        chosen: list[int | None] = []
        for role, wanted, flag in zip(axes, (columns.x, columns.y), ("--x-column", "--y-column"), strict=True):
            if len(found := [self.named(wanted, flag)] if wanted else self._with_role(role)) > 1:
                raise InputError(
                    f"{self.name} has several columns that could be {role}: {', '.join(self.header)}. Name one with "
                    f"{flag}."
                )
            chosen.append(found[0] if found else None)
        chosen.append(self.height(columns, [each for each in chosen if each is not None]))
        free = [i for i in self.numeric if i not in chosen and i != self.label]
        # With no names to go by, the columns must be just x, y and z, in that order.
        if None in chosen and not (self.header and None not in chosen[:2]) and len(free) == chosen.count(None):
            chosen = [free.pop(0) if each is None else each for each in chosen]
        if None in chosen or len(set(chosen)) < 3:
            without = f"has no header, and {len(self.numeric)} columns of numbers"
            has = f"has the columns {', '.join(self.header)}" if self.header else without
            raise InputError(
                f"{self.name} {has}. Say which to use with --x-column, --y-column and --z-column, by name or number."
            )
        return [each for each in chosen if each is not None]
