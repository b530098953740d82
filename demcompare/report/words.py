"""What a result says, in plain sentences. The terminal and the report both use them."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from demcompare.registration.correction import Correction
from demcompare.results.assessment import Assessment
from demcompare.results.comparison import Comparison, Corrected
from demcompare.results.ground import Ground, Removal
from demcompare.results.horizontal import Horizontal
from demcompare.results.points import Plan, PointAccuracy
from demcompare.stats import hypotheses
from demcompare.stats.statistics import Statistics


def metres(value: float | None, like: float | None = None) -> str:
    """With three significant digits of `like`, or of itself, and nothing finer than 0.1 mm."""
    if value is None:
        return "\u2013"
    size = abs(like or value)
    decimals = min(4, max(0, 2 - math.floor(math.log10(size)))) if size else 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"


def displacement(east: float, north: float) -> str:
    like = math.hypot(east, north)
    return (
        f"{metres(abs(east), like)} m {'east' if east >= 0 else 'west'} and {metres(abs(north), like)} m "
        f"{'north' if north >= 0 else 'south'}"
    )


@functools.singledispatch
def findings(result: object) -> list[str]:
    return []


def _as_delivered(correction: Correction) -> list[str]:
    """With a tilt, dz is the height at just one place, and says nothing of the whole."""
    shift = f"{displacement(-correction.dx, -correction.dy)} of" if correction.dx or correction.dy else ""
    height = "" if correction.tilt else f"{metres(abs(correction.dz))} m {'above' if correction.dz <= 0 else 'below'}"
    if shift and height:
        return [f"As delivered, the DEM lies {shift} the reference, and {height} it."]
    return [f"As delivered, the DEM lies {shift or height} the reference."] if shift or height else []


def _correction(correction: Correction) -> str:
    parts = [(name, getattr(correction, name), getattr(correction.standard_error, name)) for name in ("dx", "dy", "dz")]
    said = ", ".join(f"{name} {value:+.3f}" + (f" \u00b1 {error:.3f}" if error else "") for name, value, error in parts)
    tilt = (
        f", and {1000 * correction.tilt.x:+.4f} m per km east and {1000 * correction.tilt.y:+.4f} north"
        if correction.tilt
        else ""
    )
    return f"The correction adds {said} m{tilt}{', with systematic errors removed' if correction.systematic else ''}."


def stages(result: Comparison) -> list[tuple[str, Statistics]]:
    """Saati's three, if the DEM was changed."""
    if result.before is None:
        return []
    changes = " and ".join(
        word for word, made in (("filtered", result.ground), ("corrected", result.correction)) if made
    )
    return [
        ("as delivered", result.before),
        (changes, result.overall),
        ("without gross errors (Saati)", result.gross_errors["saati"].remaining),
    ]


def _removal(removal: Removal) -> str:
    heights = f", on average {metres(removal.mean_object_height)} m high" if removal.objects else ""
    return f"The filter took {removal.objects / removal.cells:.1%} of the cells for objects{heights}."


def _errors(result: Assessment) -> Iterator[str]:
    overall, (low, high) = result.overall, result.confidence.median
    if overall.min == overall.max == 0:
        yield "The DEM and the reference are identical."
        return
    yield result.normality.conclusion
    biased = low is not None and high is not None and low * high > 0
    if biased and overall.median and abs(overall.median) > 0.2 * (overall.nmad or 0):
        yield (
            f"The DEM lies {metres(abs(overall.median))} m {'above' if overall.median > 0 else 'below'} the "
            "reference, by the median."
        )
    slopes = [each for each in result.slope.classes if each.n >= 100 and each.nmad]
    flat = result.slope.splits[0].below.nmad if result.slope.splits[0].below.n >= 100 else None
    doubled = [
        each
        for index, each in enumerate(slopes)
        if flat and all((later.nmad or 0) >= 2 * flat for later in slopes[index:])
    ]
    if doubled:
        yield (
            f"Errors at least double above {doubled[0].from_:.0%} slope: NMAD is {metres(doubled[0].nmad)} m there, "
            f"and {metres(flat)} m under 10%."
        )
    classes = sorted((each for each in result.classes if each.n >= 20), key=lambda each: each.le95 or 0)
    if len(classes) > 1 and (classes[-1].le95 or 0) > 1.5 * (classes[0].le95 or 0):
        worst, best = classes[-1], classes[0]
        yield (
            f"Class {worst.value} has the highest LE95, {metres(worst.le95)} m against {metres(best.le95)} "
            f"m in class {best.value}."
        )
    if (rule := result.gross_errors["3rmse"]).count:
        yield (
            f"{rule.count:,} of the errors ({rule.fraction:.2%}) are gross: over {metres(rule.threshold)} m, three "
            "times the RMSE."
        )


