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

from demcompare.assessment.verdict import Judged
from demcompare.report import dependences, distributions, maps  # noqa: F401 - lists their plots
from demcompare.report.contents import contents
from demcompare.report.plotting import PLOTS, SIZE, STYLE, Plot
from demcompare.report.sections import SECTIONS
from demcompare.report.words import conclusions
from demcompare.results.base import Result


def _drawn(result: Result, kind: str) -> Iterator[tuple[Plot, dict[str, str], bytes]]:
    # The order must not depend on which modules happened to be imported first.
    for plot in sorted(PLOTS, key=lambda plot: (plot.place, plot.draw.__module__)):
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
    # This has the workflow list its plots.
    contents(result)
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
    used = dict.fromkeys([*(figure["section"] for figure in figures), *(table.section for table in tables)])
    own = [section for section in used if section not in (*SECTIONS, "Summary")]
    template = resources.files("demcompare.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        parts=parts,
        requirements=result.requirements if isinstance(result, Judged) else [],
        warnings=result.warnings,
        conclusions=conclusions(result),
        sections=own + [section for section in SECTIONS if section in used],
        figures=figures,
        tables=tables,
    )
