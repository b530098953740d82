"""The ways for very many lattices, holes and vertices give what the plain ways give."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio.features
import shapely

from demcompare.align import tile_set
from demcompare.align.polygons import PolygonLayer
from demcompare.geo.window import Window
from demcompare.io.features.areas import mended
from tests.deliveries import Delivery, found
from tests.making import aligned, pair, write


def test_tiles_on_many_lattices_are_grouped_as_if_each_were_tried(tmp_path):
    path = write(tmp_path / "a.tif", pair((8, 8), voids=False)[0])
    (tile,), chance = aligned(path, path)["dem"].tiles, np.random.default_rng(0)
    # The last lie on the borders of the index's bins, and on that of a cell.
    phases = np.vstack([chance.random((80, 2)), np.arange(20)[:, None] / 256 * [1, 0]])
    lattices = np.append(np.arange(100), chance.integers(0, 100, 400))
    places = phases[lattices] + chance.integers(-9000, 9000, (500, 2)) + chance.uniform(-4e-4, 4e-4, (500, 2))
    tiles = [replace(tile, grid=tile.grid.moved(*(2 * place))) for place in places]
    sets = tile_set.gather(tiles, {tile.grid.crs: 0.0})
    assert [one.ranks.tolist() for one in sets] == [np.flatnonzero(lattices == n).tolist() for n in range(100)]


@pytest.mark.parametrize(
    "odd",
    [[], [(140, 140, 330, 143)], [(400, 5, 420, 25)], [(99, 99, 123, 123)]],
    ids=["valid", "across", "outside", "overlap"],
)
def test_a_coast_with_many_lakes(odd):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(70.2, 230, 13)] * 2))
    lakes = [*shapely.box(x, y, x + 5, y + 7), *(shapely.box(*box) for box in odd)]
    island = shapely.Polygon(shapely.Point(150, 150).buffer(140.3, 1500).exterior, shapely.get_exterior_ring(lakes))
    expected = shapely.make_valid(island, method="structure")
    assert shapely.equals(mended(np.array([island]))[0], expected)
    window = Window.of((300, 430))
    cells = PolygonLayer.of(np.array([island]), np.ones(1), window).read(window, None)
    np.testing.assert_array_equal(cells == 1, rasterio.features.rasterize([expected], window.shape))


@pytest.mark.parametrize(("cells", "missing"), [(0.6, False), (1.3, True)])
@pytest.mark.slow
def test_a_sliver_of_many_vertices_is_no_missing_tile(tmp_path, cells, missing):
    delivery = Delivery(tmp_path, (1, 2))
    area = shapely.segmentize(delivery.box(-cells / delivery.edge, 1, 0, 2), 0.1)
    result = delivery.accept(area=delivery.layer("area", area))
    assert any("missing-tile" in codes for codes in found(result).values()) == missing
