"""Typed settings, resolved once from a TOML file and `--set KEY=VALUE`."""

import difflib
import json
import textwrap
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

import tomli_w
from pydantic import AnyUrl, BaseModel, ConfigDict, Field, ImportString, ValidationError, create_model

from .errors import InputError
from .files import check_format, read_bytes, write_atomic

SETTINGS_FORMAT = 1


class Settings(BaseModel):
    """Base of all settings: flat, frozen, and documented by the docstring under each field."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    def changed(self, **values: Any) -> Self:
        """Return a validated copy with some values replaced."""
        return validate(type(self), self.model_dump() | values)


S = TypeVar("S", bound=Settings)


def later(default: Any, *, before: Any = None, **bounds: Any) -> Any:
    """The field of a setting that the first release lacks. A job names it only if it is changed.

    Args:
        before: The value that does what the first release did, if the default does not.
    """
    return Field(default, json_schema_extra={"later": True, "before": before}, **bounds)


def as_entries(value: Any, *, between: str | None = None) -> Any:
    """A TOML table as the list that `--set` gives: `{"a": [1, 2]}` is `a=1,a=2`, `{"a": {"b": 1}}` `a:b=1`.

    Args:
        between: Joins a key's list into one entry.
    """
    if not isinstance(value, Mapping):
        return value
    entries = []
    for key, own in value.items():
        if isinstance(own, Mapping):
            entries += [f"{key}:{entry}" for entry in as_entries(own)]
        else:
            items = list(map(str, own if isinstance(own, list | tuple) else [own]))
            entries += [f"{key}={item}" for item in ([between.join(items)] if between else items)]
    return entries


def first_values(kind: type[Settings]) -> dict[str, Any]:
    """What a stored run or a job means by lacking a setting whose default is new behaviour."""
    extras = {name: field.json_schema_extra for name, field in kind.model_fields.items()}
    before = {name: extra.get("before") for name, extra in extras.items() if isinstance(extra, dict)}
    return {name: value for name, value in before.items() if value is not None}


def as_begun(settings: S, stored: Mapping[str, Any]) -> S:
    """The settings with which to resume a run that has stored these.

    If it does what the first release did, the call that began it may now choose another method, with other
    defaults. Whatever that call gives today stands for what it gave then; any other change stays one.
    """
    kind, first = type(settings), first_values(type(settings))
    changes = {name: value for name, value in first.items() if name not in stored}
    if first and all(stored.get(name, value) == value for name, value in first.items()):
        with suppress(InputError):
            usual = validate(kind, {}).model_dump(mode="json")
            asked = {
                name: own for name, own in stored.items() if name not in first and own != usual.get(name)
            }
            today, then = validate(kind, asked), validate(kind, {**first, **stored})
            changes |= {name: own for name, own in then if getattr(settings, name) == getattr(today, name)}
    return settings.model_copy(update=changes)


def not_at_default(settings: Settings) -> set[str]:
    """The names of the settings that differ from their defaults."""
    return {
        name for name, own in type(settings).model_fields.items() if getattr(settings, name) != own.default
    }


def asked_for(settings: Settings, switch: str) -> set[str]:
    """The names of the settings that may choose the method, where the setting `switch` leaves that open.

    Any that was given does. Beside the switch itself, as in a file of all the defaults, only a changed one.
    """
    return not_at_default(settings) if switch in settings.model_fields_set else settings.model_fields_set


def untouched_later(settings: Settings) -> set[str]:
    """The names of those settings that are at their defaults."""
    fields = type(settings).model_fields.items()
    return {name for name, own in fields if own.json_schema_extra and getattr(settings, name) == own.default}


def with_defaults(**defaults: Any) -> Callable[[type[S]], type[S]]:
    """Give inherited settings other defaults, keeping their types, bounds and descriptions."""

    def apply(kind: type[S]) -> type[S]:
        fields: dict[str, Any] = {}
        for name, default in defaults.items():
            field = kind.model_fields[name]
            own = Field(default, description=field.description)
            fields[name] = Annotated[field.annotation, *field.metadata, own]
        return create_model(
            kind.__name__, __base__=kind, __module__=kind.__module__, __doc__=kind.__doc__, **fields
        )

    return apply


def resolve(
    kind: type[S],
    *,
    base: Mapping[str, Any] | None = None,
    config: Path | None = None,
    assignments: Iterable[str] = (),
) -> S:
    """Build settings from defaults, then `base`, then the TOML file, then the `KEY=VALUE` assignments."""
    values = _read_config(config) if config else {}
    origins = dict.fromkeys(values, str(config))
    assigned = parse_assignments(kind, assignments)
    origins |= dict.fromkeys(assigned, "--set")
    return validate(kind, {**(base or {}), **values, **assigned}, origins=origins)


def write_settings(path: Path, settings: Settings) -> None:
    """Store settings as a file that `resolve` reads."""
    values = {"format": SETTINGS_FORMAT} | settings.model_dump(mode="json", exclude_none=True)
    write_atomic(path, tomli_w.dumps(values).encode())


def validate(kind: type[S], values: Mapping[str, Any], *, origins: Mapping[str, str] | None = None) -> S:
    """Check all values and report every problem at once, each with where it came from."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            key = str(problem["loc"][0]) if problem["loc"] else ""
            if problem["type"] == "extra_forbidden":
                text = f"unknown setting '{key}'. The nearest is '{nearest(key, kind.model_fields)}'."
            else:
                cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
                text = f"{key} = {problem['input']!r}: {cause}." if key else f"{cause}."
            origin = (origins or {}).get(key)
            problems.setdefault(key, f"{origin}: {text}" if origin else text)
        raise InputError("\n".join(problems.values())) from None


