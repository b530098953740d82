"""Groups of spikes and objects are found where they were planted, and real landforms are neither."""

import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

import demcompare
from benchmarks.grounds import Ground
from demcompare.kernels import sheer
from demcompare.stats.components import connected
from demcompare.workflows.accept import cells as tile_cells
from demcompare.workflows.accept.checks.inside import objects, spikes
from tests.deliveries import found, name
from tests.workflows.accept.test_runs import assert_as_fresh

pytestmark = pytest.mark.filterwarnings("ignore::demcompare.ResultWarning")
ROWS, COLUMNS = np.indices((200, 200))


def hills(size=200, cell=1.0):
    y, x = cell * np.indices((size, size))
    z = 300 + 9 * np.sin(x / 97) * np.cos(y / 61) + np.random.default_rng(0).normal(0, 0.02, x.shape)
    return Ground(z, rasterio.Affine(cell, 0, 500_000, 0, -cell, 5_000_000), "EPSG:32632")


def disc(row, column, radius):
    return np.hypot(ROWS - row, COLUMNS - column) < radius


def turned(row, column, length, width, degrees):
    place = (COLUMNS - column + 1j * (ROWS - row)) * np.exp(1j * np.radians(degrees))
    return (abs(place.real) < length / 2) & (abs(place.imag) < width / 2)


def accept(ground, folder, edge=100, **options):
    return demcompare.accept(ground.deliver(folder / "tiles", edge), report=False, **options)


def told(result, ground, code, severity=None):
    """The value of each such finding, by its row and column."""
    chosen = (finding for finding in result.findings if finding.code == code and severity in (None, finding.severity))
    return {tuple(int(part) for part in ground.cell_of(finding)[::-1]): finding.value for finding in chosen}


def tiles_under(marked, edge=100):
    return {name(*place) for place in np.argwhere(marked) // edge}


def test_pieces_are_the_components_of_the_linked_cells():
    chance = np.random.default_rng(1)
    z = chance.choice([0, 4, 8, 30, 60, np.nan], (30, 41)).astype("float32")
    cells = np.argwhere(~np.isnan(z))
    heights = z[tuple(cells.T)]
    links = (abs(cells[:, None] - cells).max(axis=2) == 1) & (abs(heights[:, None] - heights) <= 5)
    plain, labels = connected(len(cells), *np.nonzero(links)), np.empty(z.shape, np.int32)
    count = sheer.label_pieces(z, 5.0, labels)
    assert count == plain.max() + 1 == len(set(zip(plain, labels[tuple(cells.T)], strict=True)))
    table = np.zeros((count + 1, 9), np.float32)
    sheer.describe_pieces(z, labels, table)
    framed, heights = np.pad(labels, 1), np.pad(z, 1, constant_values=np.nan)
    rims = np.zeros((3, count + 1))
    for shift in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        rise, other = heights - np.roll(heights, shift, (0, 1)), framed != np.roll(framed, shift, (0, 1))
        rims += [
            np.bincount(framed[other & kind], minlength=count + 1) for kind in (rise > 0, rise < 0, np.isnan(rise))
        ]
    assert table[1:, sheer.ABOVE : sheer.OPEN + 1].tolist() == rims.T[1:].tolist()


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 0.8, 1])
def test_an_outline_is_the_union_of_its_cells(share):
    marked = np.random.default_rng(4).random((13, 17)) < share
    rows, columns = np.nonzero(marked)
    outline = tile_cells.outline_of(marked, -5, 7)
    assert outline.is_valid
    assert outline.equals(shapely.union_all(shapely.box(columns + 7, rows - 5, columns + 8, rows - 4)))


@pytest.mark.parametrize("window_edge", [1024, pytest.param(50, marks=pytest.mark.slow)])
def test_groups_fail_where_they_lie(tmp_path, monkeypatch, window_edge):
    monkeypatch.setattr(tile_cells, "_WINDOW_EDGE", window_edge)
    ground, rise = hills(), np.zeros((200, 200))
    rise[10:12, 10:12], rise[49:52, 49:52], rise[98:102, 20:24], rise[0:2, 198:200] = 80, -30, -45, -40
    rise[30:32, 153:155], ground.z[28:34, 148:153] = 60, np.nan
    rise[np.arange(120, 160), np.arange(10, 50)], rise[199, 199] = 70, 500
    rise[70, 99:101] = 55
    rise[disc(150, 150, 30)] = 400
    ground.z[:] += rise + disc(150, 150, 30) * np.random.default_rng(2).normal(0, 15, rise.shape)
    result = accept(ground, tmp_path)
    groups = told(result, ground, "spike", "fail")
    assert sorted(rise[place] for place in groups) == [-45, -45, -40, -30, 55, 55, 60, 70, 80, 400, 500]
    assert list(groups.values()) == pytest.approx([rise[place] for place in groups], abs=3)
    assert not told(result, ground, "object")
    assert not told(result, ground, "spike", "note")


