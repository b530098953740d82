"""Accuracy statements after NSSDA, ASPRS edition 2 and the USGS quality levels.

A statement may be quoted in a contract, so it is made only for the DEM as delivered, and only from admissible
checkpoints of a survey that is not known to be too weak. docs/standards.md says where each figure comes from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from demcompare.align.surface import Surface
from demcompare.assessment.checkpoints import LEAST_CHECKPOINTS, CheckpointSurvey
from demcompare.assessment.checkpoints import checkpoints_for as checkpoints_for
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.vertical import METRES
from demcompare.records import Number, Record
from demcompare.stats.statistics import Statistics


class QualityLevel(NamedTuple):
    """Tables 4 and 6 of the USGS Lidar Base Specification, 2025 rev. A."""

    rmse: float
    cell_metres: float
    cell_feet: float


USGS_LEVELS = {
    "QL0": QualityLevel(0.05, 0.5, 1),
    "QL1": QualityLevel(0.10, 0.5, 1),
    "QL2": QualityLevel(0.10, 1, 2),
    "QL3": QualityLevel(0.20, 2, 5),
}
_LEAST_FOR_NSSDA, _NSSDA_FACTOR = 20, 1.96
_CELL_SLACK = 1.01
"""Cells in degrees are never just a round number of metres."""
UNCHECKED_EVIDENCE = (
    "This result is of an earlier release, which did not test that the checkpoints are admissible. Run it again "
    "before quoting a class or a level."
)


class CellSize(NamedTuple):
    size: float
    unit: str
    """Feet for a grid in feet, and else metres."""

    @classmethod
    def largest_in(cls, surface: Surface) -> "CellSize":
        grids = [placement.tile_set.tiles[0].grid for placement in surface.placements]
        metres, crs = max((max(ground.central_cell_size(grid)), grid.crs) for grid in grids)
        in_feet = not crss.full_turn(crs) and math.isclose(crss.metres_per_unit(crs), METRES["ft"], rel_tol=1e-4)
        return cls(metres / METRES["ft"], "ft") if in_feet else cls(metres, "m")

    def most_for(self, level: QualityLevel) -> float:
        return level.cell_feet if self.unit == "ft" else level.cell_metres

    def suits(self, level: QualityLevel) -> bool:
        return self.size <= _CELL_SLACK * self.most_for(level)

    def __str__(self) -> str:
        return f"{self.size:.3g} {self.unit}"


class Checkpoints(NamedTuple):
    """A survey and its errors, with each place counted once."""

    survey: CheckpointSurvey
    open_ground: Statistics
    vegetated: Statistics
    cells: CellSize


@dataclass(frozen=True)
class Circumstances:
    """What lies behind a set of errors, which a verdict or a statement must not keep quiet."""

    evidence: Checkpoints | str
    """If it is no checkpoint survey, then what it is, such as "a raster"."""
    trimmed: int | None = None
    """The errors beyond --max-dh; None without that flag."""
    corrected: bool = False
    filtered: bool = False
    coverage: float | None = None

    @property
    def proviso(self) -> str:
        """The sentences that are added to the note of every rule."""
        sentences = {
            "After the ground filter.": self.filtered,
            "After the correction.": self.corrected,
            f"Without {self.trimmed or 0:,} errors beyond --max-dh.": self.trimmed,
        }
        return " ".join(sentence for sentence, holds in sentences.items() if holds)

    @property
    def objections(self) -> list[str]:
        """Why no statement at all can be made."""
        made = {
            "the ground filter": self.filtered,
            "a correction": self.corrected,
            "--max-dh": self.trimmed is not None,
        }
        changes = " and ".join(change for change, holds in made.items() if holds)
        objections = [f"the figures are after {changes}, not of the DEM as delivered"] if changes else []
        return objections + ([f"{self.evidence} is no checkpoint survey"] if isinstance(self.evidence, str) else [])


class Nssda(Record):
    accuracy95: Number
    """On open ground."""
    statement: str


class Asprs(Record):
    rmse: Number
    """On open ground, with the survey's own error."""
    survey_rmse: Number
    n: int
    """Of checkpoints, each place is counted once."""
    enough_checkpoints: bool
    accuracy_class: Number
    passed: bool | None
    """On open ground only; None without a specified accuracy, or if no statement can be made."""
    vegetated_n: int
    vegetated_rmse: Number
    vegetated_le95: Number
    checkpoints_for_area: int | None = None
    """How many the project's area calls for. None without a checkpoint survey."""
    to_investigate: list[str] = []
    statement: str


