"""One self-contained HTML page, which explains each term of the trade where it first comes."""

from __future__ import annotations

import base64
import datetime
import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from demcompare.errors import encodable
from demcompare.report import map_data, svg
from demcompare.report.charts import Chart
from demcompare.report.contents import Contents, contents
from demcompare.report.figures import figures_in_order
from demcompare.report.layers import Map
from demcompare.report.pictures import Picture
from demcompare.report.provenance import Names, command_of
from demcompare.report.sections import BESIDE_THE_MAP, MAPS, OPEN, RULES, RUN, SECTIONS, SUMMARY
from demcompare.report.tables import Table
from demcompare.report.verdicts import outcome_in_words, rules_table, verdict_of
from demcompare.report.words import conclusions, key_findings
from demcompare.results.base import Result

_TERMS = {
    "DEM": "digital elevation model: a grid of heights",
    "DSM": "a model of the surface, with trees and buildings",
    "DTM": "a model of the bare earth",
    "dh": "the difference in height at one cell or point",
    "Median": "the middle value: half lie above it",
    "NMAD": "the typical scatter of the errors, which a few wild ones do not change",
    "MAD": "the median distance of the errors from their median; NMAD is 1.4826 times it",
    "RMSE": "root mean square error: offset and scatter in one figure, which wild errors raise",
    "Std": "standard deviation: the scatter about the mean",
    "MAE": "the mean size of the errors",
    "AVD": "the mean distance of the errors from their mean",
    "LE50": "the size that half of the errors stay within",
    "LE68": "the size that 68.3% of the errors stay within",
    "LE90": "the size that 90% of the errors stay within",
    "LE95": "the size that 95% of the errors stay within",
    "CE95": "the distance that 95% of the buildings stay within",
    "95% interval": "the range that holds the true figure 19 times in 20",
    "Standard error": "how far an estimate is likely to be off by chance",
    "Coverage": "the share of the expected area that has a height",
    "Checkpoint": "a surveyed point whose height is trusted",
    "Gross error": "one far larger than the rest, such as a blunder or a tree",
    "Void": "an area with no heights",
    "Seam": "the edge between two tiles, where their heights should join",
    "Spike": "a cell or a group of cells far above or below all around it",
    "Quantile": "the value that a given share lies under",
    "Aspect": "the direction that a slope faces",
    "Skewness": "how lopsided the errors are; 0 if they are symmetric",
    "Kurtosis": "how heavy their tails are; 0 for normal errors",
    "Gauss": "the normal distribution, or bell curve",
    "Laplace": "a distribution with a sharper peak and heavier tails than the normal one",
    "Bootstrap": "drawing from the errors again and again, to see how much a figure varies",
    "SZ": "the standard deviation of the height errors",
    "RSZ": "the scatter of one cell's error against that of another nearby",
    "Sigma": "the scatter that the errors are expected to have",
    "Variogram": "how unlike the errors of two cells are, by their distance",
    "Stable ground": "ground that is taken not to have changed",
    "Friedman": "a test of whether chance could explain the ranks",
    "Roughness": "how much the slope varies among neighbouring cells",
    "Power": "the chance that a test passes a DEM with a given accuracy",
    "NSSDA": "the United States' National Standard for Spatial Data Accuracy",
    "ASPRS": "the American Society for Photogrammetry and Remote Sensing, whose standard has accuracy classes",
    "USGS": "the United States Geological Survey, whose lidar specification has quality levels",
    "NVA": "vertical accuracy on open ground",
    "VVA": "vertical accuracy under vegetation",
    "CRS": "coordinate reference system",
}
_PATTERNS = {
    term: re.compile(rf"(?<![\w/-]){term if term[:2].isupper() else f'(?i:{term})'}s?(?![\w-]|\.\w)") for term in _TERMS
}
_MOST_FINDINGS = 5


@dataclass(frozen=True)
class Served:
    """What `view` adds to a page."""

    map: Map
    script: str
    style: str
    notices: Sequence[str]


class Glossary:
    def __init__(self) -> None:
        self._left = dict(_TERMS)

    def first_in(self, markup: str) -> list[tuple[str, str]]:
        """The terms that this part of the page is the first to use, in its order, with their meanings."""
        text = " ".join(dict.fromkeys(re.sub(r"<[^>]*>", "\n", markup).splitlines()))
        places = {term: match.start() for term in self._left if (match := _PATTERNS[term].search(text))}
        return [(term, self._left.pop(term)) for term in sorted(places, key=places.__getitem__)]


