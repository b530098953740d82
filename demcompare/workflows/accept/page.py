"""A delivery's page: what goes back and why, and its map, which is also a figure."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from demcompare.assessment.warnings import percent
from demcompare.report.colours import BLACK, GREEN, RED, YELLOW
from demcompare.report.contents import Contents, Headline, provenance, short_name
from demcompare.report.figures import still_map
from demcompare.report.layers import Closeup, FeatureLayer, Kind, Layer, Map, map_of, selection, texts
from demcompare.report.pictures import Picture
from demcompare.report.sections import FAULTS, TILES, WORTH_A_LOOK
from demcompare.report.tables import NAMES, Table
from demcompare.report.terminal import grid_in_words
from demcompare.report.words import counted
from demcompare.results.base import Result
from demcompare.results.features import FeatureTable
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.closeups import closeup, for_the_map
from demcompare.workflows.accept.findings import VERDICTS, findings_table, verdict_numbers
from demcompare.workflows.accept.layers import PRODUCTS
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.accept.tables import (
    MOST_ROWS,
    changes_table,
    faults_table,
    notes_table,
    review_table,
    rounds_table,
    where,
    with_decision,
)
from demcompare.workflows.compare import layers as of_a_comparison
from demcompare.workflows.points import report as of_points

_MOST_MARKED = 300
_CODE = re.compile(r"[a-z-]+(?![a-z)])")
_TILE_KINDS = [
    Kind(name.capitalize(), colour, stressed=index > 1)
    for index, (name, colour) in enumerate(zip(VERDICTS, (GREEN, YELLOW, RED, "#3b4351"), strict=True))
]
_MOST_NAMED, _MOST_CROSSES = 20, 1000
_MOST_TILES = 1500
"""Among more, the crosses would hide the tiles."""


def _tile_facts(tiles: FeatureTable) -> dict[str, list[str]]:
    columns = tiles.columns
    facts = {
        "Tile": columns["name"].tolist(),
        "Verdict": [VERDICTS[number] for number in verdict_numbers(columns)],
        "Findings": [_CODE.sub(lambda code: kind_of(code[0]).words, codes or "") for codes in columns["findings"]],
        "Void": texts(100 * columns["void_fraction"], 10, "%"),
    }
    facts |= {"Values compared": [f"{count:,}" for count in columns["n"].tolist()]} if "n" in columns else {}
    like = float(np.nanmedian(columns["rmse"])) if np.isfinite(columns.get("rmse", np.nan)).any() else None
    return facts | {title: texts(columns[name], like) for name, title in NAMES.items() if name in columns}


def _all_tiles(result: DeliveryAcceptance) -> Table:
    if (tiles := result._features("tiles")) is None:
        return Table(TILES, "", [], [])
    errors, total = np.nan_to_num(tiles.columns.get("rmse", np.zeros(len(tiles)))), len(tiles)
    tiles = tiles.only(np.sort(np.lexsort((-errors, -np.array(verdict_numbers(tiles.columns))))[:MOST_ROWS]))
    facts = _tile_facts(tiles) | {"SHA-256": [(digest or "")[:12] for digest in tiles.columns["sha256"]]}
    note = f"The worst {len(tiles):,} of {total:,}. " if len(tiles) < total else ""
    note += "tiles.csv has all, with whole checksums."
    note += " A rule on all errors together rejects no single tile." if "n" in tiles.columns else ""
    places = [*map(tuple, shapely.bounds(tiles.geometries).tolist())]
    return Table(TILES, "", list(facts), list(zip(*facts.values(), strict=True)), note, places=places)


def _drawn_tiles(result: DeliveryAcceptance) -> Iterator[Layer]:
    """Where a result has been parted from its GeoPackages, its drawing still has the outlines."""
    arrays = result._drawing.arrays
    if len(arrays.get("tiles.points", ())):
        outlines = shapely.polygons(shapely.linearrings(arrays["tiles.points"], indices=arrays["tiles.rings"]))
        facts = {"Tile": [""] * len(outlines), "Verdict": [VERDICTS[number] for number in arrays["tiles.verdicts"]]}
        table = FeatureTable({}, result.grid.wkt or "", outlines)
        yield FeatureLayer("Tiles", "Hatched tiles go back.", table, _TILE_KINDS, facts, arrays["tiles.verdicts"])


def _layers(result: DeliveryAcceptance) -> Iterator[Layer]:
    if result.reference is not None:
        yield from of_a_comparison.layers_of(result.reference)
    if (tiles := result._features("tiles")) is None:
        yield from _drawn_tiles(result)
    else:
        of_surface = tiles.columns.get("product", np.full(len(tiles), "")) == PRODUCTS[1]
        for name, own in (("Tiles", tiles.only(~of_surface)), ("Tiles of the surface", tiles.only(of_surface))):
            if len(own):
                caption, verdicts = "Hatched tiles go back.", np.array(verdict_numbers(own.columns))
                yield FeatureLayer(name, caption, own, _TILE_KINDS, _tile_facts(own), verdicts, shown=name == "Tiles")
    if gaps := result._features("missing"):
        caption, facts = "Ordered ground that no tile covers.", {"Area": ["missing"] * len(gaps)}
        yield FeatureLayer("Missing areas", caption, gaps, _TILE_KINDS, facts, np.full(len(gaps), 3))
    if placed := [finding for finding in result.findings if finding.x is not None]:
        yield FeatureLayer(
            "Findings",
            "Crosses mark the faults, and dots the notes.",
            findings_table(placed, result.grid.wkt or ""),
            [Kind("Fault", BLACK, stressed=True), Kind("Note", YELLOW)],
            {"Finding": [with_decision(finding) for finding in placed]},
            np.array([finding.severity == "note" for finding in placed]),
            shown=len(placed) <= _MOST_MARKED,
            crosses=True,
        )
    for layer in of_points.layers_of(result.checkpoints) if result.checkpoints else ():
        if layer.name == "Checkpoints" or result.reference is None:
            yield replace(layer, shown=False) if isinstance(layer, FeatureLayer) else layer


def _closeups(result: DeliveryAcceptance) -> Iterator[Closeup]:
    systems = result.grid.wkt or "", (result.reference or result).grid.wkt or ""
    for number, finding in enumerate(result.findings):
        yield from filter(None, [for_the_map(result._drawing, number, finding, *systems)])
    yield from of_a_comparison.closeups_of(result.reference) if result.reference else ()


def _map(result: DeliveryAcceptance) -> Map | None:
    view = map_of(result, result.grid, [*_layers(result)], starts_bare=True)
    view = view and replace(view, closeups=lambda: _closeups(result))
    corners = result._drawing.arrays.get("tiles.points", np.empty((0, 2)))
    if view and view.relief is None and result.reference and result.reference.grid.wkt == result.grid.wkt:
        view = replace(view, relief=getattr(map_of(result.reference, result.grid, view.layers), "relief", None))
    return view.around(corners[:, 0], corners[:, 1], 0.01) if view and len(corners) else view


def _pictures(result: DeliveryAcceptance, severity: str) -> Iterator[Picture]:
    """Faults come tile by tile, and notes by their scores."""
    numbered = [(number, finding) for number, finding in enumerate(result.findings) if finding.severity == severity]
    if severity == "fail":
        numbered.sort(key=lambda pair: (pair[1].tile is None, pair[1].subject))
    for number, finding in numbered:
        if f"closeup.{number}" in result._drawing:
            caption, pixels = closeup(result._drawing, number, finding)
            title = f"{finding.subject}: {kind_of(finding.code).words}"
            title += f" ({finding.score:.2f})" if severity == "note" else ""
            yield Picture(
                title, f"At {where(result, finding)}. {caption}", pixels, with_decision(finding), finding.place
            )


def _subject(result: DeliveryAcceptance) -> str:
    names = [f"\u201c{short_name(path)}\u201d" for path in (result.delivery, *result.settings.get("redelivered", ()))]
    subject = f"{counted(result.tiles.total, 'tile')}, delivered as {' and '.join(names)}"
    return subject + (f"; round {len(result.history) + 1}" if result.history else "")


_TABLES = faults_table, review_table, rounds_table, changes_table, notes_table, _all_tiles


def contents_of(result: DeliveryAcceptance) -> Contents:
    tiles, limits = result.tiles, result.limits
    headlines = [
        Headline("Tiles delivered", f"{tiles.total:,}"),
        Headline("Rejected", f"{tiles.rejected:,}"),
        Headline("Missing", f"{tiles.missing:,}"),
        *([] if result.coverage is None else [Headline("Coverage", percent(result.coverage))]),
    ]
    applied = f"voids up to {100 * limits.max_void:g}% of a tile; spikes up to {limits.max_spike:.3g} m"
    applied += f"; patches within {limits.tolerance:g} m of the reference" if limits.tolerance else ""
    rows = [["Delivery", f"{result.delivery}; {grid_in_words(result.grid)}"], ["Limits", applied]]
    rows += [["Standard", limits.standard]] if limits.standard else []
    appendices = dict[str, Result](result._evidence_by_title)
    inspected = (
        f"Every cell of every tile{' that could be read' if 'tiles' in result.not_examined else ''} was inspected."
    )
    sign = " Errors are the delivery minus the reference, so positive means too high."
    return Contents(
        "Delivery report",
        _subject(result),
        headlines,
        [*(table(result) for table in _TABLES), provenance(rows)],
        inspected + (sign if appendices else ""),
        {FAULTS: _pictures(result, "fail"), WORTH_A_LOOK: _pictures(result, "note")},
        appendices,
        lambda: _map(result),
    )


@still_map(
    DeliveryAcceptance,
    "Crosses mark the faults. tiles.gpkg and findings.gpkg have the same for a GIS.",
    inches=(9.6, 6),
)
def tile_map(result: DeliveryAcceptance) -> Map | None:
    faults = [finding for finding in result.findings if finding.severity == "fail"]
    # Reversed, so that each tile keeps its gravest fault.
    gravest = {fault.tile: (*fault.place, fault.code) for fault in reversed(faults) if fault.place}
    labels = [*gravest.values()] if len(gravest) <= _MOST_NAMED else []
    marked = result.model_copy(update={"findings": faults[:_MOST_CROSSES] if result.tiles.total <= _MOST_TILES else []})
    view = selection(_map(marked), "Tiles", "Missing areas", "Findings", labels=labels)
    return view and replace(view, relief=None)
