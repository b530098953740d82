"""A damaged raster is refused by name or read as another reader reads it, within caps on memory and time."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.io.test_other_writers import ROUNDS

pytest.importorskip("resource")


def assert_survives(count, *targets):
    # One malloc arena, since each thread's would count against the cap.
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}
    line = [sys.executable, "-m", "tests.io.fuzzing", "0", str(count), *targets]
    ran = subprocess.run(line, capture_output=True, cwd=Path(__file__).parents[2], env=environment, check=False)
    # Of the seeds that it began, only the last before a complaint is of interest.
    complaints = re.sub(r"\r\w+ \d+ (?=\r)", "", ran.stderr.decode(errors="replace"))
    assert ran.returncode == 0, complaints
    for target, outcomes in zip(targets, ran.stdout.splitlines(), strict=True):
        read, refused, failed = map(int, outcomes.split()[1:])
        assert failed == 0, complaints
        assert min(read, refused) > 0.05 * count, target


def test_a_few_damaged_rasters():
    assert_survives(12, "tiff", "zarr_chunk", "asc")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["tiff", "zarr_chunk", "zarr_metadata", "vrt", "xyz", "asc", "lzw"])
def test_many_damaged_rasters(target):
    assert_survives((40 if target.startswith("zarr") else 100) * ROUNDS, target)
