"""The products of a delivery: its terrain model, and with `--dsm` the surface model that came with it.

Each is inspected by every check, as if it had come alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.surface import Surface
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.errors import InputError, concerning
from demcompare.geo import crs as crss
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.stats.components import connected
from demcompare.workflows.accept.checks.files import read_checksum_lists
from demcompare.workflows.accept.checks.headers import place_tiles
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.delivery import DeliveredFile, Delivery, list_files
from demcompare.workflows.accept.expected import Expected
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.redelivered import unreplaced, with_redelivered

SURFACE_FOLDER = "dsm/"
_PAIRS_TRIED, _CELLS_TRIED, _SAME_HEIGHT = 8, 512, 0.02
_UNEQUAL_COVER = 0.2
"""The share of the ground that only one of two products may cover."""


def open_products(options: AcceptOptions, contract: Contract, notices: list[Notice]) -> list[Inspection]:
    """The delivery itself comes first. Only headers are read."""
    sources = {"": options.delivery}
    if options.dsm is not None:
        if contract.surface:
            message = "--surface says that the tiles are a surface model, but --dsm takes them for terrain."
            raise InputError(f"{message} Leave one out.", code="bad-option")
        sources[SURFACE_FOLDER] = Input.of(options.dsm, "dem", options.delivery.stated())
    sources = {folder: replace(source, verifying=True) for folder, source in sources.items()}
    with concerning(options.delivery.role):
        names, files = dict[str, str](), dict[str, list[DeliveredFile]]()
        for folder, source in sources.items():
            names[folder], files[folder] = list_files(source, notices)
        # The surface model may lie in a folder among the terrain's tiles.
        of_surface = {str(file.location) for file in files.get(SURFACE_FOLDER, ())}
        if not (terrain := [file for file in files[""] if str(file.location) not in of_surface]):
            raise InputError(f"Every tile in {names['']} is also one of --dsm. Give the terrain model's tiles first.")
        rounds = [list_files(replace(sources[""], data=folder), notices)[1] for folder in options.redelivered]
        files = with_redelivered(files | {"": terrain}, rounds)
        deliveries = {
            folder: Delivery.of(
                names[folder], own, place_tiles(own, sources[folder], contract.headers), sources[folder]
            )
            for folder, own in files.items()
        }
    products = []
    for folder, delivery in deliveries.items():
        held_to = replace(contract, surface=True) if folder == SURFACE_FOLDER else contract
        products.append(Inspection(delivery, expected := Expected.open(options, delivery), held_to, folder))
        notices += [*expected.notices, *unreplaced(delivery, rounds)]
    if len(products) > 1 and all(product.delivery.placed for product in products):
        _refuse_another_crs(*(product.delivery for product in products))
        products[0].other_product, products[1].other_product = reversed(products)
    # One list may name the tiles of both.
    absent = read_checksum_lists([product.delivery for product in products], notices)
    for product in products:
        # A list may be that of a whole country, so an area or index has the last word.
        if absent and product.expected.ordered is None:
            product.delivery = product.delivery.with_absent(absent)
        for file in product.delivery.files:
            file.name = product.folder + file.name
    return products


def _refuse_another_crs(terrain: Delivery, surface: Delivery) -> None:
    if not crss.same(terrain.frame.crs, surface.frame.crs):
        systems = [crss.label(delivery.frame.crs) or "no CRS" for delivery in (surface, terrain)]
        raise InputError(
            f"The tiles of --dsm have {systems[0]}, and the terrain's have {systems[1]}. Inspect the surface model in "
            "a run of its own, with --surface.",
            code="bad-option",
        )


def refuse_two_products(delivery: Delivery, engine: Engine) -> None:
    """Stops if most tiles lie on another with other heights. Each would else go back for not joining that one."""
    outlines = delivery.footprints[delivery.placed]
    pairs = shapely.STRtree(outlines).query(shapely.centroid(outlines), "within")
    pairs = pairs[:, pairs[0] != pairs[1]]
    stacked, first = np.unique(pairs[0], return_index=True)
    piles = np.unique(connected(len(outlines), pairs[0], pairs[1])[stacked])
    if not len(stacked) or 2 * len(stacked) < len(outlines):
        return
    if len(piles) < 2 and not _is_one_file_over_the_rest(delivery):
        return
    tried = np.array(delivery.placed)[pairs[:, first[:: -(-len(first) // _PAIRS_TRIED)]]].T.tolist()
    works = []
    for pair in tried:
        grid = delivery.tile(pair[0]).grid
        middle = Window(0, _CELLS_TRIED, 0, _CELLS_TRIED).moved(*((size - _CELLS_TRIED) // 2 for size in grid.shape))
        grid = grid.cut(middle.clipped(grid.window))
        one, other = (Surface.place(delivery.mosaic([number]), grid, "bilinear") for number in pair)
        works.append(Work(_differ, one, (other,)))
    differing = [pair for pair, differ in zip(tried, engine.map(None, works), strict=True) if differ]
    if 2 * len(differing) >= len(tried):
        one, other = sorted(delivery.files[number].name for number in differing[0])
        raise InputError(
            f"{delivery.name} seems to hold two products: {len(stacked):,} of its {len(outlines):,} tiles lie on "
            f"another, as {one} does on {other}, with other heights. Give one product, by its folder or a pattern. If "
            "the other is its surface model, give that with --dsm.",
            code="needs-option",
            role="dem",
        )


def _is_one_file_over_the_rest(delivery: Delivery) -> bool:
    """A product may be a single file. Any other lone pile of tiles is due to a wrong georeference or cell size."""
    largest, *others = sorted(delivery.placed, key=lambda number: -shapely.area(delivery.footprints[number]))
    if len(others) == 1:
        return True
    outline, rest = (shapely.union_all(delivery.footprints[numbers]) for numbers in ([largest], others))
    is_like_a_tile = any(delivery.tile(number).grid.shape == delivery.tile(largest).grid.shape for number in others)
    return not is_like_a_tile and bool(shapely.area(outline ^ rest) < _UNEQUAL_COVER * shapely.area(outline))


def _differ(one: Surface, cache: ChunkCache, other: Surface) -> bool:
    try:
        dh = one.read(one.grid.window, cache) - other.read(one.grid.window, cache)
    except InputError:
        # A damaged tile gets its finding when it is inspected.
        return False
    return bool((np.abs(dh) > _SAME_HEIGHT).any())
