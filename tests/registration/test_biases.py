"""Biases planted on terrain are named, removed and saved, and real change survives that."""

import json

import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

import demcompare
from benchmarks.biases import KINDS, Site
from benchmarks.change import write_zones
from benchmarks.datasets import NORTH, WEST
from demcompare.errors import InputError
from demcompare.report.words import conclusions
from tests.making import labelled, write

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def site():
    return Site.made(160)


def errors(site, seed=0, reach=8):
    return site.errors(np.random.default_rng(seed), reach)


def compared(site, folder, dh, **options):
    return demcompare.compare(*site.pair(folder, dh), **{"report": False, "exact": False} | options)


def kinds(result):
    return [bias.kind for bias in result.biases]


def codes(result):
    return [warning.code for warning in result.warnings]


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1, masked=True).filled(np.nan)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bias_is_named_with_its_size(site, tmp_path, kind):
    result = compared(site, tmp_path, site.bias(kind, 3) + errors(site) + 2)
    assert kinds(result) == [kind]
    assert result.biases[0].size == pytest.approx(3 * site.noise, rel=0.1)
    assert result.biases[0].remedy in " ".join(conclusions(result))
    assert "look normal." not in result.normality.conclusion
    assert "likely-shift" not in codes(result) or kind in ("shift", "rotation", "field")


def test_several_are_named_by_size_whatever_the_blocks_and_the_blunders(site, tmp_path):
    dh = site.bias("waves", 4, bearing=123, cycles=5) + site.bias("height", 2) + errors(site)
    dh[np.random.default_rng(1).random(dh.shape) < 0.1] += 40
    whole, in_blocks = (compared(site, tmp_path, dh, chunk=chunk) for chunk in (None, 64))
    assert kinds(whole) == ["waves", "height"]
    assert whole.biases == in_blocks.biases
    assert whole.biases[0].bearing == pytest.approx(123, abs=1)
    assert whole.biases[0].wavelength == pytest.approx(1590 / 5, rel=0.05)


@pytest.mark.parametrize(("larger", "lesser"), [("waves", "field"), ("field", "rotation"), ("rotation", "field")])
def test_a_flexible_kind_neither_hides_nor_is_hidden(site, tmp_path, larger, lesser):
    result = compared(site, tmp_path, site.bias(larger, 6) + site.bias(lesser, 2.5) + errors(site))
    assert kinds(result) == [larger, lesser]
    assert [bias.size / site.noise for bias in result.biases] == pytest.approx([6, 2.5], rel=0.25)


@pytest.mark.parametrize("cells", [3.5, 40])
def test_waves_along_the_grid_are_not_taken_for_their_alias(site, tmp_path, cells):
    stripes = 4 * site.noise * np.sin(2 * np.pi * np.indices(site.z.shape)[0] / cells)
    (waves,) = compared(site, tmp_path, stripes + errors(site)).biases
    assert waves.wavelength == pytest.approx(cells * site.cell, rel=0.03)


@pytest.mark.parametrize("reach", [1, 8, 20])
def test_noise_in_either_model_names_nothing(site, tmp_path, reach):
    """A model's noise is in its curvature too, and so predicts itself."""
    noisy, clean = site.pair(tmp_path, errors(site, reach, reach))
    for pair in ((noisy, clean), (clean, noisy)):
        assert demcompare.compare(*pair, report=False).biases == []


def test_the_blur_of_our_own_resampling_is_told_as_that(site, tmp_path):
    beside = rasterio.Affine(10, 0, WEST + 5, 0, -10, NORTH - 5)
    east, north = site.places
    dem = write(tmp_path / "dem.tif", site.height_at(east + 5, north - 5) + errors(site) / 4, beside)
    pair = dem, site.write(tmp_path / "reference.tif")
    (bias,) = demcompare.compare(*pair, report=False).biases
    assert (bias.kind, bias.remedy) == ("curvature", "--resampling cubic")
    assert demcompare.compare(*pair, report=False, resampling="cubic").biases == []


def test_a_bias_that_is_small_beside_the_noise_is_not_named(site, tmp_path):
    assert compared(site, tmp_path, site.bias("tilt", 0.15) + errors(site, reach=1)).biases == []


