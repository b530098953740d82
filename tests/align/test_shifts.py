"""A constant or a grid between two vertical datums, which the user gives."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from rasterio import Affine

import demcompare
from demcompare import InputError, Source
from tests.making import CRS, centres, codes, command, hills, labelled, write

SHAPE = (60, 70)
X, Y = centres(SHAPE)
Z, NOISE = hills(X, Y), np.random.default_rng(0).normal(0.02, 0.01, SHAPE)
DNN, DVR90, DHHN92 = f"{CRS}+5733", f"{CRS}+5799", f"{CRS}+5783"


def difference(lon, lat):
    return 0.4 + 90 * (lon - 9) - 50 * (lat - 55.945)


SHIFT = difference(*pyproj.Transformer.from_crs(CRS, 4258, always_xy=True).transform(X, Y))


def shift_grid(path, west=8.99, factor=1.0, **options):
    place = Affine(0.004, 0, west, 0, -0.004, 55.96)
    return write(path, factor * difference(*centres((8, 8), place)), place, "EPSG:4258", **options)


def pair(folder, shift):
    return write(folder / "dem.tif", Z + NOISE - shift, crs=DNN), write(folder / "reference.tif", Z, crs=DVR90)


def checkpoints(shift=0.0):
    return pd.DataFrame({axis: values[5:-5, 30] for axis, values in zip("xyz", (X, Y, Z + shift), strict=True)})


def assert_true(errors, noise=NOISE):
    assert (errors.n, errors.mean, errors.std) == pytest.approx((noise.size, noise.mean(), noise.std(ddof=1)), abs=1e-4)


@pytest.mark.slow
def test_the_refusal_about_datums_names_the_shift(tmp_path):
    with pytest.raises(InputError, match=r"datums differ .* dem_vertical_shift or reference_vertical_shift"):
        demcompare.compare(*pair(tmp_path, 0.3), report=False)


@pytest.mark.parametrize("by_grid", [False, True])
@pytest.mark.parametrize(("role", "sign"), [("dem", 1), ("reference", -1)])
def test_a_shift_is_added_to_its_own_input(tmp_path, role, sign, by_grid):
    shift = str(shift_grid(tmp_path / "shift.tif", factor=sign)) if by_grid else sign * 0.3
    models = pair(tmp_path, SHIFT if by_grid else 0.3)
    result = demcompare.compare(*models, **{f"{role}_vertical_shift": shift}, report=False)
    assert_true(result.overall)
    described = getattr(result.inputs, role)
    assert (described.vertical_shift, "by the given shift from" in described.conversions[0]) == (shift, True)
    assert not codes(result) & {"assumed-datum", "vertical-offset"}


def test_a_shift_is_in_metres_and_upward_whatever_the_input_holds(tmp_path):
    soundings = Source(labelled(-(Z + NOISE - SHIFT) / 0.3048), unit="ft", positive="down")
    millimetres = shift_grid(tmp_path / "mm.tif", factor=1000, edit=lambda raster: setattr(raster, "units", ["mm"]))
    assert_true(demcompare.compare(soundings, labelled(Z), dem_vertical_shift=millimetres, report=False).overall)


@pytest.mark.slow
@pytest.mark.parametrize("by_grid", [False, True])
def test_either_shift_with_points(tmp_path, by_grid):
    true, given = (SHIFT, shift_grid(tmp_path / "shift.tif")) if by_grid else (0.3, 0.3)
    dem, at_points = pair(tmp_path, true)[0], NOISE[5:-5, 30]
    result = demcompare.points(dem, Source(checkpoints(), vertical="DVR90"), dem_vertical_shift=given, report=False)
    assert_true(result.overall, at_points)
    result = demcompare.points(labelled(Z + NOISE), checkpoints(-true), reference_vertical_shift=given, report=False)
    assert_true(result.overall, at_points)
    assert result.inputs.reference.vertical_shift == (str(given) if by_grid else given)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dem_vertical_shift": "east.tif"}, r"east.tif does not cover the whole DEM.*dem_vertical_shift"),
        ({"dem_vertical_shift": "0,3"}, "no number, and no file"),
        ({"reference_vertical_shift": float("nan")}, "cannot be nan"),
        ({"dem_vertical_shift": 0.3, "dem_vertical": "east.tif"}, "takes the place of the geoid"),
        ({"dem_vertical_shift": "bands.tif"}, "not one band of metres"),
        ({"exclude": Source("east.tif", vertical_shift=1)}, "has no heights"),
    ],
)
def test_a_shift_that_cannot_be_applied_is_refused(tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    shift_grid(tmp_path / "east.tif", west=8.999)
    shift_grid(tmp_path / "bands.tif", count=2)
    with pytest.raises(InputError, match=words):
        demcompare.compare(labelled(Z + NOISE), labelled(Z), report=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dem_vertical_shift": -0.3}, "sign"),
        ({"reference_vertical_shift": 0.3}, "sign"),
        ({"dem_vertical_shift": 300}, "in metres"),
    ],
)
def test_a_shift_that_does_not_fit_gets_a_warning(tmp_path, options, words):
    result = demcompare.compare(*pair(tmp_path, 0.3), report=False, **options)
    assert [words in notice.message for notice in result.warnings if notice.code == "vertical-offset"] == [True]


@pytest.mark.slow
def test_a_corrected_model_stays_on_the_datum_that_it_declares(tmp_path):
    dem, reference = pair(tmp_path, 0.3)
    demcompare.correct(dem, reference, dem_vertical_shift=0.3, output=tmp_path / "out", report=False)
    with rasterio.Env(GTIFF_REPORT_COMPD_CS="YES"), rasterio.open(tmp_path / "out/corrected.tif") as corrected:
        assert "DNN" in corrected.crs.to_wkt()
        assert np.nanmean(corrected.read(1) - Z) == pytest.approx(-0.3, abs=0.005)


@pytest.mark.slow
def test_each_of_several_models_has_its_own(tmp_path):
    dem, reference = pair(tmp_path, 0.3)
    other = write(tmp_path / "other.tif", Z + 2 * NOISE, crs=DVR90)
    ranking = demcompare.rank([dem, other], reference=reference, dem_vertical_shift=[0.3, 0], square=70, report=False)
    means = sorted(model.overall.mean for model in ranking.models)
    assert means == pytest.approx([NOISE.mean(), 2 * NOISE.mean()], abs=1e-4)
    at_points = demcompare.rank([dem, other], reference=checkpoints(), dem_vertical_shift=[0.3, 0], report=False)
    mean = NOISE[5:-5, 30].mean()
    assert sorted(model.overall.mean for model in at_points.models) == pytest.approx([mean, 2 * mean], abs=1e-4)
    third = write(tmp_path / "third.tif", Z, crs=DHHN92)
    with pytest.raises(InputError, match="unclear which datum"):
        demcompare.rank([third, other], reference=Source(reference, vertical_shift=1), report=False)


@pytest.mark.slow
def test_a_shift_is_applied_once_to_a_filtered_surface(tmp_path):
    level = labelled(np.full(SHAPE, 10.0))
    result = demcompare.compare(
        level - 0.3, level, filter_ground=True, output=tmp_path, dem_vertical_shift=0.3, report=False
    )
    assert result.overall.mean == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_coregistration_sees_the_shifted_reference(tmp_path):
    moved = labelled(hills(X + 1, Y) + NOISE - SHIFT)
    reference = Source(labelled(Z), vertical_shift=shift_grid(tmp_path / "shift.tif", factor=-1))
    correction = demcompare.compare(moved, reference, coregister=True, report=False).correction
    assert (correction.dx, correction.dz) == pytest.approx((1, -NOISE.mean()), abs=0.015)


@pytest.mark.slow
def test_on_the_command_line_and_in_a_job_file(tmp_path):
    dem, reference = pair(tmp_path, 0.3)
    run = command("compare", dem, reference, "-o", tmp_path / "a", "--reference-vertical-shift", "-0.3", "--json")
    assert json.loads(run.stdout)["overall"]["mean"] == pytest.approx(NOISE.mean(), abs=1e-4)
    pair(tmp_path, SHIFT + 0.3), shift_grid(tmp_path / "shift.tif")
    job = 'dem = { path = "dem.tif", vertical_shift = "shift.tif" }\nreference = "reference.tif"\n'
    (tmp_path / "job.toml").write_text(f"{job}reference_vertical_shift = -0.3\nreport = false")
    assert_true(demcompare.run(tmp_path / "job.toml").overall)


@pytest.mark.slow
def test_a_redelivery_sees_another_shift(tmp_path):
    (tmp_path / "tiles").mkdir()
    reference = pair(tmp_path, SHIFT)[1]
    (tmp_path / "dem.tif").rename(tmp_path / "tiles/dem.tif")
    job = {"reference": reference, "dem_vertical_shift": shift_grid(tmp_path / "shift.tif"), "report": False}
    assert_true(demcompare.accept(tmp_path / "tiles", output=tmp_path / "a", **job).reference.overall)
    shift_grid(tmp_path / "shift.tif", factor=2)
    again = demcompare.accept(tmp_path / "tiles", output=tmp_path / "b", previous=tmp_path / "a", **job)
    assert_true(again.reference.overall, NOISE + SHIFT)
