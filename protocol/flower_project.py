"""A plain Flower app's folder, as its `pyproject.toml` describes it."""

import json
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..common.errors import InputError
from ..common.files import read_bytes
from ..common.settings import nearest

# In a job, this and an app's name and version stand in place of a recipe's name.
APP_PREFIX = "flower:"
# Asks only whether the site lets the run start. The app never sees it.
MAY_START = "query.vitalfed_may_start"

Config = dict[str, bool | int | float | str]


@dataclass(frozen=True)
class FlowerProject:
    """The name, the two components and the default run config of an app."""

    folder: Path
    name: str
    components: dict[str, str]
    config: Config

    @classmethod
    def read(cls, folder: Path) -> "FlowerProject":
        """Read the description without importing anything."""
        path = folder / "pyproject.toml"
        try:
            content = tomllib.loads(read_bytes(path).decode("utf-8-sig"))
            project, app = content["project"], content["tool"]["flwr"]["app"]
            components = {role: str(app["components"][role]) for role in ("serverapp", "clientapp")}
            name = f"{APP_PREFIX}{project['name']} {project['version']}"
            json.dumps(app.get("config", {}))
            return cls(folder.absolute(), name, components, dict(_flat(app.get("config", {}))))
        except KeyError as error:
            raise InputError(f"{path}: not a Flower app's: it has no {error}.") from error
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: not valid TOML, or not a Flower app's: {error}.") from error

    def load(self, role: str) -> Any:
        """Import the `serverapp` or the `clientapp`."""
        from .flower import load_app

        try:
            return load_app(self.components[role], ImportError, self.folder)
        except ImportError as error:
            raise InputError(f"{self.folder}: its {role} cannot be imported: {error}.") from error

    def overrides(self, assignments: Iterable[str]) -> Config:
        """Read `KEY=VALUE` texts as the types that the app's own config has."""
        values: Config = {}
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            if key not in self.config:
                raise InputError(
                    f"--set {key}: the app has no such key. The nearest is '{nearest(key, self.config)}'."
                )
            try:
                values[key] = TypeAdapter(type(self.config[key])).validate_python(text)
            except ValidationError:
                raise InputError(f"--set {assignment}: give a value like {self.config[key]!r}.") from None
        return values


def node_values(assignments: Iterable[str]) -> Config:
    """Read `KEY=VALUE` texts as Flower's `--node-config` does, and take any other value as text."""
    values: Config = {}
    for key, _, text in (assignment.partition("=") for assignment in assignments):
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
            json.dumps(values[key])
        except (ValueError, TypeError):
            values[key] = text
    return values


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