@pytest.mark.parametrize("kind", [kind if kind == "dome" else pytest.param(kind, marks=slow) for kind in KINDS])
def test_auto_removes_it_and_the_saved_correction_gives_the_same_cells(site, tmp_path, kind):
    noise = ndimage.gaussian_filter(errors(site), 1.5) if kind == "curvature" else errors(site)
    dem, reference = site.pair(tmp_path, site.bias(kind, 3) + noise)
    result = demcompare.correct(dem, reference, remove="auto", output=tmp_path / "out", report=False)
    assert result.before.nmad > 2 * site.noise
    assert result.overall.nmad < 1.1 * site.noise
    assert {bias.remedy for bias in result.biases} <= {"--resampling cubic"}
    stored = json.loads((tmp_path / "out/correction.json").read_text())
    assert stored["format"] == result.format == {"shift": 1, "tilt": 1, "rotation": 2}.get(kind, 3)
    demcompare.correct(dem, correction=tmp_path / "out", output=tmp_path / "again", report=False, chunk=64)
    np.testing.assert_array_equal(*(read(tmp_path / folder / "corrected.tif") for folder in ("out", "again")))


def test_saved_terms_add_what_the_manual_says(site, tmp_path):
    rows, columns = np.indices(site.z.shape)
    east, north = 10.0 * (columns + 0.5), -10.0 * (rows + 0.5)
    curve = {"positions": [-500, 0, 900], "values": [1, -2, 3]}
    terms = [
        {"kind": "dome", "centre": [700, -800], "means": [5, 6, 7], "xx": 1e-6, "xy": 2e-6, "yy": -3e-6},
        {"kind": "waves", "bearing": 30, "wavelength": 1, "along": curve, "across": curve},
        {"kind": "height", "height_scale": 0.01, "mean_height": 1400},
    ]
    frame = {"wkt": "EPSG:25832", "origin": [WEST, NORTH], "metres_per_unit": [1, 1]}
    (tmp_path / "saved.json").write_text(json.dumps({"dx": 0, "dy": 0, "dz": 0.5, "frame": frame, "terms": terms}))
    dem = write(tmp_path / "dem.tif", site.z, rasterio.Affine(10, 0, WEST, 0, -10, NORTH))
    demcompare.correct(dem, correction=tmp_path / "saved.json", output=tmp_path / "out", report=False)
    x, y, sin, cos = east - 700, north + 800, 0.5, 0.75**0.5
    dome = 1e-6 * (x * x - 5) + 2e-6 * (x * y - 6) - 3e-6 * (y * y - 7)
    waves = sum(np.interp(axis, *curve.values()) for axis in (east * sin + north * cos, east * cos - north * sin))
    expected = site.z + 0.5 + dome + waves + 0.01 * (site.z - 1400)
    np.testing.assert_allclose(read(tmp_path / "out/corrected.tif"), expected, atol=2e-4)


@slow
def test_a_rigid_turn_is_told_from_a_tilt_of_the_heights(site, tmp_path):
    options = {"tilt": True, "rotation": True, "resampling": "cubic"}
    turned = compared(site, tmp_path, site.turned((2, -1.5, 0.5)) + errors(site), **options)
    assert [term.kind for term in turned.correction.terms] == ["lean"]
    tilted = compared(site, tmp_path, site.bias("tilt", 50) + errors(site), **options)
    assert tilted.correction.terms == []
    assert max(turned.overall.nmad, tilted.overall.nmad) < 1.05 * site.noise


@slow
def test_a_field_that_hides_the_shift_on_a_plain_is_removed(data, tmp_path):
    """It moves the corners by several cells, so that no one shift fits."""
    heights = read(data / "stac/linz/DEM_BY23_2015_1000_0101.tif")[200:420, 80:300]
    plain = Site(ndimage.gaussian_filter(heights.astype(float), 1.5), 1.0, 0.03)
    result = compared(plain, tmp_path, plain.bias("field", 3) + errors(plain), remove="field")
    assert result.correction.left_out == []
    assert result.overall.nmad < 1.1 * plain.noise


def test_a_term_that_flat_ground_cannot_show_is_left_out(tmp_path):
    plain = Site(np.full((100, 100), 20.0), 1.0, 0.05)
    result = compared(plain, tmp_path, errors(plain) + 1, remove=["height", "field"])
    assert (result.correction.left_out, result.correction.terms) == (["field", "height"], [])
    assert "term-left-out" in codes(result)
    assert result.correction.dz == pytest.approx(-1, abs=0.02)


