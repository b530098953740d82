"""The base of every typed result."""

import json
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

    def to_json(self) -> str:
        """The record as strict JSON. For a result, this is the text of metrics.json."""
        return json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the fields that have been added since.
        fields = {name: each for name, each in type(self).model_fields.items() if not each.is_required()}
        defaults = {
            name: each.get_default(call_default_factory=True)
            for name, each in fields.items()
            if name not in state["__dict__"]
        }
        super().__setstate__(state | {"__dict__": state["__dict__"] | defaults})


class Notice(Record):
    """A warning that is stored with the result."""

    code: str
    message: str
