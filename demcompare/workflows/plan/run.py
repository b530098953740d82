"""How many checkpoints a test needs, and where to put them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, Stack
from demcompare.analyses.overview import draw_relief
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.sampling import probe_all
from demcompare.errors import InputError
from demcompare.geo.window import spread_points
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.io.output.residuals import write_columns
from demcompare.lifecycle import Workflow, execute, public
from demcompare.options.groups import Masks
from demcompare.results.dry_run import DryRun
from demcompare.results.features import FeatureTable
from demcompare.stats import hypotheses
from demcompare.steps import Run, Step, cost_of
from demcompare.workflows.plan import report  # noqa: F401 - registers the result's report
from demcompare.workflows.plan.options import PlanOptions
from demcompare.workflows.plan.result import Plan, PlannedTest, Position

_MOST_CHECKPOINTS = 1 << 17
_MOST_TRIES = 1 << 20
_CSV, _GEOPACKAGE = "checkpoints.csv", "checkpoints.gpkg"


@public(PlanOptions)
def plan(options: PlanOptions) -> Plan | DryRun:
    """The checkpoints that the variance test and the quantile test need, and with `dem`, their positions.

    Returns
    -------
    Plan
        The number of checkpoints and the critical value of each test.

    Examples
    --------
    >>> demcompare.plan(sigma_spec=0.10, sigma_expected=0.075).variance_test.n
    68
    """
    return execute(_Planning(options))


class _Planning(Workflow[Plan]):
    options: PlanOptions

    def __init__(self, options: PlanOptions) -> None:
        super().__init__("Choosing positions", options)
        variance, quantile = _sample_sizes(options)
        settings = describe_settings(options)
        self._result = Plan(
            settings=settings, warnings=[], positions=[], variance_test=variance, quantile_test=quantile
        )
        if options.dem is None:
            self.lacks("--dem", Masks, "count", "seed")
            return
        model = open_model(options.dem)
        self._dem = dem = Aligned.of({DEM: model}, options, grid=own_grid(model), resampling="bilinear")
        self.inputs, self.writes = [dem], [_CSV, _GEOPACKAGE]
        # It reads only around the positions, so this cost is an upper limit.
        self.steps = [Step("choosing positions", self._choose, cost=lambda: cost_of(dem.stack))]

    def _choose(self, run: Run) -> None:
        dem, result = self._dem, self._result
        count = self.options.count or max(result.variance_test.n, result.quantile_test.n_for_power)
        positions = _positions(dem.stack, self.options, count, run.engine)
        doubts = dem.findings(dem.check_a_sample(run.engine), what="sampled cells")
        grid = describe_grid(dem.grid)
        self._result = result = result.model_copy(update={"grid": grid, "positions": positions, "warnings": doubts})
        if self.options.report:
            draw_relief(dem.stack[DEM], run.engine, result._drawing)
        if run.folder is not None:
            table = FeatureTable.of_records(positions, grid.wkt)
            write_columns(table.columns, run.folder / _CSV)
            table.write(run.folder / _GEOPACKAGE, "Point")

    def finish(self, run: Run) -> Plan:
        return self._result


def _sample_sizes(options: PlanOptions) -> tuple[PlannedTest, PlannedTest]:
    spec, sigma, alpha, beta = options.sigma_spec, options.sigma_expected, options.alpha, options.beta
    refusal = InputError(
        f"No survey of up to {_MOST_CHECKPOINTS:,} points can show that {sigma:g} m is better than {spec:g} m. "
        "--sigma-expected must be clearly under --sigma-spec."
    )
    if (approximate := hypotheses.arcsine_sample_size(spec, sigma, alpha, beta)) > _MOST_CHECKPOINTS:
        raise refusal

    def smallest(power: Callable[[Array, float, float, float], Array]) -> int:
        for start in range(2, 2 * _MOST_CHECKPOINTS, 2048):
            sizes = np.arange(start, start + 2048)
            if (enough := power(sizes, spec, sigma, alpha) >= 1 - beta).any():
                return int(sizes[enough.argmax()])
        raise refusal

    n, m = np.array(smallest(hypotheses.variance_power)), np.array(int(approximate))
    return (
        PlannedTest(
            n=int(n),
            critical=float(hypotheses.critical_variance(n, spec, alpha)),
            level=alpha,
            power=float(hypotheses.variance_power(n, spec, sigma, alpha)),
            n_for_power=int(n),
        ),
        PlannedTest(
            n=int(m),
            critical=int(hypotheses.critical_count(m, alpha)),
            level=float(hypotheses.quantile_level(m, alpha)),
            power=float(hypotheses.quantile_power(m, spec, sigma, alpha)),
            n_for_power=smallest(hypotheses.quantile_power),
        ),
    )


def _candidates(stack: Stack, options: PlanOptions, count: int) -> tuple[Array, Array]:
    """An evenly spread sequence with a random start, so that every place is equally likely."""
    chance = np.random.default_rng(options.seed)
    # The sequence alone is nearly a lattice, which could fall into step with flight lines.
    jitter = chance.random((_MOST_TRIES, 2)) * 0.4 / np.sqrt(count)
    spots, grid = (spread_points(_MOST_TRIES) + chance.random(2) + jitter) % 1, stack.grid
    main = stack[DEM].placements[0]
    if stack.covered_cells == grid.cells or main.mapping.shift is None:
        return spots[:, 0] * grid.shape[1], spots[:, 1] * grid.shape[0]
    # Few points of the whole extent would hit sparse tiles, so the first axis runs through the tiles in turn.
    top, bottom, left, right = (main.tile_set.boxes - np.repeat(main.mapping.shift, 2)).T
    ends = np.append(0, np.cumsum((bottom - top) * (right - left)))
    tiles, share = np.divmod(np.interp(spots[:, 0] * ends[-1], ends, np.arange(len(ends))), 1)
    tiles = tiles.astype(np.int64)
    return left[tiles] + share * (right - left)[tiles], top[tiles] + spots[:, 1] * (bottom - top)[tiles]


def _positions(stack: Stack, options: PlanOptions, count: int, engine: Engine) -> list[Position]:
    columns, rows = _candidates(stack, options, count)
    valid, tried = np.empty(0, np.int64), 0
    while len(valid) < count and tried < _MOST_TRIES:
        batch = np.arange(tried, min(tried + max(2 * count, tried), _MOST_TRIES))
        probes = probe_all(stack, engine, columns[batch], rows[batch])
        valid, tried = np.append(valid, batch[probes.selected & ~np.isnan(probes.heights)]), tried + len(batch)
    if len(valid) < count:
        raise InputError(f"Only {len(valid)} valid positions were found in the DEM. Check its voids and the masks.")
    x, y = stack.grid.transform.apply(columns[valid[:count]], rows[valid[:count]])
    return [Position(name=f"CP{i + 1:0{len(str(count))}}", x=x[i], y=y[i]) for i in range(count)]
