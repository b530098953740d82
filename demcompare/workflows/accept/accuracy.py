"""The readable tiles against the reference and the points: the whole of `compare` and of `points`, in the same run.

Those workflows are imported only if there is such evidence, since a run without it is short.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import shapely

from demcompare.align.overlap import comparison_grid
from demcompare.align.stack import DEM, Stack
from demcompare.align.stack import REFERENCE as REFERENCE_MODEL
from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import Judged, Outcome
from demcompare.engine.saved_work import SavedWork
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo import ground
from demcompare.inputs.aligned import Aligned
from demcompare.io.output import places
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.store import addresses
from demcompare.options.fields import changed
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics
from demcompare.steps import Run
from demcompare.workflows.accept.checks.evidence.offsets import tiles_with_patches
from demcompare.workflows.accept.checks.evidence.rules import TileErrors, outcome_for_all
from demcompare.workflows.accept.checks.files import Checksums
from demcompare.workflows.accept.contract import CHECKPOINTS, REFERENCE
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import counted, some_of
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.tile_pass.inspector import Inspector
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy

if TYPE_CHECKING:
    from demcompare.workflows.accept.against_reference import ComparingDelivery, KeptSquares
    from demcompare.workflows.points.run import AtPoints

_MOST_SPREAD = 4
"""How many times the area of the largest sound tile one with a wrong header may have, and still be compared."""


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
        self._left_out = set[int]()
        """The damaged tiles that `comparing` is without."""
        try:
            self.comparing = self._comparing(delivery.placed) if reference and delivery.placed else None
        except NothingToCompare as error:
            # If the tiles miss the ordered area too, that is their fault and not the reference's.
            if ordered is None or shapely.intersects(ordered, delivery.footprints).any():
                raise
            self.notices.append(Notice(code="nothing-compared", message=str(error)))
        self.at_points = self._at_points(delivery.placed) if options.points is not None and delivery.placed else None
        if reference and self.at_points and options.reference_rmse and not options.points_rmse:
            message = "--reference-rmse was taken for the points too. If their survey differs, give --points-rmse."
            self.notices.append(Notice(code="assumed-rmse", message=message))

    @property
    def stack(self) -> Stack | None:
        """The delivery and the reference on one grid, if they are compared."""
        return self.comparing.aligned.stack if self.comparing else None

    def _options_for(self, evidence: str) -> AcceptOptions:
        """The options for the reference or the points. Each sees only the expected area, and has its own rules."""
        options, contract, water = self._options, self._inspection.contract, self._inspection.expected.water
        return changed(
            options,
            include=options.include or (() if options.area is None else (options.area,)),
            exclude=(*cast(Any, options.exclude), *(water.masks if water else ())),
            sigma_spec=contract.accuracy_class,
            require=tuple(rule.text for rule in contract.rules_on(evidence)),
        )

    def _comparing(self, numbers: Sequence[int]) -> ComparingDelivery:
        from demcompare.workflows.accept.against_reference import ComparingDelivery

        options, delivery = self._options_for(REFERENCE), self._inspection.delivery
        if options.classes is None:
            # The classes are then a column of the points.
            options = changed(options, class_field=None, vegetated=options.vegetated if options.points is None else ())
        # The grid is that of all tiles, so that the squares still fit when a damaged one is mended.
        sound, compared = _by_their_headers(delivery)
        extents = tuple(dict.fromkeys(delivery.tile(number).grid for number in compared))
        numbers = sorted(set(numbers) & set(compared)) or numbers
        tiles = replace(delivery.mosaic(numbers), extents=extents)
        assert self._reference is not None
        choosing = replace(tiles, tiles=tuple(map(delivery.tile, sound)))
        grid, host = comparison_grid(choosing, self._reference, options.grid)
        aligned = Aligned.of({DEM: tiles, REFERENCE_MODEL: self._reference}, options, grid=grid)
        return ComparingDelivery(options, replace(aligned, host=host))

    def _at_points(self, numbers: Sequence[int]) -> AtPoints:
        from demcompare.workflows.accept.at_points import PointsByTile, with_tile_numbers
        from demcompare.workflows.points.run import AtPoints
        from demcompare.workflows.points.survey import PointSurvey

        options, delivery = self._options_for(CHECKPOINTS), self._inspection.delivery
        assert options.points is not None
        survey = PointSurvey.open(delivery.mosaic(numbers), options.points, options, typed=True)
        at_points = AtPoints(options, with_tile_numbers(survey, delivery, numbers), self._inspection.contract.standard)
        self._points_by_tile, at_points.draws_relief = PointsByTile(), False
        at_points.measure(self._points_by_tile, self._points_by_tile.holding)
        return at_points

    @contextlib.contextmanager
    def _may_find_nothing(self) -> Iterator[None]:
        try:
            yield
        except NothingToCompare as error:
            self.nothing_compared = self.nothing_compared or error
            self.notices.append(Notice(code="nothing-compared", message=str(error)))

    def squares_to_ride(
        self, run: Run, store: SavedWork, earlier: SavedWork | None, inspector: Inspector
    ) -> KeptSquares | None:
        """The comparison's part in the pass over the tiles. It leaves out the tiles that are known to be damaged."""
        if self.comparing is None or len(self._inspection.damaged) == len(self._inspection.delivery.placed):
            return None
        from demcompare.workflows.accept.against_reference import Keeping

        self._keeping = Keeping(run, store, earlier, inspector, {})
        self.comparing.keep_in(self._keeping)
        # The first look may meet a damaged tile. Any other cause is met again by `compare`, which reports it.
        with contextlib.suppress(InputError):
            return self._of_the_sound_tiles().squares_to_ride()
        return None

    def _of_the_sound_tiles(self) -> ComparingDelivery:
        assert self.comparing is not None
        inspection = self._inspection
        if inspection.damaged.keys() != self._left_out:
            comparing = self._comparing([tile for tile in inspection.delivery.placed if tile not in inspection.damaged])
            comparing.options = self.comparing.options
            comparing.measure()
            comparing.keep_in(self._keeping)
            self.comparing, self._left_out = comparing, set(inspection.damaged)
        return self.comparing

    def compare(self, run: Run) -> None:
        inspection = self._inspection
        if self.comparing is None or not inspection.tiles:
            return
        with self._may_find_nothing():
            comparing = self._of_the_sound_tiles()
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
                self.at_points = at_points = self._at_points(list(tiles))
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

    @property
    def standard_was_tested(self) -> bool:
        """Whether all of the standard, if there is one, had admissible evidence."""
        contract = self._inspection.contract
        if contract.lacks_evidence:
            return False
        return not contract.named or bool(self.checkpoints and contract.named.is_tested_by(self.checkpoints.standards))

    def was_tested(self, inspection: Inspection) -> bool:
        """Whether any limit on the errors was held against errors."""
        contract = inspection.contract
        on_errors = [clause for clause in contract.clauses if clause.rule.figure not in ("coverage", "cell_size", "n")]
        on_errors = [clause for clause in on_errors if not (clause.rule.every_tile and "rule" in contract.waived)]
        return bool(
            any(self.results[clause.evidence] if clause.evidence else self.by_tile for clause in on_errors)
            or (contract.named and self.checkpoints)
            or (contract.tolerance and "offset" not in contract.waived and tiles_with_patches(inspection))
        )

    def judge_rules(self, inspection: Inspection, coverage: float | None) -> list[Outcome]:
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
        if (named := contract.named) and self._options.points is not None:
            untested = no_errors.model_copy(update={"rule": named.name})
            outcomes.append(named.judge(self.checkpoints.standards) if self.checkpoints else untested)
        return outcomes

    def add_statement(self, result: Judged) -> None:
        """Gives the result its page to sign, if a standard was held against checkpoints."""
        if not (self.at_points and self.checkpoints and self.at_points.has_a_statement):
            return
        from demcompare.workflows.points.statement import Checksum

        inspection = self._inspection
        tiles = [
            Checksum("DEM", file.name, inspection.of(Checksums).get(number, {}).get("sha256", ""))
            for number, file in enumerate(inspection.delivery.files)
            if not file.absent
        ]
        given = self._options.review
        review = None if given is None else addresses.path_and_layer(places.as_text(given))[0]
        self.at_points.add_statement(result, self.checkpoints, tiles, inspection.expected.paths, review)


def _by_their_headers(delivery: Delivery) -> tuple[list[int], list[int]]:
    """The tiles that choose the grid, and those that are compared on it.

    A tile that a wrong header spreads over many others is not where it claims to be, and may claim a whole country.
    """
    files, placed = delivery.files, delivery.placed
    sound = [number for number in placed if not any(fails for _, fails in files[number].oddities)]
    sound = sound or [number for number in placed if files[number].lattice == 0] or placed
    areas = shapely.area(delivery.footprints)
    largest = _MOST_SPREAD * max(areas[sound])
    return sound, [number for number in placed if files[number].lattice == 0 or not areas[number] > largest]


def _beyond_the_tiles(result: Assessment) -> list[Notice]:
    """Its warnings, except those on coverage and voids, which are given once for the whole delivery."""
    return [
        notice
        for notice in result.warnings
        if notice.code != "low-coverage" and (notice.code, notice.role) != ("undeclared-nodata", "dem")
    ]
