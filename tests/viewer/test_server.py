"""What the viewer's server answers, what it saves, and what it refuses."""

import contextlib
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import demcompare
from demcompare.catalogue.viewing import viewing_of
from tests.deliveries import Delivery, only
from tests.making import NORTH, WEST, pair, write, write_features
from tests.report.results import DEM, MARKUP, REFERENCE, box
from tests.viewer.serving import Client, serving
from tests.workflows.test_series import DATES, ZONE, heights, written

SIZE = 128


def place(row, column):
    return {"x": WEST + 2 * column + 0.6, "y": NORTH - 2 * row - 1.7}


def spiked(root, **options):
    tiles = Delivery(root, (2, 2))
    tiles.z[20, 30] += 24
    tiles.z[70:72, 10:13] = np.nan
    tiles.put(0, 0), tiles.put(1, 0)
    return tiles, tiles.accept(reference=tiles.reference(), output=root / "out", **options)


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    tiles, result = spiked(root := tmp_path_factory.mktemp("viewed"))
    with serving(root / "out") as client:
        yield tiles, result, client


def rows_of(folder):
    with open(folder / "review.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_cell_has_its_own_values(shown):
    tiles, _, client = shown
    for row, column in ((20, 30), (20, 31), (63, 64), (127, 127)):
        cell, z, truth = client.json("cell", **place(row, column)), tiles.z[row, column], tiles.truth[row, column]
        assert [cell["dem"], cell["reference"], cell["dh"]] == pytest.approx([z, truth, z - truth], abs=2e-5)
        assert (cell["x"], cell["y"]) == (WEST + 2 * column + 1, NORTH - 2 * row - 1)
    around = tiles.z[62:65, 63:66]
    east, south = (np.array([1, 2, 1]) @ (z[:, 2] - z[:, 0]) / 16 for z in (around, around.T))
    assert client.json("cell", **place(63, 64))["slopes"]["dem"] == pytest.approx(np.hypot(east, south), abs=1e-5)
    for void in (place(70, 11), place(-1, 5), {"x": 1e9, "y": 0}):
        cell = client.json("cell", **void)
        assert (cell["dem"], cell["dh"], cell["unread"]) == (None, None, {})


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("stride", [1, 2, 4])
def test_a_pixel_is_the_mean_of_its_cells(shown, stride):
    tiles, _, client = shown
    for layer, cells in (("dem", tiles.z), ("Height differences", tiles.z - tiles.truth)):
        (values, unread), edge = client.cells(layer, stride), SIZE // stride
        expected = np.nanmean(cells.reshape(edge, stride, edge, stride), axis=(1, 3))
        np.testing.assert_allclose(values[:edge, :edge], expected, atol=1e-4)
        assert (np.isnan(values[edge:]).all(), unread) == (True, [])


@pytest.mark.parametrize("layout", [{"tiled": True, "blockxsize": 128, "blockysize": 128}, {"tiled": False}])
def test_cells_are_the_same_in_whatever_order_chunks_are_read(tmp_path, layout):
    z = np.random.default_rng(0).normal(100, 1, (300, 700)).astype("float32")
    dem = write(tmp_path / "dem.tif", z, **layout)
    demcompare.compare(dem, dem, output=tmp_path / "out", report=False)
    with serving(tmp_path / "out") as client:
        assert np.float32(client.json("cell", **place(128, 256))["dem"]) == z[128, 256]
        np.testing.assert_array_equal(client.cells("dem")[0][:300, :700], z)


def test_a_profile_has_every_cell_on_its_line(shown):
    tiles, _, client = shown
    profile = client.json("profile", x1=WEST + 1, y1=NORTH - 41, x2=WEST + 255, y2=NORTH - 41)
    lines = {line["name"]: line["values"] for line in profile["lines"]}
    assert profile["distance"] == pytest.approx(2 * np.arange(SIZE))
    assert lines["dem"] == pytest.approx(tiles.z[20], abs=1e-5)
    assert np.argmax(lines["dh"]) == 30
    assert not client.json("profile", x1=-1e9, y1=0, x2=1e9, y2=NORTH)["everyCell"]


def test_it_refuses_what_lacks_its_token_or_its_host(shown):
    client = shown[2]
    own, port = client.path, client.port
    for route in ("", "inputs", "review", "cell?x=0&y=0"):
        assert client.send(own + route, Host=f"localhost:{port}")[0] == 200
        for path in ("/", f"{own[:-2]}/", f"{own[:-1]}x/", "//", "/%C3%A6/", f"/x{own}"):
            assert client.send(path + route)[0] == 403
        for host in (f"other.invalid:{port}", "127.0.0.1", f"127.0.0.1:{port + 1}", f"127.0.0.1.other.invalid:{port}"):
            assert client.send(own + route, Host=host)[0] == 403
    assert own.strip("/").encode() not in client.send("/")[1]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        *((path, 404) for path in ("metrics.json", "../out/metrics.json", "%2e%2e/reference.tif", "review.csv")),
        *((f"cell?x={x}&y=0", 400) for x in ("", "nan", "inf", "1e300", "east")),
        ("tiles?layer=../reference.tif&stride=1&top=0&bottom=1&left=0&right=1", 404),
        *((f"tiles?layer=dem&stride={stride}&top=0&bottom=1&left=0&right=1", 404) for stride in (0, 4096)),
        *((f"tiles?layer=dem&stride=1&top=0&bottom=1&left={a}&right={b}", 404) for a, b in ((-1, 1), (0, 1e6), (1, 0))),
    ],
)
def test_it_serves_no_file_and_no_absurd_cells(shown, path, status):
    client = shown[2]
    opening = f"&opening={client.json('inputs')['opening']}" if "?" in path else ""
    assert client.send(client.path + path + opening)[0] == status


