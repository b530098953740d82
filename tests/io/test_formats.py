"""What a format says of voids, units, direction and place is honoured; and what it leaves open is pointed out."""

import shutil
import tarfile

import numpy as np
import pytest
import xarray as xr
from rasterio import Affine

import demcompare
from demcompare.io import archives
from tests.deliveries import Delivery, found
from tests.io import forms
from tests.io.forms import FORMS, HOLE, WITH_HOLE, Z, assert_reads_as, converted, halves, renamed
from tests.making import TRANSFORM, centres, codes, hills, labelled, moved, write


@pytest.mark.parametrize("name", FORMS)
def test_a_form(tmp_path, name):
    make, expected = FORMS[name]
    assert codes(assert_reads_as(make(tmp_path), expected)) <= {"identical", "assumed-datum"}


@pytest.mark.parametrize("name", ["mask file", "aux.xml", "gap in a VRT", "positive down", "BAG", "a column's unit"])
@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_changes_nothing(tmp_path, name, kind):
    (make, expected), folder = FORMS[name], tmp_path / "in"
    folder.mkdir()
    file = make(folder).name
    assert_reads_as(f"{shutil.make_archive(tmp_path / 'all', kind, folder)}/{file}", expected)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda at: forms.with_world_file(at, "DEM"), Z),
        (lambda at: renamed(write(at / "dem.bil", Z, driver="EHdr"), "dem.prj", "Dem.PRJ"), Z),
        (lambda at: renamed(forms.with_mask_file(at), "dem.tif.msk", "DEM.TIF.Msk"), WITH_HOLE),
        (lambda at: renamed(forms.with_aux_xml(at), "dem.tif.aux.xml", "DEM.TIF.AUX.XML"), WITH_HOLE),
    ],
)
def test_sidecars_in_any_letter_case(tmp_path, make, expected):
    assert_reads_as(make(tmp_path), expected)


@pytest.mark.parametrize(("zunits", "factor"), [("FEET", 1 / 0.3048), ("NO", 1), ("100.0", 100)])
@pytest.mark.parametrize("name", ["dem.prj", "DEM.PRJ"])
def test_arcinfo_keywords(tmp_path, zunits, factor, name):
    path = write(tmp_path / "dem.asc", Z * factor, crs=None, driver="AAIGrid")
    (tmp_path / name).write_text(f"Projection UTM\nZone 10\nDatum NAD83\nZunits {zunits}\nUnits METERS\nParameters\n")
    assert_reads_as(path, Z, crs="EPSG:26910")


def test_a_linked_vrt_reads_the_tiles_beside_its_target(tmp_path):
    (tmp_path / "new").mkdir()
    (tmp_path / "latest.vrt").symlink_to(FORMS["gap in a VRT"][0](tmp_path / "new"))
    write(tmp_path / "b.tif", Z[20:, :20] + 5)
    assert_reads_as(tmp_path / "latest.vrt", WITH_HOLE)


def test_a_part_of_a_south_up_netcdf_tile_in_nested_vrts(tmp_path):
    forms.vrt(tmp_path / "inner.vrt", {forms.reversed_rows(tmp_path).name: (0, 0, 30, 60)})
    outer = forms.vrt(tmp_path / "outer.vrt", {"inner.vrt": (0, 0, 25, 50)})
    expected = np.full(Z.shape, np.nan)
    expected[:25, :50] = Z[:25, :50]
    assert_reads_as(outer, expected)


def test_cf_longitudes_and_latitudes_need_no_crs():
    axes = {"row": ("row", 56 + np.arange(40) / 100, {"units": "degrees_north"})}
    axes |= {"col": ("col", 8 + np.arange(60) / 100, {"units": "degree_E"})}
    assert demcompare.info(xr.DataArray(Z, axes, ("row", "col"))).grid.crs == "EPSG:4326"


@pytest.mark.parametrize(
    ("fill", "unit"), [(-999, "m"), (9999, "m"), (-9999.9, "m"), (-888, "m"), (-99999, "ft"), (-999, "ft")]
)
def test_an_untagged_fill_far_from_all_heights_is_a_void(tmp_path, fill, unit):
    path = write(tmp_path / "dem.tif", np.where(HOLE, fill, Z / {"m": 1, "ft": 0.3048}[unit]).astype("float32"))
    assert "undeclared-nodata" in codes(assert_reads_as(path, WITH_HOLE, dem_unit=unit))
    assert demcompare.compare(path, labelled(Z), dem_nodata="none", report=False).overall.n == Z.size


def test_two_fills_side_by_side(tmp_path):
    assert "undeclared-nodata" in codes(assert_reads_as(forms.two_fills(tmp_path), WITH_HOLE))


@pytest.mark.parametrize(
    "z",
    [
        np.where(HOLE, -1200.0, -1201.0),
        np.round(Z - 1200),
        np.full(Z.shape, -430.0),
        np.where(np.arange(60) == 7, Z + 9500, Z),
    ],
)
def test_a_seabed_the_dead_sea_and_blunders_are_no_fills(z):
    assert_reads_as(labelled(z), z)


