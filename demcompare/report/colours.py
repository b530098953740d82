"""Colours that people with any common colour blindness tell apart."""

import numpy as np

from demcompare.arrays import Array

_OKABE_ITO = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#f0e442")
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = _OKABE_ITO
WHITE, GREY, DARK, BLACK = "#ffffff", "#b8bec6", "#444444", "#000000"
NO_DATA = "#a9b5a5"

# Cynthia Brewer's RdBu, YlOrRd and YlGn; and viridis.
DIVERGING = (
    "#053061",
    "#2166ac",
    "#4393c3",
    "#92c5de",
    "#d1e5f0",
    "#f7f7f7",
    "#fddbc7",
    "#f4a582",
    "#d6604d",
    "#b2182b",
    "#67001f",
)
HEAT = ("#fed976", "#feb24c", "#fd8d3c", "#fc4e2a", "#e31a1c", "#b10026")
HEIGHTS = ("#238443", "#41ab5d", "#78c679", "#addd8e", "#d9f0a3", "#ffffe5")
RISING = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")


def rgb(colour: str) -> Array:
    """The red, green and blue of a colour, each from 0 to 1."""
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8) / 255


def painted(shares: Array, palette: tuple[str, ...]) -> Array:
    """The colour of each share, along a new last axis. Shares beyond 0 and 1 get the colours of the ends."""
    stops = np.linspace(0, 1, len(palette))
    return np.stack([np.interp(shares, stops, channel) for channel in np.transpose([*map(rgb, palette)])], axis=-1)


def distinct(count: int) -> list[str]:
    """Colours for so many kinds. Beyond seven they repeat, darker each time."""
    tones = (rgb(_OKABE_ITO[index % 7]) * 0.62 ** (index // 7) for index in range(count))
    return ["#" + bytes(np.round(255 * tone).astype(np.uint8)).hex() for tone in tones]


def usual_reach(values: Array) -> float:
    """The end of a scale of sizes that shows the usual ones apart, however wild a few are."""
    sizes = np.abs(values[np.isfinite(values)])
    usual, rare = np.quantile(sizes, [0.5, 0.98]) if len(sizes) else (0.0, 0.0)
    return float(f"{max(min(rare, 3 * usual or rare), 1.6 * usual) or sizes.max(initial=0) or 1:.2g}")
