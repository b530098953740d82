"""Deliveries of tiles, to plant faults in."""

import numpy as np
import pandas as pd
import shapely

import demcompare
from tests.making import NORTH, TRANSFORM, WEST, centres, moved, write, write_features

EDGE = 64


def ground(x, y):
    x, y = x - WEST, y - NORTH
    return 120 + 9 * np.sin(x / 97) * np.cos(y / 131) + 1.5 * np.sin(x / 31 + y / 43) + 0.01 * x


def name(row, column):
    return f"tile_{row}_{column}.tif"


class Delivery:
    def __init__(self, root, shape=(5, 5), *, edge=EDGE, overlap=0, noise=0.02, change=None, **options):
        self.root, self.folder, self.shape, self.edge, self.overlap = root, root / "tiles", shape, edge, overlap
        self.options = {"nodata": -9999, "compress": "deflate"} | options
        self.truth = ground(*centres(tuple(edge * each + overlap for each in shape)))
        self.z = np.round(self.truth + np.random.default_rng(0).normal(0, noise, self.truth.shape), 2)
        self.z = change(self.z) if change else self.z
        for place in np.ndindex(shape):
            self.put(*place)

    def cells(self, row, column):
        size = self.edge + self.overlap
        return self.z[row * self.edge :, column * self.edge :][:size, :size].copy()

    def path(self, row, column):
        return self.folder / name(row, column)

    def put(self, row, column, z=None, *, nudge=0.0, dtype="float32", **options):
        z, options = self.cells(row, column) if z is None else z, self.options | options
        z = z if options["nodata"] is None else np.where(np.isnan(z), options["nodata"], z)
        options.setdefault("transform", moved(TRANSFORM, row * self.edge, column * self.edge + nudge))
        return write(self.path(row, column), z.astype(dtype), **options).name

    def lift(self, by, *places):
        return {self.put(*place, self.cells(*place) + by): {"seam"} for place in places}

    def box(self, top, bottom, left, right):
        """In tiles."""
        size = self.edge * TRANSFORM.a
        return shapely.box(WEST + left * size, NORTH - bottom * size, WEST + right * size, NORTH - top * size)

    def layer(self, file, *shapes, **fields):
        return write_features(self.root / f"{file}.gpkg", shapes, **fields)

    def area(self):
        return self.layer("area", self.box(0, self.shape[0], 0, self.shape[1]))

    def index(self):
        places = list(np.ndindex(self.shape))
        boxes = [self.box(row, row + 1, column, column + 1) for row, column in places]
        sheets = [name(*place).removesuffix(".tif") for place in places]
        return self.layer("index", *boxes, project=["tile"] * len(places), sheet=sheets)

    def reference(self):
        return write(self.root / "reference.tif", self.truth.astype("float32"))

    def points(self, count=60, error=0.0):
        chance = np.random.default_rng(1)
        rows, columns = (chance.integers(2, size - 2, count) for size in self.truth.shape)
        x, y = (each[rows, columns] for each in centres(self.truth.shape))
        table = {"x": x, "y": y, "z": ground(x, y) - error, "cover": np.where(np.arange(count) % 4, "open", "forest")}
        pd.DataFrame(table).to_csv(self.root / "points.csv", index=False)
        return self.root / "points.csv"

    def accept(self, **options):
        return demcompare.accept(self.folder, **{"report": False} | options)


def found(result, severity="fail"):
    """The codes of each tile's findings."""
    codes = {}
    for each in result.findings:
        if each.severity == severity:
            codes.setdefault(each.tile, set()).add(each.code)
    return codes


def only(result, code):
    (each,) = (each for each in result.findings if each.code == code)
    return each
