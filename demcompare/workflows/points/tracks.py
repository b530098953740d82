"""The errors of altimetry by beam and by granule, and what a track's shared errors do to the intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.analyses.difference import PointErrors, by_group
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.stats.blocks import BlockModel
from demcompare.stats.bootstrap import Blocks, Confidence, of_blocks, widest
from demcompare.stats.regions import Regions, summarise_groups
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Rows, Summary, merge
from demcompare.workflows.points.partitions import PointBlock
from demcompare.workflows.points.result import TrackStatistics

_PASSES = 16
"""More granules are taken together in so many groups, for the intervals."""
_ANY_NUMBER = 1 << 62


class ByTrack(ErrorAnalysis):
    """A small sketch of each track, which is one beam of one granule."""

    name = "tracks"

    def begin(self) -> None:
        self._summary: Summary = {}

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        own = summarise_groups(errors.tracks, keys, offsets, self.difference.centre, self.name)
        self._summary = merge(self._summary, own)

    def summary(self) -> Summary:
        return self._summary


def track_names(block: PointBlock) -> Rows:
    """The granule and the beam of each track, by its key."""
    names = np.array(block.batch.track_names, object).reshape(-1, 2)
    return Rows.from_columns(block.track_keys(np.arange(len(names))), list(names.T), _ANY_NUMBER)


def track_fields(
    names: Rows, measured: Measured, held: PointErrors | None, overall: Statistics, confidence: Confidence
) -> dict[str, Any]:
    """The result's `beams`, `granules` and widened `confidence`. `held` are all errors, if they are few."""
    import pandas as pd

    sketches, fields, numbers = measured.regions(ByTrack.name), dict[str, Any](), {}
    sketched = np.searchsorted(names.keys, sketches.numbers)

    def pooled(groups: Array) -> Regions:
        present, labels = np.unique(groups[sketched], return_inverse=True)
        return replace(sketches.pooled(labels), numbers=present)

    for kind, column in zip(("granules", "beams"), names.texts.T, strict=True):
        numbers[kind], distinct = pd.factorize(column)
        if held is None:
            figures = _sketched(pooled(numbers[kind]))
        else:
            figures = _exact(numbers[kind][np.searchsorted(names.keys, held.tracks)], held.dh)
        fields[kind] = [
            TrackStatistics(name=distinct[number], **figures.get(number, {"n": 0})) for number in np.argsort(distinct)
        ]
    tracks = pooled(numbers["beams"] * _PASSES + numbers["granules"] % _PASSES)
    sizes, (beams, passes) = tracks.counts.sum(axis=1), np.divmod(tracks.numbers, _PASSES)
    blocks = Blocks(tracks, sizes, BlockModel.of_tracks(passes, beams, sizes))
    along, _ = of_blocks(blocks, measured.overall.distribution, overall)
    across = {name: (low, high) for name, (low, high) in confidence if low is not None and high is not None}
    ends = {name: widest(*(side[name] for side in (along, across) if name in side)) for name in along | across}
    return fields | {"confidence": Confidence.of(ends)}


def _exact(groups: Array, dh: Array) -> dict[int, dict[str, Any]]:
    return {number: describe(Sketch.exact(own)) for number, own in by_group(groups, dh).items()}


def _sketched(regions: Regions) -> dict[int, dict[str, Any]]:
    figures = regions.figures()
    return {
        int(number): {name: values[index] for name, values in figures.items()}
        for index, number in enumerate(regions.numbers)
    }
