"""What a result keeps only for its maps and close-ups."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.grid import Grid, Transform


@dataclass
class Drawing:
    """Arrays that are kept only to be drawn, and are too large for JSON."""

    arrays: dict[str, Array] = field(default_factory=dict, compare=False)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def put_raster(self, name: str, grid: Grid, bands: Array) -> None:
        self.arrays |= {name: bands, f"{name}.transform": np.array(grid.transform)}

    def raster(self, name: str, crs: str = "") -> tuple[Grid, Array]:
        bands = self.arrays[name]
        return Grid(bands.shape[1:], Transform(*self.arrays[f"{name}.transform"].tolist()), crs), bands

    def write(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, values in self.arrays.items():
                with archive.open(f"{name}.npy", "w") as stream:
                    np.save(stream, values, allow_pickle=False)

    @classmethod
    def read(cls, path: Path) -> Drawing:
        try:
            with zipfile.ZipFile(path) as archive:
                return cls(
                    {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}
                )
        except Exception as error:
            raise InputError(f"{path} is damaged ({error}). Remove it to open the result without its maps.") from error
