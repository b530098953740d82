"""What the result says, in the terminal and on the page."""

import numpy as np

from demcompare.report.colours import NO_DATA, RISING, rgb, usual_reach
from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.figures import still_map
from demcompare.report.layers import Map, RasterLayer, Scale
from demcompare.report.pictures import Picture, shade
from demcompare.report.sections import CLOSEUPS
from demcompare.report.terminal import Parts, facts, fixed, grid_in_words, synopsis
from demcompare.report.words import conclusions, metres, removal_in_words
from demcompare.workflows.ground.result import Ground

_SHADED = ("surface", "bare earth")


@conclusions.register
def _conclusions(result: Ground) -> list[str]:
    return [removal_in_words(result.ground), "It cannot find the ground under closed forest, which should be masked."]


@synopsis.register
def _synopsis(result: Ground) -> Parts:
    removal = result.ground
    heights = f"{fixed(removal.mean_object_height, 1)} m on average, {fixed(removal.max_object_height, 1)} m at most"
    return facts(
        [
            ("Grid", grid_in_words(result.grid)),
            ("Ground", f"{removal.ground:,} of {removal.cells:,} valid cells, {removal.ground / removal.cells:.1%}"),
            ("Removed", f"{removal.objects:,} cells" + (f", lowered by {heights}" if removal.objects else "")),
            ("Files", ", ".join(result.files)),
        ]
    )


def _map(result: Ground) -> Map | None:
    if "filtered" not in result._drawing:
        return None
    grid, (surface, earth) = result._drawing.raster("filtered", result.grid.wkt or "")
    objects = np.where(surface > earth, surface - earth, np.nan)
    caption = (
        "One window at full resolution, over its bare earth. Hilltops among the objects call for other tolerances."
    )
    scale = Scale(RISING, 0, usual_reach(objects))
    layer = RasterLayer(
        "Height of the objects",
        caption,
        grid,
        objects,
        scale,
        void=np.isnan(surface),
        in_full=lambda read: read("dem") - read("dtm"),
    )
    return Map(grid.crs, grid.bounds, [layer], (grid, earth))


def _picture(result: Ground, view: str) -> Picture:
    grid, both = result._drawing.raster("filtered", result.grid.wkt or "")
    heights = both[_SHADED.index(view)]
    pixels = np.where(np.isnan(heights)[..., None], rgb(NO_DATA), 0.15 + shade(grid, heights, gain=1.0)[..., None])
    caption = "The map's window. Houses or trees that stay in the bare earth call for other tolerances."
    return Picture(f"The {view}", caption, pixels, grid=grid)


@still_map(
    Ground,
    "One window at full resolution. Houses or trees that stay in the bare earth, or hilltops among the objects, call "
    "for other tolerances.",
    when=lambda result: "filtered" in result._drawing,
    each=lambda result: [{"view": view} for view in (*_SHADED, "objects")],
)
def ground_closeup(result: Ground, view: str) -> Map | Picture | None:
    return _picture(result, view) if view in _SHADED else _map(result)


@contents.register
def _contents(result: Ground) -> Contents:
    removal = result.ground
    headlines = [
        Headline("Cells", f"{removal.cells:,}"),
        Headline("Ground", f"{removal.ground_fraction:.1%}"),
        Headline("Highest object", f"{metres(removal.max_object_height or 0)} m"),
    ]
    rows = [describe_input("DSM", result.inputs.dem), ["Files", ", ".join(result.files)]]
    return Contents(
        "Ground filter report",
        short_name(result.inputs.dem.path),
        headlines,
        [provenance(rows)],
        pictures={CLOSEUPS: (_picture(result, view) for view in _SHADED if "filtered" in result._drawing)},
        map=lambda: _map(result),
    )
