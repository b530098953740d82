"""The base of every typed result."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict


def _defined(value: float | None) -> float | None:
    # Adding zero turns -0.0 into 0.0.
    return value + 0.0 if value is not None and math.isfinite(value) else None


Number = Annotated[float | None, AfterValidator(_defined)]
"""A number that is None where it is undefined, so that the JSON never holds NaN."""


class Record(BaseModel):
    """An immutable value whose attributes mirror its JSON."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)

    def to_dict(self) -> dict[str, Any]:
        """The record as plain JSON values."""
        return self.model_dump(mode="json", by_alias=True)


class Notice(Record):
    """A warning that is stored with the result."""

    code: str
    message: str
