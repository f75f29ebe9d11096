"""The installed recipes: ours, and those that other packages add. An agent runs no others."""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ..common.errors import InputError
from ..common.settings import Settings, nearest, parse_assignments
from ..runtime.recipe import Recipe
from .actigraphy import Actigraphy
from .ecg_anomaly import EcgAnomaly
from .heart_sound import HeartSound
from .hrv_clusters import HrvClusters
from .imu_balance import ImuBalance
from .tabular import Tabular

BUILT_IN: dict[str, Recipe[Any]] = {
    recipe.name: recipe
    for recipe in (EcgAnomaly(), HrvClusters(), Actigraphy(), ImuBalance(), HeartSound(), Tabular())
}


@cache
def _added() -> dict[str, EntryPoint]:
    return {
        point.name: point for point in entry_points(group="vitalfed.recipes") if point.name not in BUILT_IN
    }


@cache
def _load(name: str) -> Recipe[Any]:
    point = _added()[name]
    try:
        recipe = point.load()()
    except Exception as error:
        raise InputError(f"The recipe {name} cannot be loaded from {point.value}: {error}.") from error
    if not isinstance(recipe, Recipe) or getattr(recipe, "name", None) != name:
        raise InputError(f"The entry point {name} = {point.value} must be a Recipe class of that name.")
    return recipe


class _Catalogue(Mapping[str, Recipe[Any]]):
    """Another package's recipe is imported only when it is asked for."""

    def __getitem__(self, name: str) -> Recipe[Any]:
        return BUILT_IN.get(name) or _load(name)

    def __contains__(self, name: object) -> bool:
        return name in BUILT_IN or name in _added()

    def __iter__(self) -> Iterator[str]:
        return iter([*BUILT_IN, *_added()])

    def __len__(self) -> int:
        return len(BUILT_IN) + len(_added())


RECIPES = _Catalogue()


def get_recipe(name: str) -> Recipe[Any]:
    """Look a recipe up by name."""
    if name not in RECIPES:
        raise InputError(
            f"There is no recipe '{name}'. The nearest is '{nearest(name, RECIPES)}'; "
            "`vitalfed recipes` lists them all."
        )
    return RECIPES[name]


def check_reading_assignments(assignments: list[str]) -> None:
    """Raise unless the `KEY=VALUE` texts are valid reading settings of some recipe.

    An agent learns its recipe only when a run starts, which is too late to report a typing mistake.
    """
    if not (keys := parse_assignments(Settings, assignments).keys()):
        return
    problems = []
    for recipe in sorted(RECIPES.values(), key=lambda recipe: len(keys - recipe.reading.model_fields.keys())):
        try:
            recipe.with_reading({}, assignments)
        except InputError as error:
            problems.append(error)
        else:
            return
    raise problems[0]
