"""Why tiles go back, in a few plain words."""

from collections import defaultdict
from collections.abc import Sequence

from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.result import DeliveryAcceptance

REASONS = {
    "unreadable": "the file is damaged",
    "missing-tile": "not delivered",
    "header": "its header is wrong",
    "empty": "it has no heights",
    "constant": "all its heights are equal",
    "unit": "heights in the wrong unit",
    "void": "holes with no heights",
    "seam": "a step at its edge",
    "rounded": "heights coarsely rounded",
    "spike": "spikes",
    "water": "water that is not flat",
    "offset": "off from the reference",
    "rule": "less accurate than a rule allows",
}


def name_of(found: Finding) -> str:
    return found.tile or "A gap among the tiles"


def place_of(found: Finding) -> tuple[float, float] | None:
    return None if found.x is None or found.y is None else (found.x, found.y)


def by_tile(result: DeliveryAcceptance) -> list[list[Finding]]:
    """The faults of each tile that has any, the gravest first. A missing area without a name stands alone."""
    found = defaultdict[object, list[Finding]](list)
    for number, each in enumerate(result.findings):
        if each.severity == "fail":
            found[each.tile or number].append(each)
    return list(found.values())


def reasons_of(faults: Sequence[Finding]) -> str:
    return "; ".join(dict.fromkeys(REASONS[each.code] for each in faults))