@dataclass
class _Section:
    crs: str
    """The CRS of the places in its tables."""
    charts: list[dict[str, Any]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    inner: dict[str, _Section] = field(default_factory=dict)


def _sections(result: Result, parts: Contents) -> dict[str, _Section]:
    crs = getattr(getattr(result, "grid", None), "wkt", None) or ""
    sections = defaultdict[str, _Section](lambda: _Section(crs))
    for figure in figures_in_order():
        for choices, chart in figure.forms(result) if figure.section else ():
            assert isinstance(chart, Chart)
            title = figure.title.format(**choices)
            legend = [(Markup(sample), label) for sample, label in svg.legend(chart)]
            drawn = {"title": title, "caption": figure.caption, "svg": Markup(svg.svg(chart, title)), "legend": legend}
            sections[figure.section].charts.append(drawn)
    for table in parts.tables:
        if table.rows:
            sections[table.section].tables.append(table)
    for title, sentences in parts.sentences.items():
        if sentences:
            sections[title].sentences = list(sentences)
    for title, pictures in parts.pictures.items():
        if listed := list(pictures):
            sections[title].pictures = listed
    for title, result_within in parts.appendices.items():
        inner = _sections(result_within, contents(result_within))
        summary = inner.pop(SUMMARY, sections[title])
        sections[title] = replace(summary, sentences=conclusions(result_within), inner=inner)
    return dict(sections)


def _in_order(sections: dict[str, _Section]) -> dict[str, _Section]:
    titles = sorted(sections, key=lambda title: SECTIONS.index(title if title in SECTIONS else ""))
    return {title: replace(sections[title], inner=_in_order(sections[title].inner)) for title in titles}


def _findings(result: Result) -> tuple[list[str], list[str]]:
    """The findings that open the page, and all further ones that the opening does not already state."""
    findings = [(finding,) if isinstance(finding, str) else finding for finding in key_findings(result)]
    texts = [" ".join(finding) for finding in findings]
    stated = {sentence for finding in findings[:_MOST_FINDINGS] for sentence in finding}
    further = dict.fromkeys([*texts[_MOST_FINDINGS:], *conclusions(result)])
    return texts[:_MOST_FINDINGS], [sentence for sentence in further if sentence not in stated]


def _place(view: Map | None, place: tuple[float, ...] | None, crs: str) -> str:
    """West, south, east and north on the map, or a point twice."""
    if view is None or place is None:
        return ""
    x, y = view.positions(np.array(place[::2]), np.array(place[1::2]), crs).T
    return " ".join(f"{edge:.10g}" for edge in (x.min(), y.min(), x.max(), y.max())) if np.isfinite(x + y).all() else ""


def _file(name: str) -> str:
    return resources.files("demcompare.report").joinpath("assets", name).read_text(encoding="utf-8")


def render(result: Result, options: type, title: str | None = None, served: Served | None = None) -> str:
    """`options` is the class of its command's options."""
    parts, names, verdict = contents(result), Names(result), verdict_of(result)
    view, sections = served.map if served else parts.map(), _sections(result, parts)
    opening, more = _findings(result)
    if verdict and verdict.rules:
        sections[RULES] = _Section("", tables=[rules_table(verdict.rules)])
    if more:
        sections["More findings"] = _Section("", sentences=more)
    if view is not None:
        sections.setdefault(MAPS, _Section(""))
    made = result._drawing.arrays.get("date")
    date = f"Run on {made}" if made is not None else f"Drawn on {datetime.date.today()} from a stored result"
    script = "\n".join(map(_file, ("tables.js", "map_data.js", "map_drawing.js", "map.js")))
    script += served.script if served else ""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: names.tidy(value) if type(value) is str else value,
    )
    environment.filters["in_words"] = outcome_in_words
    page = environment.from_string(_file("page.html.jinja")).render(
        title=title or result.settings.get("title") or parts.title,
        parts=parts,
        result=result,
        date=date,
        verdict=verdict,
        findings=opening,
        summary=sections.pop(SUMMARY, None),
        beside_the_map=sections.pop(BESIDE_THE_MAP, None),
        sections=_in_order({RUN: _Section("")} | sections),
        titles={"open": OPEN, "maps": MAPS, "run": RUN},
        command=command_of(result.command, {**result.settings, **parts.options}, options, names),
        digest=result._folder.digest,
        view=view,
        map_data=view and Markup(map_data.encoded(view, names.tidy, with_heights=served is not None)),
        place=lambda place, crs: _place(view, place, crs),
        glossary=Glossary(),
        served=served,
        style=Markup(_file("page.css") + (served.style if served else "")),
        script=Markup(script),
        script_digest=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
    return encodable(page)
