"""The tables that any set of height errors gets, as text."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from demcompare.analyses.breakdown import GroupStatistics
from demcompare.assessment.result import Assessment
from demcompare.assessment.standards import UNCHECKED_EVIDENCE
from demcompare.report.sections import DISTRIBUTION, GROSS, MAPS, TERRAIN, TESTS
from demcompare.report.words import FEW_VALUES, metres, significance, size_of_group, slope_range
from demcompare.stats.bootstrap import Bootstrap
from demcompare.stats.models import MODEL_NAMES
from demcompare.stats.statistics import Statistics

NAMES = {
    "mean": "Mean",
    "std": "Std",
    "rmse": "RMSE",
    "median": "Median",
    "nmad": "NMAD",
    "le68": "LE68",
    "le90": "LE90",
    "le95": "LE95",
}
_RULES = {
    "3rmse": "3 RMSE (H\u00f6hle)",
    "3sigma": "3 specified sigma",
    "5std": "5 std (Jacobsen)",
    "10std": "10 std (Jacobsen)",
    "saati": "Saati",
}


@dataclass(frozen=True)
class Table:
    section: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    prose: bool = False
    places: Sequence[tuple[float, ...] | None] = ()
    """For each row, the x and y or the bounds that it links to on the map."""
    crs: str = ""
    """The CRS of the places, unless it is that of the result's grid."""
    printed: int | None = None
    """How many of its rows go on paper, if not all."""


def _in_metres(record: object, fields: Iterable[str], like: float | None) -> list[str]:
    return [metres(getattr(record, field), like) for field in fields]


def statistics_table(
    section: str, title: str, rows: Sequence[tuple[str, Statistics]], like: float | None, note: str = ""
) -> Table:
    if any(0 < errors.n < FEW_VALUES for _, errors in rows):
        note = f"{note} Figures from under {FEW_VALUES} values are too unsure to rely on.".lstrip()
    body = [[name, size_of_group(errors.n), *_in_metres(errors, NAMES, like)] for name, errors in rows]
    return Table(section, f"{title} (m)", ["Group", "n", *NAMES.values()], body, note)


def interval_text(ends: Sequence[float | None], like: float | None) -> str:
    low, high = (metres(end, like) for end in ends)
    if ends[1] is None:
        return "" if ends[0] is None else f"{low} or more"
    return f"{high} or less" if ends[0] is None else f"{low} to {high}"


def precision_of(result: Assessment) -> float | None:
    return result.overall.nmad or result.overall.rmse


def assessment_tables(result: Assessment) -> list[Table]:
    parts = _all_figures, _chosen, _models, _gross_errors, _by_group, _worst_areas, _statements
    return [table for part in parts for table in part(result)]


def _all_figures(result: Assessment) -> Iterator[Table]:
    errors, like, resampling = result.overall, precision_of(result), result.bootstrap
    names = NAMES | {"mae": "MAE", "mad": "MAD", "le50": "LE50"}
    rows = []
    for key, name in names.items():
        interval, bound = getattr(result.confidence, key), getattr(errors.error_bound, key, 0)
        rows.append([name, metres(getattr(errors, key), like), interval_text(interval, like), metres(bound or None)])
    rows += [["Minimum", metres(errors.min, like), "", ""], ["Maximum", metres(errors.max, like), "", ""]]
    rows.append(["Largest absolute", metres(errors.max_abs, like), "", ""])
    shape = ", ".join(
        f"{key.capitalize()} {value:.2f}"
        for key in ("skewness", "kurtosis", "bowley", "moors")
        if (value := getattr(errors, key)) is not None
    )
    note = _basis_of_intervals(resampling)
    if not result.exact:
        note += "The bound is the most that a figure can differ from its exact value. "
    if shape:
        note += f"{shape}. Bowley and Moors are the robust counterparts of skewness and kurtosis."
    header = ["", "Value", "95% interval"] + ([] if result.exact else ["Bound"])
    yield Table(DISTRIBUTION, "All figures (m)", header, [row[: len(header)] for row in rows], note)


def named_groups(result: Assessment) -> list[tuple[str, GroupStatistics]]:
    """The groups of --by, each with a name made of its levels."""
    return [(", ".join(map(str, group.of.values())), group) for group in (result.by.groups if result.by else ())]


