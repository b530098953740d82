"""From options to a height model, of which only the headers are read."""

import os
from typing import Any

from demcompare.io.rasters.mosaic import Mosaic, is_path, open_mosaic
from demcompare.io.rasters.tile import Overrides


def overrides_of(options: Any, role: str) -> Overrides:
    """From the options that start with the word `role`."""

    def text(name: str) -> str | None:
        value = getattr(options, f"{role}_{name}", None)
        return None if value is None else os.fspath(value) if is_path(value) else str(value)

    crs, nodata = getattr(options, f"{role}_crs"), getattr(options, f"{role}_nodata")
    return Overrides(role, crs, nodata, text("unit"), text("vertical"), text("variable"), text("positive"))


def open_model(options: Any, role: str) -> Mosaic:
    return open_mosaic(getattr(options, role), overrides_of(options, role))
