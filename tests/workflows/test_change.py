"""Volumes of change, against plain NumPy, shapely and known truths."""

import csv

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine

import demcompare
from benchmarks.change import NOISES, scores
from benchmarks.intervals import correlated
from demcompare import InputError
from tests.making import (
    CELL,
    CRS,
    NORTH,
    WEST,
    centres,
    codes,
    command,
    hills,
    labelled,
    write,
    write_features,
    write_tiles,
)

SHAPE = (220, 260)
X, Y = centres(SHAPE)
GROUND = hills(X, Y)
PLAIN = {"coregister": False, "report": False}


def box(left, top, right, bottom):
    """In cells."""
    return shapely.box(WEST + CELL * left, NORTH - CELL * bottom, WEST + CELL * right, NORTH - CELL * top)


ZONES = [
    box(20.3, 30.2, 90.7, 101.4).difference(box(40, 50, 55.6, 70)),
    shapely.Point(WEST + 170.2, NORTH - 190.9).buffer(61),
    shapely.MultiPolygon([box(150, 20, 170, 40), box(200.4, 150, 230, 190.3)]),
]
"""With a hole; overlapping the first; and in two parts."""
INSIDE = [shapely.contains_xy(zone, X, Y) for zone in ZONES]


def surveys(change=0.0, noise=0.1, seed=0):
    return GROUND + change + np.random.default_rng(seed).normal(0, noise, SHAPE), GROUND.copy()


def layer(folder, zones=ZONES, crs=CRS, name="zones", **fields):
    write_features(folder / f"{name}.gpkg", zones, crs, **fields)
    return folder / f"{name}.gpkg"


def measure(folder, later, earlier, zones=ZONES, **options):
    return demcompare.change(labelled(later), labelled(earlier), zones=layer(folder, zones), **PLAIN | options)


def test_every_figure_is_that_of_numpy(tmp_path):
    later, earlier = surveys(np.sin(X / 31) * np.any(INSIDE, axis=0))
    later[60:75, 25:80], earlier[100, ::3] = np.nan, np.nan
    result = measure(tmp_path, later, earlier, output=tmp_path / "out", years=4)
    with rasterio.open(tmp_path / "out/dh.tif") as dh, rasterio.open(tmp_path / "out/sigma.tif") as sigma:
        assert {each.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] for each in (dh, sigma)} == {"COG"}
        np.testing.assert_allclose(dh.read(1), later - earlier, atol=1e-6)
        sigma, dh = sigma.read(1), later - earlier
    assert np.nanmedian(sigma) == pytest.approx(0.1, rel=0.03)
    for zone, inside in zip([*result.zones, result.total], [*INSIDE, np.any(INSIDE, axis=0)], strict=True):
        own, limit = dh[inside] * CELL**2, 1.96 * sigma[inside] * CELL**2
        expected = {
            "area": inside.sum() * CELL**2,
            "valid_fraction": np.isfinite(own).mean(),
            "mean": np.nanmean(dh[inside]),
            "volume": np.nansum(own),
            "volume_rate": np.nansum(own) / 4,
            "gain": own[own > 0].sum(),
            "loss": -own[own < 0].sum(),
            "detected_gain": own[own > limit].sum(),
            "detected_loss": -own[own < -limit].sum(),
        }
        assert {name: getattr(zone, name) for name in expected} == pytest.approx(expected, rel=1e-6)
        assert zone.volume_se == pytest.approx(0.1 * CELL**2 * np.isfinite(own).sum() ** 0.5, rel=0.05)
    assert result.overall.n == np.isfinite(dh[~np.any(INSIDE, axis=0)]).sum()
    assert ([zone.name for zone in result.zones], demcompare.load(tmp_path / "out").zones) == ([1, 2, 3], result.zones)
    volumes = [zone.volume for zone in result.zones]
    with (tmp_path / "out/zones.csv").open(encoding="utf-8-sig") as table:
        assert [float(row["volume"]) for row in csv.DictReader(table)] == pytest.approx(volumes)
    _, _, geometries, (stored,) = pyogrio.raw.read(tmp_path / "out/zones.gpkg", columns=["volume"])
    assert (stored.tolist(), shapely.equals(shapely.from_wkb(geometries), ZONES).all()) == (volumes, True)


