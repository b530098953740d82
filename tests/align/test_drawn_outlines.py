"""Outlines as CAD programs, receivers and cadastres write them, through whole workflows."""

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from rasterio import Affine

import demcompare
from tests.align.test_outlines import GRID, LON_LAT, X, Y, check, inside, on_180, parallel, square
from tests.making import CRS, NORTH, WEST, codes, write, write_features


def drawing(path, *entities, blocks=""):
    sections = (
        f"0\nSECTION\n2\n{name}\n{text}0\nENDSEC\n"
        for name, text in (("HEADER", ""), ("TABLES", ""), ("BLOCKS", blocks), ("ENTITIES", "".join(entities)))
    )
    path.write_text("".join(sections) + "0\nEOF\n")
    return path


def test_a_cad_circle_with_its_label(tmp_path):
    circle, label = (
        f"0\n{kind}\n8\n0\n10\n{WEST + 60}\n20\n{NORTH - 60}\n30\n12\n40\n40\n" for kind in ("CIRCLE", "TEXT")
    )
    path = drawing(tmp_path / "heap.dxf", circle, label + "1\nheap\n")
    check(path, GRID, np.hypot(X - WEST - 60, Y - NORTH + 60) < 40, ["features-left-out"], CRS)


def test_a_cad_block_of_single_lines(tmp_path):
    corners = shapely.box(0, 0, 40, 40).exterior.coords
    lines = "".join(
        "0\nLINE\n8\n0\n10\n{}\n20\n{}\n11\n{}\n21\n{}\n".format(*corners[i], *corners[i + 1]) for i in range(4)
    )
    block = f"0\nBLOCK\n8\n0\n2\npit\n70\n0\n10\n0\n20\n0\n{lines}0\nENDBLK\n"
    path = drawing(tmp_path / "pit.dxf", f"0\nINSERT\n8\n0\n2\npit\n10\n{WEST + 10}\n20\n{NORTH - 50}\n", blocks=block)
    check(path, GRID, inside(square(10, 50)), crs=CRS)


def test_a_gml_surface_with_an_arc(tmp_path):
    west, top, east = (f"{WEST + x} {NORTH - y}" for x, y in ((20, 60), (60, 20), (100, 60)))
    (tmp_path / "plot.gml").write_text(
        '<c:FeatureCollection xmlns:c="urn:c" xmlns:gml="http://www.opengis.net/gml"><gml:featureMember><c:plot><c:shape>'
        f'<gml:Surface srsName="{CRS}"><gml:patches><gml:PolygonPatch><gml:exterior><gml:Ring><gml:curveMember>'
        f"<gml:Curve><gml:segments><gml:Arc><gml:posList>{west} {top} {east}</gml:posList></gml:Arc>"
        "<gml:LineStringSegment>"
        f"<gml:posList>{east} {west}</gml:posList></gml:LineStringSegment></gml:segments></gml:Curve></gml:curveMember>"
        "</gml:Ring></gml:exterior></gml:PolygonPatch></gml:patches></gml:Surface></c:shape></c:plot></gml:featureMember>"
        "</c:FeatureCollection>"
    )
    check(tmp_path / "plot.gml", GRID, (np.hypot(X - WEST - 60, Y - NORTH + 60) < 40) & (Y > NORTH - 60))


def test_a_multipatch_building(tmp_path):
    corners = np.array(square(10, 50).exterior.coords)
    roof = shapely.force_3d(square(10, 50), 9)
    walls = [
        shapely.Polygon([(*corners[i], 0), (*corners[i + 1], 0), (*corners[i + 1], 9), (*corners[i], 9)])
        for i in range(4)
    ]
    solid = shapely.to_wkb([shapely.MultiPolygon([roof, shapely.force_3d(square(10, 50), 0), *walls])])
    pyogrio.raw.write(tmp_path / "a.shp", solid, [], [], crs=CRS, geometry_type="Unknown", SHPT="MULTIPATCH")
    check(tmp_path / "a.shp", GRID, inside(square(10, 50)))


def lowered(folder, transform, crs):
    earlier = np.random.default_rng(0).normal(100, 0.01, (64, 64)).astype("float32")
    later = np.full_like(earlier, 100)
    later[24:40, 24:40] -= 5
    return [write(folder / f"{name}.tif", z, transform, crs) for name, z in (("later", later), ("earlier", earlier))]


@pytest.mark.slow
def test_a_kml_path_across_180_as_stable_ground_and_a_zone_without_area(tmp_path):
    crs, transform, box = on_180()
    path = " ".join(f"{lon!r},{lat!r},0" for lon, lat in box(2, 2, 62, 20).exterior.coords)
    (tmp_path / "rock.kml").write_text(
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Placemark><LineString>'
        f"<coordinates>{path}</coordinates></LineString></Placemark></Document></kml>"
    )
    zones = write_features(tmp_path / "zones.shp", [box(20, 22, 44, 44), None], LON_LAT, name=["pit", "lost"])
    result = demcompare.change(
        *lowered(tmp_path, transform, crs), zones=zones, stable=tmp_path / "rock.kml", output=tmp_path / "out"
    )
    assert [zone.volume for zone in result.zones] == [pytest.approx(-5 * 32**2, rel=0.005), None]
    assert result.stable.cells == 60 * 18
    assert "features-left-out" in codes(result)


@pytest.mark.slow
def test_zones_around_the_south_pole(tmp_path):
    models = lowered(tmp_path, Affine(1000, 0, -32000, 0, -1000, 32000), "EPSG:3031")
    outlines = [shapely.Polygon(parallel(-89.8)), shapely.box(-180, -90, 180, -89.8), shapely.box(-180, -90, 180, -89)]
    zones = write_features(tmp_path / "zones.geojson", outlines, LON_LAT)
    stable = shapely.box(-32000, 24000, 32000, 32000)
    result = demcompare.change(*models, zones=zones, stable=stable, output=tmp_path / "out")
    scale = pyproj.Proj("EPSG:3031").get_factors(0, -89.95).areal_scale
    assert [zone.volume for zone in result.zones[:2]] == pytest.approx([-5 * 16000**2 / scale] * 2, rel=0.005)
    assert [zone.area for zone in result.zones] == pytest.approx(
        np.pi * (111694 * np.array([0.2, 0.2, 1])) ** 2, rel=0.01
    )


@pytest.mark.slow
def test_an_open_line_among_the_water(tmp_path):
    write(tmp_path / "tiles/a.tif", np.random.default_rng(0).normal(100, 0.01, (60, 60)).astype("float32"))
    water = write_features(tmp_path / "water.gpkg", [shapely.LineString(square(10, 50).exterior.coords[:3])])
    assert "features-left-out" in codes(demcompare.accept(tmp_path / "tiles", water=water, report=False))
