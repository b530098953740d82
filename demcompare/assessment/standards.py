"""Accuracy statements after NSSDA, ASPRS edition 2 and the USGS quality levels."""

import math

from demcompare.records import Number, Record
from demcompare.stats.statistics import Statistics

_USGS_RMSE = {"QL0": 0.05, "QL1": 0.10, "QL2": 0.10, "QL3": 0.20}
_ASPRS_CHECKPOINTS = 30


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
    """On open ground only; None without a specified accuracy."""
    vegetated_n: int
    vegetated_rmse: Number
    vegetated_le95: Number
    statement: str


class Usgs(Record):
    levels_met: list[str]
    """By the vertical RMSE on open ground alone; the levels also ask for a point density."""
    statement: str


class Standards(Record):
    nssda: Nssda
    asprs: Asprs
    usgs: Usgs


def statements(
    overall: Statistics,
    open_ground: Statistics,
    vegetated: Statistics,
    survey_rmse: float | None,
    sigma_spec: float | None,
) -> Standards:
    accuracy = 1.96 * (overall.rmse or 0.0)
    nssda = (
        f"Tested {accuracy:.3f} m vertical accuracy at the 95% confidence level, if the errors are normal and unbiased."
    )
    fit = math.nan if open_ground.rmse is None else open_ground.rmse
    rmse, enough = math.hypot(fit, survey_rmse or 0.0), open_ground.n >= _ASPRS_CHECKPOINTS
    passed = None if sigma_spec is None else enough and rmse <= sigma_spec
    sentences = [
        f"RMSE on open ground is {100 * rmse:.2f} cm, from {open_ground.n:,} errors"
        + (" and the survey's own error" if survey_rmse else "")
        if open_ground.n
        else "There is no open ground"
    ]
    sentences += [] if survey_rmse else ["The survey's own error is not included, as none was given"]
    sentences += [] if enough else [f"The standard asks for at least {_ASPRS_CHECKPOINTS} checkpoints"]
    sentences += (
        [f"The {100 * sigma_spec:g} cm accuracy class is {'met' if passed else 'not met'}"] if sigma_spec else []
    )
    sentences += [f"On vegetated ground LE95 is {100 * vegetated.le95:.2f} cm"] if vegetated.le95 is not None else []
    levels = [level for level, most in _USGS_RMSE.items() if fit <= most]
    return Standards(
        nssda=Nssda(accuracy95=accuracy, statement=nssda),
        asprs=Asprs(
            rmse=rmse,
            survey_rmse=survey_rmse,
            n=open_ground.n,
            enough_checkpoints=enough,
            accuracy_class=sigma_spec,
            passed=passed,
            vegetated_n=vegetated.n,
            vegetated_rmse=None if vegetated.rmse is None else math.hypot(vegetated.rmse, survey_rmse or 0.0),
            vegetated_le95=vegetated.le95,
            statement=". ".join(sentences) + ".",
        ),
        usgs=Usgs(
            levels_met=levels,
            statement=f"The vertical RMSE on open ground meets {', '.join(levels) or 'no quality level'}.",
        ),
    )