class Usgs(Record):
    levels_met: list[str]
    """By the vertical RMSE on open ground and the cell size; the levels also ask for a point density."""
    statement: str


class Standards(Record):
    nssda: Nssda
    asprs: Asprs
    usgs: Usgs
    survey: CheckpointSurvey | None = None
    """None if the evidence is no checkpoint survey."""
    admissible: bool | None = None
    """Whether the evidence can show that a class or a level is met. None in a result of an earlier release."""


def statements(
    cover: Sequence[Statistics],
    survey_rmse: float | None,
    sigma_spec: float | None,
    circumstances: Circumstances,
    *,
    for_a_level: bool = False,
) -> Standards:
    """`cover` are all errors on open and on vegetated ground. Those of a survey's distinct places take their place.

    If a USGS level is to be met, a survey that is too weak for the ASPRS class does not bar it.
    """
    checkpoints = None if isinstance(circumstances.evidence, str) else circumstances.evidence
    open_ground, vegetated = (checkpoints.open_ground, checkpoints.vegetated) if checkpoints else cover
    survey, objections = checkpoints.survey if checkpoints else None, circumstances.objections
    nssda = _nssda(open_ground, survey, objections)
    errors = _Errors(open_ground, vegetated, survey_rmse, survey, _refusal(objections))
    if survey_rmse and sigma_spec and is_too_weak(survey_rmse, sigma_spec):
        objections.append(
            f"the survey (RMSE {100 * survey_rmse:g} cm) is less than twice as accurate as the "
            f"{100 * sigma_spec:g} cm class"
        )
    for_the_class = replace(errors, refusal=_refusal(objections))
    errors = errors if for_a_level else for_the_class
    return Standards(
        nssda=nssda,
        asprs=_asprs(for_the_class, sigma_spec),
        usgs=_usgs(errors, checkpoints.cells if checkpoints else None),
        survey=survey,
        admissible=errors.are_admissible,
    )


def is_too_weak(survey_rmse: float | None, limit: float) -> bool:
    return not _is_within(2 * (survey_rmse or 0.0), limit)


def centimetres(metres: float, *limits: float) -> str:
    """With digits enough that a figure never looks equal to a limit that it misses."""
    missed = max((100 * limit for limit in limits if not _is_within(metres, limit)), default=-1.0)
    digits = next((count for count in range(2, 9) if round(100 * metres, count) > round(missed, count)), 9)
    return f"{100 * metres:.{digits}f} cm"


def _is_within(value: float | None, limit: float) -> bool:
    return value is not None and value <= limit * (1 + 1e-9)


def _text(*sentences: str) -> str:
    return ". ".join(filter(None, sentences)) + "."


def _refusal(objections: Sequence[str]) -> str:
    return f"No statement is made: {'; and '.join(objections)}" if objections else ""


@dataclass(frozen=True)
class _Errors:
    """What the statements of ASPRS and of the USGS have in common."""

    open_ground: Statistics
    vegetated: Statistics
    survey_rmse: float | None
    survey: CheckpointSurvey | None
    refusal: str

    def with_the_survey(self, errors: Statistics) -> float | None:
        return None if errors.rmse is None else math.hypot(errors.rmse, self.survey_rmse or 0.0)

    @property
    def nva(self) -> float | None:
        return self.with_the_survey(self.open_ground)

    @property
    def vva(self) -> float | None:
        return self.with_the_survey(self.vegetated)

    @property
    def are_admissible(self) -> bool:
        return not self.refusal and self.survey is not None and self.survey.is_admissible

    def departures(self, *, required: bool) -> list[str]:
        conditions = self.survey.conditions() if self.survey and not self.refusal else []
        said = [str(condition) for condition in conditions if condition.required == required and not condition.holds]
        if said and required and self.survey and self.survey.of_tiles:
            said.append("The area is that of the tiles; with --standard, their voids, masks and water are left out")
        return said

    def figures(self, *limits: float) -> list[str]:
        source, whose = ("checkpoints", "survey's") if self.survey else ("heights", "reference's")
        included = f"{'and' if self.survey_rmse else 'without'} the {whose} own error"
        sentences = ["There is no open ground"]
        if self.nva is not None:
            nva, n = centimetres(self.nva, *limits), self.open_ground.n
            sentences = [f"On open ground (NVA) the RMSE is {nva}, from {n:,} {source} {included}"]
        if self.vva is not None:
            vva, n = centimetres(self.vva), self.vegetated.n
            sentences.append(f"On vegetated ground (VVA) it is {vva}, from {n:,}, which is only reported")
        if self.survey and not self.survey_rmse:
            sentences.append(
                "Without --points-rmse or --reference-rmse, it was not checked that the survey is twice as accurate"
            )
        return sentences


