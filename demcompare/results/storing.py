"""Result folders. New files gather out of sight, and move in together with metrics.json last."""

from __future__ import annotations

import contextlib
import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.grid import Grid, Transform
from demcompare.io.output import files

METRICS, DRAWING, REPORT = "metrics.json", "drawing.npz", "report.html"
ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS = "accuracy_map.tif", "quantile_surface.tif", "worst_areas.gpkg"
DRAWN = (DRAWING, REPORT, ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS)
"""Left beside a newer result, these would pass for its own, so they go when it comes."""
_STAGING = ".unfinished"


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Gives the folder to write to. If anything fails, an earlier result stays as it was."""
    files.make_folder(folder)
    staging, metrics = folder / _STAGING, folder / METRICS
    files.remove(staging)
    try:
        with files.writing(folder):
            staging.mkdir()
            yield staging
            if not (metrics.is_file() and metrics.read_bytes() == (staging / METRICS).read_bytes()):
                for name in DRAWN:
                    files.remove(folder / name)
            for path in sorted(
                (each for each in staging.rglob("*") if each.is_file()), key=lambda each: each.name == METRICS
            ):
                target = folder / path.relative_to(staging)
                target.parent.mkdir(exist_ok=True)
                path.replace(target)
    finally:
        files.remove(staging)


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
