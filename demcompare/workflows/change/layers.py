"""The change and the zones on the map."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.kernels.zones import DETECTED
from demcompare.report.colours import BLUE, DIVERGING, GREY, RED, RISING, usual_reach
from demcompare.report.layers import FeatureLayer, Kind, Layer, RasterLayer, Scale
from demcompare.workflows.change.result import Change, ZoneChange

_MOST_ZONES = 20_000


def reach_of_change(dh: Array, sigma: Array) -> float:
    clear = np.abs(dh[np.abs(dh) > 4 * sigma])
    return float(f"{max(np.quantile(clear, 0.9) if clear.size else 0, 6 * np.nanmedian(sigma)) or 1:.2g}")


def layers_of(
    result: Change, facts_of: Callable[[Sequence[ZoneChange]], Mapping[str, Sequence[str]]]
) -> Iterator[Layer]:
    if "change" in result._drawing:
        grid, (dh, sigma, _) = result._drawing.raster("change", result.grid.wkt or "")
        reach, caption = reach_of_change(dh, sigma), "Later minus earlier: red is lost, and blue gained."
        scale, chance = (
            Scale(DIVERGING[::-1], -reach, reach),
            " Only changes over 1.96 sigma, which one cell in twenty has by chance.",
        )
        yield RasterLayer(
            "Detected change", caption + chance, grid, np.where(np.abs(dh) > DETECTED * sigma, dh, np.nan), scale
        )
        yield RasterLayer("All change", caption, grid, dh, scale)
        yield RasterLayer(
            "Sigma", "The scatter that each cell's change has.", grid, sigma, Scale(RISING, 0, usual_reach(sigma))
        )
    if result.settings.get("zones") and (zones := result._features("zones")):
        volumes, margins = zones.columns["volume"], DETECTED * zones.columns["volume_se"]
        chosen = np.sort(np.argsort(-np.nan_to_num(np.abs(volumes)), kind="stable")[:_MOST_ZONES])
        kinds = [Kind("No clear change", GREY), Kind("Lost", RED, stressed=True), Kind("Gained", BLUE, stressed=True)]
        caption = "By whether their volume is beyond its margin." + f" The {_MOST_ZONES:,} largest." * (
            len(chosen) < len(zones)
        )
        facts, kind_of = (
            facts_of([result.zones[each] for each in chosen]),
            (volumes < -margins) + 2 * (volumes > margins),
        )
        yield FeatureLayer("Zones", caption, zones.only(chosen), kinds, facts, kind_of[chosen])


def places_of(result: Change, zones: Sequence[ZoneChange]) -> tuple[list[tuple[float, ...] | None], str]:
    """Their bounds, and the CRS of those."""
    if (table := result._features("zones")) is None:
        return [], ""
    numbers = {id(zone): number for number, zone in enumerate(result.zones)}
    return [
        tuple(shapely.bounds(table.geometries[numbers[id(each)]])) if id(each) in numbers else None for each in zones
    ], table.crs
