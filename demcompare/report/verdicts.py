"""A verdict in words that claim no more than was tested. The terminal and the page both use them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.assessment.rules import Outcome
from demcompare.assessment.verdict import Judged


@dataclass(frozen=True)
class VerdictWords:
    passed: bool
    headline: str
    beside: Sequence[str] = ()
    """What it does not cover."""
    rules: Sequence[Outcome] = ()


@functools.singledispatch
def verdict_of(result: object) -> VerdictWords | None:
    return None


@verdict_of.register
def rules_verdict(result: Judged) -> VerdictWords | None:
    if not (rules := result.requirements):
        return None
    failed = sum(not each.passed for each in rules)
    headline = f"Not accepted: {failed} of {len(rules)} rules not met" if failed else "Rules met"
    return VerdictWords(not failed, headline, (), rules)
