"""The ground filter's errors on the samples of the ISPRS filter test (Sithole and Vosselman 2004).

python -m benchmarks.isprs FOLDER     # with samp11.txt.gz and so on: x, y, z, and 0 for ground
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

import demcompare
from benchmarks.datasets import CRS, NORTH, WEST


def write_sample(path: Path, dsm_path: Path) -> np.ndarray:
    """Each cell has its highest point, or the nearest cell's. Gives the labels of the cells that have a point."""
    x, y, z, label = np.loadtxt(path).T
    cell = 1.0 if path.name < "samp5" else 2.0
    rising = np.argsort(z, kind="stable")
    rows, columns = ((y.max() - y) / cell).astype(int)[rising], ((x - x.min()) / cell).astype(int)[rising]
    dsm, labels = np.full((2, rows.max() + 1, columns.max() + 1), np.nan)
    dsm[rows, columns], labels[rows, columns] = z[rising], label[rising]
    distance, nearest = ndimage.distance_transform_edt(np.isnan(dsm), return_indices=True)
    place = {"crs": CRS, "transform": rasterio.Affine(cell, 0, WEST, 0, -cell, NORTH)}
    with rasterio.open(dsm_path, "w", "GTiff", *dsm.shape[::-1], 1, dtype="float32", **place) as raster:
        raster.write(np.where(distance <= 2, dsm[*nearest], np.nan), 1)
    return labels


def errors(folder: Path) -> dict[str, dict[str, float]]:
    found = {}
    for path in sorted(folder.glob("samp*")):
        with tempfile.TemporaryDirectory() as scratch:
            labels = write_sample(path, Path(scratch, "dsm.tif"))
            demcompare.ground(Path(scratch, "dsm.tif"), output=Path(scratch, "out"), save_objects=True, report=False)
            with rasterio.open(Path(scratch, "out/objects.tif")) as raster:
                wrong = raster.read(1) != labels
        found[path.name[:6]] = {
            "total_error": wrong[~np.isnan(labels)].mean(),
            "ground_removed": wrong[labels == 0].mean(),
            "objects_kept": wrong[labels == 1].mean(),
        }
    return found


if __name__ == "__main__":
    for name, shares in errors(Path(sys.argv[1])).items():
        print(name, *(f"{key} {share:.1%}" for key, share in shares.items()))
