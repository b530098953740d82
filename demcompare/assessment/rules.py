"""Acceptance rules such as `rmse<=0.10`, `class[*].le95<0.3` and `slope[0:20].abs(median)<=0.05`."""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from demcompare.errors import InputError
from demcompare.kernels.terrain import SLOPE_EDGES
from demcompare.options.fields import nearest
from demcompare.records import Number, Record
from demcompare.results.base import Result
from demcompare.stats.statistics import Statistics

FIGURES = tuple(name for name in Statistics.model_fields if name != "error_bound")
RASTER_FIGURES = (*FIGURES, "coverage")
EVERY = "*"
_OPERATORS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_RULE = re.compile(
    r"(?:(?P<scope>class|site|slope|tile)\[(?P<which>.+)\]\.)?(?P<absolute>abs\()?(?P<figure>[\w.]+)(?(absolute)\))"
    r" *(?P<operator><=|>=|<|>) *(?P<limit>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?)",
    re.IGNORECASE,
)
_SHAPES = ("skewness", "kurtosis", "bowley", "moors")
_FIGURES_IN_WORDS = {
    "n": "number of errors",
    "min": "lowest error",
    "max": "highest error",
    "max_abs": "largest absolute error",
    "mean": "mean error",
    "median": "median error",
    "std": "standard deviation",
    "standard_error": "standard error",
    "coverage": "coverage",
    "cell_size": "cell size",
}
_PERCENTS = [f"{100 * edge:g}" for edge in SLOPE_EDGES]


class Outcome(Record):
    rule: str
    value: Number
    passed: bool
    note: str = ""
    failing: list[str] = []
    """For a rule on every class or tile: those that fail it. Its `value` is then the worst one's."""


@dataclass(frozen=True)
class Requirement:
    text: str
    figure: str
    absolute: bool
    operator: str
    limit: float
    class_name: str | None = None
    slopes: range | None = None
    """Indices of slope classes."""
    every_tile: bool = False

    @classmethod
    def parse(cls, text: str, figures: Collection[str] = FIGURES) -> Requirement:
        if len(text) > 500 or (parts := _RULE.fullmatch(text.strip())) is None:
            raise InputError(
                f"--require {text[:80]!r} is not a rule. Write it in quotes, in metres, like 'rmse<=0.10', "
                "'abs(mean)<0.05', 'class[forest].le95<=0.3' or 'slope[0:20].nmad<=0.15'."
            )
        if (figure := parts["figure"].lower()) not in figures:
            raise InputError(f"--require {text!r} names no known figure. The nearest is '{nearest(figure, figures)}'.")
        scope = (parts["scope"] or "").lower()
        which = unicodedata.normalize("NFC", parts["which"].strip()) if scope in ("class", "site") else None
        slopes = _slope_classes(text, parts["which"]) if scope == "slope" else None
        if scope and figure in ("coverage", "cell_size"):
            raise InputError(f"--require {text!r}: {figure} is a figure of the whole. Write it without {scope}[...].")
        if scope == "tile" and parts["which"].strip() != EVERY:
            raise InputError(f"--require {text!r} names one tile, but a rule holds for all of them. Write tile[*].")
        limit = float(parts["limit"])
        if figure == "coverage" and limit > 1:
            raise InputError(f"--require {text!r}: coverage is a share from 0 to 1. Write it like 'coverage>=0.995'.")
        return cls(text, figure, bool(parts["absolute"]), parts["operator"], limit, which, slopes, scope == "tile")

    def judge(self, value: float | None, bound: float = 0.0) -> Outcome:
        """A rule passes only if it holds wherever within its bound the figure truly is."""
        if value is None:
            return Outcome(rule=self.text, value=None, passed=False, note="The figure is undefined, or has no data.")
        value = abs(value) if self.absolute else value
        holds = [_OPERATORS[self.operator](end, self.limit) for end in (value - bound, value + bound)]
        note = f"Too close to call: the figure is known to within {bound:.2g} m." if holds[0] != holds[1] else ""
        return Outcome(rule=self.text, value=value, passed=all(holds), note=note)

    def absent(self, kind: str, names: Sequence[object]) -> Outcome:
        note = f"There is no {kind} {self.class_name!r}, only: {', '.join(map(str, names[:20])) or 'none'}."
        return Outcome(rule=self.text, value=None, passed=False, note=note)

    def judge_statistics(self, errors: Statistics) -> Outcome:
        return self.judge(getattr(errors, self.figure), getattr(errors.error_bound, self.figure, 0.0))

    def judge_every(self, kind: str, outcomes: Mapping[str, Outcome]) -> Outcome:
        """Joins the rule's outcomes for each class, site or tile that has errors into one."""
        if not outcomes:
            return Outcome(rule=self.text, value=None, passed=False, note=f"No {kind} has any errors to judge.")
        values = [outcome.value for outcome in outcomes.values() if outcome.value is not None]
        worst_value = (max if self.operator.startswith("<") else min)(values, default=None)
        failing = [name for name, outcome in outcomes.items() if not outcome.passed]
        named = ", ".join(failing[:10]) + (f" and {len(failing) - 10:,} more" if len(failing) > 10 else "")
        doubt = next((outcome.note for outcome in outcomes.values() if outcome.note), "")
        note = f"It fails for {len(failing):,} of {len(outcomes):,}: {named}. {doubt}".strip() if failing else ""
        return Outcome(rule=self.text, value=worst_value, passed=not failing, note=note, failing=failing)


