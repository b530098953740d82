"""A verdict in words that claim no more than was tested. The terminal and the page both use them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.assessment.named_standards import PARTLY_UNTESTED, NamedStandard
from demcompare.assessment.rules import Judged, Outcome, rule_in_words
from demcompare.assessment.standards import UNCHECKED_EVIDENCE, Standards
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
    progress: Sequence[str] = ()
    """What a review and earlier rounds add, a paragraph each."""
    grounds: Sequence[Table] = ()
    """What else whoever signs must see, such as a reviewer's decisions."""

    @property
    def first_rules(self) -> list[Outcome]:
        """The first few rules that are not met, or if all are met, the first few of those."""
        return ([outcome for outcome in self.rules if not outcome.passed] or list(self.rules))[:_MOST_RULES]


def outcome_in_words(outcome: Outcome) -> str:
    if NamedStandard.named(outcome.rule) and outcome.note:
        # The note is the standard's own statement, with its outcome and figures.
        return f"Standard {outcome.rule}{'' if outcome.passed else ' is not met'}: {outcome.note}"
    asked, value = rule_in_words(outcome.rule, outcome.value)
    detail = (f" Found: {value}." if value else "") + ("" if outcome.failing else f" {outcome.note}")
    return f"{'Met' if outcome.passed else 'Not met'}: {asked[0].lower()}{asked[1:]}.{detail}".rstrip()


def caveats_on_standards(result: Judged, said: Standards | None) -> list[str]:
    """What a verdict must add, lest it be taken to say that a class or a standard is met."""
    sentences = [warning.message for warning in result.warnings if warning.code == PARTLY_UNTESTED]
    if said is None:
        return sentences
    held_to = [named for outcome in result.requirements if (named := NamedStandard.named(outcome.rule))]
    if held_to and said.admissible is None:
        sentences.append(UNCHECKED_EVIDENCE)
    asprs, class_decides = said.asprs, any(named.accuracy_class for named in held_to)
    if asprs.accuracy_class and asprs.passed is not None and not class_decides:
        sentences.append(
            f"The verdict does not rest on the {100 * asprs.accuracy_class:g} cm class of --sigma-spec, which is "
            f"{'met' if asprs.passed else 'not met'}."
        )
    return sentences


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
