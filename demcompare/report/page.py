"""One self-contained HTML page, and figures as files."""

import base64
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from demcompare.report import dependences, distributions, maps  # noqa: F401 - lists their plots
from demcompare.report.contents import Contents, Picture, contents
from demcompare.report.plotting import PLOTS, SIZE, STYLE, Plot
from demcompare.report.sections import SECTIONS, SUMMARY
from demcompare.report.tables import Table
from demcompare.report.verdicts import verdict_of
from demcompare.report.words import conclusions
from demcompare.results.base import Result

_WIDE = (9.6, 6.0)


def _drawn(result: Result, kind: str) -> Iterator[tuple[Plot, dict[str, str], bytes]]:
    # The order must not depend on which modules happened to be imported first.
    for plot in sorted(PLOTS, key=lambda plot: (plot.place, plot.draw.__module__)):
        for choices in plot.choices(result):
            stream = io.BytesIO()
            with mpl.rc_context(STYLE), warnings.catch_warnings():
                # A name in a script that the font lacks still stands whole in the tables.
                warnings.filterwarnings("ignore", "Glyph")
                figure = Figure(_WIDE if plot.section == SUMMARY else SIZE, layout="constrained")
                plot.draw(result, figure.add_subplot(polar=plot.polar), **choices)
                figure.savefig(
                    stream,
                    format=kind,
                    dpi=170,
                    metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None,
                )
            yield plot, choices, stream.getvalue()


def save_figures(result: Result, folder: Path, kind: str, prefix: str = "") -> None:
    folder.mkdir(exist_ok=True)
    for title, inner in contents(result).appendices.items():
        save_figures(inner, folder, kind, f"{title.split()[-1]}_")
    for plot, choices, content in _drawn(result, kind):
        # A site's name may hold anything, slashes too.
        name = re.sub(r"\W+", "_", "_".join([prefix + plot.name, *choices.values()]).lower())[:100]
        (folder / f"{name}.{kind}").write_bytes(content)


@dataclass
class _Section:
    figures: list[dict[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: Sequence[Picture] = ()
    sentences: Sequence[str] = ()
    listed: bool = True
    """Among the links at the top."""


def _sections(result: Result, parts: Contents) -> dict[str, _Section]:
    found: dict[str, _Section] = defaultdict(_Section, {SUMMARY: _Section()})
    for plot, choices, svg in _drawn(result, "svg"):
        described = {"title": plot.title.format(**choices), "caption": plot.caption, "svg": _encoded(svg)}
        found[plot.section].figures.append(described)
    for table in parts.tables:
        if table.rows:
            found[table.section].tables.append(table)
    for title, pictures in parts.pictures.items():
        if pictures:
            found[title].pictures = pictures
    titles = sorted(found, key=lambda title: SECTIONS.index(title) if title in SECTIONS else -1)
    sections = {title: found[title] for title in titles}
    for heading, inner in parts.appendices.items():
        own = _sections(inner, contents(inner))
        sections[heading] = replace(own.pop(SUMMARY), sentences=conclusions(inner))
        for title, section in own.items():
            sections[f"{heading}: {title[0].lower()}{title[1:]}"] = replace(section, listed=False)
    return sections


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


def render(result: Result) -> str:
    parts = contents(result)
    sections = _sections(result, parts)
    template = resources.files("demcompare.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = _encoded
    return environment.from_string(template).render(
        parts=parts,
        verdict=verdict_of(result),
        warnings=result.warnings,
        conclusions=conclusions(result),
        summary=sections.pop(SUMMARY),
        sections=sections,
    )
