"""The installed recipes. An agent runs these and nothing else."""

from typing import Any

from ..common.errors import InputError
from ..common.settings import Settings, nearest, parse_assignments
from .actigraphy import Actigraphy
from .ecg_anomaly import EcgAnomaly
from .engine.recipe import Recipe
from .heart_sound import HeartSound
from .hrv_clusters import HrvClusters
from .imu_balance import ImuBalance
from .tabular import Tabular

RECIPES: dict[str, Recipe[Any]] = {
    recipe.name: recipe
    for recipe in (EcgAnomaly(), HrvClusters(), Actigraphy(), ImuBalance(), HeartSound(), Tabular())
}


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
    keys = parse_assignments(Settings, assignments).keys()
    problems = []
    for recipe in sorted(RECIPES.values(), key=lambda recipe: len(keys - recipe.reading.model_fields.keys())):
        try:
            recipe.with_reading({}, assignments)
        except InputError as error:
            problems.append(error)
        else:
            return
    raise problems[0]
