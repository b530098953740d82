"""What lies behind a set of errors, which a verdict or a statement must not keep quiet."""

import math
from dataclasses import dataclass

from demcompare.align.surface import Surface
from demcompare.geo import ground


@dataclass(frozen=True)
class Circumstances:
    from_raster: bool
    square_km: float
    """Of the DEM's tiles."""
    trimmed: int | None = None
    """The errors beyond --max-dh; None without that flag."""
    corrected: bool = False
    filtered: bool = False
    coverage: float | None = None

    @property
    def proviso(self) -> str:
        """For the note of every rule."""
        sentences = {
            "After the ground filter.": self.filtered,
            "After the correction.": self.corrected,
            f"Without {self.trimmed or 0:,} errors beyond --max-dh.": self.trimmed,
        }
        return " ".join(sentence for sentence, holds in sentences.items() if holds)

    @property
    def changes(self) -> str:
        """In words; empty for the DEM as delivered."""
        made = {
            "the ground filter": self.filtered,
            "a correction": self.corrected,
            "--max-dh": self.trimmed is not None,
        }
        return " and ".join(change for change, holds in made.items() if holds)


def square_km(surface: Surface) -> float:
    return surface.covered_cells * math.prod(ground.central_cell_size(surface.grid)) / 1e6
