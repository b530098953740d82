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
        unmet = sum(not each.passed for each in self.requirements)
        return (
            f"; {unmet} of {len(self.requirements)} rules NOT met" if unmet else "; rules met" * bool(self.requirements)
        )


def verdict(outcomes: list[Outcome]) -> dict[str, Any]:
    """The fields of `Judged`."""
    return {"requirements": outcomes, "accepted": all(each.passed for each in outcomes) if outcomes else None}