def _chosen(result: Assessment) -> Iterator[Table]:
    like = precision_of(result)
    rows = [
        [f"{100 * row.p:g}%", metres(row.dh, like), metres(row.abs_dh, like), metres(row.error_bound or None)]
        for row in result.quantiles
    ]
    yield Table(DISTRIBUTION, "Your quantiles (m)", ["Share", "dh", "abs(dh)", "Bound"], rows)
    if result.by is not None:
        note = f"{result.by.ungrouped:,} errors lie where a layer has no value." if result.by.ungrouped else ""
        title = f"By {' and '.join(layer.name for layer in result.by.layers)}"
        yield statistics_table(TERRAIN, title, named_groups(result), like, note)


def _basis_of_intervals(method: Bootstrap) -> str:
    basis = f"The intervals take the {method.units:,} points as independent. "
    if method.method == "blocks":
        basis = f"The intervals allow for errors that are shared between {method.units} blocks of the area. "
    elif method.correlated:
        basis = "Points near each other share their errors, and the intervals allow for that. "
    return ("" if method.std is None else basis) + (f"{method.open_ends} " if method.open_ends else "")


def _models(result: Assessment) -> Iterator[Table]:
    like = precision_of(result)
    rows = []
    for name in MODEL_NAMES:
        model = getattr(result.models, name)
        title = name.capitalize() + (" (best)" if name == result.models.best else "")
        rows.append([title, *_in_metres(model, ("location", "scale"), like), interval_text(model.interval95, like)])
    test, note = result.normality, ""
    if test.p_value is not None:
        note = (
            f"Chi-square test of normality: {test.chi_square:,.1f} on {test.degrees_of_freedom} degrees of freedom, "
            f"{significance(test.p_value)}. It rejects any large sample."
        )
    yield Table(DISTRIBUTION, "Error models (m)", ["", "Location", "Scale", "95% of errors"], rows, note)


def _gross_errors(result: Assessment) -> Iterator[Table]:
    like = precision_of(result)
    rows = []
    for name, rule in result.gross_errors.items():
        remaining = _in_metres(rule.remaining, ("mean", "std", "rmse", "nmad"), like)
        rows.append([_RULES[name], metres(rule.threshold, like), f"{rule.count:,}", f"{rule.fraction:.2%}", *remaining])
    note = "The last four columns are of what remains. Saati's rule cuts deep into clean, normal errors too."
    if any(rule.count_bound for name, rule in result.gross_errors.items() if name != "saati"):
        note += " Counts are from the sketch."
    header = ["", "Threshold", "Flagged", "Share", "Mean", "Std", "RMSE", "NMAD"]
    yield Table(GROSS, "Rules for gross errors (m)", header, rows, note)


def _by_group(result: Assessment) -> Iterator[Table]:
    like = precision_of(result)
    slopes = [(slope_range(group.from_, group.to), group) for group in result.slope.classes if group.n]
    splits = [
        (f"{word} {split.at:.0%}", group)
        for split in result.slope.splits
        for word, group in (("Under", split.below), ("From", split.above))
        if group.n
    ]
    yield statistics_table(TERRAIN, "By class", [(str(group.value), group) for group in result.classes], like)
    yield statistics_table(TERRAIN, "By slope", [*slopes, *splits], like)


def _worst_areas(result: Assessment) -> Iterator[Table]:
    like = precision_of(result)
    rows = []
    for area in result.worst_areas:
        figures = _in_metres(area, ("median", "nmad", "le95"), like)
        rows.append([f"{area.rank}", f"{area.x:.8g}", f"{area.y:.8g}", f"{area.n:,}", *figures])
    header = ["Rank", "X", "Y", "n", "Median", "NMAD", "LE95"]
    places = [tuple(area.bounds) for area in result.worst_areas]
    note = f"X and Y are in {result.grid.crs or 'the grid'}. worst_areas.gpkg has their outlines."
    yield Table(MAPS, "The worst areas (m)", header, rows, note, places=places)


def _statements(result: Assessment) -> Iterator[Table]:
    said = result.standards
    rows = [["NSSDA", said.nssda.statement], ["ASPRS edition 2", said.asprs.statement], ["USGS", said.usgs.statement]]
    note = (
        "After the USGS Lidar Base Specification, 2025 rev. A. What it does not quote of ASPRS and NSSDA is "
        "second-hand: check that against the contract. Ground is open unless its class is VVA, or --vegetated names it."
    )
    note = UNCHECKED_EVIDENCE if said.admissible is None else note
    yield Table(TESTS, "Accuracy statements", [], rows, note, prose=True)
