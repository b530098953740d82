"""Figures that measure the rounding or the resampling, and not the DEM."""

import re

import numpy as np
import pytest
from rasterio import Affine

import demcompare
from benchmarks.intervals import correlated
from demcompare.registration.correction import Correction
from tests.making import CRS, NORTH, WEST, centres, hills, labelled

SHAPE = (270, 270)


def said(code, dem, reference, **options):
    result = demcompare.compare(dem, reference, report=False, **options)
    return next((each.message for each in result.warnings if each.code == code), "")


@pytest.mark.parametrize(
    ("steps", "noise", "words"),
    [
        ((1, 1), 0.45, "NMAD can only be 0, 1.48"),
        ((1, 1), 3, "whole metres"),
        ((0.3048, 0.3048), 0.1, "whole feet"),
        ((1, 1e-4), 0.2, "heights of the DEM are rounded"),
        ((1, 1e-4), 3, None),
        ((1, 1), 30, None),
        ((0.01, 0.01), 0.1, None),
    ],
)
@pytest.mark.parametrize("corrected", [False, True])
def test_rounded_heights(steps, noise, words, corrected):
    ground = hills(*centres(SHAPE))
    models = ground + np.random.default_rng(0).normal(0.3, noise, SHAPE), ground
    rounded = (labelled((np.round(z / step) * step).astype("f4")) for z, step in zip(models, steps, strict=True))
    frame = {"wkt": CRS, "origin": (WEST, NORTH), "metres_per_unit": (1, 1)}
    lowered = Correction(dx=0, dy=0, dz=-0.337, frame=frame) if corrected else None
    message = said("rounded-heights", *rounded, correction=lowered)
    assert words in message if words else not message


def on_cells(z, size, offset=0.0):
    return labelled(z, Affine(size, 0, WEST + offset, 0, -size, NORTH - offset))


@pytest.mark.parametrize(
    ("coarse", "options", "advice"),
    [
        ("points", {}, "--resampling (bilinear|cubic)"),
        ("points", {"resampling": "bilinear"}, None),
        ("means", {}, None),
        ("means", {"resampling": "bilinear"}, "--resampling average"),
        ("means", {"grid": "reference"}, "--grid coarser"),
    ],
)
def test_errors_of_resampling(coarse, options, advice):
    chance = np.random.default_rng(0)
    ground = 0.1 * hills(*centres(SHAPE)) + correlated(chance, SHAPE, 8)
    dem = ground[4::9, 4::9] if coarse == "points" else ground.reshape(30, 9, 30, 9).mean(axis=(1, 3))
    dem = dem + chance.normal(0, 0.05, dem.shape)
    message = said("resampling-error", on_cells(dem, 9), on_cells(ground, 1), **options)
    assert re.search(advice, message) if advice else not message


@pytest.mark.parametrize(("noise", "warned"), [(0.01, True), (0.5, False)])
def test_rough_ground_on_cells_that_are_half_a_cell_apart(noise, warned):
    chance = np.random.default_rng(0)
    ground = correlated(chance, (400, 400), 7)
    dem, reference = (each + chance.normal(0, noise, (200, 200)) for each in (ground[::2, ::2], ground[1::2, 1::2]))
    assert bool(said("resampling-error", on_cells(dem, 2), on_cells(reference, 2, 1))) == warned
