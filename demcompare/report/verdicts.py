"""A verdict in words that claim no more than was tested. The terminal and the page both use them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.assessment.rules import Judged, Outcome, rule_in_words
from demcompare.report.sections import RULES
from demcompare.report.tables import Table

_MOST_RULES = 3


@dataclass(frozen=True)
class Fault:
    name: str
    reason: str
    place: tuple[float, ...] | None = None


@dataclass(frozen=True)
class VerdictWords:
    passed: bool
    headline: str
    beside: Sequence[str] = ()
    """Sentences on what the verdict does not cover."""
    rules: Sequence[Outcome] = ()
    faults: Sequence[Fault] = ()
    """The first few things that go back."""

    @property
    def first_rules(self) -> list[Outcome]:
        """The first few rules that are not met, or if all are met, the first few of those."""
        return ([outcome for outcome in self.rules if not outcome.passed] or list(self.rules))[:_MOST_RULES]


def outcome_in_words(outcome: Outcome) -> str:
    asked, value = rule_in_words(outcome.rule, outcome.value)
    detail = (f" Found: {value}." if value else "") + ("" if outcome.failing else f" {outcome.note}")
    return f"{'Met' if outcome.passed else 'Not met'}: {asked[0].lower()}{asked[1:]}.{detail}".rstrip()


def rules_table(outcomes: Sequence[Outcome]) -> Table:
    rows = [
        [*rule_in_words(outcome.rule, outcome.value), "Met" if outcome.passed else "Not met", outcome.note]
        for outcome in outcomes
    ]
    return Table(RULES, "", ["Rule", "Found", "Outcome", "Note"], rows, prose=True)


@functools.singledispatch
def verdict_of(result: object) -> VerdictWords | None:
    return None


@verdict_of.register
def rules_verdict(result: Judged) -> VerdictWords | None:
    if not (rules := result.requirements):
        return None
    failed = sum(not outcome.passed for outcome in rules)
    headline = f"Not accepted: {failed} of {len(rules)} rules not met" if failed else "Rules met"
    return VerdictWords(not failed, headline, (), rules)
