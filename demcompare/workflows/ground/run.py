"""From a surface model to bare earth."""

from __future__ import annotations

import functools
import itertools
from pathlib import Path

import numpy as np

from demcompare.align.stack import DEM, Stack
from demcompare.align.surface import Surface
from demcompare.bare_earth.filtering import Filtering
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import sample_windows
from demcompare.errors import InputError
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.lifecycle import Workflow, execute, public
from demcompare.results.drawing import Drawing
from demcompare.results.dry_run import DryRun
from demcompare.steps import Run, Step, cost_of
from demcompare.workflows.ground import report  # noqa: F401 - registers the result's report
from demcompare.workflows.ground.options import GroundOptions
from demcompare.workflows.ground.result import Ground, GroundInputs

_CLOSEUP = 400


@public(GroundOptions)
def ground(options: GroundOptions) -> Ground | DryRun:
    """Remove buildings and trees from a surface model, and write the bare earth to `output`/dtm.tif.

    Returns
    -------
    Ground
        How many cells were removed, and how high they were.

    Examples
    --------
    >>> demcompare.ground("dsm.tif", output="bare").ground.ground_fraction
    """
    if options.output is None and not options.dry_run:
        raise InputError("ground writes dtm.tif to a folder. Give one with -o.", code="bad-option")
    return execute(_FindingGround(options))


class _FindingGround(Workflow[Ground]):
    def __init__(self, options: GroundOptions) -> None:
        super().__init__("Filtering", options)
        self._dsm = Aligned.of({DEM: open_model(options.dem)}, options)
        self._filtering = filtering = Filtering(self._dsm, options, options.chunk)
        wanted = {"dtm": True, "ndsm": options.save_ndsm, "objects": options.save_objects}
        self.inputs, self.writes = [self._dsm], [f"{name}.tif" for name in wanted if wanted[name]]
        cost = functools.partial(cost_of, filtering.stack, filtering.layout)
        self.steps = [Step("filtering", self._filter, [filtering.planned], cost)]

    def _filter(self, run: Run) -> None:
        assert run.folder is not None
        self._paths = {Path(file).stem: run.folder / file for file in self.writes}
        self._removal, self._doubts = self._filtering.write(run.engine, self._paths)

    def finish(self, run: Run) -> Ground:
        result = Ground(
            settings=describe_settings(self.options),
            inputs=GroundInputs(dem=self._dsm.describe(DEM)),
            grid=describe_grid(self._dsm.grid),
            warnings=self._doubts,
            ground=self._removal,
            files=self.writes,
        )
        if self.options.report:
            self._keep_closeup(run.engine, result._drawing)
        return result

    def _keep_closeup(self, engine: Engine, drawing: Drawing) -> None:
        """Samples a few windows, and keeps the one where most was removed for the report."""
        grid = self._dsm.grid
        terrain = Surface.place(self._filtering.reopened(self._paths["dtm"]), grid, "auto")
        both = Stack(grid, {DEM: self._dsm.stack[DEM], "dtm": terrain})
        windows = list(itertools.islice(sample_windows(both, _CLOSEUP, 32), 8))
        pairs = engine.map(None, [Work(Stack.heights, part, (window,)) for window, part in windows])
        if pairs:
            best = int(np.argmax([np.count_nonzero(surface > earth) for surface, earth in pairs]))
            drawing.put_raster("filtered", grid.cut(windows[best][0]), pairs[best])