@pytest.mark.parametrize("lines", [np.s_[:100, 99], np.s_[:100, 98:100], np.s_[[0, 99], :100]])
def test_zeros_along_an_edge_send_back_only_their_own_tile(tmp_path, lines):
    ground = hills()
    ground.z[lines] = 0
    failures = found(accept(ground.cut(0, 0, 100, 200), tmp_path, max_void=0.05))
    assert failures == {name(0, 0): {"spike"}}


def test_a_void_or_a_blend_hides_no_rim(tmp_path):
    ground, rise = hills(), np.zeros((200, 200))
    ground.z[19:23, 19:23] = np.where(np.pad(np.ones((2, 2)), 1), 80 + ground.z[19:23, 19:23], np.nan)
    ground.z[disc(40, 150, 13) & ~disc(40, 150, 10)] = np.nan
    rise[disc(40, 150, 10)] = 300
    rise += ndimage.gaussian_filter(400.0 * disc(150, 50, 18) - 260 * disc(150, 150, 18), 2)
    ground.z[:] += rise
    result = accept(ground, tmp_path, max_void=0.05)
    assert not told(result, ground, "object") | told(result, ground, "spike", "note")
    groups = told(result, ground, "spike", "fail")
    places = sorted(groups, key=groups.get)
    assert np.ravel(places) == pytest.approx([150, 150, 20, 20, 40, 150, 150, 50], abs=1)
    assert [groups[place] for place in places] == pytest.approx([-260, 80, 300, 400], rel=0.05)


def test_the_sides_of_a_block_are_no_steps_and_a_low_row_is_a_likely_fault(tmp_path):
    ground = hills()
    ground.z[10:140, 30:90] += 400
    ground.z[170, 100:] += 10
    block, row = accept(ground, tmp_path, 200).findings
    assert [(fault.code, fault.severity) for fault in (block, row)] == [("spike", "fail"), ("spike", "note")]
    assert row.score > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("metres", [400, -200])
def test_a_cloud_wider_than_any_view_is_joined(tmp_path, metres):
    ground = hills()
    cloud = np.hypot(ROWS - 100, COLUMNS - 100) < 85 + 6 * np.sin(9 * np.arctan2(ROWS - 100, COLUMNS - 100))
    ground.z[cloud] += metres
    result = accept(ground, tmp_path, 40)
    assert {tile for tile, codes in found(result).items() if "spike" in codes} == tiles_under(cloud, 40)
    assert found(result).keys() == tiles_under(cloud, 40)
    assert all(cloud[place] for place in told(result, ground, "spike"))


def test_landforms_and_towers_do_not_fail(tmp_path):
    ground = hills()
    z, shore = ground.z, 150 + 4 * np.sin(COLUMNS / 5)
    z -= 260
    z[shore < ROWS], z[disc(180, 40, 5)] = 0, 70  # The sea below a cliff, and a stack.
    z[140:143, 120:123] = 0.5 + 0.3 * np.arange(3)  # A blowhole.
    z[20:60, 20:60] -= 25  # A quarry.
    z[20:45, 130:155] = 5  # One that is flooded.
    z[70:82, 150:162] += 50  # A tower.
    result = accept(ground, tmp_path)
    assert not told(result, ground, "spike", "fail")
    assert all(finding.score for finding in result.findings if finding.code == "spike")