def test_a_decision_from_elsewhere_or_out_of_shape_is_not_saved(shown):
    tiles, result, client = shown
    good = {"id": only(result, "spike").id, "decision": "dismiss"}
    for origin in ("http://other.invalid", "null", f"http://127.0.0.1:{client.port + 1}"):
        assert client.post(good, Origin=origin)[0] == 403
    assert client.post(good, Sec_Fetch_Site="cross-site")[0] == client.post(good, Sec_Fetch_Site="same-site")[0] == 403
    assert client.post(good, Content_Type="text/plain")[0] == 415
    for change in ({"decision": "delete"}, {"reason": "x" * 5000}, {"file": "/tmp/x"}, {"id": 7}, {"x": float("nan")}):
        assert client.post(good | change)[0] == 400
    assert client.post(good | {"id": "aaaaa-bbbbb-ccccccc"})[0] == client.post({"decision": "confirm"})[0] == 409
    # The server may close the connection before it has all of it.
    with contextlib.suppress(ConnectionError):
        assert client.post(good | {"reason": "x" * 100_000})[0] == 400
    assert not (tiles.root / "out/review.csv").exists()


@pytest.mark.slow
def test_decisions_reach_the_next_runs_and_a_later_run_is_followed(tmp_path):
    (tiles, first), out = spiked(tmp_path), tmp_path / "out"
    with serving(out) as client:
        dismissal = {
            "id": only(first, "spike").id,
            "decision": "dismiss",
            "by": "=1+1",
            "reason": MARKUP + ',"\n\u00f8',
        }
        assert client.post(dismissal)[0] == client.post(place(100, 100) | {"decision": "confirm"})[0] == 200
        assert [row["by"] for row in rows_of(out)] == ["'=1+1", ""]
        second = tiles.accept(review=out / "review.csv", output=tmp_path / "second")
        assert second.redeliver == ["tile_1_1.tif"]
        assert only(second, "spike").review.to_dict() == {key: dismissal[key] for key in ("decision", "by", "reason")}
        tiles.accept(review=out / "review.csv", output=out)
        assert client.json("inputs")["result"] == ""
        assert b"<img src=x" not in client.get("")
        assert client.json("review")["findings"][0]["severity"] == "note"
    # The second folder's file starts with what its run had applied.
    with serving(tmp_path / "second") as client:
        client.post(place(10, 100) | {"decision": "confirm"})
    assert tiles.accept(review=tmp_path / "second/review.csv").redeliver == ["tile_0_1.tif", "tile_1_1.tif"]


@pytest.mark.slow
def test_an_own_finding_in_a_tile_that_came_again_is_undecided(tmp_path):
    tiles, first, second = Delivery(tmp_path, (2, 2)), tmp_path / "first", tmp_path / "second"
    tiles.accept(output=first)
    with serving(first) as client:
        for row in (10, 100):
            client.post(place(row, 100) | {"decision": "confirm", "reason": "A culvert"})
    tiles.lift(0.01, (1, 1))
    assert tiles.accept(review=first / "review.csv", previous=first, output=second).redeliver == ["tile_0_1.tif"]
    with serving(second) as client:
        review = client.json("review")
        assert [row["tile"] for row in review["decisions"]] == ["tile_0_1.tif"]
        (lapsed,) = review["findings"]
        assert (lapsed["tile"], client.post({"id": lapsed["id"], "decision": "confirm"})[0]) == ("tile_1_1.tif", 200)
    assert tiles.accept(review=second / "review.csv").redeliver == ["tile_0_1.tif", "tile_1_1.tif"]


