"""How options are listed and checked. Imports nothing heavy.

A command's options are a dataclass. Users see it flat: each input with a role stands beside its flags, such as `dem`,
`dem_crs` and `dem_unit`. `checked` folds those into one `Input`, which is all that a workflow sees.
"""

import dataclasses
import datetime
import difflib
import functools
import os
import re
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, TypeGuard, TypeVar

from demcompare.errors import InputError
from demcompare.options.flag import Flag, flag_name
from demcompare.options.source import METADATA, Input, Source, as_table

Options = TypeVar("Options")
Value = TypeVar("Value")

BUILT_IN_GROUPS = ("slope", "aspect", "elevation", "curvature", "class")
"""What --by takes in the place of a layer."""
_ROLE_TITLES = {"dem": "DEM", "dtm": "DTM", "reference": "Reference", "points": "Points"}
_NO_NAMES = ("band_data", "__xarray_dataarray_variable__")
"""What xarray calls an array that has no name."""
_GIVEN = "given"
"""The field in which options keep their flat values."""


def _for_each_class(function: Callable[[type], Value]) -> Callable[[type], Value]:
    """`functools.cache`, whose own type takes no dataclass for hashable."""
    return functools.cache(function)


def _declared(options: type) -> dict[str, tuple[dataclasses.Field[Any], Any]]:
    """Each field with its annotation, positional ones first."""
    hints = typing.get_type_hints(options, include_extras=True)
    fields = sorted(dataclasses.fields(options), key=lambda field: bool(field.kw_only))
    return {field.name: (field, hints[field.name]) for field in fields if field.name != _GIVEN}


def _roles(options: type) -> dict[str, Flag]:
    """The inputs that have flags of their own, by field."""
    flags = {name: hint.__metadata__[-1] for name, (_, hint) in _declared(options).items()}
    return {name: flag for name, flag in flags.items() if flag.role}


def _metadata_flags(role: str, inputs: Mapping[str, Flag]) -> dict[str, Any]:
    """The annotations of --ROLE-crs and its kin, which are those of the fields of `Source`."""
    served = {name: flag for name, flag in inputs.items() if role in (flag.role, flag.second_role)}
    others = tuple(name for name in inputs if name not in served)
    several, annotations = any(flag.repeatable for flag in served.values()), {}
    for name, hint in typing.get_type_hints(Source, include_extras=True).items():
        # Points have columns, and no variables. A shift needs another input to lead to.
        useless = {"variable": served.keys() == {"points"}, "vertical_shift": not (others or several)}
        if name in METADATA and not useless.get(name):
            kind, flag = typing.get_args(hint)
            flag = replace(flag, panel=f"{_ROLE_TITLES[role]} metadata", needs=tuple(served), repeatable=several)
            if name == "vertical_shift" and role == "dem" and not several:
                flag = replace(flag, needs=others)
            if several:
                kind, flag = Sequence[kind], replace(flag, help=f"{flag.help} Once for all models, or once for each.")  # type: ignore[valid-type]
            annotations[f"{role}_{name}"] = Annotated[kind, flag]
    return annotations


@_for_each_class
def flat(options: type) -> type:
    """The options as users give them."""
    inputs, fields = _roles(options), list[Any]()
    for name, (field, hint) in _declared(options).items():
        hint = Annotated[Any, inputs[name]] if name in inputs else hint
        fields.append((name, hint, dataclasses.field(default=field.default, kw_only=bool(field.kw_only))))
    for role in dict.fromkeys(role for flag in inputs.values() for role in (flag.role, flag.second_role) if role):
        for name, hint in _metadata_flags(role, inputs).items():
            fields.append((name, hint, dataclasses.field(default=None, kw_only=True)))
    return dataclasses.make_dataclass(options.__name__, fields, frozen=True, eq=False, repr=False)


@_for_each_class
def flags_of(options: type) -> dict[str, tuple[dataclasses.Field[Any], Flag]]:
    """Positional fields first."""
    return {name: (field, hint.__metadata__[-1]) for name, (field, hint) in _declared(flat(options)).items()}


def chosen(options: Any) -> list[str]:
    """The names of the options that the user has moved from their defaults."""
    defaults = {name: field.default for name, (field, _) in flags_of(type(options)).items()}
    return [name for name, value in options.given.items() if not _same(value, defaults[name])]


