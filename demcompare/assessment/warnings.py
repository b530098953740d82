"""What the figures say about the inputs, for cells and points alike."""

import re
import unicodedata
from collections.abc import Sequence

from demcompare.align.layers import OpenedLayer
from demcompare.analyses.classes import ClassStatistics
from demcompare.assessment.rules import EVERY, Requirement
from demcompare.options.groups import Acceptance
from demcompare.records import Notice, notices_of
from demcompare.stats.statistics import Statistics

_LOW_COVERAGE = 0.9


def about_acceptance(errors: Statistics, classes: Sequence[ClassStatistics], options: Acceptance) -> list[Notice]:
    messages, names = {}, [str(group.value) for group in classes]
    if options.reference_rmse is not None and 3 * options.reference_rmse > (errors.rmse or 0):
        messages["weak-reference"] = (
            f"The reference (RMSE {options.reference_rmse:g} m) is not three times as accurate as the result "
            f"({errors.rmse:.3f} m), so its own errors inflate the figures."
        )
    if absent := [str(name) for name in options.vegetated if str(name) not in names]:
        messages["unknown-class"] = (
            f"--vegetated names {', '.join(absent)}, but the classes are: {', '.join(names[:50]) or 'none'}."
        )
    alike = similar_names([group.value for group in classes if isinstance(group.value, str)], "classes")
    return [*notices_of(messages), *alike]


def similar_names(names: Sequence[str], what: str) -> list[Notice]:
    alike = _look_alike(names)
    message = f"The {what} {alike} were kept apart, but may be one. If so, spell them alike and run again."
    return [Notice(code="similar-classes", message=message)] if alike else []


def unclassified(errors: Statistics, classes: Sequence[ClassStatistics], what: str) -> list[Notice]:
    count = errors.n - sum(group.n for group in classes)
    message = (
        f"{count:,} of the {errors.n:,} {what} have no class. They count overall and as open ground, but no rule on a "
        "class sees them."
    )
    return [Notice(code="unclassified", message=message)] if classes and count else []


def _look_alike(names: Sequence[str]) -> str:
    """The first names that differ only in case, width, spaces or a final mark."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        bare = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        spellings.setdefault(bare, []).append(repr(name))
    return next((" and ".join(variants) for variants in spellings.values() if len(variants) > 1), "")


def low_coverage(coverage: float | None) -> list[Notice]:
    if coverage is None or coverage >= _LOW_COVERAGE:
        return []
    message = (
        f"The DEM has a height in only {percent(coverage)} of the expected area, and no figure says anything of the "
        "rest. To hold it to more, give a rule such as 'coverage>=0.995'."
    )
    return [Notice(code="low-coverage", message=message)]


def percent(share: float) -> str:
    """A share as a percentage, which is never rounded up to 100%."""
    return "100%" if share == 1 else f"{min(share, 0.9999):.{1 + (share > 0.99)}%}"


def absent_classes(rules: Sequence[Requirement], layer: OpenedLayer | None) -> list[Notice]:
    """Warns of rules on absent classes without reading a cell: polygons list theirs, and a raster's are numbers."""
    if layer is None:
        return []
    named = dict.fromkeys(rule.class_name for rule in rules if rule.class_name not in (None, EVERY))
    if layer.labels is None:
        absent, has = [name for name in named if not re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", str(name))], "numbers"
    else:
        labels = list(map(str, layer.labels))
        absent, has = [name for name in named if name not in labels], ", ".join(labels[:50]) or "none"
    message = (
        f"A rule names the class {', '.join(map(repr, absent))}, and will fail: the classes of {layer.name} are {has}."
    )
    return [Notice(code="unknown-class", message=message)] if absent else []