def figures(result):
    rows = [zone.to_dict() for zone in (*result.zones, result.total)]
    return np.array([[*row.pop("budget").values(), *list(row.values())[1:]] for row in rows], float)


@pytest.mark.parametrize("options", [{"chunk": 64}, {"chunk": 77, "workers": 1}, {"chunk": 64, "rasters": False}])
def test_nothing_depends_on_the_blocks(tmp_path, options):
    later, earlier = surveys(0.1 * correlated(np.random.default_rng(1), SHAPE, 20) + INSIDE[0])
    for name, heights in (("later", later), ("earlier", earlier)):
        write_tiles(tmp_path / name, heights, 70, skip=[(70, 70)])
    whole, cut = (
        demcompare.change(
            tmp_path / "later",
            tmp_path / "earlier",
            zones=layer(tmp_path),
            fill="elevation",
            output=tmp_path / name,
            **PLAIN | given,
        )
        for name, given in (("whole", {}), ("cut", options))
    )
    np.testing.assert_allclose(figures(cut), figures(whole), rtol=1e-6)
    assert whole.zones[1].valid_fraction < 0.7
    for name in ("dh.tif", "sigma.tif") * options.get("rasters", True):
        with rasterio.open(tmp_path / "whole" / name) as first, rasterio.open(tmp_path / "cut" / name) as second:
            np.testing.assert_array_equal(first.read(), second.read())


def test_the_fit_is_made_on_stable_ground_alone(tmp_path):
    """The zone is most of the area, and has all sunk alike."""
    zone = box(25, 25, 235, 195)
    sunk = shapely.contains_xy(zone.buffer(-10), X + 3, Y - 2)
    later = hills(X + 3, Y - 2) - 2 * sunk + np.random.default_rng(0).normal(0.7, 0.05, SHAPE)
    result = measure(tmp_path, later, GROUND, [zone], coregister=True)
    assert (result.correction.dx, result.correction.dy, result.correction.dz) == pytest.approx((3, -2, -0.7), abs=0.02)
    assert result.total.volume == pytest.approx(-2 * sunk.sum() * CELL**2, rel=0.005)
    assert result.before.nmad > 3 * result.overall.nmad
    again = measure(tmp_path, later, GROUND, [zone], correction=result.correction)
    assert (again.total.volume, again.total.volume_se) == (
        result.total.volume,
        pytest.approx(result.total.volume_se, rel=0.5),
    )


def test_sigma_follows_the_slope_and_the_variogram_its_ranges(tmp_path):
    shape, chance = (600, 600), np.random.default_rng(0)
    ground = hills(*centres(shape))
    sigma = 0.05 + 0.3 * np.hypot(*np.gradient(ground, CELL))
    noise = chance.normal(0, 0.8, shape) + 0.6 * correlated(chance, shape, 15)
    result = demcompare.change(labelled(ground + sigma * noise), labelled(ground), output=tmp_path, **PLAIN)
    with rasterio.open(tmp_path / "sigma.tif") as raster:
        assert np.quantile(raster.read(1) / sigma, [0.05, 0.95]) == pytest.approx([1, 1], abs=0.12)
    model = result.error_model
    assert model.nugget == pytest.approx(0.64, abs=0.03)
    for lag in model.variogram:
        assert lag.fitted == pytest.approx(1 - 0.36 * np.exp(-3 * (lag.distance / 15 / CELL) ** 2), abs=0.04)
    assert (result.stable.source, len(result.zones), "no-stable-ground" in codes(result)) == (
        "the whole overlap",
        1,
        True,
    )