@findings.register
def _comparison(result: Comparison) -> list[str]:
    found = [
        *([_removal(result.ground)] if result.ground else []),
        *(_as_delivered(result.correction) if result.correction and not result.settings.get("correction") else ()),
        *([_correction(result.correction)] if result.correction else []),
        *_errors(result),
    ]
    if result.before is not None and (rule := result.gross_errors["saati"]).count:
        found.append(
            f"Saati's rule for gross errors is stricter, and drops {rule.fraction:.0%} of the cells. What it leaves is "
            "the core of the errors, and not the DEM's accuracy."
        )
    near, std = result.relative.lags[0], result.overall.std
    if near.rsz and std and near.rsz < 0.7 * std:
        found.append(
            f"Neighbouring cells agree better than distant ones: {metres(near.rsz)} m against {metres(std)} m."
        )
    if (
        near.rsz_x
        and near.rsz_y
        and max(near.rsz_x / near.rsz_y, near.rsz_y / near.rsz_x)
        > 1.5 * max((near.distance_x or 1) / (near.distance_y or 1), (near.distance_y or 1) / (near.distance_x or 1))
    ):
        found.append(
            f"Errors change faster {'from west to east' if near.rsz_x > near.rsz_y else 'from north to south'}, which "
            "points to stripes."
        )
    return found


@findings.register
def _points(result: PointAccuracy) -> list[str]:
    found, tests, spec = list(_errors(result)), result.tests, result.settings.get("sigma_spec")
    where = " on open ground" if result.standards.asprs.vegetated_n else ""
    if tests.bias_test and result.bootstrap.method == "points":
        differs = "differs" if tests.bias_test.significant else "does not differ"
        found.append(
            f"The mean{where or f' of {metres(result.overall.mean)} m'} {differs} significantly from zero (p = "
            f"{tests.bias_test.p_value:.3f})."
        )
    if test := tests.variance_test:
        limit = metres(math.sqrt(test.critical or 0))
        found.append(
            f"The variance test for {spec:g} m{where} is {'passed' if test.passed else 'not passed'}: std is "
            f"{metres(math.sqrt(test.statistic or 0))} m, and must be under {limit} m."
        )
    if test := tests.quantile_test:
        found.append(
            f"The quantile test for {spec:g} m{where} is {'passed' if test.passed else 'not passed'}: "
            f"{test.statistic:,.0f} errors are within it, and over {test.critical:,.0f} must be."
        )
    if result.requirements and tests.quantile_test:
        found.append("The verdict rests on the requirements alone, not on these tests.")
    return found


@findings.register
def _corrected(result: Corrected) -> list[str]:
    return [_correction(result.correction)]


@findings.register
def _plan(result: Plan) -> list[str]:
    test, enough = result.quantile_test, result.quantile_test.n_for_power
    critical = hypotheses.critical_count(np.array(enough), result.settings["alpha"])
    found = [
        f"Survey {result.variance_test.n} checkpoints if the errors will be normal. If not, survey {enough}, of which "
        f"over {critical} must be within {result.settings['sigma_spec']:g} m.",
        f"The quantile test's {test.n} is by the usual formula, which is approximate and gives a power of "
        f"{test.power:.2f}.",
        "Each land-cover class should have at least 20.",
    ]
    return found + ([f"{len(result.positions)} positions were chosen in the DEM."] if result.positions else [])


@findings.register
def _ground(result: Ground) -> list[str]:
    return [_removal(result.ground), "It cannot find the ground under closed forest, which should be masked."]


@findings.register
def _horizontal(result: Horizontal) -> list[str]:
    found = result.horizontal
    return [
        f"On average the DSM lies {displacement(found.east.mean or 0, found.north.mean or 0)} of the map.",
        f"By the NSSDA, its horizontal accuracy is {metres(found.nssda)} m at 95% confidence.",
        result.caveat,
    ]
