"""Accuracy statements after NSSDA, ASPRS edition 2 and the USGS quality levels.

A statement may be quoted in a contract, so it is made only for the DEM as delivered, and only from a survey that is
not known to be too weak. docs/accept.md says where each figure comes from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.align.surface import Surface
from demcompare.geo import ground
from demcompare.records import Number, Record
from demcompare.stats.statistics import Statistics

USGS_RMSE = {"QL0": 0.05, "QL1": 0.10, "QL2": 0.10, "QL3": 0.20}
_LEAST_CHECKPOINTS, _MOST_CHECKPOINTS = 30, 120


@dataclass(frozen=True)
class Circumstances:
    """What lies behind a set of errors, which a verdict or a statement must not keep quiet."""

    from_raster: bool
    square_km: float
    """The area of the DEM's tiles."""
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
    def changes(self) -> str:
        """What was done to the DEM or its errors, in words. It is empty for the DEM as delivered."""
        made = {
            "the ground filter": self.filtered,
            "a correction": self.corrected,
            "--max-dh": self.trimmed is not None,
        }
        return " and ".join(change for change, holds in made.items() if holds)


def square_km(surface: Surface) -> float:
    return surface.covered_cells * math.prod(ground.central_cell_size(surface.grid)) / 1e6


class Nssda(Record):
    accuracy95: Number
    statement: str


class Asprs(Record):
    rmse: Number
    """On open ground, with the survey's own error."""
    survey_rmse: Number
    n: int
    enough_checkpoints: bool
    accuracy_class: Number
    passed: bool | None
    """On open ground only; None without a specified accuracy, or if no statement can be made."""
    vegetated_n: int
    vegetated_rmse: Number
    vegetated_le95: Number
    checkpoints_for_area: int | None = None
    """How many the project's area calls for. None against a raster."""
    to_investigate: list[str] = []
    statement: str


class Usgs(Record):
    levels_met: list[str]
    """By the vertical RMSE on open ground alone; the levels also ask for a point density."""
    statement: str


class Standards(Record):
    nssda: Nssda
    asprs: Asprs
    usgs: Usgs


def checkpoints_for(square_km: float) -> int:
    """The checkpoints that an area calls for: 30, and ten more for each 1,000 km² after the first."""
    return min(_LEAST_CHECKPOINTS + 10 * max(math.ceil(square_km / 1000) - 1, 0), _MOST_CHECKPOINTS)


def statements(
    overall: Statistics,
    open_ground: Statistics,
    vegetated: Statistics,
    survey_rmse: float | None,
    sigma_spec: float | None,
    circumstances: Circumstances,
) -> Standards:
    changed = weak = ""
    if circumstances.changes:
        changed = f"No statement is made: the figures are after {circumstances.changes}, not of the DEM as delivered"
    if survey_rmse and sigma_spec and _too_weak(survey_rmse, sigma_spec):
        weak = (
            f"No statement is made: the survey (RMSE {100 * survey_rmse:g} cm) is less than twice as accurate as the "
            f"{100 * sigma_spec:g} cm class"
        )
    caveats = ["A raster is no checkpoint survey, which the standard asks for"] if circumstances.from_raster else []
    accuracy = 1.96 * (overall.rmse or 0.0)
    tested = (
        f"Tested {accuracy:.3f} m vertical accuracy at the 95% confidence level, if the errors are normal and unbiased"
    )
    return Standards(
        nssda=Nssda(accuracy95=accuracy, statement=_text(changed or tested, *caveats)),
        asprs=_asprs(open_ground, vegetated, survey_rmse, sigma_spec, circumstances, changed or weak, caveats),
        usgs=_usgs(open_ground, survey_rmse, changed or weak, caveats),
    )


def _too_weak(survey_rmse: float, limit: float) -> bool:
    return 2 * survey_rmse > limit * (1 + 1e-9)


def _text(*sentences: str) -> str:
    return ". ".join(filter(None, sentences)) + "."


