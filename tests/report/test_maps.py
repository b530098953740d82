"""Declared layers as Matplotlib draws them, judged by the pixels at places on the map."""

import subprocess
import sys

import numpy as np
import pyproj
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import demcompare
from demcompare.geo.grid import Grid, Transform
from demcompare.report.canvas import draw_map, draw_on
from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLUE, NO_DATA, RED, WHITE, rgb
from demcompare.report.layers import FeatureLayer, Kind, Map, RasterLayer, Scale
from demcompare.report.provenance import short_paths
from demcompare.results.features import FeatureTable
from tests.making import CRS, NORTH, WEST, labelled
from tests.report.results import DEM, REFERENCE

UTM, LON_LAT = (pyproj.CRS(crs).to_wkt() for crs in (CRS, 4326))
GRID = Grid((2, 2), Transform(100, 0, WEST, 0, -100, NORTH), UTM)
CENTRES = [(WEST + east, NORTH - south) for south in (50, 150) for east in (50, 150)]
KINDS = [Kind("Low", BLUE, stressed=True), Kind("Unused", "#123456"), Kind("High", RED, stressed=True)]


def axes():
    return FigureCanvasAgg(Figure(layout="constrained")).figure.add_subplot()


def drawn(*layers):
    draw_map(Map(UTM, GRID.bounds, layers), ax := axes())
    return ax


def colours_at(ax, places):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    columns, rows = ax.transData.transform(places).astype(int).T
    return pixels[rows, columns]


def assert_colours(ax, places, colours):
    np.testing.assert_allclose(colours_at(ax, places), [*map(rgb, colours)], atol=0.02)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_raster_has_its_scale_and_a_void_is_no_value():
    scale = Scale((BLUE, WHITE, RED), -2, 2, "cm")
    ax = drawn(RasterLayer("Tilt", "", GRID, np.array([[-2, 0], [np.nan, 99]]), scale))
    assert_colours(ax, CENTRES, [BLUE, WHITE, NO_DATA, RED])
    assert (ax.figure.axes[1].get_ylabel(), ax.figure.axes[1].get_ylim()) == ("Tilt (cm)", (-2, 2))


def test_a_raster_of_kinds_in_another_crs():
    x, y = pyproj.Transformer.from_crs(UTM, LON_LAT, always_xy=True).transform(WEST + 100, NORTH - 100)
    grid = Grid((2, 2), Transform(1, 0, x - 1, 0, -1, y + 1), LON_LAT)
    ax = drawn(RasterLayer("Best", "", grid, np.array([[0, 2], [np.nan, 0]]), KINDS))
    assert_colours(ax, CENTRES, [BLUE, RED, WHITE, BLUE])
    assert legend(ax) == ["Low", "High"]


def test_areas_keep_their_holes_and_points_are_projected():
    ring = shapely.box(WEST, NORTH - 100, WEST + 200, NORTH) - shapely.Point(CENTRES[1]).buffer(20)
    areas = FeatureLayer("Areas", "", FeatureTable({}, UTM, np.array([ring])), KINDS, {}, np.array([2]))
    x, y = pyproj.Transformer.from_crs(UTM, LON_LAT, always_xy=True).transform(*np.transpose(CENTRES[2:]))
    points = FeatureLayer("Points", "", FeatureTable({"x": x, "y": y}, LON_LAT), KINDS, {}, np.array([2, 0]))
    assert_colours(drawn(areas, points), CENTRES, [RED, WHITE, RED, BLUE])


def test_an_arrow_points_its_way_and_places_without_one_do_not_shrink_the_key():
    x, y = np.transpose([CENTRES[2]] + [CENTRES[1]] * 9)
    east = np.array([3.0] + [0] * 9)
    table = FeatureTable({"x": x, "y": y, "east": east, "north": 0 * east}, UTM)
    layer = FeatureLayer("Shifts", "", table, KINDS, {}, np.where(east > 0, 2, 0))
    assert layer.arrows()[1] == 3
    assert_colours(drawn(layer), [(x[0] + 10, y[0]), (x[0] - 10, y[0]), (x[0], y[0] + 10)], [RED, WHITE, WHITE])


def test_a_dem_that_is_too_high_is_red_there():
    dem = DEM.copy()
    dem[20:40, 20:40] += 9
    dem[100:120, 20:40] -= 9
    ax = demcompare.plots.dh_map(demcompare.compare(labelled(dem), labelled(REFERENCE)), axes())
    high, low = colours_at(ax, [(WEST + 60, NORTH - 60), (WEST + 60, NORTH - 220)])
    assert (high.argmax(), low.argmax()) == (0, 2)


def test_zones_are_drawn_though_their_geopackage_is_gone(made, tmp_path):
    demcompare.load(made("change")).save(tmp_path)
    whole = demcompare.plots.change_map(demcompare.load(tmp_path), axes())
    (tmp_path / "zones.gpkg").unlink()
    parted = demcompare.plots.change_map(demcompare.load(tmp_path), axes())
    for ax in (whole, parted):
        corners = np.concatenate([patch.get_path().vertices for patch in ax.patches])
        assert [*corners.min(axis=0), *corners.max(axis=0)] == pytest.approx(
            [WEST + 20, NORTH - 160, WEST + 260, NORTH - 20], abs=1
        )


@pytest.mark.slow
def test_a_command_alone_lists_all_its_maps(made, tmp_path):
    demcompare.load(made("delivery")).save(tmp_path)
    code = f"import demcompare; demcompare.redraw({str(tmp_path)!r}, figures='png')"
    subprocess.run([sys.executable, "-c", code], check=True)
    maps = {"tile_map", "reference_dh_map", "reference_accuracy_map_le95", "reference_contours_typical_dem"}
    assert maps | {"reference_histogram", "reference_relative"} <= {path.stem for path in tmp_path.glob("figures/*")}


def test_paths_keep_as_few_folders_as_tell_them_apart():
    paths = ["/data/2020/dem.tif", "/data/2025/dem.tif", "/data/srtm.tif", "/data/lidar/*.tif", "s3://bucket/tiles/"]
    assert [*short_paths(paths).values()] == ["2020/dem.tif", "2025/dem.tif", "srtm.tif", "lidar/*.tif", "tiles"]


def test_a_chart_with_two_axes_has_one_legend_for_both():
    chart, steps = Chart(Axis("x"), Axis("left"), Axis("right")), np.arange(3.0)
    chart.line(steps, steps, RED, "Share")
    chart.line(steps, steps, BLUE, "Cumulated", on_the_right=True)
    assert legend(draw_on(Figure().add_subplot(), chart, (4, 3))) == ["Share", "Cumulated"]
