"""A setting's default and its allowed values, in words that no Python release changes."""

from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from markup import listed

_KINDS = {bool: "`true` or `false`", int: "whole number", float: "number", str: "text", Path: "path"}
_BOUNDS = {
    "gt": "above {}",
    "ge": "at least {}",
    "lt": "under {}",
    "le": "at most {}",
    "multiple_of": "a multiple of {}",
    "min_length": "{} or more entries",
    "max_length": "up to {} entries",
}


def default(field: FieldInfo) -> str:
    """As `--set` takes it."""
    value = field.default
    if value is None:
        return "none"
    return "empty" if value in ("", ()) else f"`{_written(value)}`"


def allowed(field: FieldInfo) -> str:
    """Its choices, or its type and bounds."""
    return _allowed(field.annotation, field.metadata)


def _allowed(kind: Any, rules: Iterable[Any] = ()) -> str:
    origin, args = get_origin(kind), get_args(kind)
    if origin is Annotated:
        inner = [rule for own in args[1:] for rule in getattr(own, "metadata", [own])]
        return _allowed(args[0], [*inner, *rules])
    if origin in (Union, UnionType):
        return listed([_allowed(own, rules) for own in args if own is not NoneType], "or")
    if origin is Literal:
        return listed([f"`{own}`" for own in args], "or")
    bounds = {name: _number(getattr(rule, name)) for rule in rules for name in _BOUNDS if hasattr(rule, name)}
    words = [f"list ({_allowed(args[0])})" if origin is tuple else _KINDS[kind]]
    if {"ge", "le"} <= bounds.keys():
        words.append(f"{bounds.pop('ge')} to {bounds.pop('le')}")
    if {"min_length", "max_length"} <= bounds.keys():
        words.append(f"{bounds.pop('min_length')} to {bounds.pop('max_length')} entries")
    return ", ".join(words + [form.format(bounds[name]) for name, form in _BOUNDS.items() if name in bounds])


def _number(value: float) -> str:
    return f"{Decimal(str(value)).normalize():,f}"


def _written(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_written, value))
    if isinstance(value, bool):
        return str(value).lower()
    return _number(value).replace(",", "") if isinstance(value, int | float) else str(value)