@pytest.mark.parametrize(
    ("dem", "reference", "code", "remedy", "options"),
    [
        (Z / 0.3048, Z, "likely-unit", "--dem-unit ft", {"dem_unit": "ft"}),
        (Z, Z * 100, "likely-unit", "--reference-unit cm", {"reference_unit": "cm"}),
        (-Z, Z, "opposite-sign", "--dem-positive", {"dem_positive": "down"}),
        (Z * ~HOLE, Z * ~HOLE, "plateau", "--dem-nodata 0 and --reference-nodata 0", {"dem_nodata": 0}),
        (np.where(np.roll(HOLE, -15, 0) & HOLE, -99, Z), Z, "plateau", "--dem-nodata -99", {"dem_nodata": -99}),
    ],
)
def test_signs_of_a_wrong_guess_name_the_flag_that_settles_it(dem, reference, code, remedy, options):
    noise = 1 + 1e-4 * np.random.default_rng(0).normal(size=Z.shape) * (reference != 0)
    pair = labelled(dem), labelled(reference * noise)
    assert remedy in {each.code: each.message for each in demcompare.compare(*pair, report=False).warnings}[code]
    settled = demcompare.compare(*pair, report=False, **options)
    assert (settled.warnings, settled.overall.rmse < 0.05) == ([], True)


def test_a_model_against_itself_is_pointed_out():
    assert codes(assert_reads_as(labelled(Z), Z)) == {"identical"}


@pytest.mark.parametrize("fill", [0, -99, -999])
def test_a_filled_hole_is_a_void_in_a_delivery(tmp_path, fill):
    delivery = Delivery(tmp_path, (3, 3))
    z = delivery.cells(1, 1)
    z[10:30, 10:30] = fill
    tile = delivery.put(1, 1, z)
    assert found(delivery.accept()) == {tile: {"void"}}


@pytest.mark.parametrize(
    ("suffix", "driver"), [(".gpkg", "GPKG"), (".hf2", "HF2"), (".dat", "ENVI"), (".pix", "PCIDSK")]
)
def test_a_folder_in_any_format_and_a_damaged_tile_in_it(tmp_path, suffix, driver):
    tiles = [converted(tile, suffix, driver) for tile in halves(tmp_path, crs="EPSG:32632")]
    forms.write_features(tmp_path / "index.gpkg", [forms.shapely.box(0, 0, 1, 1)])
    assert_reads_as(tmp_path, Z, 0.01, "EPSG:32632")
    tiles[1].write_bytes(bytes(100))
    with pytest.raises(demcompare.InputError, match=tiles[1].name):
        demcompare.info(tmp_path)


def test_no_raster_is_passed_over_in_silence(tmp_path):
    converted(halves(tmp_path)[1], ".gpkg", "GPKG")
    (tmp_path / "checkpoints.csv").write_text("x,y,z\n" + "".join(f"{i},{i * i},5\n" for i in range(30)))
    assert codes(assert_reads_as(tmp_path, Z)) == {"identical"}
    forms.xyz(tmp_path, "z", Z).rename(tmp_path / "mended.txt")
    assert "files-passed-over" in codes(demcompare.info(tmp_path))


@pytest.mark.parametrize("cell", [1, 0.5])
def test_two_products_on_the_same_cells(tmp_path, cell):
    halves(tmp_path / "dtm")
    write(tmp_path / "dsm/all.tif", np.kron(Z, np.ones((int(1 / cell),) * 2)), TRANSFORM * Affine.scale(cell))
    assert "stacked-tiles" in codes(demcompare.info(tmp_path))


def test_tiles_with_margins_and_rounded_origins_lose_no_cell(tmp_path):
    z = np.where(np.indices(Z.shape).prod(axis=0) % 37 == 5, np.nan, Z)
    for left, nudge in ((0, 5e-5), (24, -4e-5), (48, 3e-4)):
        write(tmp_path / f"{left}.tif", z[:, left : left + 36], moved(TRANSFORM, nudge, left - nudge))
    result = assert_reads_as(tmp_path, z, 0)
    assert (codes(result), result.inputs.reference.resampling) == ({"identical"}, "none")


@pytest.mark.parametrize("chunk", [None, 64])
def test_cells_lost_between_two_cell_sizes_are_counted(tmp_path, chunk):
    for name, shape, place in (("a", (160, 80), TRANSFORM), ("b", (80, 40), moved(TRANSFORM, 0, 80) * Affine.scale(2))):
        write(tmp_path / f"{name}.tif", hills(*centres(shape, place)), place)
    place = moved(TRANSFORM, 4.3, 4.3)
    reference = labelled(hills(*centres((150, 150), place)), place)
    result = demcompare.compare(tmp_path, reference, grid="reference", chunk=chunk, report=False)
    (message,) = (each.message for each in result.warnings if each.code == "seam-cells")
    assert message.startswith(f"{result.cells.void_in_dem} cells")


def test_archives_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    path = forms.packed(tmp_path, ".tar.gz", "w:gz")
    with tarfile.open(tmp_path / "outer.tar", "w") as outer:
        outer.add(path, path.name)
    (tmp_path / "cut.tgz").write_bytes(path.read_bytes()[:-3000])
    for name, words in (("outer.tar", "another zip or tar"), ("cut.tgz", "not a readable tar")):
        with pytest.raises(demcompare.InputError, match=words):
            demcompare.info(tmp_path / name)
    for limit, words in (("MOST_MEMBERS", "over 1 files"), ("MOST_BYTES_IN_TAR_GZ", "unpacks to over")):
        with monkeypatch.context() as patch, pytest.raises(demcompare.InputError, match=words):  # noqa: PT012
            patch.setattr(archives, limit, 1)
            demcompare.info(path)
