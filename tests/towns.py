"""Generated towns, whose ground and buildings are known exactly."""

from dataclasses import dataclass

import numpy as np
import shapely
from rasterio import Affine

from tests.making import NORTH, WEST, centres, write, write_features

PLOT = 40.0


def flat(x, y):
    return 20 + 0.002 * (x - WEST) + 0 * y


def rolling(x, y):
    return 60 + 14 * np.sin((x - WEST) / 70) * np.cos((y - NORTH) / 85)


@dataclass
class Town:
    dsm: np.ndarray
    dtm: np.ndarray
    transform: Affine
    footprints: list
    standing: np.ndarray

    def write(self, folder):
        """The DSM, the footprints and the DTM."""
        dsm, dtm = (write(folder / f"{name}.tif", getattr(self, name), self.transform) for name in ("dsm", "dtm"))
        return dsm, write_features(folder / "footprints.gpkg", self.footprints), dtm


def town(plots=10, cell=1.6, shift=(-0.47, -0.07), terrain=flat, seed=0, samples=1, pooling=np.mean, turned=True):
    """Houses with eaves on square plots. Half have pitched roofs, a fifth a tree over a corner, and some are gone.

    Each cell is `pooling` over `samples` x `samples` points of a world that is moved by `shift`.
    """
    chance = np.random.default_rng(seed)
    cells, fine = round(plots * PLOT / cell), cell / samples
    x, y = centres((cells * samples,) * 2, Affine(fine, 0, WEST - shift[0], 0, -fine, NORTH - shift[1]))
    dtm = terrain(x, y)
    dsm, footprints, standing = dtm.copy(), [], np.arange(plots**2) % 14 != 5
    for index in range(plots**2):
        row, column = divmod(index, plots)
        near = tuple(slice(round(k * PLOT / fine), round((k + 1) * PLOT / fine)) for k in (row, column))
        centre = np.array([WEST + (column + 0.5) * PLOT, NORTH - (row + 0.5) * PLOT]) + chance.uniform(-2, 2, 2)
        length, width, angle = chance.uniform(6, 11), chance.uniform(4, 7), chance.uniform(0, np.pi) * turned
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        corners = centre + np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)]) * (length, width) @ axes
        footprints.append(shapely.Polygon(corners))
        u, v = (np.abs((x[near] - centre[0]) * a + (y[near] - centre[1]) * b) for a, b in axes)
        eaves, pitch = chance.uniform(0.2, 0.6), chance.uniform(0.4, 1) * (index % 2)
        roof = terrain(*corners.T).max() + chance.uniform(3, 9) + pitch * (width - v)
        if standing[index]:
            dsm[near] = np.where((u < length + eaves) & (v < width + eaves), roof, dsm[near])
        if index % 5 == 0:
            trunk, radius = corners[chance.integers(4)] + chance.uniform(-1, 1, 2), chance.uniform(2.5, 4.5)
            inward = 1 - ((x[near] - trunk[0]) ** 2 + (y[near] - trunk[1]) ** 2) / radius**2
            crown = dtm[near] + 4 + chance.uniform(4, 10) * np.sqrt(inward.clip(0)) + chance.normal(0, 0.7, u.shape)
            dsm[near] = np.where(inward > 0, np.maximum(dsm[near], crown), dsm[near])
    dsm, dtm = (pooling(each.reshape(cells, samples, cells, samples), axis=(1, 3)) for each in (dsm, dtm))
    dsm = dsm + chance.normal(0, 0.05, dsm.shape)
    return Town(
        dsm.astype("float32"), dtm.astype("float32"), Affine(cell, 0, WEST, 0, -cell, NORTH), footprints, standing
    )


def gridded_lidar(path, cell, shift=(0.0, 0.0), classes=None):
    """The highest return in each cell, with voids where there is none, after moving the points by `shift`."""
    import laspy

    cloud = laspy.read(path)
    west, north = np.floor(cloud.header.mins[0]) - 2, np.ceil(cloud.header.maxs[1]) + 2
    shape = tuple(int((span + 6) / cell) for span in (cloud.header.maxs - cloud.header.mins)[1::-1])
    kept = np.isin(cloud.classification, classes) if classes else slice(None)
    x, y, z = (np.asarray(each)[kept] for each in (cloud.x, cloud.y, cloud.z))
    heights = np.full(shape, np.nan, "float32")
    np.fmax.at(heights, (((north - y - shift[1]) / cell).astype(int), ((x + shift[0] - west) / cell).astype(int)), z)
    return heights, Affine(cell, 0, west, 0, -cell, north)


def lidar_footprints(path):
    """Outlines of the returns that the survey classed as buildings."""
    import laspy

    cloud = laspy.read(path)
    roofs = np.column_stack([cloud.x, cloud.y])[cloud.classification == 6]
    triangles = shapely.get_parts(shapely.delaunay_triangles(shapely.multipoints(roofs)))
    outlines = shapely.get_parts(shapely.coverage_union_all(triangles[shapely.length(triangles) < 3.0]))
    return [shapely.Polygon(each.exterior).simplify(0.3) for each in outlines if each.area > 5]
