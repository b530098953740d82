"""The nearest equal jobs in other tools: `python baselines.py JOB DEM REFERENCE`. Prints JSON.

It runs in each tool's own environment, so it imports nothing of this project.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

SLOPES = [0, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 1e6]


def _nmad(values):
    return 1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values)))


def _figures(dh):
    dh = dh[np.isfinite(dh)].astype(np.float64)
    return {"n": dh.size, "median": np.median(dh), "nmad": _nmad(dh), "rmse": np.sqrt(np.mean(dh**2))}


def numpy_statistics(dem, reference):
    """Whole arrays: overall, by slope class and by aspect sector."""
    import rasterio

    tested, z = (rasterio.open(path).read(1, masked=True).filled(np.nan) for path in (dem, reference))
    across, down = z[:, 2:] - z[:, :-2], z[2:] - z[:-2]
    east, south = across[:-2] + 2 * across[1:-1] + across[2:], down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:]
    percent, dh = np.hypot(east, south) * 100 / 8, tested - z
    sectors = np.where(percent >= 5, (np.degrees(np.arctan2(-east, south)) + 22.5) % 360 // 45, np.nan)
    for classes in (np.digitize(percent, SLOPES), sectors):
        for value in range(13):
            if (chosen := classes == value).any():
                _figures(dh[1:-1, 1:-1][chosen])
    return _figures(dh)


def xdem_statistics(dem, reference):
    """Count, median and NMAD by slope, by aspect and by both."""
    import xdem

    truth = xdem.DEM(reference)
    dh = (xdem.DEM(dem) - truth).get_nanarray()
    slope, aspect = (
        each.get_nanarray().ravel() for each in xdem.terrain.get_terrain_attribute(truth, ["slope", "aspect"])
    )
    bins = [np.degrees(np.arctan(np.array(SLOPES) / 100)), np.arange(0, 361, 45)]
    xdem.spatialstats.nd_binning(
        dh.ravel(), [slope, (aspect + 22.5) % 360], ["slope", "aspect"], bins, ["count", np.nanmedian, _nmad]
    )
    return _figures(dh)


def xdem_shift(dem, reference):
    import xdem

    fitted = xdem.coreg.NuthKaab().fit(xdem.DEM(reference), xdem.DEM(dem), random_state=0)
    return dict(zip(("dx", "dy", "dz"), fitted.to_matrix()[:3, 3], strict=True))


def xdem_bias(dem, reference, fault):
    """The NMAD that each of its methods for this fault leaves. The waves run along a bearing of 12 degrees."""
    import xdem

    coreg, truth, flawed = xdem.coreg, xdem.DEM(reference), xdem.DEM(dem)
    # Its angle is clockwise from east.
    along, across = ({"angle": angle, "fit_or_bin": "bin", "bin_sizes": 150} for angle in (-78, 12))
    methods = {
        "waves": {
            "DirectionalBias": lambda: coreg.DirectionalBias(angle=-78),
            "DirectionalBias in bins": lambda: coreg.DirectionalBias(**along) + coreg.DirectionalBias(**across),
        },
        "dome": {"Deramp": lambda: coreg.Deramp(poly_order=2)},
        "turn": {"ICP": coreg.ICP, "LZD": coreg.LZD},
    }
    left = {}
    for name, method in methods[fault].items():
        corrected = method().fit(truth, flawed, subsample=50_000, random_state=0).apply(flawed)
        left[name] = _figures((corrected - truth).data.filled(np.nan))["nmad"]
    return left


def xdem_change(later, earlier, zones):
    """As its manual has it: the spread by slope and curvature, a variogram of two ranges, and their propagation."""
    import geoutils
    import xdem

    truth, outlines = xdem.DEM(earlier), geoutils.Vector(zones)
    dh, stats = xdem.DEM(later) - truth, xdem.spatialstats
    terrain = xdem.terrain.get_terrain_attribute(truth, ["slope", "max_curvature"])
    errors = stats.infer_heteroscedasticity_from_stable(
        dh, terrain, list_var_names=["slope", "maxc"], unstable_mask=outlines
    )[0]
    model = stats.infer_spatial_correlation_from_stable(
        dh, ["Gaussian", "Spherical"], unstable_mask=outlines, errors=errors, random_state=0
    )[1]
    areas = [outlines.ds.iloc[[number]] for number in range(len(outlines.ds))]
    found = []
    for area, error in zip(areas, stats.spatial_error_propagation(areas, errors, model), strict=True):
        inside = dh.get_nanarray()[np.asarray(geoutils.Vector(area).create_mask(dh, as_array=True)).squeeze()]
        found.append({"volume": np.nansum(inside, dtype=float), "volume_se": error * inside.size})
    return {"zones": found}


def cnes_statistics(dem, reference):
    """Overall and by slope class. Its sign is the opposite of ours, so the two are swapped."""
    import rasterio

    import demcompare

    with tempfile.TemporaryDirectory() as folder:
        layers = {"slope": {"type": "slope", "ranges": SLOPES[:-1]}}
        statistics = {
            "alti-diff": {
                "remove_outliers": False,
                "classification_layers": layers,
                "metrics": ["median", "nmad", "rmse"],
            }
        }
        job = {
            "output_dir": f"{folder}/out",
            "input_ref": {"path": dem},
            "input_sec": {"path": reference},
            "statistics": statistics,
        }
        Path(folder, "job.json").write_text(json.dumps(job))
        demcompare.run(f"{folder}/job.json")
        with rasterio.open(next(Path(folder).rglob("dem_for_stats.tif"))) as raster:
            return _figures(raster.read(1, masked=True).filled(np.nan))


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
