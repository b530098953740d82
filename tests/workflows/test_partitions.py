"""Points that are cut into partitions give the figures and the rows of the whole."""

import pickle
import struct

import dask.array
import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

import demcompare
from demcompare import InputError
from demcompare.align.polygons import PolygonLayer
from demcompare.engine.engine import Engine
from demcompare.engine.executors import Threads
from demcompare.geo.window import Window
from demcompare.inputs.checks import Checks
from demcompare.io import tables
from demcompare.io.features import clouds, parquet, point_tables
from demcompare.io.features.point_source import Columns
from demcompare.io.features.points import holds_points, open_points
from demcompare.options.fields import checked
from demcompare.stats.tally import Rows, merge, pack, unpack
from demcompare.workflows.points import checkpoints, holding, listing, partitions, passes
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.survey import PointSurvey, checking
from tests import plain
from tests.making import CELL, NORTH, WEST, codes, hills, labelled, write, write_tiles
from tests.workflows.test_points import DEM, TABLES, assess, errors, write_cloud

COUNT = 6000
_chance = np.random.default_rng(2)
X, Y = np.round(WEST + np.linspace(5, 415, COUNT), 3), np.round(NORTH - _chance.uniform(5, 295, COUNT), 3)
Z = np.round(hills(X, Y) + _chance.normal(0.05, 0.3, COUNT), 3)
DH = errors(X, Y, Z)
COVER = np.where(np.arange(COUNT) % 2000 == 1999, "reed", np.where(X > WEST + 330, "forest", "open"))


@pytest.fixture
def cut(monkeypatch):
    monkeypatch.setattr(clouds, "_IN_A_PARTITION", 500)
    monkeypatch.setattr(parquet, "BATCH", 500)
    monkeypatch.setattr(point_tables, "BATCH", 500)
    monkeypatch.setattr(point_tables, "_BYTES_IN_A_PARTITION", 15_000)


def source_as(form, folder):
    table = pd.DataFrame({"x": X, "y": Y, "z": Z, "cover": COVER})
    if form == "csv":
        table.to_csv(folder / "p.csv", index=False)
    elif form == "parquet":
        pq.write_table(pa.Table.from_pandas(table), folder / "p.parquet", row_group_size=250)
    elif form == "las":
        write_cloud(folder / "p.las", X, Y, Z, np.full(COUNT, 2))
    return table if form == "frame" else folder / f"p.{form}"


def rows_read(path):
    source = open_points(path, Columns())
    batches = list(source.batches())
    columns = [name for name in ("x", "y", "z", "names") if getattr(batches[0], name) is not None]
    table = {name: np.concatenate([getattr(batch, name) for batch in batches]) for name in columns}
    return pd.DataFrame(table), len(source.partitions)


AWKWARD = {
    "line breaks in names": "".join(
        f'"P{i}\n1,2,3\nb",{i},{i},5\n' if i % 11 == 0 else f'"P,{i}",{i},{i},5\n' for i in range(1, 90)
    ),
    "carriage returns alone": "".join(f"P{i},{i},{i},5\r" for i in range(90)),
    "files joined end to end": "".join(f"\ufeffQ{i},{i},{i},5\n\n# more\nname,x,y,z\nmean,1,2,3\n" for i in range(40)),
    "blank rows": "A,1,2,3\n" + "\n" * 400 + ",,,\n" * 90 + "B,4,5,6",
}
TEXTS = TABLES | {name: ('"A title\nname,x,y,z\n' + rows, "utf-8-sig") for name, rows in AWKWARD.items()}


@pytest.mark.parametrize("form", TEXTS)
def test_a_table_in_tiny_partitions_has_the_rows_of_the_whole(tmp_path, monkeypatch, form):
    (tmp_path / "p.csv").write_bytes(TEXTS[form][0].encode(TEXTS[form][1]))
    whole, _ = rows_read(tmp_path / "p.csv")
    monkeypatch.setattr(tables, "_PLAIN_LINES_BEFORE_A_CUT", 3)
    for size in (41, 150):
        monkeypatch.setattr(point_tables, "_BYTES_IN_A_PARTITION", size)
        rows, count = rows_read(tmp_path / "p.csv")
        pd.testing.assert_frame_equal(rows, whole)
        assert (count > 3) == (TEXTS[form][1] != "utf-16")