def changed(options: Options, **values: Any) -> Options:
    """With other values for some options, as if the user had given those. So a result's settings have them too."""
    before: Any = options
    return typing.cast(Options, replace(before, **values, given={**before.given, **values}))


def _same(first: object, second: object) -> bool:
    """Arrays and data frames are never compared by their cells."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return not first and not second
    return first is second or (
        isinstance(first, str | int | float) and isinstance(second, str | int | float) and first == second
    )


def unknown_key(key: str, known: Collection[str]) -> str:
    return f"'{key}' is not an option. The nearest valid one is '{nearest(key, known)}'."


def nearest(word: str, known: Collection[str]) -> str:
    return difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.0)[0]


def checked(options: type[Options], values: Mapping[str, Any], spell: Callable[[str], str] = flag_name) -> Options:
    """The options with their values converted, or an error that names each one at fault."""
    known, given = flags_of(options), {}
    for name, value in values.items():
        if name not in known:
            raise InputError(unknown_key(name, known), code="bad-option")
        field, flag = known[name]
        # pydantic would take True for the number 1.
        if isinstance(value, bool) and flag.metavar:
            raise InputError(f"{spell(name)} cannot be {value}. Give a value for it.", code="bad-option")
        if value is not None or field.default is not None:
            given[name] = _listed(_by_name(value) if flag.role else value) if flag.repeatable else value
    converted: object = _validated(flat(options), given, spell)
    given = {name: getattr(converted, name) for name in known}
    for name in (name for name, (_, flag) in known.items() if flag.path and name != "by"):
        given[name] = _with_sources(given[name], name)
    fields = {name: given[name] for name in _declared(options)}
    fields |= _named_as_arrays(
        {name: _folded(name, flag, given, _roles(options)) for name, flag in _roles(options).items()}
    )
    return options(**fields, **({_GIVEN: given} if _GIVEN in typing.get_type_hints(options) else {}))


def _validated(kind: type[Options], values: Mapping[str, Any], spell: Callable[[str], str]) -> Options:
    import pydantic

    try:
        return typing.cast(Options, _adapter(kind).validate_python(values))
    except pydantic.ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            name = spell(str(fault["loc"][0]))
            said = "is missing" if fault["type"] == "missing" else f"cannot be {fault['input']!r}. {fault['msg']}"
            faults.setdefault(name, f"{name} {said}.")
        raise InputError(" ".join(faults.values()), code="bad-option") from None


@_for_each_class
def _adapter(kind: type) -> Any:
    import pydantic

    return pydantic.TypeAdapter(kind)


def _with_sources(value: Any, option: str) -> Any:
    """With each source checked. One may also be a table with a `path`, as in job files and in a result's settings."""
    if isinstance(value, tuple) and any(isinstance(item, Source | dict) for item in value):
        return tuple(_with_sources(item, option) for item in value)
    if isinstance(value, Source):
        value = as_table(value)
    if not isinstance(value, dict) or option == "correction":
        return value
    keys = ["path", *(field.name for field in dataclasses.fields(Source)[1:])]
    if unknown := [key for key in value if key not in keys]:
        raise InputError(f"In {option}, {unknown_key(str(unknown[0]), keys)}", code="bad-option")
    if value.get("path") is None:
        raise InputError(
            f'{option} has no path. Write a source as {{ path = "a.tif", unit = "m" }}.', code="bad-option"
        )
    # pydantic would take True for the number 1.
    if switches := [key for key in value if isinstance(value[key], bool)]:
        raise InputError(
            f"The {switches[0]} of {option} cannot be {value[switches[0]]}. Give a value.", code="bad-option"
        )
    stated = {"data" if key == "path" else key: item for key, item in value.items()}
    source = _validated(Source, stated, lambda key: f"The {key} of {option}")
    return replace(source, date=_checked_date(source.date, option))


def _checked_date(date: object, option: str) -> str | None:
    if date is None or isinstance(date, datetime.date):
        return date.isoformat() if date else None
    try:
        datetime.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"The date of {option} is {date!r}. Write it like 2024-06-01.", code="bad-option") from None
    return str(date)


