"""The close-ups of the faults."""

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid, Transform
from demcompare.report.colours import DIVERGING, HEIGHTS, painted, rgb
from demcompare.report.pictures import shade
from demcompare.report.words import metres
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.findings import Finding

_PIXELS = 200


def closeup(drawing: Drawing, number: int, found: Finding) -> tuple[str, Array]:
    """Its caption, and its pixels."""
    values = drawing.arrays[f"closeup.{number}"].astype(np.float64)
    *box, across, of_errors = drawing.arrays[f"closeup.{number}.place"].tolist()
    known, caption = (
        values[~np.isnan(values)],
        f"{across:,.0f} m across. " if across >= 10 else f"{across:.1f} m across. ",
    )
    pixels = np.empty((*values.shape, 3))
    pixels[:] = rgb("#3b4351")
    if len(known):
        colours, meaning = _painted(values, known, found, of_errors=bool(of_errors), cell=across / values.shape[1])
        pixels, caption = np.where(np.isnan(values)[..., None], pixels, colours), caption + meaning
    caption += " Dark grey has no data." * (len(known) < values.size)
    pixels = pixels[np.ix_(*(np.arange(_PIXELS) * size // _PIXELS for size in values.shape))]
    # Dashes would hide a seam.
    if np.isfinite(box).all() and found.code != "seam":
        left, top, right, bottom = np.multiply(box, _PIXELS)
        y, x = np.ogrid[:_PIXELS, :_PIXELS]
        inside = np.minimum(np.minimum(x + 0.5 - left, right - x - 0.5), np.minimum(y + 0.5 - top, bottom - y - 0.5))
        if (outline := (np.abs(inside) <= 1) & ((x + y) % 10 < 6)).any():
            pixels[outline], caption = (0.0, 0.0, 0.0), f"{caption} The dashes outline the tile."
    return caption, pixels


def _painted(values: Array, known: Array, found: Finding, *, of_errors: bool, cell: float) -> tuple[Array, str]:
    if of_errors or found.code == "seam":
        shown = values if of_errors else _unevenness(values)
        reach = float(np.nanquantile(np.abs(shown), 0.99)) if np.isfinite(shown).any() else 0.0
        colours = painted(np.nan_to_num(shown) / (2 * reach or 1) + 0.5, DIVERGING)
        against = "the reference" if of_errors else "the cells around"
        return colours, f"Red is above {against} and blue below, by up to {metres(reach)} m."
    low, high = float(known.min()), float(known.max())
    if found.code == "water" and found.value and np.isfinite(level := values[len(values) // 2, values.shape[1] // 2]):
        colours = painted(np.nan_to_num(values - level) / (2 * found.value) + 0.5, DIVERGING)
        return colours, f"Red is above {level:.2f} m and blue below, by {found.value:.2f} m or more at the darkest."
    colours = painted((np.nan_to_num(values) - low) / (high - low or 1), HEIGHTS)
    light = shade(Grid(values.shape, Transform(cell, 0.0, 0.0, 0.0, -cell, 0.0), ""), values)
    colours *= np.minimum(0.55 + 0.6 * light, 1)[..., None]
    return colours, f"Heights from {low:.1f} m (green) to {high:.1f} m (pale), shaded."


def _unevenness(z: Array) -> Array:
    """Each height above its smoothed surroundings, twice over, so that even curved ground gives 0 and a step shows."""
    from scipy import ndimage

    for _ in range(2):
        framed = np.pad(z, 6, mode="reflect", reflect_type="odd")
        z = z - ndimage.gaussian_filter(framed, 2, radius=4)[6:-6, 6:-6]
    return z
