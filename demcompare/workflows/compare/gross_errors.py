"""The search for gross errors, as a rider: their mask and their clusters."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from demcompare.align.stack import Block
from demcompare.analyses.gross_clusters import GrossClusters
from demcompare.analyses.measurement import Measurement
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis, Writing
from demcompare.engine.riders import PassRunner, Rider
from demcompare.geo.window import Window
from demcompare.io.output import forms, writers
from demcompare.io.output.raster import Destination
from demcompare.stats import gross
from demcompare.stats.tally import Summary

MASK = "gross_errors.tif"
_NOT_COMPARED = 255


@dataclass
class GrossErrors(Rider):
    """It rides on the first pass at which its rule's threshold is known."""

    writes = writers.CHUNK

    rule: str
    errors: Measurement
    mask: Destination | None
    summary: Summary | None = field(default=None, init=False)

    @property
    def expected(self) -> list[str]:
        waits = {"3sigma": 0, "saati": len(self.errors.expected)}.get(self.rule, 1)
        return [""] * waits + [GrossClusters.name]

    def _limit(self) -> tuple[float, float] | None:
        """The rule's centre and threshold."""
        sketch, sigma_spec = self.errors.overall, self.errors.sigma_spec
        if self.rule == "3sigma":
            return 0.0, 3 * (sigma_spec or 0)
        if sketch is None or (self.rule == "saati" and not self.errors.done):
            return None
        if self.rule != "saati":
            return gross.moment_rules(sketch.moments, sigma_spec)[self.rule]
        rule = gross.saati_rule(sketch)
        return rule.centre or 0.0, math.inf if rule.threshold is None else rule.threshold

    def next_analyses(self, runner: PassRunner) -> list[Analysis]:
        if self.summary is not None or (limit := self._limit()) is None:
            return []
        self.clusters = GrossClusters(*limit).of(self.errors.difference)
        if self.mask is None:
            return [self.clusters]
        content = writers.Content(runner.stack.grid, ["gross_error"], "", "uint8", _NOT_COMPARED)
        mask = functools.partial(_mask, limit, self.errors.difference.max_dh)
        return [self.clusters, Writing(forms.raster_at(self.mask, content), mask)]

    def receive(self, summary: Summary) -> None:
        self.summary = summary


def _mask(limit: tuple[float, float], max_dh: float | None, block: Block, window: Window) -> Array:
    dh = block.dh(window, max_dh)
    mask = gross.flags(dh, *limit).view(np.uint8)
    mask[np.isnan(dh)] = _NOT_COMPARED
    return mask
