"""Each tile's own errors, and the tiles that fail a `tile[*]` rule."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from demcompare.assessment.rules import Outcome, Requirement, rule_in_words
from demcompare.stats.sketch import SketchTable, centre_of, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.accept.cells import ErrorWindow
from demcompare.workflows.accept.findings import Finding, counted
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection


class TileErrors(ErrorMeasure[Summary, Statistics]):
    _centre: float | None = None

    def of_window(self, errors: ErrorWindow) -> Summary:
        dh = errors.dh.ravel()
        if self._centre is None:
            # A tile may lie far from the others, so its sketch has a centre of its own.
            valid = dh[~np.isnan(dh)]
            self._centre = centre_of(valid[:: len(valid) // 4099 + 1])
        table = SketchTable(np.array([self._centre]))
        offsets = dh - table.centres[0]
        table.add(np.zeros(dh.size, np.uint16), keys_of(offsets), offsets, np.zeros(dh.size, np.float32))
        return table.summary("tile")

    def result(self) -> Statistics:
        sketch = None if self._centre is None else pooled(merge(*self.parts), "tile", self._centre, [0])
        return Statistics(**describe(sketch))


def outcome_for_all(inspection: Inspection, rule: Requirement) -> Outcome:
    files = inspection.delivery.files
    outcomes = {files[tile].name: rule.judge_statistics(errors) for tile, errors in sorted(inspection.errors.items())}
    outcome = rule.judge_every("tile", outcomes)
    if "rule" in inspection.contract.waived and outcome.failing:
        return outcome.model_copy(update={"passed": True, "note": f"{outcome.note} That is waived."})
    return outcome


def _judge(inspection: Inspection) -> Iterator[Finding]:
    for clause in inspection.contract.clauses:
        for number, errors in inspection.errors.items() if clause.rule.every_tile else ():
            if not (outcome := clause.rule.judge_statistics(errors)).passed:
                value = "undefined" if outcome.value is None else f"{outcome.value:.4g}"
                message = (
                    f"It fails the rule {clause.text}: its {clause.rule.figure} is {value}, from "
                    f"{counted(errors.n, 'error')}. {outcome.note}"
                )
                yield inspection.finding("rule", number, message.strip(), outcome.value)


def _spelt_out(message: str, outcomes: Sequence[Outcome]) -> str:
    """Puts the rule in a message of `_judge` into words. A stored finding holds its rule only in that message."""
    for outcome in outcomes:
        asked = rule_in_words(outcome.rule)[0]
        message = message.replace(f"the rule {outcome.rule}:", f"the rule that {asked[0].lower()}{asked[1:]}:")
    return re.sub(r"(?<=: its )(rmse|nmad|mad|mae|le\d\d)\b", lambda figure: figure[0].upper(), message)


_RULE = FindingKind("rule", "less accurate than a rule allows", rank=130, closeup="errors", for_the_page=_spelt_out)
CHECK = Check([_RULE], _judge, [TileErrors])
