"""A result of each kind, and some awkward ones."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio import Affine

import demcompare
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, labelled, pair, write, write_features
from tests.workflows.test_points import X, Y, Z

DEM, REFERENCE = pair()
MARKUP = '</script><img src=x onerror="alert(1)">$\\bad{$'


def full(folder):
    classes = write_features(folder / "c.gpkg", [shapely.box(WEST, NORTH - 200, WEST + 200, NORTH)], cover=[MARKUP])
    dem = write(folder / "<b>dem&.tif", DEM)
    views = {
        "window": (WEST, NORTH - 100, WEST + 100, NORTH),
        "profile": f"{WEST + 9},{NORTH - 9},{WEST + 400},{NORTH - 250}",
    }
    options = {
        "coregister": True,
        "shift_field": 200,
        "find_gross_errors": "3rmse",
        "require": "rmse<0.01",
        "tables": True,
        "title": MARKUP,
        "by": "slope:0,20",
        "quantiles": [0.01, 0.99],
    }
    return demcompare.compare(dem, labelled(REFERENCE), output=folder, classes=classes, **views, **options)


def sparse(folder):
    for index, (east, south) in enumerate([(0, 0), (90_000, 20_000), (40_000, 70_000)]):
        for name, z in (("a", DEM), ("b", REFERENCE)):
            write(folder / f"{name}/{index}.tif", z, Affine(2, 0, WEST + east, 0, -2, NORTH - south))
    return demcompare.compare(folder / "a", folder / "b", output=folder)


def points(folder, count):
    table = pd.DataFrame({"name": MARKUP, "x": X, "y": Y, "z": Z, "cover": MARKUP})[:count]
    return demcompare.points(labelled(REFERENCE), table, class_field="cover", sigma_spec=0.4, output=folder)


def delivery(folder):
    tiles = Delivery(folder, (3, 3))
    tiles.lift(0.5, (1, 1))
    tiles.path(1, 1).rename(tiles.folder / '<img src=x onerror="alert(1)">.tif')
    tiles.put(0, 2, np.where(np.eye(64), np.nan, tiles.cells(0, 2)))
    return tiles.accept(reference=tiles.reference(), tolerance=0.2, area=tiles.area(), output=folder, report=True)


def change(folder):
    zones = gpd.GeoDataFrame({"name": [MARKUP, "pit"]}, geometry=[box(20, 20, 80), box(200, 100, 60)], crs=CRS)
    later = DEM.copy()
    later[50:80, 100:130] -= 4
    return demcompare.change(labelled(later), labelled(REFERENCE), zones=zones.to_crs(4326), output=folder)


def box(east, south, edge):
    return shapely.box(WEST + east, NORTH - south - edge, WEST + east + edge, NORTH - south)


def rank(folder):
    models = [labelled(pair(seed=seed)[0] * (1 + seed / 3000)) for seed in range(3)]
    return demcompare.rank(models, reference=labelled(REFERENCE), square=100, output=folder)


def stored(kind):
    def redrawn(folder):
        shutil.copytree(Path(__file__).parents[1] / "format_1" / kind, folder, dirs_exist_ok=True)
        demcompare.redraw(folder)

    return redrawn


RESULTS = {
    "change": change,
    "rank": rank,
    "ground": lambda at: demcompare.ground(labelled(DEM), output=at),
    "lon/lat": lambda at: demcompare.compare(*(labelled(z).rio.reproject(4326) for z in (DEM, REFERENCE)), output=at),
    **{f"stored {kind}": stored(kind) for kind in ("accept", "compare", "points", "horizontal")},
    "delivery": delivery,
    "full": full,
    "identical": lambda at: demcompare.compare(labelled(DEM), labelled(DEM), output=at),
    "whole metres": lambda at: demcompare.compare(labelled(DEM.round()), labelled(REFERENCE.round()), output=at),
    "one row": lambda at: demcompare.compare(*map(labelled, pair((1, 3000), voids=False)), output=at),
    "one cell": lambda at: demcompare.compare(*map(labelled, pair((1, 1), voids=False)), output=at),
    "sparse": sparse,
    "points": lambda at: points(at, 80),
    "five points": lambda at: points(at, 5),
    "plan": lambda at: demcompare.plan(sigma_spec=0.1, sigma_expected=0.075, dem=labelled(DEM), output=at),
}