def test_a_faint_error_of_long_range_decides_a_large_zone(tmp_path):
    """It has 1% of the variance, and makes the standard error four times as large."""
    shape, chance = (900, 900), np.random.default_rng(0)
    later = chance.normal(0, 1, shape) + 0.1 * correlated(chance, shape, 50)
    zone = measure(tmp_path, later, np.zeros(shape), [box(300, 300, 600, 600)]).zones[0]
    lags = np.arange(-299, 300)
    along = ((300 - np.abs(lags)) * np.exp(-3 * (lags / 50) ** 2)).sum() / 300**2
    assert zone.mean_se == pytest.approx(np.hypot(1 / 300, 0.1 * along), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_intervals_hold_the_truth(noise):
    found = scores(noise, 40, 320, coregister=noise == "long range")
    assert 0.9 <= np.mean(np.abs(found["small"]) < 1.96) <= 0.98
    assert 0.7 < np.sqrt(np.mean(found["large"] ** 2)) < 1.3


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.05, 0, 175, 0, -0.05, 72)),
        ("EPSG:3857", Affine(500, 0, 1e6, 0, -500, 9e6)),
        ("EPSG:3031", Affine(4000, 0, -3e5, 0, -4000, 4e5)),
        ("EPSG:2263", Affine(10, 0, 1e6, 0, -10, 2e5)),
    ],
)
def test_areas_are_those_on_the_ground(tmp_path, crs, transform):
    """The second zone lies half beyond the models."""
    zones = [shapely.box(*transform * (left, 150), *transform * (right, 30)) for left, right in ((40, 160), (220, 300))]
    noise = np.random.default_rng(0).normal(0, 0.01, SHAPE)
    noise[30:150, 40:160] = -2
    pair = (labelled(each, transform, crs) for each in (noise, 0 * noise))
    result = demcompare.change(*pair, zones=layer(tmp_path, shapely.segmentize(zones, transform.a), crs), **PLAIN)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    outlines = (shapely.get_coordinates(shapely.segmentize(each, transform.a)).T for each in zones)
    areas = [abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*to_degrees(*each))[0]) for each in outlines]
    assert [zone.area for zone in result.zones] == pytest.approx(areas, rel=2e-4)
    assert result.zones[0].volume == pytest.approx(-2 * areas[0], rel=2e-4)
    assert result.zones[1].valid_fraction == pytest.approx(0.5, abs=0.003)


def test_voids_are_filled_by_the_mean_or_by_height(tmp_path):
    """A glacier thins most at its foot, and its top is void but for a strip."""
    earlier, zone = 1000 + 2 * (X - WEST), box(30, 30, 230, 190)
    inside = shapely.contains_xy(zone, X, Y)
    change = inside * (earlier - 2000) / 100
    later = earlier + change + np.random.default_rng(0).normal(0, 0.1, SHAPE)
    later[40:190, 150:230], truth = np.nan, change.sum() * CELL**2
    bare, by_mean, by_height = (
        measure(tmp_path, later, earlier, [zone], fill=how) for how in (None, "mean", "elevation")
    )
    assert "zone-partly-void" in codes(bare)
    assert by_mean.total.volume == pytest.approx(bare.total.mean * bare.total.area)
    assert 1 < abs(by_mean.total.volume - truth) / by_mean.total.volume_se < 3
    assert by_height.total.volume == pytest.approx(truth, rel=0.002)
    assert bare.total.volume_se < by_height.total.volume_se < by_mean.total.volume_se / 10
    for each in (by_mean.zones[0], by_height.zones[0], by_height.total):
        assert each.volume == pytest.approx(each.gain - each.loss + each.filled_volume)


def test_zones_from_a_raster_or_another_crs_or_with_odd_features(tmp_path):
    later, earlier = (labelled(each) for each in surveys(INSIDE[0]))
    expected = [
        zone.volume for zone in demcompare.change(later, earlier, zones=layer(tmp_path, ZONES[::2]), **PLAIN).zones
    ]
    numbered = demcompare.change(later, earlier, zones=labelled((7 * INSIDE[0] + 9 * INSIDE[2]).astype("u1")), **PLAIN)
    assert [(zone.name, zone.volume) for zone in numbered.zones] == [
        (7, pytest.approx(expected[0])),
        (9, pytest.approx(expected[1])),
    ]
    odd = [*ZONES[::2], None, box(9000, 0, 9010, 10), box(5.6, 5.6, 5.9, 5.9)]
    project = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform
    zones = shapely.transform(odd, lambda points: np.column_stack(project(*points.T)))
    names = ["=a", "\u00d6tz", "none", "far", "tiny"]
    path = layer(tmp_path, zones, "EPSG:4326", "odd", label=names)
    result = demcompare.change(
        later, earlier, zones=path, zone_field="LABEL", output=tmp_path / "out", coregister=False
    )
    assert [(zone.name, zone.volume) for zone in result.zones] == [
        *zip(names, [*map(pytest.approx, expected), None, None, None], strict=True)
    ]
    assert [zone.area for zone in result.zones[2:]] == pytest.approx([0, 400, 0.36], rel=0.002)
    assert {"zones-outside", "zones-too-small"} <= codes(result)