@pytest.mark.slow
def test_a_result_and_its_tiles_in_a_bucket(tmp_path, bucket):
    tiles = spiked(tmp_path)[0]
    bucket.upload(tiles.folder, "tiles/")
    result = demcompare.accept(f"{bucket.url}/tiles/", output=f"{bucket.url}/out")
    with serving(f"{bucket.url}/out") as client:
        assert (b"class LiveMap" in client.get(""), client.json("inputs")["notices"]) == (True, [])
        np.testing.assert_allclose(client.cells("dem")[0][:SIZE, :SIZE], tiles.z, atol=1e-5)
        assert client.post({"id": only(result, "spike").id, "decision": "dismiss"})[0] == 200
    assert demcompare.accept(f"{bucket.url}/tiles/", review=f"{bucket.url}/out/review.csv").redeliver == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf_8_is_not_taken_for_another_tile(tmp_path):
    tiles = Delivery(tmp_path, (1, 1))
    tiles.path(0, 0).rename(tiles.folder / os.fsdecode(b"\xc6r\xf8.tif"))
    tiles.accept(output=tmp_path / "out")
    with serving(tmp_path / "out") as client:
        assert client.json("inputs")["notices"] == []


def test_a_review_that_cannot_be_written_is_told(tmp_path):
    result = spiked(tmp_path)[1]
    (tmp_path / "out/review.csv").write_text("My own notes")
    with serving(tmp_path / "out") as client:
        status, body = client.post({"id": only(result, "spike").id, "decision": "dismiss"})
    assert (status, "is no review" in json.loads(body)["error"]) == (409, True)
    assert (tmp_path / "out/review.csv").read_text() == "My own notes"


def test_tiles_that_are_damaged_gone_or_changed_are_told_and_are_no_voids(tmp_path):
    tiles = Delivery(tmp_path, (3, 3))
    tiles.path(0, 1).write_bytes(tiles.path(0, 1).read_bytes()[:3000])
    tiles.accept(reference=tiles.reference(), output=tmp_path / "out")
    os.utime(tiles.path(2, 2), (1e9, 1e9))
    with serving(tmp_path / "out") as client:
        assert client.json("inputs")["notices"] == []
        tiles.path(1, 1).unlink()
        tiles.path(1, 0).write_bytes(b"No header")
        tiles.lift(5, (2, 0))
        (notice,) = client.json("inputs")["notices"]
        assert "Gone since the run: tile_1_1.tif. Changed since the run: tile_2_0.tif, tile_1_0.tif." in notice
        assert notice.encode() in client.get("")
        unread = np.zeros((192, 192), bool)
        unread[:128, 64:128] = unread[64:128, :64] = True
        for layer in ("dem", "Height differences"):
            values, reasons = client.cells(layer)
            np.testing.assert_array_equal(np.isinf(values[:192, :192]), unread)
            assert not np.isnan(values[:192, :192]).any()
            assert [reason.split()[0] for reason in reasons] == ["tile_0_1.tif", "tile_1_0.tif", "tile_1_1.tif"]
        cell = client.json("cell", **place(70, 70))
        assert (cell["dem"], cell["unread"]["dem"]) == (None, ["tile_1_1.tif is gone."])
        (tmp_path / "reference.tif").unlink()
        cell = client.json("cell", **place(5, 5))
        assert (cell["dem"], "dh" in cell) == (pytest.approx(tiles.z[5, 5]), False)
        assert "reference.tif" in cell["notices"][0]


def test_a_comparison_whose_tile_is_gone(tmp_path):
    tiles = Delivery(tmp_path, (2, 2))
    demcompare.compare(tiles.folder, tiles.reference(), output=tmp_path / "out", report=False)
    tiles.path(0, 1).unlink(), tiles.path(1, 1).unlink()
    with serving(tmp_path / "out") as client:
        assert "tiles has changed since the run" in client.json("inputs")["notices"][0]
        values = client.cells("Height differences")[0][:SIZE, :SIZE]
        assert (np.isfinite(values[:, :64]).all(), np.isinf(values[:, 64:]).all()) == (True, True)
        shutil.rmtree(tiles.folder)
        assert b"changed or gone" in client.get("")
        assert client.send(f"{client.path}cell?x=0&y=0")[0] == 409


