"""Giving each tile its place, and finding those whose header differs from the standard's, or else from most tiles'.

A tile with a wrong header is still inspected, so that all its faults are found in one run. If its CRS is wrong or
absent but its coordinates fit among the others, it is taken to lie there; else it would also be called missing.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.io.rasters.tile import given_datum, given_height_crs, settled
from demcompare.options.source import Input
from demcompare.stats.components import connected
from demcompare.workflows.accept.delivery import DeliveredFile, footprint
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.fixed_headers import FixedHeaders, cells_in_words, crs_in_words, nodata_in_words
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

Value = TypeVar("Value")
_ALIGNED = 0.01
"""How many cells a tile may be off the grid, at either of its ends."""
_FARTHEST = 1 << 25
"""How many cells a tile may lie from the middle of the delivery."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    for number, file in enumerate(inspection.delivery.files):
        for message, fails in file.oddities:
            remedy = " Correct it, and deliver the tile again." if fails else ""
            yield inspection.finding("header", number, message + remedy, fails=fails, about=message)


CHECK = Check([FindingKind("header", "its header is wrong", rank=30, depends_on=("standard", "delivery"))], _judge)


def place_tiles(files: Sequence[DeliveredFile], overrides: Input, fixed: FixedHeaders) -> Grid | None:
    """Sets each file's `tile`, `lattice`, `corner` and `oddities`. Gives a grid on the lattice that most are on."""
    headers = _Headers(files, overrides, fixed)
    if headers.usual is None:
        # What stops every tile, and has a flag to settle it, is the user's to say and no fault of the delivery.
        for file, error in [*((file, file.fault) for file in files), *headers.refused]:
            if error and error.code == "needs-option":
                raise InputError(f"{file.name}: {file.cause(error)}", code=error.code, role="dem")
    return headers.usual