@pytest.mark.parametrize("blend", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_a_straight_cliff_of_any_height_does_not_fail(tmp_path, blend):
    ground = hills()
    ground.z[:] += ndimage.gaussian_filter(250.0 * (ROWS + 0.2 * COLUMNS + 3 * np.sin(COLUMNS / 4) > 140), blend)
    assert not told(accept(ground, tmp_path), ground, "spike", "fail")


@pytest.mark.slow
def test_limits_only_judge_groups_and_objects(tmp_path):
    ground = hills()
    ground.z[20:22, 20:22] += 80
    ground.z[150:153, 20:23] -= 30
    ground.z[95:110, 150:170] += 6
    first = accept(ground, tmp_path, output=tmp_path / "first")
    assert found(first, "note") == {name(0, 1): {"object"}, name(1, 1): {"object"}}
    high, low = {name(0, 0): {"spike"}}, {name(1, 0): {"spike"}}
    for options, failures, notes in [({}, {}, high | low), ({"max_spike": 50}, high, {})]:
        options |= {"surface": True, "report": False}
        again = demcompare.accept(tmp_path / "tiles", previous=tmp_path / "first", **options)
        assert (found(again), found(again, "note"), again.tiles.read) == (failures, notes, 0)
        assert_as_fresh(again, demcompare.accept(tmp_path / "tiles", **options))


def test_spikes_on_a_cliff_are_notes_and_hide_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(spikes, "_LISTED_IN_ALL", 8)
    ground = hills(100)
    ground.z[:, 50:] += 15
    ground.z[10:90:10, 50] += 6
    ground.z[20, 20] += 4
    assert told(accept(ground, tmp_path), ground, "spike", "fail").keys() == {(20, 20)}
    assert not told(accept(ground, tmp_path, max_spike=3), ground, "spike", "note")


def test_objects_are_noted_in_each_of_their_tiles(tmp_path):
    ground, chance = hills(), np.random.default_rng(3)
    z, house = ground.z, turned(100, 100, 24, 14, 30)
    z -= 8 * np.exp(-(((COLUMNS - 160) / 12) ** 2))
    planted = {"house": house, "shed": turned(20, 20, 6, 4, 0), "trees": disc(160, 40, 14)}
    planted |= {"deck": turned(40, 160, 60, 9, 0), "hall": turned(100, 35, 50, 20, 0)}
    z[house] = z[house].max() + 4 + 0.6 * ndimage.distance_transform_edt(house)[house]
    z[planted["shed"]] += 2.5
    z[planted["hall"]] = z[planted["hall"]].max() + 7
    z[planted["deck"]] = np.broadcast_to(np.linspace(z[40, 120], z[40, 199], 80), (200, 80))[planted["deck"][:, 120:]]
    z += planted["trees"] * (12 + 20 * ndimage.gaussian_filter(chance.normal(size=z.shape), 2))
    z += 3 * turned(170, 110, 50, 2, 70) + np.clip(5 - abs(ROWS - 62) / 1.5, 0, 3) * (COLUMNS < 120)  # Hedge and bank.
    result = accept(ground, tmp_path)
    places = told(result, ground, "object", "note")
    counts = {kind: sum(marked[place] for place in places) for kind, marked in planted.items()}
    assert counts == {kind: len(tiles_under(marked)) for kind, marked in planted.items()}
    assert len(places) == sum(counts.values())


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "notes"), [(0.25, 4), (2, 4), (5, 4), (10, 0)])
def test_a_hall_on_the_corner_of_four_tiles(tmp_path, cell, notes):
    ground, half = hills(200, cell), round(20 / cell)
    ground.z[100 - half : 100 + half, 100 - half : 100 + half] += 9
    heights = told(accept(ground, tmp_path), ground, "object").values()
    assert list(heights) == pytest.approx([9] * notes, abs=0.5)


def test_terraces_are_no_objects(tmp_path):
    ground = hills()
    ground.z[:] += 3 * ((ROWS + 12 * np.sin(COLUMNS / 6)) // 14)
    assert not told(accept(ground, tmp_path), ground, "object")


def test_a_cut_list_of_objects_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "_MOST_LISTED", 3)
    ground = hills(100)
    ground.z[:] += 5 * ((ROWS % 20 > 12) & (COLUMNS % 20 > 12))[:100, :100]
    notes = [finding for finding in accept(ground, tmp_path).findings if finding.code == "object"]
    assert ["more objects" in note.message for note in notes] == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "ground_name", ["ISPRS 11, 1 m", "ISPRS 53, 1 m", "Gothenburg, 1 m terrain", "Andes, 30 m ASTER"]
)
def test_real_ground_has_no_spike_that_fails_and_no_object(data, tmp_path, ground_name):
    ground = Ground.named(ground_name, data)
    result = accept(ground, tmp_path, 200)
    assert not told(result, ground, "spike", "fail") | told(result, ground, "object")


@pytest.mark.slow
def test_the_objects_of_a_real_city_stand_above_its_terrain(data, tmp_path):
    surface, terrain = (Ground.named(f"Gothenburg, 1 m {kind}", data) for kind in ("surface", "terrain"))
    places = told(accept(surface, tmp_path, 111), surface, "object")
    assert len(places) >= 15
    assert np.mean([(surface.z - terrain.z)[place] > 2 for place in places]) >= 0.9