@pytest.mark.slow
def test_the_layers_of_change_are_the_rasters_that_it_wrote(tmp_path):
    later = write(tmp_path / "later.tif", DEM + np.float32(3), Affine(2, 0, WEST + 1.2, 0, -2, NORTH + 0.7))
    mask = write_features(tmp_path / "mask.gpkg", [box(20, 20, 80)])
    result = demcompare.change(later, write(tmp_path / "earlier.tif", REFERENCE), exclude=mask, output=tmp_path / "out")
    assert abs(result.correction.dx) > 0.5
    with serving(tmp_path / "out") as client:
        for layer, name in (("All change", "dh"), ("Sigma", "sigma")):
            with rasterio.open(tmp_path / f"out/{name}.tif") as raster:
                stored = raster.read(1, masked=True).filled(np.nan)
            np.testing.assert_allclose(client.cells(layer)[0][: len(stored), : stored.shape[1]], stored, atol=1e-6)


@pytest.mark.slow
def test_the_layers_of_series_are_the_rasters_that_it_wrote(tmp_path):
    surveys = written(tmp_path / "surveys", [heights(number, shifted=True) for number in range(4)])
    demcompare.series(surveys, zones=write_features(tmp_path / "zones.gpkg", [ZONE]), output=tmp_path / "out")
    with serving(tmp_path / "out") as client:
        for layer, name in (("Rate", "rate"), ("Standard error", "rate_se"), ("Dates", "count")):
            with rasterio.open(tmp_path / f"out/{name}.tif") as raster:
                stored = raster.read(1, masked=True).astype(float).filled(np.nan)
            values = client.cells(layer)[0][: len(stored), : stored.shape[1]]
            np.testing.assert_allclose(values, stored, atol=1e-4)
        cell = client.json("cell", x=WEST + 3 * 70.5, y=NORTH - 3 * 50.5)
    assert [cell[date] for date in DATES[:4]] == pytest.approx([heights(n)[50, 70] for n in range(4)], abs=0.5)
    assert (cell["rate"], cell["units"]["rate"]) == (pytest.approx(-0.4, abs=0.1), "m/year")


@pytest.mark.slow
def test_dh_of_a_delivery_is_that_of_the_coarser_cell_in_another_crs(tmp_path):
    import rioxarray

    tiles = Delivery(tmp_path, (2, 2))
    coarse = rioxarray.open_rasterio(tiles.reference(), masked=True).rio.reproject(4326, resolution=1e-4)
    coarse.rio.to_raster(reference := tmp_path / "coarse.tif")
    tiles.accept(reference=reference, output=tmp_path / "out")
    dh = demcompare.difference(tiles.folder, reference)
    with serving(tmp_path / "out") as client:
        cell, values = client.json("cell", **place(50, 60)), client.cells("Height differences")[0]
        at_centre = client.json("cell", x=cell["x"], y=cell["y"])
    (x,), (y,) = rasterio.warp.transform(rasterio.open(tiles.path(0, 0)).crs, 4326, [cell["x"]], [cell["y"]])
    assert at_centre["dh"] == pytest.approx(float(dh.sel(x=x, y=y, method="nearest")), abs=1e-5)
    assert values[50, 60] == pytest.approx(at_centre["dh"], abs=1e-5)
    assert (cell["dem"], cell["compared"] - cell["reference"]) == pytest.approx((tiles.z[50, 60], cell["dh"]), abs=1e-4)