def _unchecked(survey_rmse: float | None) -> str:
    return "" if survey_rmse else "Without --reference-rmse, it was not checked that the survey is twice as accurate"


def _asprs(
    open_ground: Statistics,
    vegetated: Statistics,
    survey_rmse: float | None,
    sigma_spec: float | None,
    circumstances: Circumstances,
    refusal: str,
    caveats: Sequence[str],
) -> Asprs:
    n, fit = open_ground.n, math.nan if open_ground.rmse is None else open_ground.rmse
    rmse, enough = math.hypot(fit, survey_rmse or 0.0), n >= _LEAST_CHECKPOINTS
    passed = None if sigma_spec is None or refusal else enough and rmse <= sigma_spec
    wanted = None if circumstances.from_raster else checkpoints_for(circumstances.square_km)
    doubts = _to_investigate(open_ground, sigma_spec) if sigma_spec and n else []
    area = f"{circumstances.square_km:,.0f}" if circumstances.square_km >= 10 else f"{circumstances.square_km:.2g}"
    included = "and the survey's own error" if survey_rmse else "without the survey's own"
    outcome = "met" if passed else "not met"
    sentences = [
        refusal,
        f"RMSE on open ground is {100 * rmse:.2f} cm, from {n:,} errors {included}" if n else "There is no open ground",
        "" if enough else f"The standard asks for at least {_LEAST_CHECKPOINTS} checkpoints",
        f"An area of {area} km\u00b2 calls for {wanted} checkpoints" if wanted else "",
        "" if passed is None else f"The {100 * (sigma_spec or 0):g} cm accuracy class is {outcome}",
        _unchecked(survey_rmse),
        *(f"To be investigated: {doubt}" for doubt in doubts),
        "" if vegetated.le95 is None else f"On vegetated ground LE95 is {100 * vegetated.le95:.2f} cm",
    ]
    return Asprs(
        rmse=rmse,
        survey_rmse=survey_rmse,
        n=n,
        enough_checkpoints=enough,
        accuracy_class=sigma_spec,
        passed=passed,
        vegetated_n=vegetated.n,
        vegetated_rmse=None if vegetated.rmse is None else math.hypot(vegetated.rmse, survey_rmse or 0.0),
        vegetated_le95=vegetated.le95,
        checkpoints_for_area=wanted,
        to_investigate=doubts,
        statement=_text(*sentences, *caveats),
    )


def _to_investigate(errors: Statistics, accuracy_class: float) -> list[str]:
    mean, largest = errors.mean or 0.0, max(errors.min or 0.0, errors.max or 0.0, key=abs)
    doubts = {
        f"the mean error of {100 * mean:+.2f} cm is over 25% of the class": abs(mean) > accuracy_class / 4,
        f"the largest error, {100 * largest:+.1f} cm, is over three times the class": abs(largest) > 3 * accuracy_class,
    }
    return [doubt for doubt, holds in doubts.items() if holds]


def _usgs(open_ground: Statistics, survey_rmse: float | None, refusal: str, caveats: Sequence[str]) -> Usgs:
    if not refusal and open_ground.n < _LEAST_CHECKPOINTS:
        refusal = (
            f"No quality level is met: that takes {_LEAST_CHECKPOINTS} checkpoints on open ground, not {open_ground.n}"
        )
    if refusal:
        return Usgs(levels_met=[], statement=_text(refusal, *caveats))
    within = [level for level, most in USGS_RMSE.items() if (open_ground.rmse or 0.0) <= most]
    unproven = [level for level in within if _too_weak(survey_rmse or 0.0, USGS_RMSE[level])]
    levels = [level for level in within if level not in unproven]
    met = f"The vertical RMSE on open ground meets {', '.join(levels) or 'no quality level'}"
    weak = f"The survey is less than twice as accurate as {', '.join(unproven)}, and cannot show it" if unproven else ""
    return Usgs(levels_met=levels, statement=_text(met, weak, _unchecked(survey_rmse), *caveats))
