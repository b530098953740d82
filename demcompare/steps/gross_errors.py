"""Where the gross errors are: a mask, and the largest clusters."""

import functools
from pathlib import Path

import numpy as np

from demcompare.align.scene import Scene
from demcompare.analyses.clusters import Cluster, Pieces, largest
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.rasters import Raster
from demcompare.geo.window import Window
from demcompare.io.output.writers import Content
from demcompare.io.rasters.pages import Pages
from demcompare.stats.gross import Rule

MASK = "gross_errors.tif"
_NOT_COMPARED = 255


def _mask(scene: Scene, pages: Pages, window: Window, rule: Rule, max_dh: float | None) -> Array:
    dh = scene.dh(pages, window, max_dh)
    return np.where(np.isnan(dh), _NOT_COMPARED, rule.flags(dh))


def _pieces(scene: Scene, pages: Pages, window: Window, rule: Rule, max_dh: float | None) -> Pieces:
    dh = scene.dh(pages, window, max_dh)
    return Pieces.of(dh, rule.flags(dh), window)


def locate(scene: Scene, engine: Engine, rule: Rule, max_dh: float | None, folder: Path | None) -> list[Cluster]:
    if folder is not None:
        content = Content(scene.grid, ["gross_error"], "", "uint8", _NOT_COMPARED)
        Raster(functools.partial(_mask, rule=rule, max_dh=max_dh), scene, content).write(
            folder / MASK, engine, "Gross error mask"
        )
    layout = Layout.regular(scene.grid.shape, (2048, 2048))
    works = [Work(_pieces, part, (layout.window(task), rule, max_dh)) for task, part in layout.tasks(scene)]
    return largest(engine.map("Gross error clusters", works), scene.grid)
