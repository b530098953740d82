"""The errors of altimetry by beam and by granule, and what a track's shared errors do to the intervals."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from demcompare.analyses.plugin import Measured
from demcompare.arrays import Array
from demcompare.stats.area_intervals import Blocks, of_blocks
from demcompare.stats.blocks import BlockModel
from demcompare.stats.bootstrap import Confidence, widest
from demcompare.stats.regions import Regions, summarise_groups
from demcompare.stats.sketch import Sketch, centre_of, keys_of
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.points.residuals import Residuals
from demcompare.workflows.points.result import TrackStatistics

_PASSES = 16
"""More granules are taken together in so many groups, for the intervals."""


@dataclass
class Tracks:
    """A track is one beam of one granule."""

    numbers: dict[str, dict[str, int]] = field(default_factory=lambda: {"granules": {}, "beams": {}})
    centre: float | None = None
    summaries: dict[str, Summary] = field(default_factory=lambda: {"granules": {}, "beams": {}, "tracks": {}})
    held: list[Array] = field(default_factory=list)
    """Rows of granule, beam and dh, while the points are few."""

    def add(self, residuals: Residuals, *, hold: bool) -> None:
        batch, used = residuals.batch, residuals.status == 0
        if batch.tracks is None:
            return
        granules, beams = (
            np.array([numbers.setdefault(names[axis], len(numbers)) for names in batch.track_names], np.int64)[
                batch.tracks[used]
            ]
            for axis, numbers in enumerate(self.numbers.values())
        )
        if not len(dh := residuals.dh[used]):
            return
        self.centre = centre_of(dh) if self.centre is None else self.centre
        self.held, keys = [*self.held, np.array([granules, beams, dh])] if hold else [], keys_of(dh - self.centre)
        for name, groups in {
            "granules": granules,
            "beams": beams,
            "tracks": beams * _PASSES + granules % _PASSES,
        }.items():
            self.summaries[name] = merge(
                self.summaries[name], summarise_groups(groups, keys, dh - self.centre, self.centre)
            )

    def _regions(self, name: str, overall: Statistics) -> Regions:
        centre = self.centre or 0.0
        return Regions.of(self.summaries[name], centre, (overall.min or 0) - centre, (overall.max or 0) - centre)

    def fields(self, measured: Measured, overall: Statistics, confidence: Confidence) -> dict[str, Any]:
        """Of the result; none unless the points are altimetry."""
        if self.centre is None:
            return {}
        found: dict[str, Any] = {}
        for axis, (kind, numbers) in enumerate(self.numbers.items()):
            figures = self._exact(axis) if self.held else self._sketched(self._regions(kind, overall))
            found[kind] = [
                TrackStatistics(name=name, **figures.get(numbers[name], {"n": 0})) for name in sorted(numbers)
            ]
        tracks = self._regions("tracks", overall)
        sizes, (beams, passes) = tracks.counts.sum(axis=1), np.divmod(tracks.numbers, _PASSES)
        along, _ = of_blocks(
            Blocks(tracks, sizes, BlockModel.of_tracks(passes, beams, sizes)), measured.overall.distribution, overall
        )
        across = {name: (low, high) for name, (low, high) in confidence if low is not None and high is not None}
        ends = {name: widest(*(each[name] for each in (along, across) if name in each)) for name in along | across}
        return found | {"confidence": Confidence.of(ends)}

    def _exact(self, axis: int) -> dict[int, dict[str, Any]]:
        table = np.hstack(self.held)
        order = np.argsort(table[axis], kind="stable")
        numbers, firsts = np.unique(table[axis, order], return_index=True)
        parts = np.split(table[2, order], firsts[1:])
        return {int(number): describe(Sketch.exact(dh)) for number, dh in zip(numbers, parts, strict=True)}

    @staticmethod
    def _sketched(regions: Regions) -> dict[int, dict[str, Any]]:
        figures = regions.figures()
        return {
            int(number): {name: values[index] for name, values in figures.items() if name != "beyond"}
            for index, number in enumerate(regions.numbers)
        }
