"""The readable tiles against the reference and the points: the whole of `compare` and of `points`, in the same run.

A redelivered tile cannot be subtracted from the old totals, since the old tile is gone. So the grid is cut into squares
of a few tiles, each square's summary is kept, and a later run reads only the squares that a changed tile reaches.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import shapely

from demcompare.align.polygons import PolygonLayer
from demcompare.align.stack import DEM, Stack
from demcompare.align.stack import REFERENCE as REFERENCE_MODEL
from demcompare.analyses.compaction import compacted
from demcompare.analyses.difference import by_group
from demcompare.analyses.measurement import Exact
from demcompare.analyses.plugin import ErrorAnalysis
from demcompare.analyses.regions import HALVED_FROM
from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import Outcome
from demcompare.engine.engine import Channel, Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass, of_rider
from demcompare.engine.riders import PassRunner, Rider, cells_of
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.errors import NothingToCompare
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.fields import changed
from demcompare.records import Notice, notices_of
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, coarsened, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, Tally, merge, pack, unpack
from demcompare.steps import Run
from demcompare.workflows.accept.checks.offsets import tiles_with_patches
from demcompare.workflows.accept.checks.rules import TileErrors, outcome_for_all
from demcompare.workflows.accept.contract import CHECKPOINTS, REFERENCE
from demcompare.workflows.accept.delivery import Delivery, moved_between
from demcompare.workflows.accept.findings import counted, some_of
from demcompare.workflows.accept.inspector import Inspector
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.compare.coverage import of_overlap
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.run import Comparing
from demcompare.workflows.points import passes
from demcompare.workflows.points.holding import Holding
from demcompare.workflows.points.partitions import PointAnalysis, PointBlock
from demcompare.workflows.points.result import PointAccuracy
from demcompare.workflows.points.run import AtPoints
from demcompare.workflows.points.survey import PointSurvey

_LEAST_EDGE, _MOST_EDGE = 256, 4096
_MERGED_AT_ONCE = 64
_FEW_SQUARES = 9
"""One changed tile may reach this many squares."""
_TILES = "tiles"


class Accuracy:
    """Plans the comparison and the assessment at points from the headers, and runs them on the readable tiles."""

    def __init__(self, options: AcceptOptions, inspection: Inspection, reference: Mosaic | None) -> None:
        self._options, self._inspection, self._reference = options, inspection, reference
        self.reference: Comparison | None = None
        self.checkpoints: PointAccuracy | None = None
        self.by_tile: dict[int, Statistics] = {}
        """The errors against the reference, or else at the points, of the tiles that have any."""
        self.notices: list[Notice] = []
        self.nothing_compared: NothingToCompare | None = None
        """This stops the run, unless the delivery has faults that may be its cause."""
        delivery, ordered = inspection.delivery, inspection.expected.ordered
        self.comparing: ComparingDelivery | None = None
        try:
            self.comparing = self._comparing(delivery.placed) if reference and delivery.placed else None
        except NothingToCompare as error:
            # If the tiles miss the ordered area too, that is their fault and not the reference's.
            if ordered is None or shapely.intersects(ordered, delivery.footprints).any():
                raise
            self.notices.append(Notice(code="nothing-compared", message=str(error)))
        self.at_points = self._at_points(delivery.placed) if options.points is not None and delivery.placed else None

    @property
    def stack(self) -> Stack | None:
        """The delivery and the reference on one grid, if they are compared."""
        return self.comparing.aligned.stack if self.comparing else None

    def _options_for(self, evidence: str) -> AcceptOptions:
        """The options for the reference or the points. Each sees only the expected area, and has its own rules."""
        options, contract = self._options, self._inspection.contract
        return changed(
            options,
            include=options.include or (() if options.area is None else (options.area,)),
            exclude=(*cast(Any, options.exclude), *(() if options.water is None else (options.water,))),
            sigma_spec=options.sigma_spec or (contract.standard.accuracy_class if contract.standard else None),
            require=tuple(rule.text for rule in contract.rules_on(evidence)),
        )

    def _comparing(self, numbers: Sequence[int]) -> ComparingDelivery:
        options, delivery = self._options_for(REFERENCE), self._inspection.delivery
        if options.classes is None:
            # The classes are then a column of the points.
            options = changed(options, class_field=None, vegetated=options.vegetated if options.points is None else ())
        # The extent stays that of all tiles, so that the squares still fit when a damaged one is mended.
        extents = tuple(dict.fromkeys(delivery.tile(number).grid for number in delivery.placed))
        tiles = replace(delivery.mosaic(numbers), extents=extents)
        assert self._reference is not None
        return ComparingDelivery(options, Aligned.of({DEM: tiles, REFERENCE_MODEL: self._reference}, options))

    def _at_points(self, numbers: Sequence[int]) -> AtPoints:
        options, delivery = self._options_for(CHECKPOINTS), self._inspection.delivery
        assert options.points is not None
        survey = PointSurvey.open(delivery.mosaic(numbers), options.points, options)
        at_points = AtPoints(options, _with_tile_numbers(survey, delivery, numbers))
        self._points_by_tile, at_points.draws_relief = _PointsByTile(), False
        at_points.measure(self._points_by_tile, self._points_by_tile.holding)
        return at_points

    @contextlib.contextmanager
    def _may_find_nothing(self) -> Iterator[None]:
        try:
            yield
        except NothingToCompare as error:
            self.nothing_compared = self.nothing_compared or error
            self.notices.append(Notice(code="nothing-compared", message=str(error)))

    def compare(self, run: Run, store: SavedWork, earlier: SavedWork | None, inspector: Inspector) -> None:
        inspection, comparing = self._inspection, self.comparing
        if comparing is None or not inspection.tiles:
            return
        with self._may_find_nothing():
            if len(inspection.tiles) < len(inspection.delivery.placed):
                self.comparing = self._comparing(list(inspection.tiles))
                self.comparing.options = comparing.options
                comparing = self.comparing
                comparing.measure()
            # A rule may need slope classes that are finer than they are kept.
            comparing.keep_in(store, None if any(rule.slopes for rule in comparing.rules) else earlier, inspector)
            self.reference = comparing.carry_out(run)
            self.by_tile = {number: errors for number, errors in inspection.of(TileErrors).items() if errors.n}
            self.notices += [*comparing.about_reuse, *_beyond_the_tiles(self.reference)]
            with_height = [number for number, tile in inspection.tiles.items() if tile.with_height]
            if unseen := [inspection.delivery.files[tile].name for tile in with_height if tile not in self.by_tile]:
                tiles = counted(len(unseen), "tile")
                message = f"The reference or the masks leave no error in {tiles}: {some_of(unseen)}."
                self.notices.append(Notice(code="tiles-not-compared", message=message))

    def assess_points(self, run: Run) -> None:
        tiles, at_points = self._inspection.tiles, self.at_points
        if at_points is None or not tiles:
            return
        with self._may_find_nothing():
            if len(tiles) < len(self._inspection.delivery.placed):
                at_points = self._at_points(list(tiles))
            self.checkpoints = at_points.carry_out(run)
            self.by_tile = self._points_by_tile.statistics() | self.by_tile
            if (masked := self.checkpoints.points.masked) and not at_points.survey.source.is_cloud:
                points = counted(masked, "checkpoint")
                message = f"{points} lie outside the area, on water or in a mask, and were left out."
                self.notices.append(Notice(code="points-masked", message=message))
            self.notices += _beyond_the_tiles(self.checkpoints)

    @property
    def results(self) -> dict[str, Assessment | None]:
        return {REFERENCE: self.reference, CHECKPOINTS: self.checkpoints}

    def was_tested(self, inspection: Inspection) -> bool:
        """Whether any limit on the errors was held against errors."""
        contract = inspection.contract
        on_errors = [clause for clause in contract.clauses if clause.rule.figure not in ("coverage", "cell_size", "n")]
        on_errors = [clause for clause in on_errors if not (clause.rule.every_tile and "rule" in contract.waived)]
        return bool(
            any(self.results[clause.evidence] if clause.evidence else self.by_tile for clause in on_errors)
            or (contract.standard and (self.reference or self.checkpoints))
            or (contract.tolerance and "offset" not in contract.waived and tiles_with_patches(inspection))
        )

    def judge_rules(self, inspection: Inspection, coverage: float | None, *, has_points: bool) -> list[Outcome]:
        """The outcome of each rule, and of the standard."""
        delivery, contract, outcomes = inspection.delivery, inspection.contract, []
        judged = {name: iter(result.requirements) for name, result in self.results.items() if result}
        no_errors = Outcome(rule="", value=None, passed=False, note="No error could be measured.")
        for clause in contract.clauses:
            if clause.rule.every_tile:
                outcome = outcome_for_all(inspection, clause.rule)
            elif clause.evidence:
                outcome = next(judged.get(clause.evidence, iter(())), no_errors)
            elif clause.rule.figure == "coverage":
                outcome = clause.rule.judge(coverage)
            else:
                cell_size = round(max(ground.central_cell_size(delivery.frame)), 6) if delivery.placed else None
                outcome = clause.rule.judge(cell_size)
            outcomes.append(outcome.model_copy(update={"rule": clause.text}))
        if standard := contract.standard:
            result = self.checkpoints if has_points else self.reference
            untested = no_errors.model_copy(update={"rule": standard.name})
            outcomes.append(standard.judge(result.standards) if result else untested)
        return outcomes


def _beyond_the_tiles(result: Assessment) -> list[Notice]:
    """Its warnings, except those on coverage and voids, which are given once for the whole delivery."""
    return [
        notice
        for notice in result.warnings
        if notice.code != "low-coverage" and (notice.code, notice.role) != ("undeclared-nodata", "dem")
    ]


def _square_edge(windows: Collection[Window]) -> int:
    """A square is two tiles wide: smaller ones would take too much room, and larger ones too much reading again."""
    usual = Counter(max(window.shape) for window in windows).most_common(1)[0][0] if windows else 0
    return int(np.clip(2 ** round(math.log2(2 * usual or 1)), _LEAST_EDGE, _MOST_EDGE))


def _compacted(summary: Summary) -> Summary:
    """Compacts the summary of the first rider, which is that of the errors."""
    return summary | {f"0:{name}": tally for name, tally in compacted(of_rider(summary, 0)).items()}


def _summarise_and_send(
    stack: Stack, cache: ChunkCache, one_pass: Pass, blocks: list[list[Window]], key: str, channel: Channel
) -> Summary:
    summary = one_pass.summarise(stack, cache, blocks, channel)
    channel.send((key, pack(_compacted(summary), 6)))
    return summary


class _KeptSquares(PassRunner):
    versions: Mapping[str, str]
    """The version of each tile, by its name."""
    edge: int
    store: SavedWork
    earlier: SavedWork | None
    squares = reused = 0

    def run(self, one_pass: Pass) -> Summary:
        first = one_pass.analyses[0][1]
        assert isinstance(first, ErrorAnalysis)
        if isinstance(first, Exact):
            return super().run(one_pass)
        centres = first.difference.centre, list(first.difference.group_centres.items())
        self.store.put("centres", json.dumps(centres).encode())
        pending, kept = [], list[Summary]()
        layout = Layout.squares(self.stack.grid.shape, self.edge, one_pass.halo)
        common = key_of(one_pass.analyses, self.stack.confined_to)
        for task, part in layout.tasks(self.stack):
            self.squares += 1
            names = (tile.name for placement in part[DEM].placements for tile in placement.tile_set.tiles)
            key = key_of(common, layout.window(task), [self.versions[name] for name in names])
            if self.earlier is None or (saved := self.earlier.get(key)) is None:
                pending.append((part, layout.blocks(task), key))
                continue
            self.store.put(key, saved, packed=True)
            kept = [*kept, unpack(saved)] if len(kept) < _MERGED_AT_ONCE else [merge(*kept), unpack(saved)]
            self.reused += 1
        fresh = self.engine.reduce(
            one_pass.name,
            [Work(_summarise_and_send, part, (one_pass, blocks, key)) for part, blocks, key in pending],
            [cells_of(blocks) for _, blocks, _ in pending],
            lambda: self.key(one_pass, [key for _, _, key in pending]),
            lambda message: self.store.put(*message, packed=True),
        )
        return merge(*kept, _compacted(fresh)) if kept else fresh


class ComparingDelivery(Comparing):
    halved_from = 8 * HALVED_FROM
    """The summaries are kept, and so must be small beside the data."""

    def keep_in(self, store: SavedWork, earlier: SavedWork | None, inspector: Inspector) -> None:
        """Call this before its steps run. `earlier` is None if its squares are not to be used."""
        self._store, self._had_earlier, self._inspector = store, earlier is not None, inspector
        # The squares' sketches merge only around one centre. If most tiles are new, the old one may be far off.
        few_are_new = 2 * len(inspector.contents.changed) < len(inspector.inspection.delivery.placed)
        self._centres = earlier.get("centres") if earlier and few_are_new else None
        self._earlier = earlier if self._centres else None

    def riders(self, run: Run | None) -> list[Rider]:
        riders = super().riders(run)
        if run and self._centres:
            centre, group_centres = json.loads(self._centres)
            self.errors.difference = replace(self.errors.difference, centre=centre, group_centres=dict(group_centres))
            self.errors.centred = True
        return riders

    def runner(self, engine: Engine) -> PassRunner:
        inspection, versions = self._inspector.inspection, self._inspector.contents.versions
        variant = key_of(*sorted(versions.values()))
        self._runner = runner = _KeptSquares(engine, self.stack(), self.options.chunk, variant)
        runner.versions = {inspection.delivery.tile(number).name: version for number, version in versions.items()}
        runner.edge = _square_edge(inspection.on_compared.values())
        runner.store, runner.earlier = self._store, self._earlier
        return runner

    def coverage(self, run: Run) -> float | None:
        return of_overlap(self.errors.summary)

    @property
    def about_reuse(self) -> list[Notice]:
        message = (
            "The comparison with the reference was made again in full, since tiles all over it, the extent of the "
            "delivery, or --no-report have changed."
        )
        in_vain = self._had_earlier and self._runner.squares > _FEW_SQUARES and not self._runner.reused
        return notices_of({"previous-discarded": message} if in_vain else {})


def _with_tile_numbers(survey: PointSurvey, delivery: Delivery, readable: Sequence[int]) -> PointSurvey:
    """Adds a layer that has the number of each file. Where tiles overlap, the first has supplied the height."""
    stack, numbers = survey.stack, np.array(readable)
    outlines = moved_between(delivery.footprints[numbers], delivery.frame, stack.grid)
    # A point on the outer half of a tile's last cells has its height from the neighbour too.
    layer = PolygonLayer.of(shapely.buffer(outlines, -0.499, join_style="mitre"), numbers, stack.grid.window)
    return replace(survey, lookup=replace(survey.lookup, stack=replace(stack, layers={**stack.layers, _TILES: layer})))


def _in_tiles(block: PointBlock) -> tuple[Array, list[Array]]:
    residuals = block.residuals[0]
    tiles = residuals.probes.layers[_TILES]
    return np.flatnonzero((residuals.status == 0) & ~np.isnan(tiles)), [tiles, residuals.dh]


def _errors_by_tile(block: PointBlock) -> dict[int, Array]:
    points, (tiles, dh) = _in_tiles(block)
    return by_group(tiles[points], dh[points])


def _centres(block: PointBlock) -> Summary:
    """A count and the bits of a centre make one number, so that merging keeps the centre of the most points."""
    errors = _errors_by_tile(block)
    counts = np.array([len(dh) for dh in errors.values()])
    bits = np.array([centre_of(dh[:: len(dh) // 4099 + 1]) for dh in errors.values()], np.float32).view(np.uint32)
    return {"centres": Tally.of(np.array([*errors]), counts, highs=np.minimum(counts, 1 << 20) * 2.0**32 + bits)}


def _sketches(block: PointBlock, centres: Array) -> Summary:
    summary: Summary = {}
    for tile, dh in _errors_by_tile(block).items():
        table, offsets = SketchTable(centres[tile : tile + 1]), dh - centres[tile]
        table.add(np.zeros(len(dh), np.uint16), keys_of(offsets), offsets, np.zeros(len(dh), np.float32))
        summary |= table.summary(str(tile))
        summary[f"{tile}/counts"] = coarsened(summary[f"{tile}/counts"])
    return summary


class _PointsByTile(Rider):
    """Each tile's errors at the points. Few errors are kept by its `holding`, and many get small sketches.

    A tile may lie far from the others, so the first pass finds a centre for each, and the next fills the sketches.
    """

    expected = ("", "errors by tile")

    def __init__(self) -> None:
        self.holding = Holding(self.expected[1], _in_tiles, passes.MOST_HELD)
        self._centres: Array | None = None
        self._summary: Summary | None = None

    def next_analyses(self, runner: PassRunner) -> list[PointAnalysis]:
        if self._centres is None:
            return [PointAnalysis("centres of tiles", _centres)]
        wanted = self.holding.overflows and self._summary is None
        return [PointAnalysis(self.expected[1], _sketches, (self._centres,))] if wanted else []

    def receive(self, summary: Summary) -> None:
        if self._centres is not None:
            self._summary = summary
            return
        tally = summary.get("centres") or Tally.of(np.empty(0), np.empty(0), highs=np.empty(0))
        self._centres = np.full(tally.keys.max(initial=0) + 1, np.nan)
        self._centres[tally.keys] = (tally.highs[:, 0] % 2.0**32).astype(np.uint32).view(np.float32)

    def statistics(self) -> dict[int, Statistics]:
        """The statistics of each tile that has points, by the number of its file."""
        errors = by_group(*self.holding.rows.columns) if self.holding.rows else {}
        sketches = {tile: Sketch.exact(dh) for tile, dh in errors.items()}
        if self._summary and self._centres is not None:
            for tile in np.flatnonzero(~np.isnan(self._centres)).tolist():
                sketches[tile] = pooled(self._summary, str(tile), self._centres[tile], [0], coarse=True)
        return {tile: Statistics(**describe(sketch)) for tile, sketch in sketches.items()}
