"""The base of every typed result."""

import json
import math
from collections.abc import Mapping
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
        """The record as plain JSON values.

        Examples
        --------
        >>> demcompare.load("out").overall.to_dict()["nmad"]
        """
        return self.model_dump(mode="json", by_alias=True)

    def to_json(self) -> str:
        """The record as strict JSON. For a result, this is the text of metrics.json.

        Examples
        --------
        >>> print(demcompare.load("out").overall.to_json())
        """
        return json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the fields that have been added since.
        fields = {name: field for name, field in type(self).model_fields.items() if not field.is_required()}
        defaults = {
            name: field.get_default(call_default_factory=True)
            for name, field in fields.items()
            if name not in state["__dict__"]
        }
        declared: Any = self.__private_attributes__
        private = {
            name: field.default_factory() if field.default_factory else field.default
            for name, field in declared.items()
        }
        private |= state.get("__pydantic_private__") or {}
        super().__setstate__(
            state | {"__dict__": state["__dict__"] | defaults, "__pydantic_private__": private or None}
        )

    def __repr__(self) -> str:
        """Its own values, rounded. The records and long lists within it are only named."""
        fields = type(self).model_fields
        shown = (f"{name}={_in_brief(value)}" for name, value in self if fields[name].repr and value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __str__(self) -> str:
        return repr(self)


def _in_brief(value: object) -> str:
    if isinstance(value, Record):
        return f"<{type(value).__name__}>"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_brief, value))}]" if len(value) <= 6 else f"<list of {len(value):,}>"
    if isinstance(value, dict):
        return (
            f"{{{', '.join(f'{key!r}: {_in_brief(item)}' for key, item in value.items())}}}"
            if len(value) <= 6
            else f"<dict of {len(value):,}>"
        )
    return (f"{value:.6g}" if abs(value) < 1e3 else f"{value:.10g}") if isinstance(value, float) else repr(value)


class Notice(Record):
    """A warning that is stored with the result."""

    code: str
    message: str
    role: str | None = None
    """Such as "dem", "reference" or "mask", if it concerns one input."""


def notices_of(messages: Mapping[str, str], role: str | None = None) -> list[Notice]:
    """From messages by their codes."""
    return [Notice(code=code, message=message, role=role) for code, message in messages.items()]
