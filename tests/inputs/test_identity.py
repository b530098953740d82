"""A run's identity follows all its options and inputs."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from demcompare.inputs.settings import identity
from demcompare.options.fields import checked, flags_of
from demcompare.registration.correction import read_correction
from demcompare.workflows.compare.options import CompareOptions

FREE = {"output", "tables", "figures", "workers", "processes", "scheduler", "cluster", "progress", "resume", "require"}
FREE |= {"title", "dry_run"}


def identity_with(**changes):
    options = checked(CompareOptions, {"dem": "dem.tif", "reference": "reference.tif"})
    return identity(replace(options, given=options.given | changes), [])


def test_every_option_but_a_short_list_changes_it():
    same = {name for name in flags_of(CompareOptions) if identity_with(**{name: {"other": 1}}) == identity_with()}
    assert same == FREE


def test_the_content_of_a_named_file_or_of_an_object_changes_it(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "format_1/correction.json", tmp_path)
    saved = read_correction(path)
    given = [path, saved, saved.model_copy(update={"dz": 9.0})]
    first = [identity_with(correction=correction) for correction in given]
    assert len(set(first)) == 3
    assert first == [identity_with(correction=correction) for correction in given]
    os.utime(path, (0, 0))
    assert identity_with(correction=path) != first[0]
