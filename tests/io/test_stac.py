"""STAC documents and pystac's objects give the figures of their tiles."""

import json

import numpy as np
import pandas as pd
import pystac
import pytest
import rasterio
from rasterio.warp import transform_bounds

import demcompare
from demcompare import InputError
from tests import range_server
from tests.making import NORTH, WEST, assert_same, labelled, pair, write, write_tiles

DEM, REFERENCE = pair(voids=False)
QUICK = {"report": False, "exact": False}
FAR = {"bbox": [100, 10, 101, 11], "assets": {"dem": {"href": "never-opened.tif", "roles": ["data"]}}}


def item(name, **fields):
    properties = {"datetime": "2024-01-01T00:00:00Z"}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "geometry": None,
        "properties": properties,
        "links": [],
    } | fields


def catalogue(folder, heights=DEM, **band):
    """With a child that has the items, one of which lies far away. Its root is on no server."""
    items = [item("far", **FAR)]
    for tile in write_tiles(folder / "tiles", heights, 110):
        with rasterio.open(tile) as raster:
            box = transform_bounds(raster.crs, 4326, *raster.bounds)
        assets = {"hillshade": {"href": "none.tif", "type": "image/tiff", "roles": ["overview"]}}
        assets["dem"] = {"href": f"../tiles/{tile.name}", "type": "image/tiff", "raster:bands": [band]}
        items.append(item(tile.stem, bbox=box, assets=assets))
    links = [{"rel": "item", "href": f"./{each['id']}.json"} for each in items] + [
        {"rel": "child", "href": "../catalog.json"}
    ]
    head = {"type": "Catalog", "stac_version": "1.0.0", "id": "all", "description": "tiles"}
    documents = {f"stac/{each['id']}": each for each in items} | {
        "stac/items": {"type": "FeatureCollection", "features": items},
        "stac/child": head | {"links": links},
        "catalog": head | {"links": [{"rel": "child", "href": "stac/child.json"}]},
    }
    (folder / "stac").mkdir()
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document))
    return folder / "catalog.json"


def test_every_form_gives_the_figures_of_the_tiles(tmp_path):
    root = catalogue(tmp_path)
    expected = demcompare.compare(tmp_path / "tiles", labelled(REFERENCE), **QUICK)
    items = [pystac.Item.from_file(path) for path in sorted((tmp_path / "stac").glob("tile*"))]
    collection = pystac.ItemCollection(items, clone_items=False)
    for source in (root, tmp_path / "stac/items.json", pystac.Catalog.from_file(root), items, collection):
        assert_same(demcompare.compare(source, labelled(REFERENCE), **QUICK), expected)
    assert demcompare.compare(items[0], labelled(REFERENCE), **QUICK).overall.n == 110**2


def test_far_items_are_not_opened_for_points_or_a_delivery(tmp_path):
    root = catalogue(tmp_path)
    points = pd.DataFrame({"x": WEST + np.arange(5, 400, 10), "y": NORTH - 51, "z": 800})
    assert demcompare.points(root, points, reference_crs=labelled(DEM).rio.crs, report=False).overall.n == 40
    write(tmp_path / "delivery/tile.tif", DEM)
    assert demcompare.accept(tmp_path / "delivery", reference=root, report=False).reference.overall.n == DEM.size


def test_the_band_supplies_a_void_and_a_unit(tmp_path):
    feet = REFERENCE / 0.3048
    feet[:10] = 123
    result = demcompare.compare(catalogue(tmp_path, feet, nodata=123, unit="foot"), labelled(REFERENCE), **QUICK)
    assert (result.overall.n, result.overall.rmse) == (feet[10:].size, pytest.approx(0, abs=1e-3))


def test_two_candidates_are_refused_until_one_is_named(tmp_path):
    assets = {
        name: {"href": write(tmp_path / f"{name}.tif", z).name, "roles": ["data"]}
        for name, z in (("dsm", DEM), ("dtm", REFERENCE))
    }
    (path := tmp_path / "item.json").write_text(json.dumps(item("one", assets=assets)))
    with pytest.raises(InputError, match=r"dsm, dtm.*dem_variable"):
        demcompare.compare(path, labelled(REFERENCE), **QUICK)
    assert demcompare.compare(path, labelled(REFERENCE), dem_variable="dtm", **QUICK).overall.rmse == 0


def test_a_catalogue_on_a_server(tmp_path):
    catalogue(tmp_path)
    with range_server.serving(tmp_path) as url:
        assert demcompare.compare(f"{url}/catalog.json", labelled(REFERENCE), **QUICK).overall.n == DEM.size


def placed_items(folder, url, heights=DEM, edge=64, **options):
    """Items that give their grids."""
    items = []
    for tile in write_tiles(folder / "tiles", heights, edge, **options):
        with rasterio.open(tile) as raster:
            grid = {"proj:epsg": 25832, "proj:shape": raster.shape, "proj:transform": raster.transform[:6]}
        items.append(item(tile.stem, assets={"dem": {"href": f"{url}/tiles/{tile.name}", "roles": ["data"], **grid}}))
    return items


def search(folder, items, size=1000, **said):
    """Its pages have no extension."""
    for start in range(0, len(items), size):
        links = [{"rel": "next", "href": f"search{start + size}?limit={size}"}] if start + size < len(items) else []
        page = {"type": "FeatureCollection", "features": items[start : start + size], "links": links, **said}
        (folder / f"search{start or ''}").write_text(json.dumps(page))


def test_a_search_is_read_to_its_last_page_and_no_tile_is_opened_to_plan(tmp_path):
    with range_server.serving(tmp_path) as url:
        search(tmp_path, items := placed_items(tmp_path, url), size=5)
        plan = demcompare.compare(f"{url}/search?limit=5", labelled(REFERENCE), dry_run=True)
        assert plan.tiles > len(items) > len(range_server.requests_since(tmp_path)) / 2
        result = demcompare.compare(f"{url}/search?limit=5", labelled(REFERENCE), **QUICK)
        assert_same(result, demcompare.compare(tmp_path / "tiles", labelled(REFERENCE), **QUICK))
        search(tmp_path, items, numberMatched=len(items) + 1)
        with pytest.raises(InputError, match="pages"):
            demcompare.info(f"{url}/search")


@pytest.mark.parametrize("oddity", ["place", "nodata", "offset"])
def test_a_tile_that_is_unlike_its_item_or_the_first_tile_is_read_as_it_is(tmp_path, oddity, caplog):
    with range_server.serving(tmp_path) as url:
        search(tmp_path, items := placed_items(tmp_path, url))
        with rasterio.open(tmp_path / "tiles" / f"{items[4]['id']}.tif", "r+") as tile:
            if oddity == "place":
                tile.transform *= rasterio.Affine.translation(1, 0)
            elif oddity == "nodata":
                tile.nodata = float(tile.read(1)[3, 3])
            else:
                tile.offsets = (2.0,)
        result = demcompare.compare(f"{url}/search", labelled(REFERENCE), **QUICK)
    assert_same(result, demcompare.compare(tmp_path / "tiles", labelled(REFERENCE), **QUICK))
    assert "begins again" in caplog.text


@pytest.mark.parametrize(("stored", "band"), [(DEM - 2, {"offset": 2}), (DEM * 4, {"raster:scale": 0.25, "unit": "m"})])
def test_the_band_supplies_a_scale_and_an_offset(tmp_path, stored, band):
    result = demcompare.compare(catalogue(tmp_path, stored, **band), labelled(DEM), **QUICK)
    assert (result.overall.n, result.overall.rmse) == (DEM.size, pytest.approx(0, abs=1e-4))