def _folded(name: str, flag: Flag, given: Mapping[str, Any], inputs: Mapping[str, Flag]) -> Any:
    """An input with what its flags say. If it is a list of models, so is the result."""
    if given[name] is None:
        return None
    taken = any(other != name and inputs[other].role == flag.role and given[other] is not None for other in inputs)
    roles = [role for role in (flag.role, flag.second_role) if role]
    roles = roles[1:] if taken and flag.second_role else roles
    sources = given[name] if flag.repeatable else (given[name],)
    flags: list[dict[str, Any]] = [{} for _ in sources]
    for role, key in ((role, key) for role in roles for key in METADATA):
        if (value := given.get(f"{role}_{key}")) is None or (flag.repeatable and not value):
            continue
        values = value if flag.repeatable else (value,)
        if len(values) not in (1, len(sources)):
            raise InputError(
                f"Give {flag_name(f'{role}_{key}')} once for all models, or {len(sources)} times: once for each, "
                "in their order.",
                code="bad-option",
                role=role,
            )
        for number, source in enumerate(sources):
            flags[number][key] = value = values[number % len(values)]
            own = getattr(source, key) if isinstance(source, Source) else None
            # One value for several models is only their default.
            if own is not None and len(values) == len(sources) and str(own) != str(value):
                raise InputError(
                    f"{flag_name(f'{role}_{key}')} is {value!r}, but the source itself says {own!r}. Leave one out.",
                    code="bad-option",
                    role=role,
                )
    folded = tuple(Input.of(source, roles[0], own) for source, own in zip(sources, flags, strict=True))
    return folded if flag.repeatable else folded[0]


def _by_name(models: Any) -> Any:
    """A dictionary of models, or an array with the dimension `model`, as a list of sources. Anything else as it is."""
    if "model" in getattr(models, "dims", ()):
        return [models.isel(model=number) for number in range(models.sizes["model"])]
    if not isinstance(models, dict) or "path" in models:
        return models
    tables = []
    for key, model in models.items():
        table = as_table(model) if isinstance(model, Source) else model if isinstance(model, dict) else {"path": model}
        is_date = re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.+-]+)?", str(key))
        name = re.sub(r"[ T]00:00(:00)?(\.0+)?$", "", str(key)) if is_date else str(key)
        tables.append(({"date": name} if is_date else {}) | table | {"name": name})
    return tables


def _named_as_arrays(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """An input without a name takes that of its DataArray, if that tells it from all others."""
    sources = [source for value in inputs.values() for source in _listed(value) if isinstance(source, Input)]
    names = {source: source.name or _own_name(source.data) for source in sources}
    taken = [*names.values(), *(os.fspath(source.data) for source in sources if is_path(source.data))]

    def named(source: Any) -> Any:
        return replace(source, name=names[source]) if source and taken.count(names[source]) == 1 else source

    return {
        name: tuple(map(named, value)) if isinstance(value, tuple) else named(value) for name, value in inputs.items()
    }


def _own_name(data: Any) -> str | None:
    if not (hasattr(data, "dims") and hasattr(data, "coords")):
        return None
    if "model" in data.coords and data.coords["model"].size == 1:
        return str(data.coords["model"].to_numpy().item())
    name = None if hasattr(data, "data_vars") else data.name
    return None if name is None or name in _NO_NAMES else str(name)


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike)


def are_features(source: object) -> bool:
    """Whether it is a GeoDataFrame, a GeoSeries, a shapely geometry, or a list or array of such geometries."""

    def comes_from(value: object, package: str) -> bool:
        return any(kind.__module__.startswith(f"{package}.") for kind in type(value).__mro__)

    if comes_from(source, "geopandas") or comes_from(source, "shapely"):
        return True
    is_list = isinstance(source, list | tuple) or (hasattr(source, "flat") and getattr(source, "shape", ())[1:] == ())
    if not (is_list and hasattr(source, "__len__")):
        return False
    kinds = {type(item): item for item in typing.cast(Any, source) if item is not None}
    return bool(kinds) and all(comes_from(item, "shapely") for item in kinds.values())


def _listed(value: object) -> tuple[object, ...]:
    if isinstance(value, list | tuple) and are_features(value):
        return (value,)
    return () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
