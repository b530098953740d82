"""The short form of a result for the terminal: lines and small tables, as text."""

import functools
from collections.abc import Iterable, Sequence

from demcompare.assessment.result import Assessment
from demcompare.inputs.descriptions import GridDescription
from demcompare.report.tables import Table, named_groups
from demcompare.report.verdicts import verdict_of
from demcompare.report.words import conclusions, metres, size_of_group, slope_range
from demcompare.results.dry_run import DryRun
from demcompare.stats.statistics import Statistics

_COLUMNS = ("median", "NMAD", "mean", "std", "RMSE", "LE90", "LE95")
MOST_ROWS = 30
Parts = Iterable[str | Table]


@functools.singledispatch
def synopsis(result: object) -> Parts:
    raise TypeError(f"{type(result).__name__} has no table")


def fixed(value: float | None, decimals: int = 3) -> str:
    return "-" if value is None else f"{value:.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}"


def columns(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    return Table("", "", header, list(rows))


def facts(rows: Iterable[tuple[str, str]]) -> Parts:
    return [f"{name:<18} {value}" for name, value in rows]


def _statistics(rows: Sequence[tuple[str, Statistics]]) -> Table:
    decimals = 2 if (rows[0][1].rmse or 0) >= 10 else 3
    keys = [column.lower() for column in _COLUMNS]
    body = [
        [name, size_of_group(errors.n), *(fixed(getattr(errors, key), decimals) for key in keys)]
        for name, errors in rows
    ]
    more = [[f"{len(body) - MOST_ROWS} more"]] if len(body) > MOST_ROWS else []
    return columns(["metres", "n", *_COLUMNS], body[:MOST_ROWS] + more)


def grid_in_words(grid: GridDescription) -> str:
    size = " x ".join(f"{edge:.4g}" for edge in grid.cell_size)
    return f"{grid.width:,} x {grid.height:,} cells of {size} m, {grid.crs or 'no CRS'}"


def _bytes(count: float) -> str:
    power = sum(count >= 1000**power for power in (2, 3, 4))
    return f"{count / 1000 ** (power + 1):.1f} {'kMGT'[power]}B"


def assessment_synopsis(
    result: Assessment, stages: list[tuple[str, Statistics]], more: Sequence[tuple[str, Statistics]] = ()
) -> Parts:
    rows = stages or [("all", result.overall)]
    rows += named_groups(result)
    if result.settings.get("slope_edges") is not None:
        rows += [(f"slope {slope_range(group.from_, group.to)}", group) for group in result.slope.classes]
    else:
        split = result.slope.splits[-1]
        rows += [(f"slope <{split.at:.0%}", split.below), (f"slope >={split.at:.0%}", split.above)]
    yield _statistics(rows + [(f"class {group.value}", group) for group in result.classes] + list(more))
    if result.quantiles:
        quantiles = [[f"{row.p:g}", fixed(row.dh), fixed(row.abs_dh)] for row in result.quantiles]
        yield columns(["quantile", "dh", "abs(dh)"], quantiles)
    if "le68" in result.normality.quote:
        yield f"The overall LE68 is {metres(result.overall.le68)} m."
    if bound := max(dict(result.overall.error_bound or {}).values(), default=0):
        yield f"Overall quantiles are within {bound:.2g} m of exact."
    yield from conclusions(result)


@synopsis.register
def _dry_run(result: DryRun) -> Parts:
    passes = [
        (f"Pass {number}", ", ".join(planned.riders) + ("" if planned.whole else " (reads only a part)"))
        for number, planned in enumerate(result.plan, 1)
    ]
    return facts(
        [
            ("Grid", grid_in_words(result.grid)),
            ("Points", f"{result.points:,}") if result.points else ("Cells", f"{result.cells:,}"),
            ("Blocks with data", f"{result.blocks_with_data:,} of {result.blocks:,}, in {result.tasks:,} tasks"),
            ("Bytes to read", f"{_bytes(result.bytes_to_read)} in {result.tiles:,} files, {result.passes} time(s)"),
            *passes,
            ("Memory per worker", f"up to {_bytes(result.memory_per_worker)}, for each of {result.workers}"),
        ]
    )


def verdict_lines(result: object) -> list[str]:
    if (verdict := verdict_of(result)) is None:
        return []
    rules = [
        f"{'PASS' if outcome.passed else 'FAIL'}  {outcome.rule}  ({fixed(outcome.value, 4)}) {outcome.note}".rstrip()
        for outcome in verdict.rules
    ]
    return [*verdict.progress, *rules, " ".join([f"{verdict.headline}.", *verdict.beside])]
