"""Whether the rules hold."""

from typing import Any

from demcompare.assessment.rules import Outcome
from demcompare.results.base import Result


class Judged(Result):
    requirements: list[Outcome] = []
    accepted: bool | None = None
    """Whether every rule of --require holds; None if there is none."""

    def __str__(self) -> str:
        return super().__str__() + self._rules_in_brief()

    def _rules_in_brief(self) -> str:
        unmet = sum(not outcome.passed for outcome in self.requirements)
        if unmet:
            return f"; {unmet} of {len(self.requirements)} rules NOT met"
        return "; rules met" if self.requirements else ""


def verdict(outcomes: list[Outcome]) -> dict[str, Any]:
    """The fields of `Judged`."""
    return {"requirements": outcomes, "accepted": all(outcome.passed for outcome in outcomes) if outcomes else None}