@pytest.mark.parametrize(
    ("code", "stable", "spoil"),
    [
        (None, None, None),
        ("little-stable-ground", [box(0, 0, 12, 12), box(248, 0, 260, 12), box(0, 208, 12, 220)], None),
        ("stable-ground-one-sided", [box(0, 0, 18, 220)], None),
        (
            "stable-ground-gentler",
            None,
            lambda later, earlier: [each.__iadd__(INSIDE[1] * 9 * (X - WEST)) for each in (later, earlier)],
        ),
        ("stable-ground-offset", None, lambda later, earlier: later.__iadd__(0.05)),
        ("stable-ground-changed", None, lambda later, earlier: later[200:].__iadd__(15)),
        ("zone-mostly-void", None, lambda later, earlier: later[150:195, 190:].fill(np.nan)),
    ],
)
def test_doubts(tmp_path, code, stable, spoil):
    pair = surveys()
    if spoil:
        spoil(*pair)
    found = codes(measure(tmp_path, *pair, stable=stable and layer(tmp_path, stable, name="stable")))
    assert code in found if code else not found


@pytest.mark.parametrize(
    ("zones", "options", "words"),
    [
        ([box(-5, -5, 300, 300)], {}, "stable"),
        ([box(-5, -5, 300, 300)], {"coregister": True}, "stable"),
        ([box(900, 0, 950, 50)], {}, "zones_crs"),
        ([shapely.Point(WEST + 9, NORTH - 9)], {}, "no polygons"),
        (ZONES, {"zone_field": "nothing"}, "no field"),
        (ZONES, {"tilt": True}, "coregister=False"),
    ],
)
def test_refusals(tmp_path, zones, options, words):
    with pytest.raises(InputError, match=words):
        measure(tmp_path, *surveys(), zones, **options)


@pytest.mark.parametrize("rounded", [False, True])
def test_surveys_without_noise_or_in_whole_metres(tmp_path, rounded):
    later, earlier = surveys(3.0 * INSIDE[0], 0.3 * rounded)
    later, earlier = (later.round(), earlier.round()) if rounded else (later, earlier)
    zone = measure(tmp_path, later, earlier, ZONES[:1], report=True, output=tmp_path / "out").zones[0]
    noise = (later - earlier)[~INSIDE[0]].std()
    assert (zone.mean, zone.mean_se) == (
        pytest.approx(3, abs=0.02),
        pytest.approx(noise / INSIDE[0].sum() ** 0.5, rel=0.2, abs=1e-6),
    )


def test_the_command(tmp_path):
    files = [write(tmp_path / f"{i}.tif", each) for i, each in enumerate(surveys(INSIDE[0]))]
    line = ("change", *files, "--zones", layer(tmp_path, name_=["pit", "lake", "dunes"]), "--zone-field", "name_")
    assert "variogram" in command(*line, "--dry-run").stdout
    done = command(*line, "-o", tmp_path / "out", "--resume", "--require", "nmad<0.05")
    assert (done.returncode, "dunes" in done.stdout) == (3, True), done.stderr
    assert "Variogram" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("later", "gain", "loss"),
    [
        ("beach/mar_20180621", 5610, 13503),
        ("beach-series/mar_20180727", 9953, 7294),
        ("beach-series/mar_20180925", 8534, 15916),
    ],
)
def test_a_real_beach(data, later, gain, loss):
    pair = (data / f"{name}_dsm_resampled_1m.tif" for name in (later, "beach/mar_20180601"))
    total = demcompare.change(*pair, grid="dem", **PLAIN).total
    assert (total.gain, total.loss) == pytest.approx((gain, loss), rel=0.01)


def test_a_narrow_beach_has_its_stable_ground_on_one_side(tmp_path):
    x, y = centres((40, 4000))
    earlier = hills(x, y)
    later = earlier + np.random.default_rng(0).normal(0, 0.1, x.shape)
    assert "stable-ground-one-sided" in codes(measure(tmp_path, later, earlier, [box(0, 20, 4000, 40)]))


def test_filling_is_not_advised_where_only_one_survey_has_flown():
    later, earlier = surveys()
    later[:, :60] = np.nan
    result = demcompare.change(labelled(later), labelled(earlier), **PLAIN)
    (message,) = (each.message for each in result.warnings if each.code == "zone-partly-void")
    assert "--zones" in message
    assert "--fill" not in message
