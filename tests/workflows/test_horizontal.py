"""Horizontal accuracy, against moves that are known."""

import geopandas
import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.features
import shapely
from rasterio import Affine
from shapely import affinity

import demcompare
from tests import towns
from tests.making import CRS, NORTH, WEST, codes, command, labelled, write, write_features, write_tiles

SHIFT = (-0.47, -0.07)


@pytest.fixture(scope="module")
def town():
    return towns.town()


@pytest.fixture(scope="module")
def files(town, tmp_path_factory):
    return town.write(tmp_path_factory.mktemp("town"))


def layer(folder, name):
    meta, _, encoded, values = pyogrio.raw.read(folder / "buildings.gpkg", layer=name)
    columns = dict(zip(meta["fields"], values, strict=True)) | {"geometry": shapely.from_wkb(encoded)}
    return {key: column[np.argsort(columns["building"], kind="stable")] for key, column in columns.items()}


def mean(result):
    return np.array([result.horizontal.east.mean, result.horizontal.north.mean])


def projected(polygons, crs):
    transformer = pyproj.Transformer.from_crs(CRS, crs, always_xy=True)
    return shapely.transform(polygons, transformer.transform, interleaved=False)


@pytest.mark.parametrize("own_filter", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"terrain": towns.rolling, "seed": 1},
        {"samples": 3},
        {"samples": 3, "pooling": np.max},
        {"shift": (3, -2.5)},
    ],
    ids=["points", "hilly", "averaged", "highest", "far"],
)
def test_the_shift_of_a_town_is_recovered(tmp_path, kind, own_filter):
    town = towns.town(**kind)
    dsm, footprints, dtm = town.write(tmp_path)
    result = demcompare.horizontal(dsm, footprints, dtm=None if own_filter else dtm, output=tmp_path / "out")
    assert np.hypot(*(mean(result) - kind.get("shift", SHIFT))) < 0.05
    assert np.hypot(result.horizontal.east.std, result.horizontal.north.std) < 0.2 * 1.6
    used, dropped = layer(tmp_path / "out", "buildings"), layer(tmp_path / "out", "dropped")
    assert town.standing[used["feature"]].all()
    assert len(used["feature"]) == result.horizontal.n >= 0.75 * town.standing.sum()
    assert set(dropped["reason"][~town.standing[dropped["feature"]]]) == {"not-standing"}


