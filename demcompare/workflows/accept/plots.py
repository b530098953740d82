"""The map of the tiles, and the close-ups of their faults."""

import io

import matplotlib as mpl
import numpy as np
from matplotlib import colors, patches, path
from matplotlib import image as images
from matplotlib.axes import Axes

from demcompare.arrays import Array
from demcompare.geo.grid import Grid, Transform
from demcompare.report.canvas import DIVERGING, around, frame, shade
from demcompare.report.plotting import RED, column, plot
from demcompare.report.sections import SUMMARY
from demcompare.report.words import metres
from demcompare.results.drawing import Drawing
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.layers import VERDICTS
from demcompare.workflows.accept.result import DeliveryAcceptance

_COLOURS = ("#cfe8dd", "#f5e3ae", RED, "#3b4351")
_PIXELS = 240


@plot(
    DeliveryAcceptance,
    SUMMARY,
    "The tiles by verdict",
    "Crosses mark the faults. tiles.gpkg and findings.gpkg have the same for a GIS.",
    when=lambda result: len(result._drawing.arrays.get("tiles.points", ())),
)
def tile_map(result: DeliveryAcceptance, ax: Axes) -> None:
    points, rings, verdicts = (result._drawing.arrays[f"tiles.{name}"] for name in ("points", "rings", "verdicts"))
    codes = np.where(np.diff(rings, prepend=-1) > 0, path.Path.MOVETO, path.Path.LINETO)
    few = len(verdicts) <= 1500
    for index, (name, colour) in enumerate(zip(VERDICTS, _COLOURS, strict=True)):
        if (own := verdicts[rings] == index).any():
            # Among thousands, a tile that goes back gets a rim of its own colour, so that it still shows.
            rim = (
                {"edgecolor": "white", "linewidth": 0.7}
                if few
                else {"edgecolor": colour, "linewidth": 1.2 * (index > 1)}
            )
            shape = patches.PathPatch(
                path.Path(points[own], codes[own]), facecolor=colour, label=name.capitalize(), rasterized=not few, **rim
            )
            ax.add_artist(shape)
    faults = [
        each
        for each in result.findings
        if each.severity == "fail" and each.x is not None and each.code != "missing-tile"
    ]
    if few:
        ax.plot(column(faults[:1000], "x"), column(faults[:1000], "y"), "x", color="black", markersize=5)
    frame(ax, around(points[:, 0], points[:, 1], result.grid.bounds, 0.02), result.grid.wkt, "white")
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1))


def closeup(drawing: Drawing, number: int, found: Finding) -> tuple[str, bytes]:
    """Its caption, and a PNG."""
    values = drawing.arrays[f"closeup.{number}"].astype(np.float64)
    *box, across, of_errors = drawing.arrays[f"closeup.{number}.place"].tolist()
    known, caption = (
        values[~np.isnan(values)],
        f"{across:,.0f} m across. " if across >= 10 else f"{across:.1f} m across. ",
    )
    pixels = np.empty((*values.shape, 3))
    pixels[:] = colors.to_rgb(_COLOURS[3])
    if len(known):
        painted, meaning = _painted(values, known, found, of_errors=bool(of_errors), cell=across / values.shape[1])
        pixels, caption = np.where(np.isnan(values)[..., None], pixels, painted), caption + meaning
    caption += " Dark grey has no data." * (len(known) < values.size)
    pixels = pixels[np.ix_(*(np.arange(_PIXELS) * size // _PIXELS for size in values.shape))]
    # Dashes would hide a seam.
    if np.isfinite(box).all() and found.code != "seam":
        left, top, right, bottom = np.multiply(box, _PIXELS)
        y, x = np.ogrid[:_PIXELS, :_PIXELS]
        inside = np.minimum(np.minimum(x + 0.5 - left, right - x - 0.5), np.minimum(y + 0.5 - top, bottom - y - 0.5))
        if (outline := (np.abs(inside) <= 1) & ((x + y) % 10 < 6)).any():
            pixels[outline], caption = (0.0, 0.0, 0.0), f"{caption} The dashes outline the tile."
    stream = io.BytesIO()
    images.imsave(stream, np.round(pixels * 63).astype(np.uint8) * 4, format="png")
    return caption, stream.getvalue()


def _painted(values: Array, known: Array, found: Finding, *, of_errors: bool, cell: float) -> tuple[Array, str]:
    if of_errors or found.code == "seam":
        shown = values if of_errors else _unevenness(values)
        reach = float(np.nanquantile(np.abs(shown), 0.99)) if np.isfinite(shown).any() else 0.0
        colours = mpl.colormaps[DIVERGING](np.nan_to_num(shown) / (2 * reach or 1) + 0.5)[..., :3]
        against = "the reference" if of_errors else "the cells around"
        return colours, f"Red is above {against} and blue below, by up to {metres(reach)} m."
    low, high = float(known.min()), float(known.max())
    if found.code == "water" and found.value and np.isfinite(level := values[len(values) // 2, values.shape[1] // 2]):
        colours = mpl.colormaps[DIVERGING](np.nan_to_num(values - level) / (2 * found.value) + 0.5)[..., :3]
        return colours, f"Red is above {level:.2f} m and blue below, by {found.value:.2f} m or more at the darkest."
    colours = mpl.colormaps["YlGn_r"](0.25 + 0.75 * (np.nan_to_num(values) - low) / (high - low or 1))[..., :3]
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
