"""What the delivery is held to: limits, rules and a standard, from the flags and from the standard's file."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from demcompare.assessment.rules import FIGURES, RASTER_FIGURES, Outcome, Requirement, parse_rules
from demcompare.assessment.standards import USGS_RMSE, Standards
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io.toml_files import read_toml, underscored
from demcompare.options.fields import checked
from demcompare.options.flag import Flag
from demcompare.options.groups import PathText, Requirements
from demcompare.records import Notice
from demcompare.workflows.accept.options import AcceptOptions, Limits

FORMAT = 1
REFERENCE, CHECKPOINTS = "reference", "checkpoints"
_FLAGS = {CHECKPOINTS: "--points", REFERENCE: "--reference"}
_OF_THE_DELIVERY = ("coverage", "cell_size")
_MAX_VOID, _LEAST_SPIKE = 0.01, 3.0


@dataclass(frozen=True, kw_only=True)
class StandardFile(Requirements, Limits):
    name: Annotated[str | None, Flag("What the verdict calls it.", metavar="NAME")] = None
    extends: Annotated[str | None, Flag("A named standard that must be met too.", metavar="NAME")] = None


@dataclass(frozen=True)
class NamedStandard:
    name: str
    level: str = ""
    """The USGS quality level."""
    accuracy_class: float | None = None
    """The ASPRS accuracy class, in metres."""

    @classmethod
    def named(cls, text: str) -> NamedStandard | None:
        name = text.strip().lower()
        if (level := name.removeprefix("usgs-").upper()) in USGS_RMSE and name.startswith("usgs-"):
            return cls(name, level=level)
        asprs = re.fullmatch(r"asprs-([0-9]{1,4}(?:\.[0-9]{1,3})?)cm", name)
        return cls(name, accuracy_class=round(float(asprs[1]) / 100, 6)) if asprs and float(asprs[1]) else None

    def judge(self, said: Standards) -> Outcome:
        """Judges by the statement that `points` or `compare` makes, so that the two cannot disagree."""
        asprs = said.asprs
        if not self.level:
            return Outcome(rule=self.name, value=asprs.rmse, passed=bool(asprs.passed), note=asprs.statement)
        rmse = asprs.rmse and math.sqrt(max(asprs.rmse**2 - (asprs.survey_rmse or 0) ** 2, 0))
        note = f"{said.usgs.statement} The level's point density and cell size were not tested."
        return Outcome(rule=self.name, value=rmse, passed=self.level in said.usgs.levels_met, note=note)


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
    standard: NamedStandard | None
    """The named standard, if there is evidence to hold it against."""
    title: str | None
    notices: Sequence[Notice]

    @classmethod
    def of(cls, options: AcceptOptions) -> Contract:
        """A flag overrides the standard's limit, and adds to its rules."""
        own, named = _read_standard(options.standard)
        sources = {CHECKPOINTS: options.points, REFERENCE: options.reference}
        evidence = [name for name, source in sources.items() if source is not None]
        if options.tolerance is not None and REFERENCE not in evidence:
            raise InputError("--tolerance cannot be tested without a reference. Give one with --reference.")
        if named and named.accuracy_class and options.sigma_spec not in (None, named.accuracy_class):
            raise InputError(f"--sigma-spec differs from the accuracy class of {named.name}. Leave it out.")
        clauses, untested = [_clause(text, evidence, options) for text in options.require], []
        for text in own.require:
            try:
                clauses.append(_clause(text, evidence, options))
            except _NoEvidence:
                untested.append(repr(text))
        untested += ["its tolerance"] if own.tolerance is not None and REFERENCE not in evidence else []
        untested += [named.name] if named and not evidence else []
        title = own.name or (options.standard and os.path.basename(options.standard))
        lacking = " or ".join(flag for name, flag in _FLAGS.items() if name not in evidence)
        message = f"Of the standard {title}, there is no evidence for {', '.join(untested)}. Give {lacking}."
        notices = [Notice(code="standard-untested", message=message)] if untested else []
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
            named if evidence else None,
            title or None,
            notices,
        )

    def rules_on(self, evidence: str) -> list[Requirement]:
        return [clause.rule for clause in self.clauses if clause.evidence == evidence]

    def spike_limit(self, grid: Grid) -> float:
        return self.max_spike or max(_LEAST_SPIKE, 2 * max(ground.central_cell_size(grid)))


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
    has_classes = options.classes is not None or (source == CHECKPOINTS and options.class_field is not None)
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
    if share >= 0.25 and not text.endswith("%"):
        message = f"--max-void {text} lets {share:.0%} of each tile be void. If {text}% was meant, write it so."
        notices.append(Notice(code="loose-limit", message=message))
    return share


def _read_standard(given: PathText | None) -> tuple[StandardFile, NamedStandard | None]:
    if given is None or (named := NamedStandard.named(os.fspath(given))):
        return StandardFile(), None if given is None else named
    known = "usgs-ql0 to usgs-ql3, or asprs-<N>cm such as asprs-10cm"
    if not os.path.isfile(given):
        raise InputError(f"--standard {given} is neither a file nor a known standard. Give a TOML file, {known}.")
    table = read_toml(Path(given), "a standard")
    try:
        if (stated := table.pop("format", FORMAT)) not in (FORMAT, str(FORMAT)):
            raise InputError(f"it has format {stated!r}, and this release reads format {FORMAT}. Upgrade demcompare.")
        if not table.keys() - {"name"}:
            raise InputError("it sets no rule and no limit. Give it a key such as require.")
        own = checked(StandardFile, underscored(table), str)
        if (named := NamedStandard.named(own.extends or "")) is None and own.extends is not None:
            raise InputError(f"extends cannot be {own.extends!r}. Give one of {known}.")
    except InputError as error:
        raise InputError(f"{given}: {error}") from error
    return own, named
