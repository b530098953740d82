"""What the delivery is held to: limits, rules and a standard, from the flags and from the standard's file."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.assessment.named_standards import PARTLY_UNTESTED, AccuracyKeys, NamedStandard, Standard, naming
from demcompare.assessment.rules import FIGURES, RASTER_FIGURES, Requirement, parse_rules
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.options.fields import checked
from demcompare.records import Notice
from demcompare.workflows.accept.fixed_headers import FixedHeaders, HeaderKeys
from demcompare.workflows.accept.options import AcceptOptions, Limits

REFERENCE, CHECKPOINTS = "reference", "checkpoints"
_FLAGS = {CHECKPOINTS: "--points", REFERENCE: "--reference"}
_OF_THE_DELIVERY = ("coverage", "cell_size")
_MAX_VOID, _LOOSE_VOID, _LEAST_SPIKE = 0.01, 0.25, 3.0


@dataclass(frozen=True, kw_only=True)
class StandardFile(AccuracyKeys, Limits, HeaderKeys):
    pass


@dataclass(frozen=True)
class Clause:
    """A rule, and the evidence that it is held against: none for the delivery's own figures and for tiles."""

    text: str
    rule: Requirement
    evidence: str


@dataclass(frozen=True)
class Contract:
    max_void: float
    max_spike: float | None
    tolerance: float | None
    surface: bool
    waived: tuple[str, ...]
    failing: tuple[str, ...]
    """The kinds of note that fail."""
    clauses: Sequence[Clause]
    standard: Standard | None
    accuracy_class: float | None
    """That of --sigma-spec or of the standard."""
    notices: Sequence[Notice]
    headers: FixedHeaders

    @classmethod
    def of(cls, options: AcceptOptions) -> Contract:
        """A flag overrides the standard's limit, and adds to its rules."""
        standard = None if options.standard is None else Standard.read(options.standard)
        (own, headers), named = _about_tiles(standard), standard.named if standard else None
        sources = {CHECKPOINTS: options.points, REFERENCE: options.reference}
        evidence = [name for name, source in sources.items() if source is not None]
        if options.tolerance is not None and REFERENCE not in evidence:
            raise InputError("--tolerance cannot be tested without a reference. Give one with --reference.")
        clauses, untested = [_clause(text, evidence, options) for text in options.require], []
        for text in own.require:
            try:
                clauses.append(_clause(text, evidence, options))
            except _NoEvidence:
                untested.append(repr(text))
        untested += ["its tolerance"] if own.tolerance is not None and REFERENCE not in evidence else []
        notices = _lacking_evidence(standard, untested, evidence) if standard else []
        max_void = _share(own.max_void if options.max_void is None else options.max_void, notices)
        waived, failing = _severities(own, options)
        return cls(
            max_void,
            options.max_spike or own.max_spike,
            options.tolerance or (own.tolerance if REFERENCE in evidence else None),
            options.surface or own.surface,
            waived,
            failing,
            clauses,
            standard,
            named.sigma_spec(options.sigma_spec) if named else options.sigma_spec,
            notices,
            headers,
        )

    @property
    def title(self) -> str | None:
        return self.standard.title if self.standard else None

    @property
    def lacks_evidence(self) -> bool:
        """Whether a part of the standard cannot be tested."""
        return any(notice.code == PARTLY_UNTESTED for notice in self.notices)

    @property
    def named(self) -> NamedStandard | None:
        return self.standard.named if self.standard else None

    def rules_on(self, evidence: str) -> list[Requirement]:
        return [clause.rule for clause in self.clauses if clause.evidence == evidence]

    def spike_limit(self, grid: Grid) -> float:
        return self.max_spike or max(_LEAST_SPIKE, 2 * max(ground.central_cell_size(grid)))


def _lacking_evidence(standard: Standard, untested: Sequence[str], evidence: Sequence[str]) -> list[Notice]:
    """`untested` are the standard's own rules and limits that have none."""
    sentences, lacking = [], [flag for name, flag in _FLAGS.items() if name not in evidence]
    if untested:
        sentences.append(f"Of the standard {standard.title}, there is no evidence for {', '.join(untested)}.")
    if standard.named and CHECKPOINTS not in evidence:
        sentences.append(f"The standard {standard.named.name} takes surveyed checkpoints, and a raster is no survey.")
    remedy = f"Give {' or '.join(lacking) if untested else _FLAGS[CHECKPOINTS]}."
    return [Notice(code=PARTLY_UNTESTED, message=" ".join([*sentences, remedy]))] if sentences else []


def _severities(*limits: Limits) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The codes that are waived, and those that are made to fail. Later limits override earlier ones."""
    fails: dict[str, bool] = {}
    for given in limits:
        waived, failing = ([code.strip().lower() for code in codes] for codes in (given.waive, given.fail))
        if both := sorted(set(waived) & set(failing)):
            raise InputError(f"--waive and --fail both name {both[0]}. Leave it out of one.", code="bad-option")
        fails |= dict.fromkeys(waived, False) | dict.fromkeys(failing, True)
    return tuple(code for code in fails if not fails[code]), tuple(code for code in fails if fails[code])


class _NoEvidence(InputError):
    pass


def _clause(text: str, evidence: Sequence[str], options: AcceptOptions) -> Clause:
    named = re.match(rf"\s*({REFERENCE}|{CHECKPOINTS})\.", text, re.IGNORECASE)
    prefix, bare = (named[1].lower(), text[named.end() :]) if named else ("", text)
    figures = {REFERENCE: RASTER_FIGURES, CHECKPOINTS: FIGURES, "": (*FIGURES, *_OF_THE_DELIVERY)}[prefix]
    rule = Requirement.parse(bare, figures)
    if not prefix and rule.figure in _OF_THE_DELIVERY:
        return Clause(text, rule, "")
    if not evidence or prefix not in ("", *evidence):
        flag = _FLAGS.get(prefix, "--reference or --points")
        raise _NoEvidence(f"--require {text!r} cannot be tested: there are no such errors to judge. Give {flag}.")
    if rule.every_tile:
        if prefix and len(evidence) > 1:
            raise InputError(
                f"--require {text!r}: a tile's errors are those against the reference, or else the points. Leave out "
                f"'{prefix}.'."
            )
        return Clause(text, rule, "")
    if not prefix and len(evidence) > 1:
        raise InputError(
            f"--require {text!r} could be about the reference or the points. Write '{REFERENCE}.{bare}' or "
            f"'{CHECKPOINTS}.{bare}'."
        )
    source = prefix or evidence[0]
    # Whether points have classes is known once they are opened.
    has_classes = options.classes is not None or source == CHECKPOINTS
    return Clause(text, parse_rules(bare, has_classes=has_classes, figures=figures)[0], source)


def _share(given: float | str | None, notices: list[Notice]) -> float:
    if given is None:
        return _MAX_VOID
    text = str(given).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise InputError(f"--max-void cannot be {text!r}. Give a share such as 0.02, or a percentage such as '2%'.")
    if share >= _LOOSE_VOID and not text.endswith("%"):
        message = f"--max-void {text} lets {share:.0%} of each tile be void. If {text}% was meant, write it so."
        notices.append(Notice(code="loose-limit", message=message))
    return share


def _about_tiles(standard: Standard | None) -> tuple[StandardFile, FixedHeaders]:
    if standard is None or standard.path is None:
        return StandardFile(), FixedHeaders()
    with naming(standard.path):
        own = checked(StandardFile, standard.table, str)
        return own, FixedHeaders.of(own, standard.path.parent)
