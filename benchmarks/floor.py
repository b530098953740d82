"""Only decode rasters, each chunk once: `python floor.py THREADS PATH...`."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

_ROWS = 512


def decode_geotiff(path: Path, share: int, shares: int) -> None:
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=16 << 20), rasterio.open(path) as raster:
        rows, columns = raster.block_shapes[0]
        rows *= max(1, _ROWS * _ROWS // (rows * columns))
        buffer = np.empty((rows, columns), raster.dtypes[0])
        for top in range(share * rows, raster.height, shares * rows):
            for left in range(0, raster.width, columns):
                height, width = min(rows, raster.height - top), min(columns, raster.width - left)
                raster.read(1, window=((top, top + height), (left, left + width)), out=buffer[:height, :width])


def decode_zarr(path: Path, share: int, shares: int) -> None:
    import zarr

    array = zarr.open_array(path / "z")
    for top in range(share * _ROWS, array.shape[0], shares * _ROWS):
        for left in range(0, array.shape[1], 4 * _ROWS):
            array[top : top + _ROWS, left : left + 4 * _ROWS]


def main(threads: int, paths: list[Path]) -> None:
    files = [file for path in paths for file in (sorted(path.glob("*.tif")) or [path])]
    shares = threads if len(files) < 4 * threads else 1
    with ThreadPoolExecutor(threads) as pool:
        futures = [
            pool.submit(decode_zarr if file.suffix == ".zarr" else decode_geotiff, file, share, shares)
            for file in files
            for share in range(shares)
        ]
    for future in futures:
        future.result()


if __name__ == "__main__":
    main(int(sys.argv[1]), [Path(path) for path in sys.argv[2:]])