def names_a_place(annotation: Any) -> bool:
    """Whether a setting of this type holds a path, an import or a URL."""
    kind = annotation if isinstance(annotation, type) else type(annotation)
    return bool({PurePath, AnyUrl, ImportString} & set(kind.__mro__)) or any(
        map(names_a_place, get_args(annotation))
    )


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return the choice that a mistyped word most likely meant."""
    options = list(choices)
    word = word.lower()
    close = difflib.get_close_matches(word, options, n=1, cutoff=0.8)
    containing = [option for option in options if word in option]
    return (close or difflib.get_close_matches(word, containing or options, n=1, cutoff=0) or [""])[0]


def parse_assignments(kind: type[Settings], assignments: Iterable[str]) -> dict[str, Any]:
    """Split `KEY=VALUE` texts. Values stay text until validation, so `007` is not read as 7."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, for example --set rounds=10.")
        key = key.replace("-", "_")
        field = kind.model_fields.get(key)
        kinds = (field.annotation, *get_args(field.annotation)) if field else ()
        if type(None) in kinds and text.lower() in ("", "none"):
            values[key] = None
        elif any(get_origin(option) is tuple for option in kinds):
            items = text.removeprefix("[").removesuffix("]").split(",")
            values[key] = [_unquote(item.strip()) for item in items if item.strip()]
        else:
            values[key] = _unquote(text)
    return values


def _unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _read_config(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        values = tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from error
    # A run's own settings.toml carries a format version; one that a person wrote need not.
    check_format(path, {"format": values.pop("format", SETTINGS_FORMAT)}, newest=SETTINGS_FORMAT)
    return values


def as_commented_toml(settings: Settings) -> str:
    """The values, each under its description, as a file that `resolve` reads."""
    blocks = []
    for name, value in settings.model_dump(mode="json").items():
        field = type(settings).model_fields[name]
        text = field.description or ""
        if get_origin(field.annotation) is Literal:
            text += f" One of: {', '.join(get_args(field.annotation))}."
        comment = textwrap.fill(text, 100, initial_indent="# ", subsequent_indent="# ")
        blocks.append(f"{comment}\n" + (f"# {name} =" if value is None else f"{name} = {json.dumps(value)}"))
    return "\n\n".join(blocks) + "\n"
