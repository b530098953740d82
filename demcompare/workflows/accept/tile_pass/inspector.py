"""The pass over the tiles: it plans what must be read, hands that to the workers, and takes in what they measured."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import shapely

from demcompare.align.stack import Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.plan import PlannedPass
from demcompare.engine.process import return_freed_memory
from demcompare.engine.saved_work import SavedWork
from demcompare.geo.window import Window
from demcompare.records import Notice
from demcompare.workflows.accept.cells import Neighbour, OpenTile
from demcompare.workflows.accept.findings import counted
from demcompare.workflows.accept.plugin import Inspection, WindowMeasure
from demcompare.workflows.accept.tile_pass.kept_measures import Edges, KeptMeasures
from demcompare.workflows.accept.tile_pass.shares import Share, Sharing
from demcompare.workflows.accept.tile_pass.squares import Square
from demcompare.workflows.accept.tile_pass.tiling import box_on
from demcompare.workflows.accept.tile_pass.versions import CHECKING, FileVersions
from demcompare.workflows.accept.tile_pass.visits import Gathered, Surroundings, Visit, Visited, join_sections
from demcompare.workflows.accept.tile_pass.walk import Walked, walk

if TYPE_CHECKING:
    from demcompare.workflows.accept.against_reference import KeptSquares

INSPECTING = "Inspecting"
_SQUARES_REACHED = 9
"""A changed tile reaches about so many times its own area of the comparison's squares."""


