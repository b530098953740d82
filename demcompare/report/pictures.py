"""Small images for the page, some of which are also figures."""

import base64
import io
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.grid import Grid


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    pixels: Array
    """Red, green and blue from 0 to 1, along the last axis."""
    text: str = ""
    """If it has words of its own, it is shown small, beside them."""
    place: tuple[float, ...] | None = None
    """Where its link leads on the map."""
    grid: Grid | None = None
    """The cells that it covers. With them it can be a figure, which has coordinates."""
    key: str = ""
    """A line above that figure."""

    @property
    def address(self) -> str:
        """The image as a data URL. Small ones are JPEG, since a page may have a hundred of them."""
        return data_url(self.pixels, lossy=bool(self.text))


def data_url(pixels: Array, *, lossy: bool) -> str:
    from PIL import Image

    kind, options = ("jpeg", {"quality": 80, "subsampling": 0}) if lossy else ("png", {"compress_level": 3})
    stream, levels = io.BytesIO(), np.round(np.clip(pixels, 0, 1) * 63).astype(np.uint8) * 4
    Image.fromarray(levels).save(stream, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def shade(grid: Grid, heights: Array, gain: float | None = None) -> Array:
    """Light from the north-west, from 0 to 1; level where nothing is known."""
    if min(heights.shape) < 2:
        return np.full(heights.shape, 0.8)
    across, down = ground.central_cell_size(grid)
    south, east = np.gradient(heights.astype(float), down, across)
    steepness = np.hypot(east, south)
    # Gentle relief is exaggerated until it shows.
    if not gain:
        steep = float(np.quantile(steepness[~np.isnan(steepness)], 0.9)) if np.isfinite(steepness).any() else 1
        gain = 0.5 / max(steep, 0.02)
    light = -0.5, 0.5, 0.5**0.5
    lit = (light[2] - gain * (east * light[0] - south * light[1])) / np.hypot(1, gain * steepness)
    return np.asarray(np.clip(np.nan_to_num(lit, nan=light[2]), 0, 1))
