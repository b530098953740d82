"""A comparison's or a delivery's report, with the truth beside what was found."""

from dataclasses import replace

from demcompare.report.contents import Contents, contents
from demcompare.report.tables import Table
from demcompare.report.terminal import Parts, columns, synopsis
from demcompare.workflows.accept import report as _of_a_delivery  # noqa: F401
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.compare import report  # noqa: F401 - registers what this adds to
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.demo.result import DeliveryDemo, Demo

_TRUTH = "What was put in, and what was found"


def _truth(result: Demo) -> Table:
    rows = [[name, f"{truth:g}", f"{measured:.4g}"] for name, truth, measured in result.truth_and_found()]
    return Table(_TRUTH, "", ["", "Truth", "Found"], rows)


@synopsis.register
def _synopsis(result: Demo) -> Parts:
    yield from synopsis.dispatch(Comparison)(result)
    yield columns(["", "truth", "found"], _truth(result).rows)


@contents.register
def _contents(result: Demo) -> Contents:
    compared = contents.dispatch(Comparison)(result)
    return replace(compared, tables=[*compared.tables, _truth(result)])


@contents.register
def _contents_of_delivery(result: DeliveryDemo) -> Contents:
    judged = contents.dispatch(DeliveryAcceptance)(result)
    rows = [[fault.tile, fault.fault, ", ".join(result.found_in(fault.tile)) or "nothing"] for fault in result.planted]
    for fault in result.planted_notes:
        codes = dict.fromkeys(f"{note.code} (note)" for note in result.findings if note.tile == fault.tile)
        rows.append([fault.tile, fault.fault, ", ".join(codes) or "nothing"])
    planted = Table(_TRUTH, "", ["Tile", "Fault", "Found"], rows, prose=True)
    return replace(judged, tables=[*judged.tables, planted], options={"delivery": True})
