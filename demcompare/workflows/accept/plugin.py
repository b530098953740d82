"""What a check of a delivery is.

A check is one file in `checks`: the kinds of finding that it gives, what it has the workers measure, and a function
that judges what they measured. Measures are kept for `--previous` and `--resume`. Judging is done anew in every run,
so a limit or a waiver that only the judge reads can change without a tile being read again.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, cast

import numpy as np

from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.cells import CellWindow, ErrorWindow, Neighbour, OpenTile
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.expected import Expected
from demcompare.workflows.accept.findings import Finding, FindingReview
from demcompare.workflows.accept.ids import FindingId, cell_at, file_id
from demcompare.workflows.accept.review import Review

Value = TypeVar("Value")
Part = TypeVar("Part")


@dataclass(frozen=True)
class FindingKind:
    code: str
    words: str
    """Why a tile goes back, in a few plain words."""
    rank: int
    """The gravest kind has the lowest."""
    hidden_by: tuple[str, ...] = ()
    """The codes of faults that cause this one too. A tile that has both is told only of the cause."""
    of_dsm: bool = True
    """Whether the surface model of --dsm gets it too."""
    closeup: Literal["heights", "errors", "surface", "steps", "level"] = "heights"
    """Its picture: shaded heights; or those above the reference, the surface model, the cells around or the finding."""
    closeup_cells: int | None = None
    """The width of the picture, or more if the fault's outline needs it. By default it shows the whole tile."""
    depends_on: tuple[str, ...] = ()
    """The options that can make it pass. A tile that had it is not mended in a run that has eased one of them."""


class Measure(Generic[Value]):
    """What a worker finds out about one tile. One is made for each tile. This kind reads the file, and no cell.

    The result is anything but None that pydantic can store, by the return type of `result`. Keep it small, as a
    NamedTuple is: the calling process holds that of every tile.
    """

    def __init__(self, tile: OpenTile, parameters: Any) -> None:
        self.tile, self.parameters = tile, parameters

    def result(self) -> Value:
        raise NotImplementedError

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> Any:
        """All that the result depends on besides the tiles, as plain values."""
        return None

    @classmethod
    def key(cls, parameters: Any) -> object:
        """A kept result is used only if this is the same. Leave out what `for_judging` can make up for."""
        return parameters

    @classmethod
    def for_keeping(cls, result: Value) -> Value:
        """All that is kept of a tile must be far smaller than the tile."""
        return result

    @classmethod
    def for_judging(cls, result: Value, parameters: Any) -> Value | None:
        """What this run needs of a new or a kept result. None if that holds too little: the tile is then read again."""
        return result


class WindowMeasure(Measure[Value], Generic[Part, Value]):
    """Sees the tile a window at a time, and makes its result from `parts`: what each window gave, row by row.

    The windows of a large tile go to several workers, so `of_window` keeps nothing in the measure, and a part is small.
    """

    parts: Sequence[Part] = ()


class CellMeasure(WindowMeasure[Part, Value]):
    """Sees every cell of the tile. All such measures share one decoding."""

    halo: ClassVar[int] = 0
    """The cells that it looks at around a window."""

    def of_window(self, cells: CellWindow) -> Part:
        raise NotImplementedError


class TileHeights(NamedTuple):
    """The counts and the range of heights of a tile's expected cells."""

    expected: int = 0
    with_height: int = 0
    untagged: int = 0
    lowest: float = math.nan
    highest: float = math.nan


class HeightCounts(CellMeasure[TileHeights, TileHeights]):
    """This measure is made for every tile, whatever the checks."""

    def of_window(self, cells: CellWindow) -> TileHeights:
        expected = cells.expected_heights.size
        return TileHeights(expected, expected - cells.count(cells.void), cells.untagged, *cells.extremes)

    def result(self) -> TileHeights:
        expected, with_height, untagged, lowest, highest = zip(*self.parts, strict=True)
        extremes = float(np.fmin.reduce(lowest)), float(np.fmax.reduce(highest))
        return TileHeights(sum(expected), sum(with_height), sum(untagged), *extremes)


class ErrorMeasure(WindowMeasure[Part, Value]):
    """Sees the tile against the reference. It is made only if there is one, and the tile lies on it."""

    def of_window(self, errors: ErrorWindow) -> Part:
        raise NotImplementedError


@dataclass(frozen=True)
class EdgeMeasure(Generic[Value]):
    """A measure of two tiles that touch. Each pair is measured once, and kept for as long as neither changes."""

    measure: Callable[[OpenTile, Neighbour], Value]
    applies: Callable[[Window, Window], bool] = field(compare=False)
    """Takes the windows of the tile and of its neighbour, both in the tile's cells."""


@dataclass(frozen=True)
class Check:
    kinds: Sequence[FindingKind]
    judge: Callable[[Inspection], Iterable[Finding]]
    measures: Sequence[type[Measure[Any]] | EdgeMeasure[Any]] = ()


