"""Each tile's own errors, and the tiles that fail a `tile[*]` rule."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.assessment.rules import Outcome, Requirement, rule_in_words
from demcompare.geo import crs as crss
from demcompare.stats.sketch import Sketch, centre_of, pooled, summary_of
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, merge, pack, unpack
from demcompare.workflows.accept.cells import ErrorWindow
from demcompare.workflows.accept.findings import Finding, counted
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection

_SAMPLE, _CENTRE_COARSENESS = 1021, 8


class TileStatistics(Statistics):
    min_at: tuple[float, float] | None = None
    max_at: tuple[float, float] | None = None
    """The coordinates of the extremes."""
    crs: str | None = None
    """That of those places, unless it is that of the comparison with the reference."""


class _Extreme(NamedTuple):
    dh: float
    place: tuple[float, float]


class _WindowErrors(NamedTuple):
    centre: float
    summary: Summary | bytes
    """Packed, if the tile has other windows."""
    lowest: _Extreme
    highest: _Extreme


class TileErrors(ErrorMeasure[_WindowErrors, TileStatistics]):
    def of_window(self, errors: ErrorWindow) -> _WindowErrors:
        dh = errors.dh.ravel()
        # A window may lie far from the others, so its sketch has a centre of its own.
        centre = centre_of(_valid_sample(dh), _CENTRE_COARSENESS)
        summary, lowest, highest = summary_of(dh, centre, "tile")

        def extreme(index: int) -> _Extreme:
            row, column = divmod(index, errors.window.width)
            x, y = errors.stack.grid.transform.apply(errors.window.left + column + 0.5, errors.window.top + row + 0.5)
            return _Extreme(float(dh[index]), (x, y))

        alone = errors.window == errors.patching.place
        return _WindowErrors(centre, summary if alone else pack(summary), extreme(lowest), extreme(highest))

    def result(self) -> TileStatistics:
        if not self.parts:
            return TileStatistics(n=0)
        by_centre: dict[float, Summary] = {}
        for centre, summary, _, _ in self.parts:
            unpacked = unpack(summary) if isinstance(summary, bytes) else summary
            by_centre[centre] = merge(by_centre.get(centre, {}), unpacked)
        sketches = [sketch for centre, summary in by_centre.items() if (sketch := pooled(summary, "tile", centre, [0]))]
        lowest, highest = min(part.lowest for part in self.parts), max(part.highest for part in self.parts)
        return TileStatistics(**describe(Sketch.joined(sketches)), min_at=lowest.place, max_at=highest.place)


def _valid_sample(dh: Array) -> Array:
    sample = dh[:: dh.size // _SAMPLE + 1]
    if 4 * np.count_nonzero(valid := ~np.isnan(sample)) > sample.size:
        return np.asarray(sample[valid])
    sample = dh[~np.isnan(dh)]
    return np.asarray(sample[:: sample.size // _SAMPLE + 1])


def outcome_for_all(inspection: Inspection, rule: Requirement) -> Outcome:
    files = inspection.delivery.files
    outcomes = {files[tile].name: rule.judge_statistics(errors) for tile, errors in sorted(inspection.errors.items())}
    outcome = rule.judge_every("tile", outcomes)
    if "rule" in inspection.contract.waived and outcome.failing:
        return outcome.model_copy(update={"passed": True, "note": f"{outcome.note} That is waived."})
    dismissed = {finding.id for finding in inspection.excused}
    failing = [tile for tile in inspection.errors if not outcomes[files[tile].name].passed]
    if failing and all(str(inspection.id_of("rule", tile, rule.text)) in dismissed for tile in failing):
        return outcome.model_copy(update={"passed": True, "note": f"{outcome.note} The review has dismissed that."})
    return outcome


def _judge(inspection: Inspection) -> Iterator[Finding]:
    for clause in inspection.contract.clauses:
        for number, errors in inspection.errors.items() if clause.rule.every_tile else ():
            if not (outcome := clause.rule.judge_statistics(errors)).passed:
                asked, value = rule_in_words(clause.rule.text, outcome.value, of_one=True)
                sample = counted(errors.n, "checkpoint" if inspection.compared is None else "cell")
                message = f"{asked}. Here it is {value or 'undefined'}, from {sample}. {outcome.note}"
                place = _place_of(clause.rule.figure, errors, inspection)
                yield inspection.finding(
                    "rule", number, message.strip(), outcome.value, place=place, about=clause.rule.text
                )


def _place_of(figure: str, errors: Statistics, inspection: Inspection) -> tuple[float, float] | None:
    """The cell or point that a figure comes from, if it is an extreme."""
    if not isinstance(errors, TileStatistics):
        return None
    largest_at = errors.max_at if errors.max == errors.max_abs else errors.min_at
    if (place := {"min": errors.min_at, "max": errors.max_at, "max_abs": largest_at}.get(figure)) is None:
        return None
    frame, crs = inspection.delivery.frame, errors.crs
    if crs is None:
        assert inspection.compared is not None
        crs = inspection.compared.crs
    x, y = crss.project(np.array(place[0]), np.array(place[1]), crs, frame.crs)
    return float(crss.unwrapped(x, frame.crs, frame.centre[0])), float(y)


_RULE = FindingKind(
    "rule",
    "less accurate than a rule allows",
    rank=130,
    closeup="errors",
    depends_on=("require", "reference", "points", "masks"),
)
CHECK = Check([_RULE], _judge, [TileErrors])
