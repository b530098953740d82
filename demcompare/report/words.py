"""What a result says, in plain sentences. The terminal and the report both use them."""

import functools
import math
from collections.abc import Iterator, Sequence

from demcompare.assessment.result import Assessment
from demcompare.bare_earth.removal import Removal
from demcompare.registration.correction import Correction

FEW_VALUES = 20
"""The figures of a group with fewer values are marked as too unsure to rely on."""


def metres(value: float | None, like: float | None = None) -> str:
    """A length with the decimals that give `like`, or itself, three digits. Nothing is finer than 0.1 mm."""
    if value is None:
        return "\u2013"
    size = abs(like or value)
    decimals = min(4, max(0, 2 - math.floor(math.log10(size)))) if size else 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def significance(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def size_of_group(count: int) -> str:
    return f"{count} (too few)" if 0 < count < FEW_VALUES else f"{count:,}"


def slope_range(low: float, high: float | None) -> str:
    """The name of a slope class, from its edges as tan(slope)."""
    return f"{100 * low:g} to {100 * high:g}%" if high else f"{100 * low:g}% or more"


def displacement(east: float, north: float) -> str:
    like = math.hypot(east, north)
    across = f"{metres(abs(east), like)} m {'east' if east >= 0 else 'west'}"
    return f"{across} and {metres(abs(north), like)} m {'north' if north >= 0 else 'south'}"


@functools.singledispatch
def conclusions(result: object) -> list[str]:
    return []


@functools.singledispatch
def key_findings(result: object) -> Sequence[str | tuple[str, ...]]:
    """What the page opens with, the weightiest first. The sentences of a tuple stand together as one finding."""
    return conclusions(result)


def errors_plainly(result: Assessment) -> list[str]:
    """What `errors_in_words` says, but for the advice to statisticians."""
    errors, like = result.overall, result.overall.le50 or result.overall.rmse
    sentences = list(errors_in_words(result, advice=False))
    if not errors.rmse:
        return sentences
    size = f"Half of the errors are within {metres(errors.le50, like)} m, and 95% within {metres(errors.le95, like)} m."
    if not _is_biased(result):
        sentences.insert(0, f"The median error is {metres(errors.median, like)} m.")
    return [size, *sentences, f"The errors run from {metres(errors.min)} m to {metres(errors.max)} m."]


def in_a_row(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


TERM_NAMES = {
    "shift": "a shift",
    "tilt": "a tilt",
    "rotation": "a rotation",
    "systematic": "systematic errors",
    "dome": "a dome",
    "waves": "waves",
    "height": "an error by height",
    "curvature": "an error by curvature",
    "field": "a field of shifts",
    "lean": "the lean that a rigid turn gives the summits",
}


def correction_in_words(correction: Correction) -> str:
    parts = [(name, getattr(correction, name), getattr(correction.standard_error, name)) for name in ("dx", "dy", "dz")]
    said = ", ".join(
        f"{name} {value:+.3f}" + (f" \u00b1 {1.96 * error:.3f}" if error else "") for name, value, error in parts
    )
    tilt = ""
    if correction.tilt:
        tilt = f", and {1000 * correction.tilt.x:+.4f} m per km east and {1000 * correction.tilt.y:+.4f} north"
    turn = ""
    if (rotation := correction.rotation) is not None:
        sense = "anticlockwise" if rotation.degrees > 0 else "clockwise"
        turn = (
            f"turns the DEM {abs(rotation.degrees):.4f}\u00b0 {sense} about its centre, scales it by "
            f"{rotation.scale:.6f}, and "
        )
    meaning = " (\u00b1 at 95%)" if any(error for _, _, error in parts) else ""
    removed = [TERM_NAMES[term.kind] for term in correction.all_terms if term.kind != "tilt"]
    rest = f", and removes {in_a_row(removed)}" if removed else ""
    return f"The correction {turn}adds {said} m{tilt}{rest}{meaning}."


def removal_in_words(removal: Removal) -> str:
    heights = f", on average {metres(removal.mean_object_height)} m high" if removal.objects else ""
    return f"The filter took {removal.objects / removal.cells:.1%} of the cells for objects{heights}."


def _is_biased(result: Assessment) -> bool:
    """Whether the median surely differs from zero, and by enough to matter beside the scatter."""
    overall, (low, high) = result.overall, result.confidence.median
    return (low or 0) * (high or 0) > 0 and abs(overall.median or 0) > 0.2 * (overall.nmad or 0)


def errors_in_words(result: Assessment, *, advice: bool = True) -> Iterator[str]:
    """Sentences on the bias, slopes, classes and gross errors. The `advice` is on which figures to quote."""
    overall = result.overall
    if overall.min == overall.max == 0:
        yield "The DEM and the reference are identical."
        return
    if advice:
        yield result.normality.conclusion
    if overall.median and _is_biased(result):
        side = "above" if overall.median > 0 else "below"
        yield f"The DEM lies {metres(abs(overall.median))} m {side} the reference, by the median."
    slopes = [group for group in result.slope.classes if group.n >= 100 and group.nmad]
    flat = result.slope.splits[0].below.nmad if result.slope.splits[0].below.n >= 100 else None
    doubled = [
        group
        for index, group in enumerate(slopes)
        if flat and group.from_ >= 0.1 and all((later.nmad or 0) >= 2 * flat for later in slopes[index:])
    ]
    if doubled:
        first = doubled[0]
        yield (
            f"Errors at least double above {100 * first.from_:g}% slope: NMAD is {metres(flat)} m under 10%, and "
            f"{metres(first.nmad)} m at {slope_range(first.from_, first.to)}."
        )
    classes = sorted((group for group in result.classes if group.n >= FEW_VALUES), key=lambda group: group.le95 or 0)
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