class SurfaceModel(NamedTuple):
    delivery: Delivery
    versions: Mapping[int, str]
    """For each tile, a text that changes with its cells or its place."""


@dataclass
class Inspection:
    """A delivery, what it is held to, and all that was measured of it. Tiles go by their numbers among its files."""

    delivery: Delivery
    expected: Expected
    contract: Contract
    folder: str = ""
    """What the names of its tiles start with, if it is the second product of a delivery."""
    surface: SurfaceModel | None = None
    """The surface model that came with this terrain model."""
    other_product: Inspection | None = field(default=None, repr=False, compare=False)
    """That model's inspection, or the other way round. Only a judge may look at it."""
    compared: Grid | None = None
    """The grid of the comparison with the reference, if there is one."""
    on_compared: dict[int, Window] = field(default_factory=dict)
    damaged: dict[int, str] = field(default_factory=dict)
    """The tiles whose cells cannot be read, and why."""
    errors: Mapping[int, Statistics] = field(default_factory=dict)
    """The errors against the reference, or else at the points, of the tiles that have any."""
    notices: list[Notice] = field(default_factory=list)
    """A judge may add to them."""
    outlines: dict[Finding, Any] = field(default_factory=dict)
    """The outline or line of each finding that has one, on the frame."""
    file_ids: Mapping[int, str] = field(default_factory=dict)
    """For each file, a text that changes with its bytes or its header, and with nothing else."""
    review: Review = field(default_factory=Review)
    excused: list[Finding] = field(default_factory=list)
    """The notes that would fail, were they not waived or dismissed."""
    unlisted: set[tuple[int, str]] = field(default_factory=set)
    """The tiles and codes of which a judge has more faults than it lists. Dismissing those listed is not enough."""
    measured: dict[object, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))
    load: Callable[[type[Measure[Any]], int], Any] = field(init=False)
    """Gives a tile's result as it was kept, with what `for_judging` left out."""
    _derived: dict[object, Any] = field(default_factory=dict)
    _messages: dict[FindingId, str] = field(default_factory=dict)

    @property
    def tiles(self) -> Mapping[int, TileHeights]:
        """The tiles that could be read."""
        return self.of(HeightCounts)

    def of(self, measure: type[Measure[Value]]) -> Mapping[int, Value]:
        """Each tile's result. A judge may ask for another check's too."""
        return self.measured[measure]

    def of_edges(self, measure: EdgeMeasure[Value]) -> Mapping[tuple[int, int], Value]:
        """Each edge's result, by the numbers of the tile and its neighbour."""
        return self.measured[measure]

    def derived(self, function: Callable[[Inspection], Value]) -> Value:
        """Calls the function once and keeps its value, for what several judges need."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return cast(Value, self._derived[function])

    def id_of(self, code: str, tile: int | str | None, about: object) -> FindingId:
        if isinstance(tile, str | None):
            return FindingId.of(tile and self.folder + tile, file_id(), code, about, self.folder)
        return FindingId.of(self.delivery.files[tile].name, self.file_ids[tile], code, about)

    def finding(
        self,
        code: str,
        tile: int | str | None,
        message: str,
        value: float | None = None,
        *,
        place: tuple[float, float] | None = None,
        fails: bool = True,
        score: float | None = None,
        outline: Any = None,
        about: object = None,
    ) -> Finding:
        """`tile` is a file's number, or the name of one that is missing. The place is by default the tile's centre.

        `outline` is the fault's polygon or line on the frame: see `Delivery.on_frame`. `about` tells it from the tile's
        other faults of this kind, if its place does not. The contract's waivers and the review are applied here.
        """
        about = cell_at(place, self.delivery.frame) if about is None else about
        while self._messages.setdefault(own := self.id_of(code, tile, about), message) != message:
            about = about, "another"
        if not isinstance(tile, str | None):
            place, tile = place or self.delivery.centre(tile), self.delivery.files[tile].name
        elif tile is not None:
            tile = self.folder + tile
        would_fail, review = fails or code in self.contract.failing, None
        if (row := self.review.decisions.get(str(own))) and row.decision:
            fails, review = (
                row.decision == "confirm",
                FindingReview(decision=row.decision, by=row.by, reason=row.reason),
            )
        elif fails and code in self.contract.waived:
            fails, message = False, f"{message} (Waived.)"
        else:
            fails = would_fail
        x, y = place or (None, None)
        finding = Finding(
            id=str(own),
            code=code,
            severity="fail" if fails else "note",
            tile=tile,
            value=value,
            x=x,
            y=y,
            message=message,
            score=score,
            review=review,
        )
        if would_fail and not fails:
            self.excused.append(finding)
        if outline is not None:
            self.outlines[finding] = outline
        return finding
