"""One small model, and the ways in which formats say something about it. Each gives a path that should read as it."""

import shutil
import tarfile

import h5py
import netCDF4
import numpy as np
import pyproj
import rasterio
import rasterio.shutil
import shapely
import zarr
from rasterio import Affine
from rasterio.enums import ColorInterp

import demcompare
from tests.making import CRS, TRANSFORM, centres, hills, labelled, moved, write, write_features

SHAPE = (40, 60)
Z = (hills(*centres(SHAPE)) - 600).astype("float32")
HOLE = np.zeros(SHAPE, bool)
HOLE[:20, :20] = True
WITH_HOLE = np.where(HOLE, np.nan, Z)
X, Y = centres(SHAPE)[0][0], centres(SHAPE)[1][:, 0]


def assert_reads_as(source, expected, within=0.006, crs=CRS, **options):
    result = demcompare.compare(
        source, labelled(np.nan_to_num(expected), crs=crs), report=False, exact=False, **options
    )
    assert (result.overall.n, result.overall.rmse <= within) == (np.isfinite(expected).sum(), True), result
    return result


def halves(folder, z=Z, suffix=".tif", **options):
    return [write(folder / f"{at}{suffix}", z[:, at : at + 30], moved(TRANSFORM, 0, at), **options) for at in (0, 30)]


def converted(path, suffix, driver, **options):
    rasterio.shutil.copy(path, path.with_suffix(suffix), driver=driver, **options)
    path.unlink()
    return path.with_suffix(suffix)


def netcdf(folder, stored, axis_unit="m", kind="NETCDF4", **attributes):
    with netCDF4.Dataset(folder / "dem.nc", "w", format=kind) as file:
        for name, values in (("y", Y), ("x", X)):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values / {"m": 1, "km": 1000}[axis_unit]
            file[name].units = axis_unit
        file.createVariable("crs", "i4").setncatts(pyproj.CRS(CRS).to_cf())
        file.createVariable("z", stored.dtype, ("y", "x"), fill_value=attributes.pop("_FillValue", None))[:] = stored
        file["z"].setncatts({"grid_mapping": "crs", **attributes})
    return folder / "dem.nc"


def geozarr(path, stored, transform=TRANSFORM, fill_value=np.nan, **attributes):
    attributes |= {"proj:code": CRS, "spatial:transform": list(transform)[:6]}
    options = {"chunks": (20, 20), "fill_value": fill_value, "dimension_names": ("y", "x"), "attributes": attributes}
    zarr.open_group(path, mode="w", zarr_format=3).create_array("z", data=stored, **options)
    return path


def pyramid(folder):
    zarr.open_group(
        folder / "dem.zarr", mode="w", attributes={"multiscales": [{"datasets": [{"path": "a"}, {"path": "b"}]}]}
    )
    geozarr(folder / "dem.zarr/a", Z[::2, ::2], TRANSFORM * Affine.scale(2))
    geozarr(folder / "dem.zarr/b", Z)
    zarr.consolidate_metadata(folder / "dem.zarr")
    return folder / "dem.zarr"


def with_alpha(folder):
    profile = {"height": 40, "width": 60, "count": 2, "dtype": "float32", "crs": CRS, "transform": TRANSFORM}
    with rasterio.open(folder / "dem.tif", "w", alpha="YES", **profile) as raster:
        raster.colorinterp = ColorInterp.gray, ColorInterp.alpha
        raster.write(np.stack([Z * ~HOLE, 255 * ~HOLE]))
    return folder / "dem.tif"


def with_mask_file(folder):
    path = write(folder / "dem.tif", Z * ~HOLE)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(~HOLE)
    return path


