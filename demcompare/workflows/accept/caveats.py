"""What a verdict does not cover, and what else the reader should know of the tiles."""

from __future__ import annotations

from collections.abc import Sequence

from demcompare.inputs.warnings import about_voids
from demcompare.io.rasters.listing import CLOUDS_PASSED_OVER
from demcompare.records import Notice
from demcompare.workflows.accept.checks.water_bodies import ordered_tiles
from demcompare.workflows.accept.findings import counted, some_of
from demcompare.workflows.accept.plugin import Inspection


def about_the_tiles(inspection: Inspection) -> list[Notice]:
    delivery, tiles, notices = inspection.delivery, inspection.tiles, []
    if tiles:
        mosaic = delivery.mosaic(list(tiles))
        notices += [*mosaic.notices, *about_voids(mosaic, sum(tile.untagged for tile in tiles.values()))]
        if not delivery.frame.crs:
            message = (
                "No tile has a CRS, so cell sizes were taken as metres. If the contract names one, that is a fault; "
                "give it with --dem-crs."
            )
            notices.append(Notice(code="no-crs", message=message))
    outside = sorted(tiles.keys() - inspection.derived(ordered_tiles))
    on_land = [number for number in outside if not inspection.expected.is_water(delivery.footprints[number])]
    if unwanted := [delivery.files[number].name for number in on_land]:
        message = f"Outside the expected area, and so hardly inspected: {some_of(unwanted)}."
        notices.append(Notice(code="tiles-not-expected", message=message))
    return notices


def not_examined(products: Sequence[Inspection], notices: Sequence[Notice]) -> dict[str, str]:
    """What the verdict does not cover, besides `untested`."""
    terrain, said = products[0], dict[str, str]()
    unread = [
        file.name
        for product in products
        for number, file in enumerate(product.delivery.files)
        if not file.absent and number not in product.tiles
    ]
    if unread:
        said["tiles"] = (
            f"the cells of {counted(len(unread), 'tile')} that could not be read or placed ({some_of(unread)})"
        )
    if terrain.expected.water is None:
        said["water"] = "whether lakes are level and rivers run downhill (give --water)"
    has_clouds = any(notice.code == CLOUDS_PASSED_OVER for notice in notices)
    said["point-clouds"] = "the point clouds among the tiles" if has_clouds else "point clouds"
    against_reference = terrain.compared is not None
    said["horizontal"] = "horizontal accuracy" + (", but for shifts of over a cell" if against_reference else "")
    return said
