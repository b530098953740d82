"""From a surface model to bare earth."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from demcompare.align.stack import DEM
from demcompare.bare_earth.filtering import Filtering
from demcompare.engine.sampling import sample_windows
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.lifecycle import Workflow, execute, public
from demcompare.results.dry_run import DryRun
from demcompare.steps import Run, Step, cost_of
from demcompare.workflows.ground import report  # noqa: F401 - registers the result's report
from demcompare.workflows.ground.options import GroundOptions
from demcompare.workflows.ground.result import Ground, GroundInputs

_CLOSEUP = 400


@public(GroundOptions)
def ground(options: GroundOptions) -> Ground | DryRun:
    """Remove buildings and trees from a surface model.

    With `output`, the bare earth is written to dtm.tif there. The result's `to_rasters` gives it as a lazy array.

    Returns
    -------
    Ground
        How many cells were removed, and how high they were.

    Examples
    --------
    >>> demcompare.ground("dsm.tif", output="bare").ground.ground_fraction
    """
    return execute(_FindingGround(options))


class _FindingGround(Workflow[Ground]):
    def __init__(self, options: GroundOptions) -> None:
        super().__init__("Filtering", options)
        self._dsm = Aligned.of({DEM: open_model(options.dem)}, options)
        self._files = self.plan_rasters(options.wanted, options.raster_format, self._dsm.grid)
        self._filtering = filtering = Filtering(self._dsm, options, options.chunk, self._files[0])
        cost = functools.partial(cost_of, filtering.stack, filtering.layout, filtering.written_edge)
        self.inputs, self.steps = [self._dsm], [Step("filtering", self._filter, [filtering.planned], cost)]

    def _filter(self, run: Run) -> None:
        sampled = itertools.islice(sample_windows(self._dsm.stack, _CLOSEUP, 32), 8 if self.options.report else 0)
        self._windows = [window for window, _ in sampled]
        destinations = [run.outputs.raster(name) for name in self._files if self.folder is not None]
        self._removal, self._doubts, self._closeups = self._filtering.write(
            run.engine, destinations, closeups=self._windows
        )

    def finish(self, run: Run) -> Ground:
        result = Ground(
            settings=describe_settings(self.options),
            inputs=GroundInputs(dem=self._dsm.describe(DEM)),
            grid=describe_grid(self._dsm.grid),
            warnings=self._doubts,
            ground=self._removal,
            files=[] if self.folder is None else self._files,
        )
        if self._closeups:
            # The report shows the window where most was removed.
            best = int(np.argmax([np.count_nonzero(surface > earth) for surface, earth in self._closeups]))
            result._drawing.put_raster("filtered", self._dsm.grid.cut(self._windows[best]), self._closeups[best])
        return result
