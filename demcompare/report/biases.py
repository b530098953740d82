"""The biases that remain, and those that were removed: in words, as profiles and as surfaces."""

from collections.abc import Iterator

import numpy as np

from demcompare.registration.biases import RESAMPLING, Bias
from demcompare.registration.naming import Diagnosed
from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, DIVERGING, NO_DATA, RED, painted, rgb
from demcompare.report.figures import chart
from demcompare.report.pictures import Picture
from demcompare.report.sections import TRENDS
from demcompare.report.words import TERM_NAMES, metres

_MEANINGS = {
    "shift": "the DEM lies beside the reference",
    "tilt": "dh rises evenly across the area",
    "rotation": "the DEM is turned or stretched",
    "dome": "dh bends like a bowl or a dome, as in drone surveys",
    "height": "dh changes evenly with height",
    "curvature": "ridges and valleys err oppositely, as when one model is smoother",
    "field": "the DEM is shifted differently from place to place",
}
_WIDTH, _GAP = 300, 12


def biases_in_words(result: Diagnosed) -> list[str]:
    """A sentence for each, the largest first."""
    return [
        f"Bias: {TERM_NAMES[bias.kind]} of {metres(bias.size)} m RMS; {_meaning(bias)}. {_remedy(result, bias)}"
        for bias in result.biases or ()
    ]


def bias_findings(result: Diagnosed) -> list[str | tuple[str, ...]]:
    """For the first screen, which has room for few findings and must tell of all biases."""
    sentences = biases_in_words(result)
    return [*sentences[:2], *([tuple(sentences[2:])] if sentences[2:] else [])]


def _meaning(bias: Bias) -> str:
    if bias.remedy == RESAMPLING:
        return "ridges and valleys err oppositely, by no more than the resampling has smoothed them"
    if bias.bearing is None or bias.wavelength is None:
        return _MEANINGS[bias.kind]
    wavelength = float(f"{bias.wavelength:.2g}")
    return f"dh rises and falls every {wavelength:,.10g} m along a bearing of {bias.bearing:.0f}\u00b0"


def _remedy(result: Diagnosed, bias: Bias) -> str:
    if (correction := result.correction) is not None and bias.remedy != RESAMPLING:
        if result.settings.get("correction"):
            return f"The saved correction leaves it; estimate one with {bias.remedy}."
        rigid = ["shift", *(["rotation"] if result.settings.get("rotation") else [])]
        if bias.kind in (*rigid, *correction.left_out, *(term.kind for term in correction.all_terms)):
            is_largest = result.biases is None or bias is result.biases[0]
            return "The correction could not remove it" + ("." if is_largest else " beside the larger ones.")
    return f"Remove it with {bias.remedy}."


def bias_section(result: Diagnosed) -> list[str]:
    """What the report's section on them opens with."""
    none = "No pattern in dh is both clear and large beside its scatter."
    return [none] if result.biases == [] else biases_in_words(result)


def _drawn(result: Diagnosed, part: str) -> list[dict[str, str]]:
    names = (name.split(".") for name in result._drawing.arrays if name.startswith("bias."))
    return [{"kind": kind, "state": state} for _, state, kind, own in names if own == part]


@chart(
    Diagnosed,
    TRENDS,
    "Bias: {kind} ({state})",
    "The median of dh in bins of a sample, with this bias and without it. Other biases are taken out of both.",
    each=lambda result: _drawn(result, "profile"),
    place=-2,
)
def bias(result: Diagnosed, kind: str, state: str) -> Chart:
    positions, before, after = result._drawing.arrays[f"bias.{state}.{kind}.profile"]
    drawn = Chart(Axis(str(result._drawing.arrays[f"bias.{state}.{kind}.axis"])), Axis("dh (m)"))
    drawn.line(positions, before, RED, "Before" if state == "removed" else "Now")
    drawn.line(positions, after, BLUE, "After" if state == "removed" else "If it were removed")
    return drawn


def bias_pictures(result: Diagnosed) -> Iterator[Picture]:
    for choices in _drawn(result, "surfaces"):
        surfaces = result._drawing.arrays["bias.{state}.{kind}.surfaces".format(**choices)]
        surfaces = surfaces - np.nanmedian(surfaces, axis=(1, 2), keepdims=True)
        reach = float(f"{np.nanquantile(np.abs(surfaces[0]), 0.98) or 1:.2g}")
        colours = np.where(
            np.isnan(surfaces)[..., None], rgb(NO_DATA), painted(0.5 + surfaces / (2 * reach), DIVERGING)
        )
        zoom = max(_WIDTH // max(surfaces.shape[1:]), 1)
        panels = np.pad(colours.repeat(zoom, 1).repeat(zoom, 2), [(0, 0), (0, 0), (0, _GAP), (0, 0)], constant_values=1)
        caption = (
            f"From the left: dh, the bias, and dh without it, each about its median. Blue is {reach:g} m low and red "
            f"{reach:g} m high."
        )
        yield Picture("Bias: {kind} ({state}), from above".format(**choices), caption, np.hstack([*panels])[:, :-_GAP])