class Inspector:
    """Fills an `Inspection` with every measure of every check, from saved work where that holds."""

    def __init__(self, inspection: Inspection, stack: Stack | None, earlier: SavedWork | None) -> None:
        """`stack` is the delivery against the reference, if there is one."""
        delivery, expected = inspection.delivery, inspection.expected
        self.inspection, self._delivery, self._earlier = inspection, delivery, earlier
        self._wholly_ordered = np.ones(len(delivery.files), bool)
        if expected.ordered is not None:
            self._wholly_ordered = shapely.covers(expected.ordered, delivery.footprints)
        if stack is not None:
            inspection.compared = stack.grid
            for number in delivery.placed:
                box = box_on(stack.grid, delivery.tile(number).grid)
                if box and (window := box.clipped(stack.grid.window)).cells:
                    inspection.on_compared[number] = window
        around = Surroundings(delivery.frame, expected.ordered_layer, expected.water_layer, stack)
        self.sharing = Sharing(inspection, around)
        self.contents = FileVersions(delivery, earlier)
        self._kept = KeptMeasures(inspection, self.contents, earlier)
        self.to_read = [number for number in delivery.placed if self._kept.lacking(number)]
        """The tiles that must be read, as far as can be told without reading a file."""
        self.tiles_read = 0

    @property
    def planned(self) -> list[PlannedPass]:
        def cells_of(numbers: Sequence[int]) -> int:
            return sum(self._delivery.tile(number).grid.cells for number in numbers)

        everything, checked, read = map(cells_of, (self._delivery.placed, self.contents.doubtful, self.to_read))
        riders = ["checksums", "cells", "seams"]
        if self.inspection.compared:
            riders += ["each tile's errors", "statistics"]
            read = min(max(read, _SQUARES_REACHED * cells_of(self.contents.changed), 1), everything)
        passes = (CHECKING, ["checksums of files with new dates"], checked), (INSPECTING, riders, read)
        return [
            PlannedPass(name=name, riders=aboard, cells=cells, whole=cells == everything)
            for name, aboard, cells in passes
            if cells
        ]

    def planned_tasks(self, workers: int) -> int:
        return len(self._shares(self.to_read, [], workers))

    def run(self, engine: Engine, store: SavedWork, along: Callable[[], KeptSquares | None] = lambda: None) -> None:
        """`along` gives the squares to summarise in the same pass. It is asked once the saved work is taken up."""
        kept = self._kept
        self.contents.settle(engine)
        kept.carry_over(self.to_read, store)
        order = {number: (box.top, box.left, number) for number, box in self.sharing.boxes.items()}
        edges = {number: lacking for number in order if (lacking := kept.lacking_edges(number, store, order))}
        unread = {number for number in self.to_read if kept.lacking(number)}
        self.tiles_read = len(unread)
        if self._earlier and (unchanged := len(unread & kept.too_little)):
            message = (
                f"Though unchanged, {counted(unchanged, 'tile')} had to be read again: the earlier run kept too little "
                "for the present limits or lists of checksums."
            )
            self.inspection.notices.append(Notice(code="previous-discarded", message=message))
        self.make_pass(INSPECTING, engine, store, along(), {tile: edges.get(tile, []) for tile in {*unread, *edges}})
        kept.complete(store)

    def make_pass(
        self, name: str, engine: Engine, store: SavedWork, squares: KeptSquares | None, tiles: Mapping[int, Edges]
    ) -> None:
        """Summarises the pending squares, and makes the measures that these tiles lack, with those of their edges."""
        sections = defaultdict[int, Gathered](Gathered)

        def take_in(visited: Visited) -> None:
            if isinstance(visited.tile, Gathered):
                sections[visited.number].add(visited.tile)
            elif visited.tile:
                self._kept.save(visited.number, visited.tile, store)
            for (measure, other), result in visited.edges.items():
                self._kept.hold_edge(measure, (visited.number, other), result, store)

        def receive(_: int, walked: Walked) -> None:
            for visited in walked.visited:
                take_in(visited)
            if squares:
                squares.receive(walked.squares, walked.summary)

        if shares := self._shares(sorted(tiles), squares.pending if squares else [], engine.workers):
            engine.stream(name, LazyWorks(len(shares), lambda index: self._work(shares[index], tiles)), receive)
        # What the threads have freed is of no use to this one, which finalises the comparison and draws the report.
        return_freed_memory()
        nothing = Surroundings(self._delivery.frame)
        joins = [Work(join_sections, nothing, (self._visit(tile, []), parts)) for tile, parts in sections.items()]
        engine.stream(None, joins, lambda _, visited: take_in(visited))

    def _shares(self, numbers: Sequence[int], squares: Sequence[Square], workers: int) -> list[Share]:
        def has_windows(number: int) -> bool:
            return any(issubclass(measure, WindowMeasure) for measure in self._kept.lacking(number))

        return self.sharing.shares(numbers, squares, workers, has_windows)

    def _work(self, share: Share, edges: Mapping[int, Edges]) -> Work[Walked]:
        visits, squares, sections = [], [], defaultdict[int, list[Window]](list)
        for piece in share.pieces:
            if isinstance(piece.what, Square):
                squares.append(piece.what)
            elif piece.whole_tile:
                sections[piece.what].append(piece.box)
            else:
                visits.append(self._visit(piece.what, edges[piece.what]))
        # All cuts are straight, so a task's sections of a tile make a rectangle.
        visits += [
            replace(self._visit(tile, edges[tile]), section=Window.around(boxes)) for tile, boxes in sections.items()
        ]
        return Work(walk, share.around, (self.sharing.bands.rows, visits, squares, bool(edges), share.cache_bytes))

    def _visit(self, number: int, edges: Edges) -> Visit:
        delivery, inspection, kept = self._delivery, self.inspection, self._kept
        file, neighbours = delivery.files[number], {}
        for other in delivery.neighbours(number):
            on_same_cells = file.lattice is not None and file.lattice == delivery.files[other].lattice
            neighbours[other] = Neighbour(other, delivery.tile(other), delivery.box_of(other, number), on_same_cells)
        raster, on_compared = delivery.tile(number), inspection.on_compared.get(number)
        opener = functools.partial(
            OpenTile, number, file.location, raster, [*neighbours.values()], on_compared, kept.least_wall(number)
        )
        return Visit(
            number,
            opener,
            self.sharing.boxes[number],
            self._wholly_ordered[number],
            kept.neighbours_version(number),
            {measure: measure.parameters_for(inspection, number) for measure in kept.lacking(number)},
            [(measure, neighbours[other]) for measure, other in edges],
        )