def test_a_cut_inside_a_long_quoted_field_is_refused(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text("name,x,y,z\n" + "A,1,2,3\n" * 9 + '"B' + "\nC,1,2,3" * 300 + '",4,5,6\n')
    monkeypatch.setattr(point_tables, "_BYTES_IN_A_PARTITION", 200)
    with pytest.raises(InputError, match="cannot be read as a table"):
        rows_read(tmp_path / "p.csv")


def test_a_laz_file_is_cut_between_its_chunks(tmp_path, cut):
    x = WEST + np.arange(120_000) / 1000
    rows, count = rows_read(write_cloud(tmp_path / "p.laz", x, x * 0 + NORTH, x * 0 + 1, np.full(len(x), 2)))
    assert count == 3
    np.testing.assert_array_equal(rows.x, laspy.read(tmp_path / "p.laz").x)


@pytest.mark.parametrize("form", ["csv", "parquet", "las", "frame"])
def test_partitions_give_the_figures_and_the_rows_of_the_whole(tmp_path, request, form):
    points, options = source_as(form, tmp_path), {} if form == "las" else {"class_field": "cover"}
    whole = assess(points, output=tmp_path / "whole", **options)
    request.getfixturevalue("cut")
    assert len(open_points(points, Columns()).partitions) > 9
    for residuals in (None, True):
        result = assess(points, output=tmp_path / "cut", workers=3, residuals=residuals, **options)
        assert result.to_dict() | {"settings": 0} == whole.to_dict() | {"settings": 0}
        assert (tmp_path / "cut/residuals.csv").read_bytes() == (tmp_path / "whole/residuals.csv").read_bytes()
        assert not list((tmp_path / "cut").glob(".residuals*"))
    plain.check_statistics(result.overall, DH, exact=True)
    assert [point.name for point in result.worst_points] == [str(i + 1) for i in np.argsort(-np.abs(DH))[:50]]


def test_classes_that_the_first_look_missed(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(passes, "MOST_HELD", 100)
    monkeypatch.setattr(checkpoints, "MOST_CHECKPOINTS", 100)
    points, options = source_as("csv", tmp_path), {"class_field": "cover", "vegetated": ["reed", "forest"]}
    result = assess(points, by="class", sigma_spec=0.3, workers=3, **options)
    assert [own.value for own in result.classes] == ["forest", "open", "reed"]
    for own, group in zip(result.classes, result.by.groups, strict=True):
        plain.check_statistics(own, DH[own.value == COVER])
        assert (group.of, group.n) == ({"class": own.value}, own.n)
    assert result.standards.asprs.vegetated_n == (COVER != "open").sum()
    assert result.tests.quantile_test.statistic == (np.abs(DH[COVER == "open"]) < 0.3).sum()


def test_a_task_has_only_its_tiles_and_wrong_bounds_change_no_figure(tmp_path, monkeypatch):
    write_tiles(tmp_path / "tiles", DEM, 23)
    (tmp_path / "clouds").mkdir()
    for number, part in enumerate(np.array_split(np.arange(COUNT), 6)):
        path = write_cloud(tmp_path / f"clouds/{number}.las", X[part], Y[part], Z[part], np.full(len(part), 2))
    content = bytearray(path.read_bytes())
    struct.pack_into("<4d", content, 179, WEST + 20, WEST, NORTH, NORTH - 20)
    path.write_bytes(content)
    given, summarise = [], partitions._Task.summarise

    def counting(task, *rest):
        given.append((task.number, len(task.lookups[0].stack["dem"].placements[0].tile_set.tiles)))
        return summarise(task, *rest)

    monkeypatch.setattr(partitions._Task, "summarise", counting)
    plain.check_statistics(assess(tmp_path / "clouds", tmp_path / "tiles").overall, DH, exact=True)
    tiles = len(list((tmp_path / "tiles").rglob("*.tif")))
    assert given[-1] == (5, tiles)
    assert max(count for _, count in given[:-1]) < tiles / 2


def test_few_errors_in_one_corner_of_a_large_cloud_are_exact(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(passes, "MOST_HELD", 300)
    monkeypatch.setattr(listing, "_LISTED_UP_TO", 300)
    monkeypatch.setattr(holding, "_ALWAYS_SENT", 0)
    monkeypatch.setattr(Engine, "in_process", False)
    path = write_cloud(tmp_path / "p.las", X, Y, Z, np.where(np.arange(COUNT) >= COUNT - 280, 2, 5))
    result = assess(path, class_field="classification", exact=False)
    plain.check_statistics(result.classes[0], DH[-280:], exact=True)
    np.testing.assert_allclose(result.to_geopandas().dh, DH[-280:], atol=1e-8)
    pickle.loads(pickle.dumps(result)).save(tmp_path / "saved")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "saved/residuals.csv").dh, DH[-280:], atol=1e-8)


@pytest.mark.slow
def test_partitions_on_worker_processes(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(passes, "MOST_HELD", 100)
    points, dem = source_as("parquet", tmp_path), write(tmp_path / "dem.tif", DEM)
    result = assess(points, dem, class_field="cover", residuals=True, processes=2, output=tmp_path / "out")
    plain.check_statistics(result.overall, DH, exact=True)
    listed = pd.read_csv(tmp_path / "out/residuals.csv")
    assert (listed.name.tolist(), listed["class"].tolist()) == (list(range(1, COUNT + 1)), COVER.tolist())


def test_a_stopped_run_lists_every_point(tmp_path, monkeypatch, cut):
    monkeypatch.setattr("demcompare.engine.engine._WORK_PER_SAVE", 0)
    points, options = source_as("csv", tmp_path), {"class_field": "cover", "residuals": True, "workers": 1}
    expected, account, calls = assess(points, output=tmp_path / "whole", **options), passes._account, []

    def failing_once(block, *rest):
        calls.append(block.partition)
        if len(calls) == 9:
            raise InputError("The disk is gone.")
        return account(block, *rest)

    monkeypatch.setattr(passes, "_account", failing_once)
    with pytest.raises(InputError, match="gone"):
        assess(points, output=tmp_path / "out", resume=True, **options)
    result = assess(points, output=tmp_path / "out", resume=True, **options)
    assert result.to_dict() | {"settings": 0} == expected.to_dict() | {"settings": 0}
    assert (tmp_path / "out/residuals.csv").read_bytes() == (tmp_path / "whole/residuals.csv").read_bytes()
    assert calls.count(calls[0]) < 2 * calls[:9].count(calls[0])


def test_a_dask_array_is_not_given_to_a_task_whole(tmp_path, cut):
    computed, size = [], 6000

    def chunk(block_info):
        computed.append(block_info[None]["chunk-location"])
        return np.zeros((1000, 1000), "f4")

    dem = labelled(np.broadcast_to(np.float32(0), (size, size)))
    dem = dem.copy(
        data=dask.array.map_blocks(chunk, chunks=((1000,) * 6,) * 2, dtype="f4", meta=np.empty((0, 0), "f4"))
    )
    assert assess(source_as("csv", tmp_path), dem, dem_nodata="none").overall.mean == pytest.approx(-Z.mean())
    assert set(computed) == {(0, 0)}


@pytest.mark.parametrize("held", [COUNT, 100])
def test_ranking_and_tiles_at_partitions(tmp_path, monkeypatch, cut, held):
    monkeypatch.setattr(passes, "MOST_HELD", held)
    points, exact = source_as("las", tmp_path), held == COUNT
    models = [write(tmp_path / f"{offset}.tif", DEM + offset) for offset in (40, 0)]
    ranking = demcompare.rank(models, reference=points, square=150, report=False)
    for model, offset in zip(ranking.models, (0, 40), strict=True):
        plain.check_statistics(model.overall, errors(X, Y, Z, DEM + offset), exact=exact)
    half = DEM.shape[1] // 2
    heights = DEM + np.float32(30) * (np.arange(DEM.shape[1]) >= half)
    write_tiles(tmp_path / "tiles", heights, half)
    tiles = demcompare.accept(tmp_path / "tiles", points=points, report=False).tables()["tiles"]
    columns, rows, dh = (X - WEST) / CELL, (NORTH - Y) / CELL, errors(X, Y, Z, heights)
    inner = (np.abs(columns % half - half / 2) <= half / 2 - 0.499) & (
        np.abs(rows % half - half / 2) <= half / 2 - 0.499
    )
    expected = pd.Series(dh[inner]).groupby([rows[inner] // half, columns[inner] // half]).median()
    assert sorted(tiles["median"].dropna()) == pytest.approx(sorted(expected), abs=1e-6 if exact else 0.01)


def test_checks_get_the_heights_before_a_change_of_datum(tmp_path, monkeypatch):
    geoid = write(tmp_path / "geoid.tif", np.full(DEM.shape, 40.0))
    dem = np.where(np.arange(DEM.shape[1]) < 50, 7, DEM)
    given = {"dem": labelled(dem), "points": source_as("frame", tmp_path)}
    options = checked(PointsOptions, given | {"dem_vertical": "ellipsoid", "reference_vertical": geoid})
    survey, seen = PointSurvey.open(options.dem, options.points, options), []
    monkeypatch.setattr(Checks, "add_samples", lambda self, samples: seen.append(samples))
    runner = partitions.PartitionRunner(Engine(Threads(1)), survey.source, [survey.lookup], ())
    runner.carry("", [checking([survey])])
    ((heights, _, flat), (own, _, _)), some = seen[0].values(), slice(None, None, 2)
    np.testing.assert_allclose([heights - own, own], [errors(X, Y, Z, dem)[some], Z[some]], atol=1e-4)
    np.testing.assert_array_equal(flat, np.flatnonzero(X[some] < WEST + 49 * CELL))


def test_repeated_points_in_different_partitions(tmp_path, cut):
    table = source_as("frame", tmp_path)[::5]
    assert "repeated-points" in codes(assess(pd.concat([table, table[:1]])))


def test_rows_merge_in_any_order_and_are_saved():
    ranks, names = np.random.default_rng(0).integers(0, 9, 60), np.array([f"ø{i}" for i in range(60)], object)
    parts = [
        {
            "best": Rows.from_columns(keys, [ranks[keys], names[keys]], 10, ranks[keys]),
            "all": Rows.from_columns(keys, [names[keys]], 60),
            "too many": Rows.from_columns(keys, [ranks[keys]], 59),
        }
        for keys in np.arange(60).reshape(-1, 6).T
    ]
    for merged in (merge(*parts), merge(unpack(pack(merge(*parts[:1:-1]))), *parts[:2])):
        assert merged["best"].by_rank().texts[:, 0].tolist() == names[np.argsort(ranks, kind="stable")[:10]].tolist()
        assert (merged["all"].texts[:, 0].tolist(), len(merged["too many"].keys)) == (names.tolist(), 0)


def test_many_polygons_at_points(monkeypatch):
    monkeypatch.setattr("demcompare.align.polygons._MOST_PAIRS", 500)
    chance = np.random.default_rng(0)
    polygons = shapely.buffer(shapely.points(chance.uniform(0, 100, (200, 2))), chance.uniform(0.2, 9, 200))
    layer = pickle.loads(pickle.dumps(PolygonLayer.of(polygons, np.arange(200), Window(0, 100, 0, 100))))
    x, y = chance.uniform(20, 90, (2, 3000))
    inside = shapely.intersects_xy(polygons[:, None], x, y)
    np.testing.assert_array_equal(layer.at(x, y), np.where(inside.any(axis=0), inside.argmax(axis=0), np.nan))


def test_a_url_holds_points_by_its_name():
    assert [holds_points(f"http://127.0.0.1:9/{name}?key=1") for name in ("a.csv", "a.laz", "a.tif")] == [
        True,
        True,
        False,
    ]
