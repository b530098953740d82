"""Every figure of a result as a file, drawn by Matplotlib."""

import re
import warnings
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from demcompare.report.canvas import STYLE, draw_on, is_polar
from demcompare.report.contents import contents
from demcompare.report.figures import figures_in_order
from demcompare.results.base import Result


def save_figures(result: Result, folder: Path, kind: str, prefix: str = "") -> None:
    """Saves each figure as a file. Those of a result within this one have its field's name as their prefix."""
    folder.mkdir(exist_ok=True)
    appendices = contents(result).appendices.values()
    for field, inner in result:
        if any(inner is appendix for appendix in appendices):
            save_figures(inner, folder, kind, f"{field}_")
    for figure in figures_in_order():
        for choices, drawn in figure.forms(result):
            # A site's name may hold anything, slashes too.
            name = re.sub(r"\W+", "_", "_".join([prefix + figure.name, *choices.values()]).lower())[:100]
            with mpl.rc_context(STYLE), warnings.catch_warnings():
                # A name in a script that the font lacks still stands whole in the tables.
                warnings.filterwarnings("ignore", "Glyph")
                sheet = Figure(figure.inches, layout="constrained")
                draw_on(sheet.add_subplot(polar=is_polar(drawn)), drawn, figure.inches)
                undated = dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None
                sheet.savefig(folder / f"{name}.{kind}", dpi=170, metadata=undated, bbox_inches="tight")