def _nssda(open_ground: Statistics, survey: CheckpointSurvey | None, objections: Sequence[str]) -> Nssda:
    accuracy, objections = None if open_ground.rmse is None else _NSSDA_FACTOR * open_ground.rmse, list(objections)
    if survey and open_ground.n < _LEAST_FOR_NSSDA:
        objections.append(f"it takes {_LEAST_FOR_NSSDA} checkpoints on open ground, not {open_ground.n}")
    elif survey and not survey.open_ground.is_wide:
        objections.append("the checkpoints lie in one part of the area")
    statement = _refusal(objections) or (
        f"Tested {accuracy:.3f} m vertical accuracy on open ground at the 95% confidence level, if the errors are "
        "normal and unbiased"
    )
    return Nssda(accuracy95=accuracy, statement=_text(statement))


def _asprs(errors: _Errors, accuracy_class: float | None) -> Asprs:
    n, wanted = errors.open_ground.n, errors.survey.called_for if errors.survey else None
    passed, outcome = None, errors.refusal
    if accuracy_class is not None and not errors.refusal:
        passed = errors.are_admissible and _is_within(errors.nva, accuracy_class)
        outcome = f"The {100 * accuracy_class:g} cm accuracy class is {'met' if passed else 'not met'}"
    doubts = _to_investigate(errors.open_ground, accuracy_class) if accuracy_class and n else []
    sentences = [
        outcome,
        *errors.departures(required=True),
        *errors.figures(*filter(None, [accuracy_class])),
        *(f"To be investigated: {doubt}" for doubt in doubts),
        *errors.departures(required=False),
    ]
    return Asprs(
        rmse=errors.nva,
        survey_rmse=errors.survey_rmse,
        n=n,
        enough_checkpoints=n >= (wanted or LEAST_CHECKPOINTS),
        accuracy_class=accuracy_class,
        passed=passed,
        vegetated_n=errors.vegetated.n,
        vegetated_rmse=errors.vva,
        vegetated_le95=errors.vegetated.le95,
        checkpoints_for_area=wanted,
        to_investigate=doubts,
        statement=_text(*sentences),
    )


def _to_investigate(errors: Statistics, accuracy_class: float) -> list[str]:
    mean, largest = errors.mean or 0.0, max(errors.min or 0.0, errors.max or 0.0, key=abs)
    doubts = {
        f"the mean error of {100 * mean:+.2f} cm is over 25% of the class": abs(mean) > accuracy_class / 4,
        f"the largest error, {100 * largest:+.1f} cm, is over three times the class": abs(largest) > 3 * accuracy_class,
    }
    return [doubt for doubt, holds in doubts.items() if holds]


def _usgs(errors: _Errors, cells: CellSize | None) -> Usgs:
    if errors.refusal or cells is None:
        return Usgs(levels_met=[], statement=_text(errors.refusal))

    def barred(reason: str, names: Sequence[str]) -> str:
        return f"{reason} {', '.join(names)}" if names else ""

    levels = USGS_LEVELS.items()
    inaccurate = [name for name, level in levels if errors.nva is not None and not _is_within(errors.nva, level.rmse)]
    coarse = [name for name, level in levels if not cells.suits(level)]
    unproven = [name for name, level in levels if is_too_weak(errors.survey_rmse, level.rmse)]
    met = [name for name in USGS_LEVELS if errors.are_admissible and name not in (*inaccurate, *coarse, *unproven)]
    sentences = [
        f"The vertical accuracy and the cell size meet {', '.join(met) or 'no quality level'}",
        *errors.departures(required=True),
        barred("The RMSE is too high for", inaccurate),
        barred(f"The cell size of {cells} is too large for", coarse),
        barred("The survey is less than twice as accurate as", unproven),
        *errors.figures(*(level.rmse for _, level in levels)),
        *errors.departures(required=False),
    ]
    return Usgs(levels_met=met, statement=_text(*sentences))
