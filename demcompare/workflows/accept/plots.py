"""The map of the tiles as a figure."""

from dataclasses import replace

from demcompare.report.figures import still_map
from demcompare.report.layers import Map, selection
from demcompare.workflows.accept.page import contents_of
from demcompare.workflows.accept.result import DeliveryAcceptance

_MOST_NAMED, _MOST_MARKED = 15, 1000
_MOST_TILES = 1500
"""Among more, the crosses would hide the tiles."""


@still_map(
    DeliveryAcceptance,
    "Crosses mark the faults. tiles.gpkg and findings.gpkg have the same for a GIS.",
    inches=(9.6, 6),
)
def tile_map(result: DeliveryAcceptance) -> Map | None:
    faults = [finding for finding in result.findings if finding.severity == "fail"]
    # Reversed, so that each tile keeps its gravest fault.
    gravest = {
        fault.tile: (fault.x, fault.y, fault.code)
        for fault in reversed(faults)
        if fault.x is not None and fault.y is not None
    }
    labels = [*gravest.values()] if len(gravest) <= _MOST_NAMED else []
    marked = result.model_copy(update={"findings": faults[:_MOST_MARKED] if result.tiles.total <= _MOST_TILES else []})
    view = selection(contents_of(marked).map(), "Tiles", "Missing areas", "Findings", labels=labels)
    return view and replace(view, relief=None)