def test_curvature_that_follows_only_noise_is_left_out(site, tmp_path):
    noisy = [site.write(tmp_path / f"{seed}.tif", 5 * errors(site, seed, reach=1)) for seed in (1, 2)]
    assert demcompare.compare(*noisy, remove="curvature", report=False).correction.left_out == ["curvature"]


@pytest.mark.parametrize(
    "options",
    [
        {"remove": ["dome", "height"]},
        pytest.param({"remove": ["dome", "curvature"]}, marks=slow),
        pytest.param({"systematic": "smooth"}, marks=slow),
    ],
    ids=str,
)
def test_no_correction_rescales_real_change(site, tmp_path, options):
    """The later model is a tenth too tall, and smoother. Its heap is real, and must keep its volume."""
    east, north = site.places
    heap = 10 * np.clip(1 - (np.hypot(east - 200, north) / 150) ** 2, 0, None)
    zones = write_zones(tmp_path / "zones.gpkg", [shapely.Point(WEST + 1000, NORTH - 800).buffer(220)])
    flaws = site.bias("dome", 3) + errors(site)
    flaws += site.bias("curvature", 2) if "curvature" in options.get("remove", ()) else 0.1 * (site.z - 1500)
    without, raised = (
        demcompare.change(*site.pair(tmp_path, flaws + rise), zones=zones, report=False, **options).total.volume
        for rise in (0, heap)
    )
    assert raised - without == pytest.approx(100 * heap.sum(), rel=0.005)


def test_change_names_what_stable_ground_shows_and_not_the_change(site, tmp_path):
    east, north = site.places
    hollow = -30 * np.clip(1 - (np.hypot(east, north) / 450) ** 2, 0, None)
    zones = write_zones(tmp_path / "zones.gpkg", [shapely.Point(WEST + 800, NORTH - 800).buffer(470)])
    pair = site.pair(tmp_path, hollow + site.bias("waves", 3) + errors(site))
    result = demcompare.change(*pair, zones=zones, coregister=False, output=tmp_path / "out", rasters=False)
    assert kinds(result) == ["waves"]
    page = (tmp_path / "out/report.html").read_text()
    assert "Bias: waves of" in page
    assert "Bias: waves (remaining), from above" in page


def test_the_profile_has_dh_with_and_without_the_bias(site, tmp_path):
    result = compared(site, tmp_path, 0.02 * (site.z - 1500) + errors(site), report=True, output=tmp_path / "out")
    now, without = demcompare.plots.bias(demcompare.load(tmp_path / "out"), kind="height").lines
    assert np.polyfit(*now.get_data(), 1)[0] == pytest.approx(0.02, rel=0.05)
    assert abs(np.polyfit(*without.get_data(), 1)[0]) < 0.001
    assert kinds(result) == ["height"]


def test_the_plan_has_the_pass_that_waves_take(site):
    models = labelled(site.z), labelled(site.z)
    passes = [demcompare.dry_run(*models, exact=False, remove=kind).passes for kind in ("dome", "waves", "auto")]
    assert passes == [1, 2, 2]


def test_what_cannot_be_removed_is_refused(site, tmp_path):
    pair = site.pair(tmp_path, errors(site))
    with pytest.raises(InputError, match="dome"):
        demcompare.compare(*pair, remove="bowl")
    with pytest.raises(InputError, match="coregister"):
        demcompare.change(*pair, remove="dome", coregister=False)
    (tmp_path / "points.csv").write_text(f"x,y,z\n{WEST + 50},{NORTH - 50},1500\n")
    with pytest.raises(InputError, match="need a raster"):
        demcompare.correct(pair[0], tmp_path / "points.csv", remove="dome")


@slow
def test_real_models_are_told_apart_by_their_detail(data):
    """One is a blurred and shifted copy of the other."""
    pair = data / "srtm-shifted/srtm_blurred_and_shifted.tif", data / "srtm-shifted/srtm_ref.tif"
    assert kinds(demcompare.compare(*pair, report=False))[0] == "shift"
    shifted, sharpened = (demcompare.compare(*pair, remove=kind, report=False) for kind in ("shift", "auto"))
    assert kinds(shifted) == ["curvature"]
    assert sharpened.overall.nmad < 0.85 * shifted.overall.nmad
