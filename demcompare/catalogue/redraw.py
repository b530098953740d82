"""The report again, from a result folder alone."""

from demcompare.catalogue.loading import load
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.lifecycle import present, public
from demcompare.options.groups import ReportOptions
from demcompare.results.base import Result
from demcompare.results.folder import owning
from demcompare.workflows import part_of, workflows


@public(ReportOptions, warns=False)
def redraw(options: ReportOptions) -> Result:
    """Write report.html into a result folder, without the inputs.

    Returns
    -------
    Result
        The one that is stored there.

    Examples
    --------
    >>> demcompare.redraw("out", figures="png")
    """
    result: Result = load(options.folder)
    folder = places.folder_and_file(options.folder, METRICS)[0]
    part_of(result.command, "report")
    with owning(folder, amending=True) as outputs:
        assert outputs.staging is not None
        present(result, outputs.staging, options, workflows()[result.command].options, report=True)
    return result
