"""The passes that give the statistics, for cells and for points alike.

The first runs every analysis. Further ones make the overall quantiles exact: if that is asked for, or if the sketch
has turned out too coarse for the promised bounds. If it was centred far from the errors, all is done again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from demcompare.align.layers import ClassValue
from demcompare.analyses import classes, terrain
from demcompare.analyses.breakdown import ByGroups
from demcompare.analyses.context import Context
from demcompare.analyses.exact import Exact
from demcompare.analyses.plugin import Analysis, Measured, Summarising
from demcompare.geo.window import Halo
from demcompare.stats import gross
from demcompare.stats.refinement import MOST_VALUES, Refinement
from demcompare.stats.sketch import Sketch, round_centre
from demcompare.stats.statistics import is_sharp, quantile_figures
from demcompare.stats.tally import Summary

EXACT_UP_TO = 1 << 26
_SHARE_REFINED = 0.03
"""About this share of the errors lies in the bins that the exact pass looks into."""


@dataclass
class Measurement:
    """A rider. Set `context` to one with centres before the first pass."""

    analyses: Sequence[type[Analysis]]
    context: Context
    cells: float
    """About how many errors there will be."""
    exact: bool | None = None
    sigma_spec: float | None = None
    scene: int = 0
    subject: str = ""
    """Tells it from another measurement of the same run, as in " as delivered"."""

    summary: Summary = field(default_factory=dict, init=False)
    overall: Sketch | None = field(default=None, init=False)
    """None until the first pass is made, and after it if nothing was compared."""
    done: bool = field(default=False, init=False)
    _refined: bool = field(default=False, init=False)
    _sharp: bool = field(default=True, init=False)
    _further: Summarising | None = field(default=None, init=False)

    @property
    def expected(self) -> list[str]:
        further = self._wants_exact(self.cells) * (1 + (self.cells * _SHARE_REFINED > MOST_VALUES))
        return [f"statistics{self.subject}", *[f"{Exact.name}{self.subject}"] * further]

    @property
    def halo(self) -> Halo:
        return Halo.widest(kind.halo for kind in self.analyses)

    def next_steps(self) -> list[Summarising]:
        first = Summarising(self.expected[0], self.context, self.analyses, self.scene)
        return [] if self.done else [self._further or first]

    def receive(self, summary: Summary) -> None:
        if self._further is None:
            self._receive_first(summary)
            return
        context = self._further.context
        assert self.overall is not None
        assert context.refinement is not None
        distribution = context.refinement.applied(self.overall.distribution, summary.pop("exact"))
        self.overall = replace(self.overall, distribution=distribution)
        if summary:
            self.summary, self.context = self.summary | summary, replace(context, refinement=None)
        self._refine(None)

    def measured(self, labels: Sequence[ClassValue] | None = None) -> Measured | None:
        """`labels` are what the class layer's numbers stand for."""
        summary, context = self.summary, self.context
        if self.overall is None:
            return None
        by_class = classes.named_sketches(summary, context, labels)
        cover = classes.cover_sketches(summary, context) or (self.overall, None)
        groups = terrain.groups_of(summary, context)
        grouped = {
            each.name: {number: own for number, own in classes.sketches(summary, context, each.name).items() if own}
            for each in context.groupings
        }
        return Measured(context, summary, self.overall, groups, by_class, cover, self._refined, None, grouped, labels)

    def _wants_exact(self, count: float) -> bool:
        return count <= EXACT_UP_TO if self.exact is None else self.exact

    def _receive_first(self, summary: Summary) -> None:
        self.summary, self.overall = summary, terrain.overall(summary, self.context)
        self._sharp = self.overall is None or is_sharp(self.overall.distribution)
        self._refined = self.overall is not None and (not self._sharp or self._wants_exact(self.overall.moments.n))
        if self._refined:
            self._refine(self._with_better_class_centres())
        else:
            self.done = True

    def _refine(self, recentred: Context | None) -> None:
        """Each pass narrows the bins 16,384 times, so a float64 runs out of digits within five."""
        assert self.overall is not None
        distribution, cuts = self.overall.distribution, gross.cuts(self.overall.moments, self.sigma_spec)
        if (refinement := Refinement.needed_for(distribution, cuts, self.context.quantiles)) is not None:
            context = replace(recentred or self.context, refinement=refinement)
            analyses = (Exact, classes.ByClass, *[ByGroups] * bool(context.groupings)) if recentred else (Exact,)
            self._further = Summarising(f"{Exact.name}{self.subject}", context, analyses, self.scene)
            return
        self._further, figures = None, quantile_figures(distribution)
        median, nmad = figures["median"].value, figures["nmad"].value
        # A misled first look blurs the slope classes and the histogram as well.
        self.done = self._sharp or not abs(median - self.context.centre) > 4 * nmad > 0
        if not self.done:
            self.context = replace(self.context, centre=round_centre(median, nmad))

    def _with_better_class_centres(self) -> Context | None:
        blurred = {
            classes.sketch_name(grouping, number): quantile_figures(sketch.distribution)
            for grouping in (classes.CLASS, *(each.name for each in self.context.groupings))
            for number, sketch in classes.sketches(self.summary, self.context, grouping).items()
            if sketch is not None and not is_sharp(sketch.distribution)
        }
        centres = {name: round_centre(found["median"].value, found["nmad"].high) for name, found in blurred.items()}
        return replace(self.context, group_centres={**self.context.group_centres, **centres}) if centres else None
