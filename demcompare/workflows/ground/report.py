"""What the result says, in the terminal and on the page."""

from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.terminal import Parts, facts, fixed, grid_in_words, synopsis
from demcompare.report.words import conclusions, metres, removal_in_words
from demcompare.workflows.ground.result import Ground


@conclusions.register
def _conclusions(result: Ground) -> list[str]:
    return [removal_in_words(result.ground), "It cannot find the ground under closed forest, which should be masked."]


@synopsis.register
def _synopsis(result: Ground) -> Parts:
    removal = result.ground
    heights = f"{fixed(removal.mean_object_height, 1)} m on average, {fixed(removal.max_object_height, 1)} m at most"
    return facts(
        [
            ("Grid", grid_in_words(result.grid)),
            ("Ground", f"{removal.ground:,} of {removal.cells:,} valid cells, {removal.ground / removal.cells:.1%}"),
            ("Removed", f"{removal.objects:,} cells" + (f", lowered by {heights}" if removal.objects else "")),
            ("Files", ", ".join(result.files)),
        ]
    )


@contents.register
def _contents(result: Ground) -> Contents:
    from demcompare.workflows.ground import plots  # noqa: F401 - lists them, and loads Matplotlib

    removal = result.ground
    headlines = [
        Headline("Cells", f"{removal.cells:,}"),
        Headline("Ground", f"{removal.ground_fraction:.1%}"),
        Headline("Highest object", f"{metres(removal.max_object_height or 0)} m"),
    ]
    rows = [describe_input("DSM", result.inputs.dem), ["Files", ", ".join(result.files)]]
    return Contents("Ground filter report", short_name(result.inputs.dem.path), headlines, [provenance(result, rows)])