class _Headers:
    def __init__(self, files: Sequence[DeliveredFile], overrides: Input, fixed: FixedHeaders) -> None:
        self._fixed, self._voters = fixed, "tiles"
        self.refused: list[tuple[DeliveredFile, InputError]] = []
        self._overrides, self._heights = overrides, given_height_crs(overrides)
        self._given = crss.from_option(overrides.crs, overrides.flag("crs")) if overrides.crs is not None else ""
        readable = [file for file in files if file.header is not None]
        self.crs = self._settle_all(readable)
        placed = [file for file in readable if file.tile is not None]
        self.usual: Grid | None = None
        if fixed != FixedHeaders():
            self._hold_to_the_standard(placed)
        if placed:
            self._check_systems(placed)
            self._check_cells(placed)
            self._check_values(placed)
            self._forget_wrong_datums(placed)
        self._drop_strays(placed)

    def _settle(self, file: DeliveredFile, crs: str) -> InputError | None:
        assert file.header is not None
        try:
            file.tile, _, file.unit, file.datum = settled(file.header, self._overrides, crs, self._heights)
        except InputError as error:
            return error
        return None

    def _settle_all(self, files: Sequence[DeliveredFile]) -> str:
        own = {file.name: self._given or (file.header.crs if file.header else "") for file in files}
        horizontal = {crs: crss.horizontal_part(crs) for crs in own.values()}
        kinds = _kinds([horizontal[crs] for crs in own.values() if horizontal[crs]], crss.same)
        usual = (
            _commonest(kinds[horizontal[crs]] for crs in own.values() if horizontal[crs]) if kinds else self._fixed.crs
        )
        usual = next((crs for crs in kinds.values() if crss.same(crs, self._fixed.crs)), usual)
        for file in files:
            crs = own[file.name]
            if usual and not horizontal[crs]:
                self._crs_fault(file, "", usual)
            if (error := self._settle(file, crs if horizontal[crs] or not usual else usual)) is None:
                continue
            if usual and not crss.same(horizontal[crs], usual) and self._settle(file, usual) is None:
                self._crs_fault(file, horizontal[crs], usual)
            else:
                _fault(file, file.cause(error))
                self.refused.append((file, error))
        return usual

    def _crs_fault(self, file: DeliveredFile, crs: str, usual: str, more: str = "", *, fails: bool = True) -> None:
        if not self._fixed.crs:
            message = f"{crs_in_words(crs, usual)}, where most tiles have {crss.label(usual)}. {more}"
            _fault(file, message.strip(), fails=fails)

    def _hold_to_the_standard(self, files: Sequence[DeliveredFile]) -> None:
        """A flag stands in for what a header leaves out, but does not mend what it says."""
        fixed, given = self._fixed, given_datum(self._overrides)
        for file in files:
            assert file.header is not None
            crs = crss.horizontal_part(file.header.crs) or crss.horizontal_part(self._given)
            for message in fixed.breaches(crs, file.datum or given, _grid(file), _data_type(file), self._nodata(file)):
                _fault(file, message)
                file.breaks_standard, self._voters = True, "sound tiles"

    def _forget_wrong_datums(self, files: Sequence[DeliveredFile]) -> None:
        """The delivery takes its datum from its tiles, and the wrong ones must not outvote the standard."""
        if any(file.datum and self._fixed.allows_datum(file.datum) for file in files):
            for file in files:
                file.datum = file.datum if self._fixed.allows_datum(file.datum) else None

    def _check_systems(self, files: Sequence[DeliveredFile]) -> None:
        others: dict[str, list[DeliveredFile]] = defaultdict(list)
        for file in files:
            others[self.crs if crss.same(_grid(file).crs, self.crs) else _grid(file).crs].append(file)
        usual = others.pop(self.crs, [])
        if not (others and usual):
            return
        frame = _grid(usual[0])
        tree = shapely.STRtree([footprint(_grid(file), frame) for file in usual])
        for crs, group in others.items():
            as_labelled = np.array([footprint(_grid(file), frame) for file in group], object)
            by_numbers = np.array([footprint(replace(_grid(file), crs=self.crs), frame) for file in group], object)
            adjoin = np.isin(range(len(group)), tree.query(as_labelled, "dwithin", 1)[0])
            fit = np.isin(range(len(group)), tree.query(by_numbers, "dwithin", 1)[0])
            collide = np.isin(range(len(group)), tree.query(shapely.centroid(by_numbers), "within")[0])
            zone = _are_zones(crs, self.crs)
            touching = connected(len(group), *shapely.STRtree(by_numbers).query(by_numbers, "dwithin", 1))
            for members in by_group(touching, np.arange(len(group))).values():
                mislabelled = fit[members].any() and not collide[members].any() and not (zone and adjoin[members].any())
                for file in (group[index] for index in members):
                    if mislabelled and self._settle(file, self.crs) is None:
                        self._crs_fault(
                            file, crs, self.crs, "Its coordinates fit theirs, so the label is probably wrong."
                        )
                    else:
                        self._crs_fault(file, crs, self.crs, "It is another UTM zone." if zone else "", fails=not zone)
            if not self._fixed.crs:
                self._mark_tie(group, usual)

    def _check_cells(self, files: Sequence[DeliveredFile]) -> None:
        longest = max(max(_grid(file).shape) for file in files)

        def alike(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
            gap = max(abs(a - b) for a, b in zip(first[1:], second[1:], strict=True))
            return crss.same(first[0], second[0]) and bool(gap * longest <= _ALIGNED * math.hypot(first[1], first[3]))

        grids = map(_grid, files)
        shapes = [(grid.crs, *(float(f"{grid.transform[i]:.11g}") for i in (0, 1, 3, 4))) for grid in grids]
        kinds, groups = _kinds(shapes, alike), defaultdict[tuple[Any, ...], list[DeliveredFile]](list)
        for file, shape in zip(files, shapes, strict=True):
            groups[kinds[shape]].append(file)

        def precedence(group: Sequence[DeliveredFile]) -> tuple[bool, bool, tuple[int, int]]:
            return (crss.same(_grid(group[0]).crs, self.crs), self._fixed.allows_cells(_grid(group[0])), _votes(group))

        ranked = sorted(groups.values(), key=precedence, reverse=True)
        self.usual = usual = self._align(ranked[0], 0)
        rows = {round(_grid(file).centre[1] / usual.cell_size[1]) for file in ranked[0]}
        for number, group in enumerate(ranked[1:], 1):
            grid = _grid(group[0])
            sizes = f"Its cells are {cells_in_words(grid)}, where most tiles have {cells_in_words(usual)}."
            if not crss.same(grid.crs, usual.crs):
                if np.allclose(grid.cell_size, usual.cell_size, rtol=1e-4):
                    self._align(group, number)
                    continue
            elif crss.full_turn(grid.crs) and math.isclose(grid.cell_size[1], usual.cell_size[1], rel_tol=1e-6):
                poleward = abs(grid.centre[1]) > abs(usual.centre[1])
                shares_a_row = any(round(_grid(file).centre[1] / usual.cell_size[1]) in rows for file in group)
                if poleward == (grid.cell_size[0] > usual.cell_size[0]) and not shares_a_row:
                    self._align(group, number)
                    for file in group:
                        _fault(file, f"{sizes} The spacing changes with latitude.", fails=False)
                    continue
            if not self._fixed.allows_cells(grid):
                continue
            turned = cells_in_words(grid) == cells_in_words(usual)
            for file in group:
                _fault(file, "Its grid is turned against that of most tiles." if turned else sizes)
            self._mark_tie(group, ranked[0])

    def _align(self, files: Sequence[DeliveredFile], number: int) -> Grid:
        """Puts tiles of one cell size on their commonest lattice, if they fit it. Gives the grid of one that does."""
        x, y = np.array([_grid(file).transform[2::3] for file in files]).T
        places = np.column_stack(_grid(files[0]).transform.invert(x, y))
        phases = list(map(tuple, (np.round(places / _ALIGNED) % round(1 / _ALIGNED)).tolist()))
        voting = [phase for phase, file in zip(phases, files, strict=True) if not file.breaks_standard]
        first = phases.index(_commonest(voting or phases))
        places -= places[first]
        whole = np.round(places)
        aligned = (np.abs(places - whole) <= _ALIGNED).all(axis=1)
        for file, fits, (column, row), offset in zip(files, aligned, whole.tolist(), places - whole, strict=True):
            if fits:
                file.lattice, file.corner = number, (int(row), int(column))
            else:
                across, down = np.abs(offset)
                _fault(file, f"It is off the grid of most tiles by {across:.2f} cells across and {down:.2f} down.")
        strays = [file for file in files if file.lattice is None]
        if len({phase for phase, fits in zip(phases, aligned, strict=True) if not fits}) == 1:
            self._mark_tie(strays, [file for file in files if file.lattice is not None])
        return _grid(files[first])

    def _check_values(self, files: Sequence[DeliveredFile]) -> None:
        datums = _kinds([file.datum for file in files if file.datum], lambda a, b: a.same_as(b))
        properties: dict[str, Callable[[DeliveredFile], str]] = {} if self._fixed.dtype else {"data type": _data_type}
        properties["unit of height"] = lambda file: file.unit or "m"
        if self._overrides.vertical is None and self._fixed.datum is None:
            properties["vertical datum"] = lambda file: datums[file.datum].name if file.datum else "not declared"
        if self._overrides.nodata in (None, "none") and not self._fixed.nodata:
            properties["nodata tag"] = self._nodata_to_compare
        for name, value_of in properties.items():
            groups = defaultdict[str, list[DeliveredFile]](list)
            for file in files:
                if value := value_of(file):
                    groups[value].append(file)
            if not groups:
                continue
            usual = max(groups, key=lambda value: _votes(groups[value]))
            for value in [other for other in groups if other != usual]:
                for file in groups[value]:
                    _fault(file, f"Its {name} is {value}, where that of most {self._voters} is {usual}.")
                self._mark_tie(groups[value], groups[usual])

    def _nodata(self, file: DeliveredFile) -> str:
        tags, given = file.header.nodata if file.header else (), self._overrides.nodata
        return nodata_in_words(tags or ([] if given is None or given == "none" else [given]))

    def _nodata_to_compare(self, file: DeliveredFile) -> str:
        """A text grid's line for it is optional, and some programs write it only where there are voids."""
        return self._nodata(file) if _data_type(file) or (file.header and file.header.nodata) else ""

    def _mark_tie(self, odd: Sequence[DeliveredFile], usual: Sequence[DeliveredFile]) -> None:
        """Blames the usual tiles too if the odd ones, already blamed, are as many: nobody can tell which are right."""
        if _votes(odd) == _votes(usual) and odd[-1].oddities[-1][1]:
            fault = odd[-1].oddities[-1][0]
            said = f"{odd[0].name} says otherwise: {fault} There are as many of each, so both are named."
            for file in usual:
                _fault(file, said.replace("most tiles", "the others"))

    def _drop_strays(self, files: Sequence[DeliveredFile]) -> None:
        if (frame := self.usual) is None:
            return
        for file in files:
            if file.lattice == 0:
                far = max(map(abs, file.corner)) > _FARTHEST
            else:
                far = (outline := footprint(_grid(file), frame)) is None or max(map(abs, outline.bounds)) > _FARTHEST
            if far:
                _fault(file, "Its georeference puts it nowhere near the other tiles.")
                file.tile = None


def _data_type(file: DeliveredFile) -> str:
    """A text grid has none: GDAL only guesses one, from whether any number has decimals."""
    assert file.tile is not None
    return "" if getattr(file.tile.reader, "text_file", None) else file.tile.decoding.stored.name


def _fault(file: DeliveredFile, message: str, *, fails: bool = True) -> None:
    file.oddities.append((message, fails))


def _votes(files: Sequence[DeliveredFile]) -> tuple[int, int]:
    """Tiles that break the standard do not outvote any that meet it."""
    return sum(not file.breaks_standard for file in files), len(files)


def _grid(file: DeliveredFile) -> Grid:
    assert file.tile is not None
    return file.tile.grid


def _commonest(values: Iterable[Value]) -> Value:
    return Counter(values).most_common(1)[0][0]


def _kinds(values: Sequence[Value], alike: Callable[[Value, Value], bool]) -> dict[Value, Value]:
    """For each value, the commonest one that it is like."""
    kinds: dict[Value, Value] = {}
    distinct: list[Value] = []
    for value, _ in Counter(values).most_common():
        kinds[value] = next((kind for kind in distinct[:100] if alike(kind, value)), value)
        if kinds[value] is value:
            distinct.append(value)
    return kinds


def _are_zones(first: str, second: str) -> bool:
    zones = crss.utm_zone(first), crss.utm_zone(second)
    return (
        None not in zones
        and crss.parsed(first).datum == crss.parsed(second).datum
        and (zones[0] != zones[1] or crss.parsed(first).utm_zone != crss.parsed(second).utm_zone)
    )
