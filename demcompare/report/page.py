"""One self-contained HTML page, and figures as files."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from demcompare.report import buildings, closeups, dependences, distributions, maps, words  # noqa: F401 - lists plots
from demcompare.report.contents import contents
from demcompare.report.plotting import PLOTS, SIZE, STYLE, Plot
from demcompare.results.base import Judged, Result

_SECTIONS = (
    "Maps",
    "Distribution of the errors",
    "Slope, aspect and class",
    "Shifts and systematic errors",
    "Gross errors",
    "Relative accuracy and detail",
    "Close-ups",
    "Tests",
    "Inputs and settings",
)


def _drawn(result: Result, kind: str) -> Iterator[tuple[Plot, dict[str, str], bytes]]:
    for plot in PLOTS:
        for choices in plot.choices(result):
            stream = io.BytesIO()
            with mpl.rc_context(STYLE), warnings.catch_warnings():
                # A name in a script that the font lacks still stands whole in the tables.
                warnings.filterwarnings("ignore", "Glyph")
                figure = Figure(SIZE, layout="constrained")
                plot.draw(result, figure.add_subplot(polar=plot.polar), **choices)
                figure.savefig(
                    stream,
                    format=kind,
                    dpi=170,
                    metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None,
                )
            yield plot, choices, stream.getvalue()


def save_figures(result: Result, folder: Path, kind: str) -> None:
    folder.mkdir(exist_ok=True)
    for plot, choices, content in _drawn(result, kind):
        # A site's name may hold anything, slashes too.
        name = re.sub(r"\W+", "_", "_".join([plot.name, *choices.values()]).lower())[:100]
        (folder / f"{name}.{kind}").write_bytes(content)


def render(result: Result) -> str:
    parts = contents(result)
    figures = [
        {
            "section": plot.section,
            "title": plot.title.format(**choices),
            "caption": plot.caption,
            "svg": base64.b64encode(svg).decode(),
        }
        for plot, choices, svg in _drawn(result, "svg")
    ]
    tables = [table for table in parts.tables if table.rows]
    used = {figure["section"] for figure in figures} | {table.section for table in tables}
    template = resources.files("demcompare.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        parts=parts,
        requirements=result.requirements if isinstance(result, Judged) else [],
        warnings=result.warnings,
        findings=words.findings(result),
        sections=[section for section in _SECTIONS if section in used],
        figures=figures,
        tables=tables,
    )