@pytest.mark.slow
def test_a_delivery_across_180_degrees(tmp_path):
    z = pair(voids=False)[1][:64, :128]
    for name, west, cells in (("west", 179.9936, z[:, :64]), ("east", -180, z[:, 64:])):
        write(tmp_path / f"tiles/{name}.tif", cells, Affine(1e-4, 0, west, 0, -1e-4, -17), crs="EPSG:4326")
    demcompare.accept(tmp_path / "tiles", output=tmp_path / "out")
    view = viewing_of(tmp_path / "out").map
    vertices = view.rings(next(layer for layer in view.layers if layer.name == "Tiles").features)[0]
    assert np.ptp(vertices[:, 0].reshape(2, -1), axis=1) == pytest.approx([0.0064] * 2)
    with serving(tmp_path / "out") as client:
        for x, column in ((-179.99895, 74), (180.00105, 74), (179.99895, 53), (-180.00105, 53)):
            assert client.json("cell", x=x, y=-17.00055)["dem"] == pytest.approx(z[5, column])
            added = json.loads(client.post({"x": x, "y": -17.00055, "decision": "confirm"})[1])["decisions"][-1]
            assert added["tile"] == ("east.tif" if column > 63 else "west.tif")
        (tmp_path / "tiles/east.tif").unlink()
        assert client.json("cell", x=-179.99895, y=-17.00055)["unread"] == {"dem": ["east.tif is gone."]}


def _checkpoints(folder):
    rows, columns = np.random.default_rng(0).integers(5, 100, (2, 60))
    table = np.column_stack([WEST + 2 * columns + 1, NORTH - 2 * rows - 1, pair(voids=False)[1][rows, columns]])
    np.savetxt(folder / "points.csv", table, "%.3f", ",", header="x,y,z", comments="")
    return folder / "points.csv"


WORKFLOWS = {
    "compare": lambda dem, other, out: demcompare.compare(dem, other, output=out),
    "points": lambda dem, other, out: demcompare.points(dem, _checkpoints(out.parent), output=out),
    "rank": lambda dem, other, out: demcompare.rank(
        [dem, shutil.copy(dem, out.parent / "b.tif")], reference=other, output=out
    ),
    "rank at points": lambda dem, other, out: demcompare.rank(
        [dem, other], reference=_checkpoints(out.parent), output=out
    ),
    "ground": lambda dem, other, out: demcompare.ground(dem, output=out),
    "plan": lambda dem, other, out: demcompare.plan(sigma_spec=0.1, sigma_expected=0.07, dem=dem, output=out),
    "correct": lambda dem, other, out: demcompare.correct(dem, other, output=out),
    "saved correction": lambda dem, other, out: demcompare.correct(
        dem, correction=demcompare.correct(dem, other, output=out.parent / "first").correction, output=out
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKFLOWS)
def test_every_workflow_can_be_viewed(tmp_path, name):
    dem, reference = pair(voids=False)
    result = WORKFLOWS[name](
        write(tmp_path / "dem.tif", dem), write(tmp_path / "other.tif", reference), tmp_path / "out"
    )
    with serving(tmp_path / "out") as client:
        assert b"class LiveMap" in client.get("")
        inputs, cell = client.json("inputs"), client.json("cell", **place(50, 60))
        assert inputs["notices"] == []
        lift = result.correction.dz if "correct" in name else 0
        assert cell["dem"] == pytest.approx(dem[50, 60] + lift, abs=0.3 if lift else 1e-4)
        assert all(np.isfinite(client.cells(layer)[0][50, 60]) for layer in inputs["costs"])
        assert client.send(f"{client.path}review")[0] == 404


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["accept", "compare", "points", "horizontal", "rank", "change", "ground", "plan"])
def test_a_result_of_format_1_is_shown_without_its_inputs(tmp_path, kind):
    with serving(shutil.copytree(Path(__file__).parents[1] / "format_1" / kind, tmp_path / "out")) as client:
        page, inputs = client.get(""), client.json("inputs")
    assert (b"class LiveMap" in page) == bool(inputs["notices"])
    assert not inputs.get("models")


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 0)])
def test_the_command_prints_one_line_and_a_saved_decision_survives_its_end(tmp_path, ending, status):
    result, words = spiked(tmp_path)[1], [sys.executable, "-m", "demcompare", "view", tmp_path / "out", "--no-browser"]
    words += ["--json"] if ending == signal.SIGKILL else []
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as server:
        try:
            line = server.stdout.readline()
            client = Client(json.loads(line)["address"] if "--json" in words else line.split()[-1])
            assert client.send("/")[0] == 403
            if ending == signal.SIGINT:
                taken = subprocess.run([*words, "--port", str(client.port)], capture_output=True, text=True)
                assert (taken.returncode, "--port" in taken.stderr) == (2, True)
            assert client.post({"id": only(result, "spike").id, "decision": "dismiss"})[0] == 200
        finally:
            server.send_signal(ending)
        assert (server.stdout.read(), server.wait()) == ("", status)
    assert [row["decision"] for row in rows_of(tmp_path / "out")] == ["dismiss"]
