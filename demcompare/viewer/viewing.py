"""One stored result as the viewer shows it: its page, and its inputs as they are now."""

from __future__ import annotations

import contextlib
import functools
import json
import uuid
from collections.abc import Iterator
from dataclasses import replace
from importlib import resources
from typing import Any

import numpy as np

from demcompare.geo.grid import Grid
from demcompare.inputs.descriptions import GridDescription
from demcompare.io.folders import forget_listings
from demcompare.io.manifest import METRICS
from demcompare.io.process_settings import opening_inputs
from demcompare.io.rasters import gdal
from demcompare.io.versions import on_disk
from demcompare.report.colours import DIVERGING, HEAT, HEIGHTS, WHITE
from demcompare.report.contents import contents, short_name
from demcompare.report.layers import Map, RasterLayer, Scale, grid_of
from demcompare.report.page import Served, render
from demcompare.results.base import Result
from demcompare.stats.statistics import Statistics
from demcompare.viewer import delivery  # noqa: F401 - registers the inputs of accept
from demcompare.viewer.cells import Cells, band_named
from demcompare.viewer.opening import open_inputs
from demcompare.viewer.reviewing import Reviewing
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.change.result import Change
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.rank.result import Ranking

_SCRIPTS = ("tiles.js", "profile.js", "review.js", "viewer.js")
_PALETTES = {"heights": HEIGHTS, "slope": (WHITE, *HEAT)}


class Viewing:
    def __init__(self, result: Result, options: type) -> None:
        """`options` is the class of its command's options."""
        self.result, self._options, self.map = result, options, _map_of(result)
        self.reviewing = Reviewing(result) if isinstance(result, DeliveryAcceptance) else None
        self.cells: Cells | None = None
        """None until `refresh` has opened the inputs, and for a result that has no place."""
        self.opening = ""
        """Another each time that the inputs are opened with another outcome."""
        self._versions: dict[str, Any] = {}
        self._open = contextlib.ExitStack()
        self._page: tuple[list[str], str] | None = None

    @property
    def is_replaced(self) -> bool:
        """Whether a later run has taken its folder over."""
        return self.result._folder.place_of(METRICS) is None

    def refresh(self) -> None:
        """Opens the inputs, unless they are open and no file on the disk has changed. For the thread that reads."""
        before = self.cells
        if self.map is None or (before and before.inputs.is_whole and on_disk(list(self._versions)) == self._versions):
            return
        assert self.map.grid is not None
        # The process keeps what it has fetched and parsed until its inputs are closed.
        self.close()
        forget_listings()
        self._open.enter_context(opening_inputs())
        layers = [layer for layer in self.map.layers if isinstance(layer, RasterLayer)]
        in_full = {layer.name: layer.in_full for layer in layers if layer.in_full}
        self.cells = cells = Cells(open_inputs(self.result, self.map.grid), in_full)
        self._open.enter_context(gdal.environment())
        self._open.enter_context(cells.cache)
        # A file that has gone is watched for its return.
        versions = on_disk(list({*cells.inputs.paths, *self._versions}))
        if not before or (before.inputs.notices, self._versions) != (cells.inputs.notices, versions):
            self._versions, self.opening = versions, uuid.uuid4().hex

    def close(self) -> None:
        """For the thread that reads."""
        self._open.close()

    @property
    def notices(self) -> list[str]:
        return self.cells.inputs.notices if self.cells else []

    def page(self) -> str:
        notices = self.notices
        if self._page is None or self._page[0] != notices:
            assets = resources.files("demcompare.viewer").joinpath("assets")
            style, *scripts = (assets.joinpath(name).read_text("utf-8") for name in ("viewer.css", *_SCRIPTS))
            known = {"RESULT": self.result._folder.digest, "IS_REVIEWED": bool(self.reviewing), "PALETTES": _PALETTES}
            facts = "".join(f"const {name} = {json.dumps(value)};" for name, value in known.items())
            served = Served(self.map, "\n".join(["", facts, *scripts]), style, notices) if self.map else None
            self._page = notices, render(self.result, self._options, served=served)
        return self._page[1]


def _map_of(result: Result) -> Map | None:
    """The report's map, over the whole grid. A run without a report has none, and gets an empty one."""
    described = getattr(result, "grid", None) or getattr(getattr(result, "dem", None), "grid", None)
    if not isinstance(described, GridDescription):
        return None
    grid = grid_of(described)
    view = contents(result).map()
    if view is None or view.grid is None:
        view = replace(view or Map(grid.crs, grid.bounds), bounds=grid.bounds, grid=grid)
    has_cells = any(isinstance(layer, RasterLayer) and layer.in_full for layer in view.layers)
    return view if has_cells else replace(view, layers=[*view.layers, *_differences(result, grid)])


def _differences(result: Result, grid: Grid) -> Iterator[RasterLayer]:
    """The layers of dh that the report lacks. They have no coarse picture."""
    errors: dict[tuple[str, str], Statistics | None] = {}
    compared = result.reference if isinstance(result, DeliveryAcceptance) else result
    if isinstance(compared, Comparison | Change):
        errors["Height differences", "dh"] = compared.overall
    elif isinstance(result, Ranking) and hasattr(result.reference, "grid"):
        errors = {(f"dh of {short_name(own.name)}", f"dh of {own.name}"): own.overall for own in result.models}
    for (title, band), figures in errors.items():
        reach = float(f"{abs(figures.median or 0) + 3 * (figures.nmad or figures.rmse or 1):.2g}") if figures else 1.0
        yield RasterLayer(
            title,
            "Red is too high, and blue too low.",
            Grid.spanning(grid.bounds, grid.crs),
            np.full((1, 1), np.nan),
            Scale(DIVERGING, -reach, reach),
            in_full=functools.partial(band_named, band),
        )
