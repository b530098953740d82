"""The report again, from a result folder alone."""

from pathlib import Path

from demcompare.io.output import files
from demcompare.options.commands import ReportOptions
from demcompare.options.fields import takes
from demcompare.results.base import Result
from demcompare.results.loading import load
from demcompare.steps.outputs import present


@takes(ReportOptions)
def redraw(options: ReportOptions) -> Result:
    """Write report.html into a result folder, without the inputs, and return the result."""
    result: Result = load(options.folder)
    folder = Path(options.folder).parent if Path(options.folder).is_file() else Path(options.folder)
    with files.writing(folder):
        present(result, folder, options, report=True)
    return result
