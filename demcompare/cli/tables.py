"""Results as short tables for the terminal."""

import functools
import os
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from demcompare.report import words
from demcompare.results.assessment import Assessment
from demcompare.results.base import GridDescription, Judged
from demcompare.results.comparison import Comparison, Corrected, Demo
from demcompare.results.ground import Ground
from demcompare.results.horizontal import Horizontal
from demcompare.results.planning import DryRun, Info
from demcompare.results.points import Plan, PointAccuracy
from demcompare.stats.statistics import Statistics

_COLUMNS = {
    "median": "median",
    "nmad": "NMAD",
    "mean": "mean",
    "std": "std",
    "rmse": "RMSE",
    "le90": "LE90",
    "le95": "LE95",
}
_MOST_ROWS = 30

Parts = Iterable[str | Table]


def print_result(result: object, output: str | None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    for part in _parts(result):
        console.print(part, soft_wrap=isinstance(part, str) and not console.is_terminal)
    if isinstance(result, Judged) and result.requirements:
        for outcome in result.requirements:
            verdict = "PASS" if outcome.passed else "FAIL"
            console.print(f"{verdict}  {outcome.rule}  ({_number(outcome.value, 4)}) {outcome.note}", soft_wrap=True)
    if output is not None and not isinstance(result, DryRun):
        console.print(f"Saved in {os.fspath(output)}", soft_wrap=True)


@functools.singledispatch
def _parts(result: object) -> Parts:
    raise TypeError(f"{type(result).__name__} has no table")


def _number(value: float | None, decimals: int = 3) -> str:
    return "-" if value is None else f"{value:.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, padding=(0, 1, 0, 0))
    for index, title in enumerate(header):
        table.add_column(
            title,
            justify="right" if index else "left",
            no_wrap=index > 0,
            min_width=None if index else 12,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*row)
    return table


def _facts(rows: Iterable[tuple[str, str]]) -> Parts:
    return [f"{name:<18} {value}" for name, value in rows]


def _statistics(rows: Sequence[tuple[str, Statistics]]) -> Table:
    decimals = 2 if (rows[0][1].rmse or 0) >= 10 else 3
    body = [[name, f"{each.n:,}", *(_number(getattr(each, key), decimals) for key in _COLUMNS)] for name, each in rows]
    more = [[f"{len(body) - _MOST_ROWS} more"]] if len(body) > _MOST_ROWS else []
    return _table(["metres", "n", *_COLUMNS.values()], body[:_MOST_ROWS] + more)


def _grid(grid: GridDescription) -> str:
    size = " x ".join(f"{each:.4g}" for each in grid.cell_size)
    return f"{grid.width:,} x {grid.height:,} cells of {size} m, {grid.crs or 'no CRS'}"


def _bytes(count: float) -> str:
    power = sum(count >= 1000**power for power in (2, 3, 4))
    return f"{count / 1000 ** (power + 1):.1f} {'kMGT'[power]}B"


@_parts.register
def _comparison(result: Comparison) -> Parts:
    cells = result.cells
    yield f"dh = DEM - reference, on {_grid(result.grid)}"
    for name, model in (("DEM", result.inputs.dem), ("Reference", result.inputs.reference)):
        steps = [*([f"resampled ({model.resampling})"] if model.resampling != "none" else []), *model.conversions]
        yield from [f"{name}: {'; '.join(steps)}"] if steps else []
    left_out = {
        "void in the DEM": cells.void_in_dem,
        "void in the reference": cells.void_in_reference,
        "void in both": cells.void_in_both,
        "masked": cells.masked,
        "beyond --max-dh": cells.beyond_max_dh,
    }
    yield ", ".join([f"Cells: {cells.compared:,} compared", *(f"{n:,} {why}" for why, n in left_out.items() if n)])
    yield from _assessment(result, words.stages(result))
    if isinstance(result, Demo):
        yield _table(
            ["", "truth", "found"],
            [[name, f"{truth:g}", f"{found:.4g}"] for name, truth, found in result.truth_and_found()],
        )


def _assessment(result: Assessment, stages: list[tuple[str, Statistics]]) -> Parts:
    rows = stages or [("all", result.overall)]
    for split in result.slope.splits[-1:]:
        rows += [(f"slope <{split.at:.0%}", split.below), (f"slope >={split.at:.0%}", split.above)]
    yield _statistics(rows + [(f"class {each.value}", each) for each in result.classes])
    bound = max(dict(result.overall.error_bound or {}).values(), default=0)
    yield from [f"Overall quantiles are within {bound:.2g} m of exact."] if bound else []
    yield from words.findings(result)


@_parts.register
def _points(result: PointAccuracy) -> Parts:
    counts = ", ".join(
        f"{count:,} {name.replace('_', ' ')}" for name, count in result.points if count and name != "total"
    )
    yield f"dh = DEM - point, with {result.inputs.reference.columns}, in {result.inputs.reference.crs}"
    yield f"Points: {counts}"
    yield from _assessment(result, [])


@_parts.register
def _corrected(result: Corrected) -> Parts:
    return words.findings(result)


@_parts.register
def _plan(result: Plan) -> Parts:
    tests = {"variance": result.variance_test, "quantile": result.quantile_test}
    passes = f"std < {result.variance_test.critical**0.5:.4f} m", f"over {result.quantile_test.critical} within"
    rows = [
        [name, str(test.n), rule, _number(test.level), _number(test.power), str(test.n_for_power)]
        for (name, test), rule in zip(tests.items(), passes, strict=True)
    ]
    yield _table(["test", "checkpoints", "passed if", "level", "power", "n for full power"], rows)
    yield from words.findings(result)


@_parts.register
def _info(result: Info) -> Parts:
    sample = result.sample
    tags = ", ".join(f"{tag:g}" for tag in result.nodata) or "no tag"
    return _facts(
        [
            ("Input", result.path),
            ("Tiles", f"{result.tiles:,}, with {result.cells_in_tiles:,} cells on {result.lattices} lattice(s)"),
            ("Grid", _grid(result.grid)),
            ("CRS", ", ".join(result.coordinate_systems) or "none"),
            ("Bounds", ", ".join(f"{edge:.10g}" for edge in result.grid.bounds)),
            ("Vertical datum", result.vertical_datum or "not declared"),
            ("Unit", "; ".join([result.unit, *result.conversions])),
            ("Stored as", ", ".join(result.data_types)),
            ("Voids", f"{tags}; NaN" + ("; untagged ones are found" if result.finds_untagged_voids else "")),
            ("Sample", f"{sample.cells:,} cells, {sample.voids:,} void, {sample.untagged_voids:,} of those untagged"),
            ("Sampled heights", f"{_number(sample.min)} to {_number(sample.max)} m, median {_number(sample.median)}"),
        ]
    )


@_parts.register
def _ground(result: Ground) -> Parts:
    removal = result.ground
    heights = (
        f"{_number(removal.mean_object_height, 1)} m on average, {_number(removal.max_object_height, 1)} m at most"
    )
    return _facts(
        [
            ("Grid", _grid(result.grid)),
            ("Ground", f"{removal.ground:,} of {removal.cells:,} valid cells, {removal.ground / removal.cells:.1%}"),
            ("Removed", f"{removal.objects:,} cells" + (f", lowered by {heights}" if removal.objects else "")),
            ("Files", ", ".join(result.files)),
        ]
    )


@_parts.register
def _horizontal(result: Horizontal) -> Parts:
    account, overall = result.buildings, result.horizontal
    yield f"Error = position in the DSM - position on the map, on {_grid(result.grid)}"
    dropped = (f"{count:,} {reason}" for reason, count in account.dropped.items() if count)
    yield ", ".join([f"Buildings: {account.used:,} of {account.total:,} used", *dropped])
    rows = []
    for name, each in [("all", overall), *((str(site.name), site) for site in overall.sites[:_MOST_ROWS])]:
        east, north, plane = each.east, each.north, each.plane
        figures = (east.mean, east.std, north.mean, north.std, plane.mean, plane.rmse, plane.max)
        rows.append([name, f"{each.n:,}", *map(_number, figures)])
    more = [[f"{len(overall.sites) - _MOST_ROWS} more"]] if len(overall.sites) > _MOST_ROWS else []
    yield _table(["metres", "n", "east", "std", "north", "std", "plane", "RMSE", "max"], rows + more)
    robust = (
        f"{name} {_number(c.median)} (NMAD {_number(c.nmad)})"
        for name, c in (("east", overall.east), ("north", overall.north))
    )
    yield f"Median: {', '.join(robust)}"
    yield f"95% within {_number(overall.plane.ce95)} m; NSSDA horizontal accuracy {_number(overall.nssda)} m"
    yield result.caveat


@_parts.register
def _dry_run(result: DryRun) -> Parts:
    return _facts(
        [
            ("Grid", _grid(result.grid)),
            ("Cells", f"{result.cells:,}"),
            ("Blocks with data", f"{result.blocks_with_data:,} of {result.blocks:,}, in {result.tasks:,} tasks"),
            ("Bytes to read", f"{_bytes(result.bytes_to_read)} in {result.tiles:,} files, {result.passes} time(s)"),
            ("Memory per worker", f"up to {_bytes(result.memory_per_worker)}, for each of {result.workers}"),
        ]
    )