def with_aux_xml(folder):
    band = "<NoDataValue>0</NoDataValue><UnitType>ft</UnitType>"
    (folder / "dem.tif.aux.xml").write_text(f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>')
    return write(folder / "dem.tif", Z * ~HOLE / 0.3048)


def with_world_file(folder, stem="dem"):
    (folder / f"{stem}.tfw").write_text(f"2\n0\n0\n-2\n{X[0]}\n{Y[0]}\n")
    (folder / f"{stem}.prj").write_text(pyproj.CRS(CRS).to_wkt("WKT1_ESRI"))
    return write(folder / "dem.tif", Z, None, None)


def renamed(path, old, new):
    path.with_name(old).rename(path.with_name(new))
    return path


def vrt(path, sources, source_nodata=None, nodata=None):
    """`sources` gives each name its window: the first row and column, and the height and width."""
    skipped = "" if source_nodata is None else f"<NODATA>{source_nodata}</NODATA>"
    band = "" if nodata is None else f"<NoDataValue>{nodata}</NoDataValue>"
    for name, (top, left, height, width) in sources.items():
        size = f'xSize="{width}" ySize="{height}"'
        band += f'<ComplexSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>{skipped}'
        band += f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="{left}" yOff="{top}" {size}/></ComplexSource>'
    place = f"<SRS>{CRS}</SRS><GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
    band = f'<VRTRasterBand dataType="Float32" band="1">{band}</VRTRasterBand>'
    path.write_text(f'<VRTDataset rasterXSize="60" rasterYSize="40">{place}{band}</VRTDataset>')
    return path


def around_the_hole(folder):
    windows = {"a tile.tif": (0, 20, 40, 40), "b.tif": (20, 0, 20, 20)}
    for name, (top, left, height, width) in windows.items():
        write(folder / name, Z[top : top + height, left : left + width], moved(TRANSFORM, top, left))
    return windows


def nested_vrt(folder):
    write(folder / "a.tif", Z * ~HOLE)
    vrt(folder / "inner.vrt", {"a.tif": (0, 0, *SHAPE)}, 0, -9999)
    return vrt(folder / "outer.vrt", {"inner.vrt": (0, 0, *SHAPE)}, -9999, -9999)


def tile_index(folder):
    windows = around_the_hole(folder)
    boxes = [shapely.box(*(TRANSFORM * (x, y + h)), *(TRANSFORM * (x + w, y))) for y, x, h, w in windows.values()]
    return write_features(folder / "dem.gti.gpkg", boxes, location=list(windows))


def bag(folder, z=Z, transform=TRANSFORM):
    return converted(write(folder / "dem.tif", z, transform, f"{CRS}+5715", nodata=1e6), ".bag", "BAG")


def refined_bag(folder):
    blocks = Z.reshape(4, 10, 6, 10).swapaxes(1, 2)
    path = bag(folder, blocks.mean(axis=(2, 3)), TRANSFORM * Affine.scale(10))
    fields = [(name, "u4") for name in ("index", "dimensions_x", "dimensions_y")]
    fields += [(f"{name}_{axis}", "f4") for name in ("resolution", "sw_corner") for axis in "xy"]
    nodes = np.zeros((1, Z.size), [("depth", "f4"), ("depth_uncrt", "f4")])
    nodes["depth"] = blocks[::-1, :, ::-1].ravel()
    with h5py.File(path, "r+") as file:
        root = file["BAG_root"]
        root["varres_refinements"] = nodes
        root["varres_metadata"] = np.array([(100 * i, 10, 10, 2, 2, 1, 1) for i in range(24)], fields).reshape(4, 6)
        for name in (f"{end}_{{}}_{axis}" for end in ("min", "max") for axis in "xy"):
            root["varres_metadata"].attrs[name.format("dimensions")] = np.uint32(10)
            root["varres_metadata"].attrs[name.format("resolution")] = np.float32(2)
    return path


def xyz(folder, title, z):
    rows = np.column_stack([each.ravel() for each in (*centres(SHAPE), z)])
    np.savetxt(folder / "dem.xyz", rows, "%.4f", ",", header=f"x,y,{title}", comments="")
    (folder / "dem.prj").write_text(pyproj.CRS(CRS).to_wkt("WKT1_ESRI"))
    return folder / "dem.xyz"


def packed(folder, suffix, mode):
    with tarfile.open(folder / f"tiles{suffix}", mode) as archive:
        archive.add(halves(folder / "tiles")[0].parent, ".")
    return folder / f"tiles{suffix}"


def listed(folder):
    (folder / "tiles.txt").write_text("\n".join(f"tiles/{each.name}" for each in halves(folder / "tiles")))
    return folder / "tiles.txt"


def tagged(folder, z, file="dem.tif", band=1, **tags):
    driver = {"driver": "HFA"} if file.endswith("img") else {}
    return write(folder / file, z, edit=lambda raster: raster.update_tags(band, **tags), **driver)


def scaled_by_zero(folder):
    return write(folder / "dem.tif", Z, edit=lambda raster: setattr(raster, "scales", [0.0]))


def in_a_group(folder):
    labelled(Z).to_dataset(name="z").to_netcdf(folder / "dem.nc", group="survey/grid")
    return folder / "dem.nc"


def reversed_rows(folder, name="dem.nc"):
    """With a stored transform that is now stale."""
    labelled(-Z).assign_attrs(positive="down").sortby("y").to_dataset(name="z").to_netcdf(folder / name)
    return folder / name


def vrt_of(path):
    rasterio.shutil.copy(path, path.with_suffix(".vrt"), driver="VRT")
    return path.with_suffix(".vrt")


def png_tiles(folder):
    for tile in halves(folder, UNSIGNED, edit=lambda raster: setattr(raster, "scales", [0.005])):
        converted(tile, ".png", "PNG")
    return folder


def two_fills(folder):
    return write(folder / "dem.tif", np.where(HOLE, np.where(np.arange(60) < 9, -999, -888), Z).astype("f4"))


UNSIGNED = np.round(Z / 0.005).astype("u2")
WHOLE = {
    "_Unsigned": lambda at: netcdf(
        at, UNSIGNED.view("i2"), "m", "NETCDF3_CLASSIC", scale_factor=0.005, _Unsigned="true"
    ),
    "positive down": lambda at: netcdf(at, -Z, positive="down"),
    "coordinates in km": lambda at: netcdf(at, Z, "km"),
    "node registration": lambda at: geozarr(
        at / "dem.zarr", Z, moved(TRANSFORM, 0.5, 0.5), **{"spatial:registration": "node"}
    ),
    "pyramid": pyramid,
    "BAG": bag,
    "refined BAG": refined_bag,
    "Erdas units": lambda at: tagged(at, Z / 0.3048, "dem.img", ELEVATION_UNITS="feet"),
    "units of the file": lambda at: tagged(at, Z * 100, band=0, VERTICAL_UNITS="cm"),
    "depths by a tag": lambda at: tagged(at, -Z, positive="down"),
    "a scale of 0": scaled_by_zero,
    "a column's unit": lambda at: xyz(at, "Elevation (sft)", Z * 3937 / 1200),
    "world file": with_world_file,
    "tar": lambda at: packed(at, ".tar", "w"),
    "tar.gz": lambda at: packed(at, ".tar.gz", "w:gz"),
    "zip": lambda at: at / shutil.make_archive(at / "tiles", "zip", halves(at / "tiles")[0].parent),
    "list": listed,
    "a NetCDF group": in_a_group,
    "NetCDF as GMT names it": lambda at: reversed_rows(at, "dem.grd"),
    "NetCDF as GDAL names it": lambda at: f'NETCDF:"{reversed_rows(at)}":z',
    "a VRT of NetCDF": lambda at: vrt(at / "dem.vrt", {reversed_rows(at).name: (0, 0, *SHAPE)}),
    "a VRT of unsigned NetCDF": lambda at: vrt(at / "dem.vrt", {WHOLE["_Unsigned"](at).name: (0, 0, *SHAPE)}),
    "GDAL's Zarr 2": lambda at: converted(write(at / "dem.tif", Z), ".zarr", "Zarr"),
    "GDAL's Zarr 3": lambda at: converted(write(at / "dem.tif", Z), ".zarr", "Zarr", FORMAT="ZARR_V3"),
    "PNG tiles": png_tiles,
}
HOLED = {
    "default fill": lambda at: netcdf(at, np.ma.array(np.round(Z * 100).astype("i2"), mask=HOLE), scale_factor=0.01),
    "missing values": lambda at: netcdf(
        at, np.where(HOLE, -1 - np.arange(60) % 4, Z).astype("f4"), missing_value=-np.arange(1, 5, dtype="f4")
    ),
    "unsigned fill": lambda at: netcdf(
        at, np.where(HOLE, 65000, UNSIGNED).view("i2"), scale_factor=0.005, _Unsigned="true", _FillValue=-536
    ),
    "fill_value": lambda at: geozarr(at / "dem.zarr", np.where(HOLE, -50, Z), fill_value=-50),
    "alpha band": with_alpha,
    "alpha band in a VRT": lambda at: vrt_of(with_alpha(at)),
    "a VRT of NetCDF with a default fill": lambda at: vrt(
        at / "dem.vrt", {HOLED["default fill"](at).name: (0, 0, *SHAPE)}
    ),
    "mask file": with_mask_file,
    "aux.xml": with_aux_xml,
    "gap in a VRT": lambda at: vrt(at / "dem.vrt", around_the_hole(at)),
    "nested VRT": nested_vrt,
    "gap in a tile index": tile_index,
}
FORMS = {name: (make, Z) for name, make in WHOLE.items()} | {name: (make, WITH_HOLE) for name, make in HOLED.items()}
