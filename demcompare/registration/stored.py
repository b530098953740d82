"""correction.json."""

import json
import os
from pathlib import Path
from typing import Any

import pydantic

from demcompare.errors import InputError
from demcompare.registration.correction import FORMAT, Correction
from demcompare.results.folder import CORRECTION


def read_correction(given: object) -> Correction:
    """From correction.json or its folder. In Python it may also be a result's own `correction`."""
    if isinstance(given, Correction):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"correction cannot be a {type(given).__name__}. Give a path, or a result's correction.")
    path = Path(given, CORRECTION) if os.path.isdir(given) else Path(given)
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if isinstance(stored, dict) and stored.get("format") not in (None, *range(1, FORMAT + 1)):
            raise InputError(
                f"{path} has format {stored['format']}, and this release reads up to {FORMAT}. Upgrade demcompare."
            )
        return Correction.model_validate(stored)
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        cause: object = error
        if isinstance(error, pydantic.ValidationError):
            cause = " ".join(map(str, (*error.errors()[0]["loc"], error.errors()[0]["msg"])))
        raise InputError(
            f"{path} is not a readable correction ({cause}). Give a correction.json from demcompare."
        ) from error


def saved_correction(options: Any, *, coregister: bool = False) -> Correction | None:
    """The one that the options name. They must not also ask for an estimate."""
    asked = [f"--{name}" for name in ("tilt", "rotation", "systematic") if getattr(options, name, None)]
    if options.correction is not None and (asked := ["--coregister"] * coregister + asked):
        raise InputError(f"--correction applies a saved correction. Leave out {' and '.join(asked)}, or it.")
    return None if options.correction is None else read_correction(options.correction)
