"""The measures of tiles and edges that are kept: under which keys, which of them still hold, and what is lacking."""

import functools
import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.errors import RunError
from demcompare.workflows.accept.checks import all_checks
from demcompare.workflows.accept.checks.files import Checksums
from demcompare.workflows.accept.layers import Relief
from demcompare.workflows.accept.plugin import CellMeasure, EdgeMeasure, ErrorMeasure, HeightCounts, Inspection
from demcompare.workflows.accept.tile_pass.versions import FileVersions
from demcompare.workflows.accept.tile_pass.visits import Measured, TileMeasure, TileWork, adapter, result_key

Edges: TypeAlias = list[tuple[EdgeMeasure[Any], int]]
"""Measures of a tile's edges, each with the number of the tile beyond."""
_FILL_WALL = 3
"""The least wall around a filled hole, as a multiple of the limit on spikes."""


class KeptMeasures:
    """Puts new and saved measures into the `Inspection`, and keeps them in this run's store."""

    def __init__(self, inspection: Inspection, contents: FileVersions, earlier: SavedWork | None) -> None:
        self._inspection, self._delivery = inspection, inspection.delivery
        self._contents, self._earlier = contents, earlier
        of_checks = (measure for check in all_checks() for measure in check.measures)
        measures = dict.fromkeys([HeightCounts, *of_checks, Relief])
        self._of_edges = [measure for measure in measures if isinstance(measure, EdgeMeasure)]
        self._of_tiles: list[TileMeasure] = [measure for measure in measures if not isinstance(measure, EdgeMeasure)]
        self.reused: dict[int, tuple[SavedWork, str]] = {}
        """The tiles whose saved work holds, in whole or in part, with where that is."""
        self.too_little = set[int]()
        """The tiles of which a result was saved that does not serve the present limits."""
        for number in self._delivery.placed if earlier else ():
            self._take_up(number, earlier)

    def carry_over(self, numbers: Iterable[int], store: SavedWork) -> None:
        """Looks for work on these tiles again, in the store too, and copies all earlier work that holds into it."""
        for number in numbers:
            if not self._take_up(number, store):
                self._take_up(number, self._earlier)
        for number, (source, key) in self.reused.items():
            if source is not store:
                store.put(key, source.get(key) or b"")
            self._record_version(number, store)

    def complete(self, store: SavedWork) -> None:
        """Call once all is measured. Results arrive in any order, and no finding may depend on that."""
        inspection = self._inspection
        for measure in self._of_tiles:
            results = sorted(inspection.of(measure).items())
            inspection.measured[measure] = {tile: result for tile, result in results if self._applies(measure, tile)}
        inspection.load = functools.partial(self._load, store)

    def _applies(self, measure: TileMeasure, number: int) -> bool:
        if number in self._inspection.damaged:
            return not issubclass(measure, CellMeasure | ErrorMeasure)
        return number in self._inspection.on_compared or not issubclass(measure, ErrorMeasure)

    def lacking(self, number: int) -> list[TileMeasure]:
        unmeasured = (measure for measure in self._of_tiles if number not in self._inspection.of(measure))
        return [measure for measure in unmeasured if self._applies(measure, number)]

    def lacking_edges(self, number: int, store: SavedWork, order: Mapping[int, Any]) -> Edges:
        """Loads a tile's saved edges, and gives the others. An edge belongs to the tile that is later in the order."""
        delivery, lacking = self._delivery, []
        for other in delivery.neighbours(number):
            pair = number, other
            unusable = any(delivery.files[tile].lattice is None or tile in self._inspection.damaged for tile in pair)
            if unusable or order[other] > order[number]:
                continue
            for measure in self._of_edges:
                if not measure.applies(delivery.tile(number).grid.window, delivery.box_of(other, number)):
                    continue
                key = self._edge_key(measure, *pair)
                if saved := store.get(key) or (self._earlier and self._earlier.get(key)):
                    self.hold_edge(measure, pair, adapter(measure.measure).validate_json(saved), store)
                else:
                    lacking.append((measure, other))
        return lacking

    def _take_up(self, number: int, source: SavedWork | None) -> bool:
        """Loads the source's work on this tile. Gives whether it has any that still holds."""
        if source is None or (work := _loaded(source, key := self._tile_key(number))) is None:
            return False
        least_wall = self.least_wall(number)
        if any((wall > least_wall) != (wall > work.least_wall) for wall in work.walls):
            return False
        if work.neighbours_version and work.neighbours_version != self.neighbours_version(number):
            return False
        results = {}
        for measure in self.lacking(number):
            parameters = measure.parameters_for(self._inspection, number)
            if (saved := work.results.get(result_key(measure, parameters))) is not None:
                results[measure] = measure.for_judging(adapter(measure.result).validate_json(saved), parameters)
        if any(result is None for result in results.values()):
            self.too_little.add(number)
        self.reused[number] = source, key
        self._hold(number, work, results)
        return True

    def _hold(self, number: int, work: TileWork, results: Mapping[TileMeasure, Any]) -> None:
        if work.damage:
            self._inspection.damaged[number] = work.damage
        for measure, result in results.items():
            if result is not None:
                self._inspection.measured[measure][number] = result

    def hold_edge(self, measure: EdgeMeasure[Any], pair: tuple[int, int], result: Any, store: SavedWork) -> None:
        store.put(self._edge_key(measure, *pair), adapter(measure.measure).dump_json(result))
        self._inspection.measured[measure][pair] = result

    def save(self, number: int, measured: Measured, store: SavedWork) -> None:
        work, results = measured
        file, key = self._delivery.files[number], self._tile_key(number)
        work = work._replace(damage=file.cause(work.damage))
        self._hold(number, work, results)
        if number in self.reused and (before := _loaded(store, key)):
            work = work._replace(
                results=before.results | work.results,
                damage=work.damage or before.damage,
                walls=work.walls or before.walls,
                neighbours_version=work.neighbours_version or before.neighbours_version,
            )
        # Damage is known to be the file's own only if its bytes could all be read, and it draws on no other file.
        if not work.damage or (
            self._inspection.of(Checksums).get(number, {}).get("sha256") and file.location.suffix != ".vrt"
        ):
            store.put(key, json.dumps(work).encode())
            self._record_version(number, store)

    def _record_version(self, number: int, store: SavedWork) -> None:
        self._contents.record(number, self._inspection.of(Checksums).get(number, {}).get("sha256", ""), store)

    def _load(self, store: SavedWork, measure: TileMeasure, number: int) -> Any:
        if (work := _loaded(store, self._tile_key(number))) is None:
            raise RunError("What this run had saved is damaged. Check the disk, and run again.")
        saved = work.results[result_key(measure, measure.parameters_for(self._inspection, number))]
        return adapter(measure.result).validate_json(saved)

    def _tile_key(self, number: int) -> str:
        delivery, versions, window = self._delivery, self._contents.versions, self._delivery.tile(number).grid.window
        neighbours = delivery.neighbours(number)
        overlapping = [versions[other] for other in neighbours if delivery.box_of(other, number).clipped(window).cells]
        grid, on_grid = self._inspection.compared, self._inspection.on_compared.get(number)
        place = grid and on_grid and grid.cut(on_grid)
        against = place and (place.shape, place.crs, [f"{term:.12g}" for term in place.transform])
        return key_of("tile", versions[number], overlapping, against)

    def _edge_key(self, measure: EdgeMeasure[Any], number: int, other: int) -> str:
        name = measure.measure.__module__, measure.measure.__name__
        return key_of("edge", name, self._contents.versions[number], self._contents.versions[other])

    def neighbours_version(self, number: int) -> str:
        return key_of(*(self._contents.versions[other] for other in self._delivery.neighbours(number)))

    def least_wall(self, number: int) -> float:
        return _FILL_WALL * self._inspection.contract.spike_limit(self._delivery.tile(number).grid)


def _loaded(store: SavedWork, key: str) -> TileWork | None:
    return TileWork(*json.loads(saved)) if (saved := store.get(key)) else None
