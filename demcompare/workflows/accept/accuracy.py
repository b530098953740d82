"""The readable tiles against the reference and the points: the whole of `compare` and of `points`, in the same run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from demcompare.align.scene import Scene
from demcompare.assessment.result import Assessment
from demcompare.errors import NothingToCompare
from demcompare.inputs.pair import OpenedPair
from demcompare.lifecycle import Run
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.comparing import compare_delivery
from demcompare.workflows.accept.contract import CHECKPOINTS, REFERENCE, Contract
from demcompare.workflows.accept.findings import counted, some_of
from demcompare.workflows.accept.measures import TileMeasures
from demcompare.workflows.accept.planning import Preparation
from demcompare.workflows.accept.state import Store
from demcompare.workflows.accept.tile_errors import PointsByTile
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.points.result import PointAccuracy
from demcompare.workflows.points.run import assess_points


@dataclass
class Accuracy:
    reference: Comparison | None = None
    checkpoints: PointAccuracy | None = None
    scene: Scene | None = None
    """Of the comparison."""
    by_tile: dict[int, Statistics] = field(default_factory=dict)
    """The errors against the reference, or else at the points, of the tiles that have any."""
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def measure(
        cls, preparation: Preparation, tiles: Mapping[int, TileMeasures], run: Run, store: Store, *, faulty: bool
    ) -> Accuracy:
        """If the delivery is `faulty`, having nothing to compare may be its fault, and must not stop the run."""
        accuracy = cls()
        for step in (accuracy._against_reference, accuracy._at_points) if tiles else ():
            try:
                step(preparation, tiles, run, store)
            except NothingToCompare as error:
                if not faulty:
                    raise
                accuracy.notices.append(Notice(code="nothing-compared", message=str(error)))
        return accuracy

    def _against_reference(
        self, preparation: Preparation, tiles: Mapping[int, TileMeasures], run: Run, store: Store
    ) -> None:
        planned, comparison = preparation.planned, preparation.comparison
        if comparison is None:
            return
        if len(tiles) < len(planned.delivery.placed):
            # The extent stays, so that the squares still fit when a damaged tile is mended.
            readable = replace(planned.delivery.mosaic(list(tiles)), extents=comparison.pair.dem.extents)
            pair = OpenedPair.of(readable, comparison.pair.reference, comparison.options)
            comparison = replace(comparison, pair=pair)
        self.scene = comparison.pair.scene
        self.reference, notices = compare_delivery(
            comparison, preparation.inspector, planned.delivery, run, store, preparation.squares
        )
        compared = {number: each.errors for number, each in tiles.items() if each.errors and each.errors.n}
        self.by_tile |= compared
        # The delivery's own coverage and voids are warned of once.
        self.notices += [
            *notices,
            *(each for each in self.reference.warnings if each.code != "low-coverage" and not self._of_the_tiles(each)),
        ]
        if unseen := [
            planned.delivery.files[number].name
            for number, each in tiles.items()
            if each.with_height and number not in compared
        ]:
            message = f"The reference or the masks leave no error in {counted(len(unseen), 'tile')}: {some_of(unseen)}."
            self.notices.append(Notice(code="tiles-not-compared", message=message))

    def _at_points(self, preparation: Preparation, tiles: Mapping[int, TileMeasures], run: Run, store: Store) -> None:
        planned = preparation.planned
        opened = preparation.survey if len(tiles) == len(planned.delivery.placed) else planned.survey(list(tiles))
        if opened is None:
            return
        by_tile = PointsByTile(planned.delivery, list(tiles), opened[0].scene.grid)
        with planned.naming_the_points_flags():
            self.checkpoints = assess_points(*opened, planned.contract.rules_on(CHECKPOINTS), run, by_tile.add)
        self.by_tile = by_tile.statistics() | self.by_tile
        if (masked := self.checkpoints.points.masked) and not opened[0].source.is_cloud:
            message = f"{counted(masked, 'checkpoint')} lie outside the area, on water or in a mask, and were left out."
            self.notices.append(Notice(code="points-masked", message=message))
        self.notices += [
            Notice(code=each.code, message=planned.points_wording(each.message))
            for each in self.checkpoints.warnings
            if not self._of_the_tiles(each)
        ]

    @staticmethod
    def _of_the_tiles(notice: Notice) -> bool:
        return notice.code == "undeclared-nodata" and "--dem-nodata" in notice.message

    @property
    def results(self) -> dict[str, Assessment | None]:
        return {REFERENCE: self.reference, CHECKPOINTS: self.checkpoints}

    def was_tested(self, contract: Contract, tiles: Mapping[int, TileMeasures]) -> bool:
        """Whether any limit on the errors was held against errors."""
        on_errors = [each for each in contract.clauses if each.rule.figure not in ("coverage", "cell_size", "n")]
        on_errors = [each for each in on_errors if not (each.rule.every_tile and "rule" in contract.waived)]
        return bool(
            any(self.results[each.evidence] if each.evidence else self.by_tile for each in on_errors)
            or (contract.standard and (self.reference or self.checkpoints))
            or (contract.tolerance and "offset" not in contract.waived and any(each.patches for each in tiles.values()))
        )