def test_figures_sites_and_corners_agree_with_the_geopackage(tmp_path, town, files):
    halves = [shapely.box(WEST + x, NORTH - 400, WEST + x + 200, NORTH) for x in (0, 200)]
    sites = write_features(
        tmp_path / "sites.geojson", projected(halves, 4326), "EPSG:4326", name=["West", "Øst"], n=[1, 2]
    )
    done = command("horizontal", *files[:2], "--dtm", files[2], "--sites", sites, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    result, used, corners = demcompare.load(tmp_path), layer(tmp_path, "buildings"), layer(tmp_path, "corners")
    assert [site.name for site in result.horizontal.sites] == ["West", "Øst"]
    west = used["feature"] % 10 < 5
    for found, rows in zip([result.horizontal, *result.horizontal.sites], [west | ~west, west, ~west], strict=True):
        east, plane = used["east"][rows], np.hypot(used["east"], used["north"])[rows]
        assert found.n == rows.sum() == sum(found.plane.histogram.counts) + found.plane.histogram.above
        assert (found.east.mean, found.east.std) == pytest.approx((east.mean(), east.std(ddof=1)))
        assert found.east.nmad == pytest.approx(1.4826 * np.median(np.abs(east - np.median(east))))
        assert (found.plane.mean, found.plane.max) == pytest.approx((plane.mean(), plane.max()))
        assert found.nssda == pytest.approx(1.7308 * np.sqrt(np.mean(plane**2)))
        assert f"{found.plane.rmse:.3f}" in done.stdout
    assert "not made with the help" in done.stdout
    assert sorted(each.east for each in result.sample) == sorted(used["east"])
    on_map = shapely.get_coordinates(corners["geometry"]) - np.column_stack([corners["east"], corners["north"]])
    assert (
        shapely.distance(shapely.points(on_map), shapely.multipoints(shapely.get_coordinates(town.footprints))).max()
        < 1e-6
    )
    four = np.bincount(corners["building"])[used["building"]] == 4
    assert four.mean() > 0.9
    over_corners = np.bincount(corners["building"], corners["east"])[used["building"]] / 4
    assert np.median(np.abs(over_corners - used["east"])[four]) < 0.02


@pytest.mark.parametrize("own_filter", [False, True])
def test_any_block_size_gives_the_same_result(tmp_path, town, files, own_filter):
    options = {"max_object_size": 40} if own_filter else {"dtm": files[2]}
    whole = demcompare.horizontal(*files[:2], **options)
    tiles = write_tiles(tmp_path, town.dsm, 90, town.transform)
    for source, chunk in ((tiles, 64), (labelled(town.dsm, town.transform).chunk(100), 101)):
        blocks = demcompare.horizontal(source, files[1], chunk=chunk, workers=2, **options)
        assert blocks.buildings == whole.buildings
        assert mean(blocks) == pytest.approx(mean(whole), abs=1e-9)
        assert [each.x for each in blocks.sample] == pytest.approx([each.x for each in whole.sample], abs=1e-6)
    assert demcompare.horizontal(*files[:2], chunk=64, **options).horizontal == whole.horizontal


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_footprints_are_read_in_batches_and_missing_tiles_are_told(tmp_path, town, files, monkeypatch, suffix):
    monkeypatch.setattr("demcompare.workflows.horizontal.footprints._BATCH", 25)
    tiles = write_tiles(tmp_path / "tiles", town.dsm, 125, town.transform, skip=[(0, 0)])
    footprints = write_features(tmp_path / f"map.{suffix}", town.footprints)
    demcompare.horizontal(tiles, footprints, dtm=files[2], chunk=64, output=tmp_path)
    used, dropped = layer(tmp_path, "buildings"), layer(tmp_path, "dropped")
    missing = np.array([row < 5 and column < 5 for row, column in np.ndindex(10, 10)])
    np.testing.assert_array_equal(dropped["feature"][dropped["reason"] == "no-data"], np.flatnonzero(missing))
    np.testing.assert_array_equal(used["feature"], np.flatnonzero(town.standing & ~missing))


def test_buildings_keep_the_index_and_the_columns_of_the_footprints(tmp_path, town, files):
    shapes = [None, shapely.box(0, 0, 9, 9), shapely.multipolygons(town.footprints[:2]), *town.footprints[:1:-1]]
    numbers = np.arange(len(shapes))
    frame = geopandas.GeoDataFrame({"floors": numbers}, [f"B{number}" for number in numbers], geometry=shapes, crs=CRS)
    result = demcompare.horizontal(files[0], frame, dtm=files[2], output=tmp_path / "out", report=False)
    table = result.to_geopandas()
    assert len(table) == result.horizontal.n
    assert list(table.floors) == list(frame.floors[table.index])
    assert shapely.contains(frame.geometry[table.index].to_numpy(), table.centroid.to_numpy()).all()


def test_a_terrain_model_of_depths(tmp_path, town, files):
    with rasterio.open(files[2]) as heights:
        depths = write(tmp_path / "depths.tif", -heights.read(1), town.transform)
    found = demcompare.horizontal(*files[:2], dtm=depths, dtm_positive="down")
    assert found.horizontal == demcompare.horizontal(*files[:2], dtm=files[2]).horizontal


@pytest.mark.slow
def test_on_a_cluster(tmp_path, files):
    import distributed

    alone = demcompare.horizontal(*files[:2]), demcompare.ground(files[0], output=tmp_path)
    with distributed.Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        assert demcompare.horizontal(*files[:2], chunk=128).horizontal == alone[0].horizontal
        assert demcompare.ground(files[0], output=tmp_path).ground == alone[1].ground


def test_terraces_courtyards_and_every_reason(tmp_path):
    def box(x, y, width, height, angle=20):
        placed = affinity.rotate(
            shapely.box(x, y, x + width, y + height), angle, origin=(x // 100 * 100, y // 100 * 100)
        )
        return affinity.translate(placed, WEST + 30, NORTH - 300)

    terrace = [box(7.02 * i, 10, 7, 10) for i in range(12)]
    court = [box(100, 10, 60, 50).difference(box(112, 22, 36, 26))]
    row = [box(25 * i, 270, 25, 10, 0) for i in range(22)]
    names = ["too-small", "few-returns", "not-standing", "trees", "walls-in-voids", "outline-differs", "masked"]
    odd = {
        name: box(100 * (i % 4) + 20, 110 + 40 * (i // 4), *((4, 4) if i == 0 else (20, 14)))
        for i, name in enumerate(names)
    }
    built = [
        shapely.union_all(terrace).buffer(0.3),
        *court,
        *row,
        *(odd[name] for name in names if name != "not-standing"),
    ]
    transform = Affine(1, 0, WEST, 0, -1, NORTH)

    def cells(*polygons):
        return (
            rasterio.features.rasterize(
                [affinity.translate(each, 0.8, -0.3) for each in polygons], (300, 600), transform=transform
            )
            > 0
        )

    chance = np.random.default_rng(0)
    dsm = np.where(cells(*built, odd["outline-differs"].buffer(2.6, join_style="mitre")), 18, 10).astype("float32")
    dsm[cells(odd["few-returns"]) & (chance.random(dsm.shape) < 0.8)] = np.nan
    dsm[cells(odd["walls-in-voids"].buffer(3)) & ~cells(odd["walls-in-voids"])] = np.nan
    dsm += cells(odd["trees"]) * chance.uniform(0, 12, dsm.shape).astype("float32")
    others = [box(565, 200, 30, 20, 0), box(5000, 0, 20, 20), shapely.Point(WEST, NORTH), None]
    result = demcompare.horizontal(
        write(tmp_path / "dsm.tif", dsm, transform),
        write_features(tmp_path / "map.gpkg", [*terrace, *court, *row, *odd.values(), *others]),
        # As some national DTMs are, void under the buildings.
        dtm=labelled(np.where(dsm > 10, np.nan, np.float32(10)), transform),
        exclude=write_features(tmp_path / "mask.gpkg", [odd["masked"].buffer(5)]),
        chunk=64,
        output=tmp_path,
    )
    used, dropped = layer(tmp_path, "buildings"), layer(tmp_path, "dropped")
    assert used["footprints"].tolist() == [12, 1]
    assert used["walls"].tolist() == [4, 8]
    np.testing.assert_allclose([used["east"], used["north"]], [[0.8, 0.8], [-0.3, -0.3]], atol=0.1)
    assert used["offset"] == pytest.approx([0.3, 0], abs=0.1)
    assert dropped["reason"].tolist() == ["too-large"] * 22 + names + ["no-data"]
    assert (result.inputs.footprints.outside, result.inputs.footprints.unusable) == (1, 2)
    assert "few-buildings" in codes(result)


def test_walls_along_the_grid_are_flagged_and_count(tmp_path, files):
    dsm, footprints, dtm = towns.town(6, turned=False).write(tmp_path)
    result = demcompare.horizontal(dsm, footprints, dtm=dtm)
    assert result.buildings.axis_parallel == result.horizontal.n > 25
    assert "axis-parallel" in codes(result)
    assert demcompare.horizontal(*files[:2], dtm=files[2]).buildings.axis_parallel < 25


@pytest.mark.parametrize("form", ["feet", "lon-lat", "south-up", "voids"])
def test_other_grids(tmp_path, town, files, form):
    dsm, transform, crs, footprints, options = town.dsm.copy(), town.transform, CRS, files[1], {}
    if form == "feet":
        crs, options = "+proj=utm +zone=32 +ellps=GRS80 +units=ft", {"dem_unit": "ft"}
        dsm, transform = dsm / 0.3048, Affine(*(np.array(transform[:6]) / 0.3048))
    elif form == "lon-lat":
        # On the central meridian the two grids are parallel. Longitudes run to 360, and those of the map to 180.
        (west, north), (east, south) = shapely.get_coordinates(
            projected(shapely.points([(WEST, NORTH), (WEST + 400, NORTH - 400)]), 4258)
        )
        crs, transform = "EPSG:4258", Affine((east - west) / 250, 0, west + 180, 0, (south - north) / 250, north)
        moved = shapely.transform(projected(town.footprints, 4258), lambda points: points - (180, 0))
        footprints = write_features(tmp_path / "map.gpkg", moved, crs)
    elif form == "south-up":
        dsm, transform = dsm[::-1], Affine(1.6, 0, WEST, 0, 1.6, NORTH - 400)
    else:
        dsm[np.random.default_rng(0).random(dsm.shape) < 0.1] = -9999
    result = demcompare.horizontal(write(tmp_path / "dsm.tif", dsm, transform, crs), footprints, **options)
    assert mean(result) == pytest.approx(SHIFT, abs=0.05)
    assert result.horizontal.n > 80
    assert ("undeclared-nodata" in codes(result)) == (form == "voids")


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_footprints_in_another_crs_or_in_none(tmp_path, town, files):
    expected = mean(demcompare.horizontal(*files[:2], dtm=files[2]))
    bare = write_features(tmp_path / "map.shp", projected(town.footprints, 25833), None)
    with pytest.raises(demcompare.InputError, match="footprints_crs"):
        demcompare.horizontal(files[0], bare)
    assert mean(demcompare.horizontal(files[0], bare, dtm=files[2], footprints_crs=25833)) == pytest.approx(
        expected, abs=1e-3
    )
    assert "assumed-crs" in codes(
        demcompare.horizontal(files[0], write_features(tmp_path / "own.shp", town.footprints, None))
    )


def test_digitised_corners_get_the_same_figures(tmp_path, files):
    chance = np.random.default_rng(0)
    mapped = chance.uniform(20, 380, (6, 4, 2)).round(2) * (1, -1) + (WEST, NORTH)
    errors = chance.normal(SHIFT, 0.4, mapped.shape).round(2)
    lines = ["Site;Building;Map X;Map Y;DSM X;DSM Y", "Aalborg;9;500010,00;6199990,00;;"]
    for building, corner in np.ndindex(6, 4):
        numbers = (*mapped[building, corner], *(mapped + errors)[building, corner])
        site = "Aalborg" if building < 3 else "Århus"
        lines.append(f"{site};{building % 3};" + ";".join(f"{each:.2f}" for each in numbers).replace(".", ","))
    (tmp_path / "pairs.csv").write_text("\n".join(lines), encoding="cp1252")
    result = demcompare.horizontal(files[0], tmp_path / "pairs.csv", output=tmp_path / "out")
    each = errors.mean(axis=1)
    assert mean(result) == pytest.approx(each.mean(axis=0), abs=1e-6)
    assert result.horizontal.plane.rmse == pytest.approx(np.sqrt((each**2).sum(axis=1).mean()))
    assert [(site.name, site.n) for site in result.horizontal.sites] == [("Aalborg", 3), ("Århus", 3)]
    assert result.horizontal.sites[1].north.std == pytest.approx(each[3:, 1].std(ddof=1))
    assert layer(tmp_path / "out", "buildings")["east"] == pytest.approx(each[:, 0], abs=1e-6)
    assert "rows-left-out" in codes(result)
    assert demcompare.load(tmp_path / "out") == result


def test_refusals(tmp_path, town, files):
    dsm, footprints, dtm = files
    (tmp_path / "pairs.csv").write_text("x1,y1,x2,y2\n1,2,3,4\n")
    far = write(tmp_path / "far.tif", town.dtm, Affine(1.6, 0, WEST + 9000, 0, -1.6, NORTH))
    cases = {
        "not-standing": (dtm, footprints, {}),
        "beyond-max-shift": (
            write(tmp_path / "moved.tif", town.dsm, Affine(1.6, 0, WEST + 7, 0, -1.6, NORTH)),
            footprints,
            {},
        ),
        "do not overlap": (dsm, footprints, {"dtm": far}),
        "dtm_crs": (dsm, footprints, {"dtm": write(tmp_path / "bare.tif", town.dtm, town.transform, None)}),
        "no polygons": (dsm, write_features(tmp_path / "points.gpkg", shapely.centroid(town.footprints)), {}),
        "footprints_crs": (dsm, footprints, {"footprints_crs": 4326}),
        "not a vector file": (dsm, tmp_path / "missing.gpkg", {}),
        "dem_x": (dsm, tmp_path / "pairs.csv", {}),
        "site_field": (dsm, footprints, {"sites": footprints, "site_field": "town"}),
    }
    for message, (*inputs, options) in cases.items():
        with pytest.raises(demcompare.InputError, match=message):
            demcompare.horizontal(*inputs, output=tmp_path / "out", **options)
    assert not list((tmp_path / "out").iterdir())
    with pytest.raises(demcompare.InputError, match="overwrite"):
        demcompare.horizontal(dsm, write_features(tmp_path / "buildings.gpkg", town.footprints), output=tmp_path)


@pytest.mark.parametrize("own_filter", [False, True])
def test_a_move_of_gothenburg_is_recovered(data, own_filter):
    def measured(dx, dy):
        models = []
        for name in ("DSM", "DEM"):
            with rasterio.open(data / f"gothenburg/{name}_KRbig.tif") as raster:
                a, b, c, d, e, f = raster.transform[:6]
                models.append(labelled(raster.read(1), Affine(a, b, c + dx, d, e, f + dy), raster.crs))
        return demcompare.horizontal(
            models[0], data / "gothenburg/buildings.shp", dtm=None if own_filter else models[1]
        )

    still = measured(0, 0)
    assert still.horizontal.n >= 12
    assert np.hypot(*mean(still)) < 0.15
    assert np.hypot(*(mean(measured(1.3, -0.7)) - mean(still) - (1.3, -0.7))) < 0.03


@pytest.mark.parametrize("cell", [0.5, 1.0])
def test_a_move_of_real_lidar_is_recovered(tmp_path, data, cell):
    cloud = data / "delft/ahn3_cropped_2.laz"
    footprints = write_features(tmp_path / "map.gpkg", towns.lidar_footprints(cloud), "EPSG:28992")
    for shift in ((0, 0), (0.7, -0.4), (-1.2, 0.85)):
        result = demcompare.horizontal(labelled(*towns.gridded_lidar(cloud, cell, shift), "EPSG:28992"), footprints)
        assert result.horizontal.n >= 4
        assert np.hypot(*(mean(result) - shift)) < 0.1


def test_requirements_and_the_report(tmp_path):
    rows = [
        f"{site},{WEST + 9 + i + 0.3},{NORTH - 9 - 0.4 * i},{WEST + 9 + i},{NORTH - 9}"
        for i, site in enumerate(["a/<b>", "c"])
    ]
    (tmp_path / "pairs.csv").write_text("\n".join(["site,dem_x,dem_y,map_x,map_y", *rows]))
    inputs = write(tmp_path / "dsm.tif", np.zeros((20, 20))), tmp_path / "pairs.csv"
    rules = ["rmse<0.42", "site[c].plane.max<0.4", "abs(east.mean)<=0.31"]
    done = command(
        "horizontal", *inputs, "-o", tmp_path / "out", "--figures", "svg", *(f"--require={rule}" for rule in rules)
    )
    assert done.returncode == 3, done.stderr
    outcomes = demcompare.load(tmp_path / "out").requirements
    assert [each.passed for each in outcomes] == [True, False, True]
    assert [each.value for each in outcomes] == pytest.approx([0.17**0.5, 0.5, 0.3])
    assert "East errors, a/&lt;b&gt;" in (tmp_path / "out/report.html").read_text()
    assert len(list((tmp_path / "out/figures").iterdir())) == 10
