"""What the result says, in the terminal and on the page."""

from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.terminal import Parts, synopsis
from demcompare.report.words import conclusions, correction_in_words
from demcompare.workflows.compare import report  # noqa: F401 - with a reference, the result is a comparison
from demcompare.workflows.correct.result import Corrected
from demcompare.workflows.points import report as of_points  # noqa: F401 - or with points, an assessment


@conclusions.register
def _conclusions(result: Corrected) -> list[str]:
    return [correction_in_words(result.correction)]


@synopsis.register
def _synopsis(result: Corrected) -> Parts:
    return conclusions(result)


@contents.register
def _contents(result: Corrected) -> Contents:
    headlines = [Headline(name, f"{getattr(result.correction, name):+.3f} m") for name in ("dx", "dy", "dz")]
    tables = [provenance([describe_input("DEM", result.dem)])]
    return Contents("Applied correction", short_name(result.dem.path), headlines, tables)