def rule_in_words(text: str, value: float | None = None, *, of_one: bool = False) -> tuple[str, str]:
    """What a rule asks, and this value of its figure, in words. It is the worst class or tile, unless `of_one`."""
    evidence, _, rest = text.strip().partition(".")
    source = {"reference": " against the reference", "checkpoints": " at the checkpoints"}.get(evidence.lower(), "")
    if (parts := _RULE.fullmatch(rest if source else text.strip())) is None:
        return f"Accuracy to the standard {text}", "" if value is None else f"RMSE {value:.4g} m"
    *axis, figure = parts["figure"].lower().split(".")
    limit = float(parts["limit"])

    def amount(number: float) -> str:
        scale, unit = (100, "%") if figure == "coverage" else (1, "" if figure in _SHAPES else " m")
        # With digits enough that a value never looks equal to a limit that it misses.
        digits = next((count for count in range(4, 12) if number != limit != float(f"{number:.{count}g}")), 10)
        return f"{number:,.0f}" if figure == "n" else f"{scale * number:.{digits}g}{unit}"

    name = " ".join([*axis, _FIGURES_IN_WORDS.get(figure, figure.upper() if figure not in _SHAPES else figure)])
    scope, which, where = (parts["scope"] or "").lower(), (parts["which"] or "").strip(), ""
    if scope == "slope":
        low, _, high = (end.strip(" %") for end in which.partition(":"))
        where = f" on slopes from {low or 0}%" + (f" to {high}%" if high else "")
    elif scope:
        where = f" in every {scope}" if which == EVERY else f" in {scope} {which}"
    relation = {"<=": "at most", "<": "under", ">=": "at least", ">": "over"}[parts["operator"]]
    subject = f"The {'size of the ' if parts['absolute'] else ''}{name}{source}"
    asked = f"{subject} must be {relation} {amount(limit)}{where}"
    return asked, "" if value is None else amount(value) + (" at worst" if which == EVERY and not of_one else "")


def _slope_classes(text: str, span: str) -> range:
    low, colon, high = (part.strip(" %") for part in span.partition(":"))
    if colon and (low or "0") in _PERCENTS and high in ("", *_PERCENTS):
        classes = range(_PERCENTS.index(low or "0"), _PERCENTS.index(high) if high else len(_PERCENTS))
        if classes:
            return classes
    raise InputError(
        f"--require {text!r} needs a rising slope range such as [0:20] or [20:], in percent, from: "
        f"{', '.join(_PERCENTS)}."
    )


def parse_rules(
    texts: Sequence[str] | str, *, has_classes: bool, figures: Collection[str] = FIGURES
) -> list[Requirement]:
    rules = [Requirement.parse(text, figures) for text in ([texts] if isinstance(texts, str) else texts)]
    for rule in rules:
        if rule.every_tile:
            raise InputError(f"--require {rule.text!r} is about tiles. Use the command accept, which judges each.")
        if rule.slopes is not None and "nmad" not in figures:
            raise InputError(
                f"--require {rule.text!r} is about slopes, which this command has none of. Leave the range out."
            )
        if rule.class_name is not None and not has_classes:
            raise InputError(
                f"--require {rule.text!r} is about a class, but there are no classes. Give --classes, or for a column "
                "of points --class-field."
            )
    return rules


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
